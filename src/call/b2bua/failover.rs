//! What a back-to-back call does when the cluster node of its controlling function is silent or has lost the call.

use super::setup::B2buaSetup;
use super::state::B2bua;
use crate::directory::Function;
use crate::leg::{CallContext, CallResult, ReleaseCause};
use crate::procedure::interconnect::{B2buaRole, RemoteFocus};
use crate::procedure::{CALLEE, CALLER, CallKind, ForkTarget, Reentry, Refusal, common_formats};
use crate::sip::ServerId;

impl B2bua {
    /// Fails over to the group's next node, because the node that was invited may have died a moment ago. Returns
    /// `refusal` if that node has responded, or if no other node can host the call.
    pub fn fail_over_to_next_node(
        &mut self,
        context: &mut CallContext<'_>,
        setup: &mut B2buaSetup,
        refusal: Refusal,
    ) -> CallResult {
        let invitation = &setup.shared.invitation;
        let node = setup.silent_nodes.as_mut().filter(|_| setup.readmission.is_some()).and_then(|silent_nodes| {
            silent_nodes.push(self.focus.partner.server);
            context.state.host_of(&context.directory.partners, self.service, &invitation.callee, silent_nodes)
        });
        let node = node.ok_or(refusal)?;
        if let Some(readmission) = setup.readmission.take_if(|_| context.directory.partners.is_this_node(node)) {
            context.media.remove(CALLER);
            self.sides.leg(CALLER).readmit(context.effects, readmission);
            return Err(ReleaseCause::Readmitted);
        }
        let caller = &invitation.caller;
        let target =
            ForkTarget::of_partner(node, Function::Controlling, self.service, caller, &context.request_context());
        setup.shared.fork.restart(target);
        (setup.first_target, self.focus) = (None, RemoteFocus::unknown(node.clone()));
        self.sides.streams[CALLEE.index()].release(context);
        Ok(())
    }

    /// Asks another node to invite the user back into an urgent group call, after the controlling node has lost the
    /// call.
    ///
    /// `setup` is given while the call has not connected. `leaving_node` is the controlling node if that node is
    /// shutting down, and so must not get the new call.
    pub fn request_reentry(
        &self,
        context: &mut CallContext<'_>,
        setup: Option<&B2buaSetup>,
        leaving_node: Option<ServerId>,
    ) {
        let goes_on_elsewhere = self.focus.partner.node.is_some()
            && self.urgency.is_raised()
            && matches!(self.kind, CallKind::Prearranged | CallKind::Chat);
        let description = match (setup, &self.role) {
            (Some(setup), B2buaRole::Terminating(_)) => Some(&setup.shared.invitation.offer),
            _ => self.sides.local_sdp(self.focus_side()),
        };
        let Some(description) = description.filter(|_| goes_on_elsewhere) else { return };
        let Some((party, session)) = self.user().zip(self.focus.mapping.as_ref()) else { return };
        let mut formats = common_formats(description);
        // The new call starts protected. It becomes unprotected only if the user who raised the emergency and lacks the
        // key joins it.
        formats.set_secure(description.is_secure() || self.is_clear_for_originator);
        let reentry = Reentry::of(self.service, &session.group, party, Some(formats));
        context.effects.reentries.push(Reentry { excluded_nodes: Vec::from_iter(leaving_node), ..reentry });
    }
}
