//! The handling of a group call's inputs: events on its legs, control messages, timers and changes in the directory.

use super::adhoc_modification::users_listed_in;
use super::invite::InviteFailure;
use super::state::{GroupCall, GroupCallStage, Participant};
use crate::leg::{CallContext, CallResult, GroupReleaseCause, Input, ReinviteOutcome, ReleaseCause};
use crate::media_plane_control::server::ControlServer;
use crate::procedure::{EmergencyAuthorisation, GroupCallKind};
use crate::sip::{LegId, Reoffer, SessionEvent};
use crate::time::{Moment, earliest};
use crate::wire::Urgency;
use crate::wire::sip::ByeReason;

impl GroupCall {
    pub fn handle(&mut self, context: &mut CallContext<'_>, input: Input) -> CallResult {
        match input {
            Input::Start => self.invite_members(context),
            Input::Node(..) => self.absentees.expedite_all(context.now),
            Input::Reenter(reentry) => self.handle_reentry(context, *reentry),
            Input::YieldTo(node) => self.yield_to_node(context, node)?,
            Input::AnyUserChanged => self.handle_change_of_any_user(context)?,
            Input::Bar(barring) => self.handle_barring(context, &barring)?,
            Input::Join(pending_join) => self.handle_join(context, *pending_join)?,
            Input::Subscribe(subscription) => self.handle_subscribe(context, *subscription),
            Input::UserChanged(user) => self.handle_user_change(context, &user)?,
            Input::Sip(leg, event) if self.legs.get(leg).is_none() => self.conference.handle_event(context, leg, event),
            Input::Sip(..) | Input::PreEstablished(..) => {
                if let Some((leg, event)) = self.legs.handle_input(context, input) {
                    self.handle_session_event(context, leg, event)?;
                }
            }
            Input::Control(leg, datagram) => {
                self.with_control_server(context, |server, context| server.handle_datagram(context, leg, &datagram));
            }
            Input::UnpermittedMedia(leg) => {
                self.with_control_server(context, |server, context| server.handle_unpermitted_media(context, leg));
            }
            Input::KeyFrameRequest(leg, ssrc) => {
                self.with_control_server(context, |server, context| {
                    server.handle_key_frame_request(context, leg, ssrc)
                });
            }
            Input::Timeout => self.handle_timeout(context)?,
            Input::EmergencyNotification(notification) => self.handle_emergency_notification(context, *notification),
            Input::BearerLost(leg) if self.urgency != Urgency::Emergency => self.leave(context, leg, None)?,
            // The other inputs are for other kinds of call, or for the call's actor.
            _ => {}
        }
        self.update_protection(context);
        self.invite_absentees(context);
        self.start_if_ready(context)?;
        self.report_keyless_members(context);
        self.check_participant_count()
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            GroupCallStage::New => None,
            GroupCallStage::Inviting(setup) => setup.deadline(),
            GroupCallStage::Running(control_server) => control_server.deadline(),
        };
        let ring_deadline = self.ring_deadlines.first().map(|(deadline, _)| *deadline);
        earliest([stage, self.expires_at, ring_deadline, self.absentees.deadline(), self.conference.deadline()])
    }

    fn handle_session_event(&mut self, context: &mut CallContext<'_>, leg: LegId, event: SessionEvent) -> CallResult {
        match event {
            SessionEvent::Provisional(response, _) => self.handle_provisional(context, leg, &response),
            SessionEvent::Answered(response, sdp, _) => self.handle_answer(context, leg, &response, sdp.as_ref()),
            SessionEvent::Rejected(response) => self.handle_rejection(context, leg, &response),
            SessionEvent::Failed(_) => self.handle_failure(context, leg, InviteFailure::Unreachable),
            SessionEvent::Acknowledged => {
                context.media.release_control(leg);
                self.confirm_notified(context, leg);
                let participant = self.participants.get_mut(&leg);
                if participant.is_some_and(|participant| std::mem::take(&mut participant.is_owed_offer)) {
                    self.legs.with(leg, |call_leg| call_leg.reoffer(context, |_| ()));
                }
            }
            SessionEvent::Reoffered(reoffer) => self.handle_reoffer(context, leg, reoffer),
            SessionEvent::Reanswered(sdp) | SessionEvent::ReinviteAccepted(_, Some(sdp)) => {
                if let Some((participant, call_leg)) = self.participants.get_mut(&leg).zip(self.legs.get_mut(leg))
                    && participant.streams.apply_later_answer(context, call_leg, &sdp).is_err()
                {
                    self.leave(context, leg, None)?;
                }
                self.confirm_notified(context, leg);
            }
            SessionEvent::ReinviteRejected(response) => self.handle_reinvite_rejection(context, leg, &response),
            SessionEvent::Info(request) => self.handle_key_report(context, leg, &request.message),
            SessionEvent::ReinviteAccepted(_, None) | SessionEvent::ReofferCancelled => {}
            SessionEvent::Bye(bye) if ByeReason::of(&bye.message).is_some() => self.handle_lost_leg(context, leg)?,
            SessionEvent::Bye(bye) => self.leave(context, leg, Some(&bye.message))?,
            SessionEvent::Cancelled => self.leave(context, leg, None)?,
            SessionEvent::Lost(_) => self.handle_lost_leg(context, leg)?,
        }
        Ok(())
    }

    fn handle_reoffer(&mut self, context: &mut CallContext<'_>, leg: LegId, reoffer: Reoffer) {
        let new_selection = match self.read_member_change(context, leg, reoffer.message()) {
            Ok(selection) => selection.map(|selection| (selection, users_listed_in(reoffer.message()))),
            Err(refusal) => {
                self.legs.with(leg, |call_leg| call_leg.refuse_reoffer(context, reoffer, refusal));
                return;
            }
        };
        let kind = self.kind();
        let Some(Participant { party, streams, .. }) = self.participants.get_mut(&leg) else { return };
        let authorisation = EmergencyAuthorisation::new(self.service, kind.scope(), party, &self.id);
        let Some(call_leg) = self.legs.get_mut(leg) else { return };
        let outcome = streams.handle_reoffer(context, call_leg, reoffer, &authorisation, self.urgency);
        let Some(ReinviteOutcome { granted, details, has_implicit_request }) = outcome else { return };
        if let Some(indications) = granted {
            let party = party.without_permit();
            let change = self.apply_indications(context, &party, indications, details);
            self.update_protection(context);
            self.notify_members(context, change, Some(leg));
        }
        if has_implicit_request {
            self.with_control_server(context, |server, context| server.handle_implicit_request(context, leg));
        }
        if let Some((selection, named)) = new_selection {
            self.change_members(context, selection, &named);
        }
    }

    fn handle_timeout(&mut self, context: &mut CallContext<'_>) -> CallResult {
        if context.now.take_if_expired(&mut self.expires_at) {
            return Err(GroupReleaseCause::Duration.into());
        }
        // A chat call is not released for inactivity.
        if self.with_control_server(context, ControlServer::handle_timeout).flatten().is_some()
            && self.kind() != GroupCallKind::Chat
        {
            return Err(ReleaseCause::Inactivity);
        }
        if let GroupCallStage::Inviting(setup) = &mut self.stage {
            setup.handle_timeout(context, &mut self.legs);
        }
        self.handle_invite_timeouts(context);
        while let Some((leg, event)) = self.legs.handle_timeout(context) {
            self.handle_session_event(context, leg, event)?;
        }
        self.conference.handle_timeout(context);
        Ok(())
    }
}
