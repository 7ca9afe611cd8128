//! A bridge whose controlling function was at a node that has fallen silent.

use super::state::B2bua;
use crate::directory::Function;
use crate::leg::{CallLeg, Context, Ports, ReleaseCause, Sessions};
use crate::procedure::group_call::Reentry;
use crate::procedure::interconnect::{B2buaRole, Focus};
use crate::procedure::pre_established::SessionCommand;
use crate::procedure::{CALLEE, CALLER, CallKind, ForkTarget, Refusal, common_formats_of};

impl B2bua {
    /// A group's node may have died a moment ago. Gives the refusal back if no other node can take the call.
    pub fn turn_to_next_node(
        &mut self,
        context: &mut Context<'_>,
        sessions: &Sessions,
        refusal: Refusal,
    ) -> Result<(), ReleaseCause> {
        let Some(setup) = self.setup.as_mut().filter(|setup| setup.readmission.is_some()) else {
            return Err(refusal.into());
        };
        let node = setup.silent.as_mut().and_then(|silent| {
            silent.push(self.focus.partner.server);
            context.directory.host_of(self.service, &setup.invitation.callee, silent)
        });
        let node = node.ok_or(refusal)?;
        if let Some(readmission) = setup.readmission.take_if(|_| context.directory.partners.is_this_node(node)) {
            // A REFER needs the ports of its session again, so the REFER follows those through the keeper's mailbox.
            context.media.remove(CALLER);
            match &sessions.caller {
                CallLeg::Lent(caller) => caller.session_handle.order(SessionCommand::Readmit(readmission)),
                CallLeg::OnDemand(_) => context.effects.readmission = Some(readmission),
            }
            return Err(ReleaseCause::Readmitted);
        }
        let (function, caller) = ((&**node, Function::Controlling), &setup.invitation.caller);
        setup.ringing.start_again(vec![ForkTarget::of_partner(
            function,
            self.service,
            caller,
            &context.request_context(),
        )]);
        (setup.first_device, self.focus) = (None, Focus::unknown(node.clone()));
        context.media.remove(CALLEE);
        self.streams[CALLEE.index()].ports = Ports::default();
        Ok(())
    }

    /// For a bridge that ends because its node has lost the call. An urgent group call goes on elsewhere.
    pub fn ask_for_reentry(&self, context: &mut Context<'_>, sessions: &mut Sessions, is_node_leaving: bool) {
        let is_carried = self.focus.partner.node.is_some()
            && self.urgency.is_raised()
            && matches!(self.kind, CallKind::Prearranged | CallKind::Chat);
        let description = match (&self.setup, &self.station) {
            (Some(setup), B2buaRole::Terminating(_)) => Some(&setup.invitation.offer),
            _ => sessions.of(self.focus_side()).local_description(),
        };
        let (true, Some(party), Some(group), Some(description)) =
            (is_carried, self.user(), self.focus.group(), description)
        else {
            return;
        };
        let mut formats = common_formats_of(description);
        // The new call goes in clear only if the raiser who lacks the key comes to it.
        formats.set_secure(description.is_secure() || self.is_clear_for_raiser);
        let shunned = Vec::from_iter(is_node_leaving.then_some(self.focus.partner.server));
        context.effects.reentries.push(Reentry { shunned, ..Reentry::of(self.service, group, party, Some(formats)) });
    }
}
