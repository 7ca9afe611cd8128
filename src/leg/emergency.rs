use super::call_leg::CallLeg;
use super::context::Context;
use crate::procedure::Refusal;
use crate::procedure::emergency::{PartialRefusal, clause};
use crate::wire::sip::Status;
use crate::wire::warning::WarningCode;

impl PartialRefusal {
    /// After the 200.
    pub fn explain(&self, context: &mut Context<'_>, session: &mut CallLeg) {
        session.inform(&mut context.sip(), self.service, self.info.to_part(self.service));
        context.refusals.push(Refusal::coded(
            Status::OK,
            WarningCode::INFO_PENDING,
            clause(self.service),
            &self.reason,
        ));
    }
}
