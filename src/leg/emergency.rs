use super::call_leg::Link;
use super::context::Context;
use crate::procedure::Refusal;
use crate::procedure::emergency::{Shortfall, clause};
use crate::wire::sip::Status;
use crate::wire::warning::WarningCode;

impl Shortfall {
    /// After the 200.
    pub fn explain(&self, context: &mut Context<'_>, session: &mut Link) {
        session.inform(&mut context.sip(), self.service, self.info.to_part(self.service));
        context.refusals.push(Refusal::coded(
            Status::OK,
            WarningCode::INFO_PENDING,
            clause(self.service),
            &self.reason,
        ));
    }
}
