//! The set-up of a private call: inviting the callee (TS 24.281 10.2.2.4.1), and passing the callee's 180 and 200 on to
//! the caller (10.2.2.3.1.1). The checks that come before are in `procedure/private_call/`.

use std::net::SocketAddr;

use super::state::{PrivateCallStage, PrivateSetup, directions, initial_urgencies, with_identity};
use crate::leg::{CallContext, Sides, build_answer, open_paths, opposite};
use crate::media_plane_control::server::{ControlServer, ParticipantInfo};
use crate::procedure::private_call::{forwarded_response_content, private_call_role};
use crate::procedure::{
    CALLEE, CALLER, CallParty, PrivateEmergency, Refusal, control_answer, control_offer, control_participant,
    implicit_request,
};
use crate::sip::LegId;
use crate::wire::sip::{Content, Message};
use crate::wire::{Description, Info, MediaKind};

impl PrivateSetup {
    /// 10.2.2.4.1 steps 7 and 8: invites the callee's targets that are due. Fails when no target is left.
    pub fn send_due_invites(
        &mut self,
        context: &mut CallContext<'_>,
        sides: &mut Sides,
        callee: &CallParty,
    ) -> Result<(), Refusal> {
        let invitation = &self.two_party.invitation;
        let control = control_offer(invitation.service, callee, self.control_ssrc);
        self.two_party.fork.send_due_invites(context, sides, invitation, Some(callee), None, control)
    }

    /// 10.2.2.3.1.1, on a 180. Other provisional responses are passed on in the same way.
    pub fn forward_provisional(
        &mut self,
        context: &mut CallContext<'_>,
        sides: &mut Sides,
        callee: &CallParty,
        leg: LegId,
        response: &Message,
        source: SocketAddr,
    ) {
        if let Some(status) = self.two_party.record_provisional(leg, response) {
            // Steps 1 to 3: the response has the callee's P-Asserted-Identity and Warning headers.
            let content = with_identity(context, callee, response, source, forwarded_response_content(response));
            // Step 4.
            self.two_party.caller.send_progress(context, sides.leg(CALLER), status, content);
        }
    }

    /// 10.2.2.3.1.1, on a 200: starts the media plane and sends the caller the 200. Returns the call's next stage.
    ///
    /// `content` has the headers and bodies that come from the callee's 200.
    pub fn accept_caller(
        &self,
        context: &mut CallContext<'_>,
        sides: &mut Sides,
        parties: &[CallParty; 2],
        answer: &Description,
        mut content: Content,
    ) -> PrivateCallStage {
        let (invitation, header_ssrc) = (&self.two_party.invitation, self.control_ssrc);
        let (service, state) = (invitation.service, initial_urgencies(invitation));

        // Step 7, and 10.2.2.4.1 step 2 on a 200: start the media plane. This comes first, because the SDP answer says
        // whether the caller's implicit request was granted.
        let members = [(CALLER, &invitation.offer), (CALLEE, answer)].map(|(side, sdp)| {
            let member =
                control_participant(&parties[side.index()], sdp, header_ssrc, private_call_role(invitation, side));
            ParticipantInfo { urgency: state[side.index()], ..member }
        });
        let (offered, ports) = (invitation.offer.control().unwrap_or_default(), sides.streams[CALLER.index()].ports);
        let flows =
            [CALLER, CALLEE].map(|from| members[from.index()].may_send && members[opposite(from).index()].may_receive);
        let (control_server, granted) = if ports.has(MediaKind::Control) {
            let mut control_server =
                ControlServer::new(service, state[CALLER.index()], [CALLER, CALLEE].into_iter().zip(members));
            let granted = control_server.start(&mut context.control_of(service), implicit_request(CALLER, offered));
            (Some(control_server), granted)
        } else {
            open_paths(context, flows);
            (None, None)
        };

        // Step 2: the SDP answer.
        let control = control_answer(service, &parties[CALLER.index()], offered, header_ssrc, granted);
        let ours = build_answer(context, &invitation.offer, answer, ports, control);
        // A caller whose earlier emergency is still in progress must be told so, to be able to cancel that emergency.
        let emergency = invitation.emergency.as_deref();
        if emergency.is_some_and(|emergency| emergency.notification.is_none()) {
            content = content.prepend_part(Info { emergency: Some(true), ..Info::default() }.to_part(service));
        }
        // Steps 5, 6 and 8: send the 200 with our session identity in Contact, and start the session timer.
        let partial_refusal = emergency.and_then(|emergency| emergency.partial_refusal.as_deref());
        sides.leg(CALLER).accept(context, ours, content, partial_refusal);

        if let Some(PrivateEmergency { state, notification, .. }) = emergency {
            // The INVITE has notified the callee. The callee's other devices get a MESSAGE when the call ends.
            let announced =
                notification.as_ref().map_or(std::slice::from_ref(state), |notification| &notification.raised);
            for side in [CALLER, CALLEE] {
                let other = &parties[opposite(side).index()];
                context.confirm_notified(service, &parties[side.index()], &other.user.id, announced);
            }
        }
        let check_at = context.now + context.settings.media_timeout;
        control_server.map_or_else(
            || PrivateCallStage::WithoutControl { check_at, agreed: directions(service, sides), flows },
            PrivateCallStage::WithControl,
        )
    }
}
