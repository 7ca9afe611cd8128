//! The handling of a group call's inputs: events on its legs, control messages, timers and changes in the directory.

use super::adhoc_modification::users_listed_in;
use super::invite::InviteFailure;
use super::state::{GroupCall, GroupCallStage, Participant};
use crate::control::server::Arbiter;
use crate::leg::{CallContext, CallResult, GroupReleaseCause, Input, LegEvent, LegSet, ReinviteOutcome, ReleaseCause};
use crate::procedure::group_call::{GroupCallKind, emergency_authorisation};
use crate::sip::{LegId, Reoffer, SessionEvent};
use crate::time::{Moment, earliest};
use crate::wire::sip::ByeReason;
use crate::wire::urgency::Urgency;

impl GroupCall {
    pub fn handle(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet, input: Input) -> CallResult {
        match input {
            Input::Start => self.invite_members(context, legs),
            Input::Node(..) => self.absentees.expedite_all(context.now),
            Input::Reenter(reentry) => self.handle_reentry(context, legs, *reentry),
            Input::YieldTo(node) => self.yield_to_node(context, node)?,
            Input::AnyUserChanged => self.handle_change_of_any_user(context, legs)?,
            Input::Bar(barring) => self.handle_barring(context, legs, &barring)?,
            Input::Join(pending_join) => self.handle_join(context, legs, *pending_join)?,
            Input::Subscribe(subscription) => self.handle_subscribe(context, legs, *subscription),
            Input::UserChanged(user) => self.handle_user_change(context, legs, &user)?,
            Input::Sip(leg, event) if legs.get(leg).is_none() => self.conference.handle_event(context, leg, event),
            Input::Sip(leg, event) => self.handle_leg_event(context, legs, leg, LegEvent::Sip(event))?,
            Input::PreEstablished(leg, event) => {
                self.handle_leg_event(context, legs, leg, LegEvent::PreEstablished(event))?
            }
            Input::Control(leg, datagram) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_datagram(context, leg, &datagram));
            }
            Input::UnpermittedMedia(leg) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_unpermitted_media(context, leg));
            }
            Input::KeyFrameRequest(leg, ssrc) => {
                self.arbitrate(context, |arbiter, context| arbiter.handle_key_frame_request(context, leg, ssrc));
            }
            Input::Timeout => self.handle_timeout(context, legs)?,
            Input::EmergencyNotification(notification) => {
                self.handle_emergency_notification(context, legs, *notification)
            }
            Input::PreEmpt | Input::BearerLost(_) if self.urgency == Urgency::Emergency => {}
            Input::PreEmpt => return Err(ReleaseCause::PreEmpted),
            Input::BearerLost(leg) => self.leave(context, legs, leg, None)?,
            // The other inputs are for other kinds of call, or for the call's actor.
            _ => {}
        }
        self.update_protection(context, legs);
        self.invite_absentees(context, legs);
        self.start_if_ready(context, legs)?;
        self.report_keyless_members(context, legs);
        self.check_participant_count()
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            GroupCallStage::New => None,
            GroupCallStage::Inviting(setup) => setup.deadline(),
            GroupCallStage::Running(arbiter) => arbiter.deadline(),
        };
        earliest([
            stage,
            self.expires_at,
            self.ring_deadlines.first().map(|(deadline, _)| *deadline),
            self.absentees.deadline(),
            self.conference.deadline(),
        ])
    }

    fn handle_leg_event(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        event: LegEvent,
    ) -> CallResult {
        legs.handle_event(context, leg, event)
            .map_or(Ok(()), |event| self.handle_session_event(context, legs, leg, event))
    }

    fn handle_session_event(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        event: SessionEvent,
    ) -> CallResult {
        match event {
            SessionEvent::Provisional(response, _) => self.handle_provisional(context, legs, leg, &response),
            SessionEvent::Answered(response, sdp, _) => self.handle_answer(context, legs, leg, &response, sdp.as_ref()),
            SessionEvent::Rejected(response) => self.handle_rejection(context, legs, leg, &response),
            SessionEvent::Failed(_) => self.handle_failure(context, legs, leg, InviteFailure::Unreachable),
            SessionEvent::Acknowledged => {
                context.media.release_control(leg);
                self.confirm_notified(context, legs, leg);
                if self
                    .participants
                    .get_mut(&leg)
                    .is_some_and(|participant| std::mem::take(&mut participant.is_owed_offer))
                {
                    legs.with(leg, |session| session.reoffer(&mut context.sip(), |_| ()));
                }
            }
            SessionEvent::Reoffered(reoffer) => self.handle_reoffer(context, legs, leg, reoffer),
            SessionEvent::Reanswered(sdp) | SessionEvent::ReinviteAccepted(_, Some(sdp)) => {
                let follow = |participant: &mut Participant| {
                    legs.with(leg, |session| participant.streams.apply_later_answer(context, session, &sdp))
                };
                if let Some(Err(_)) = self.participants.get_mut(&leg).and_then(follow) {
                    self.leave(context, legs, leg, None)?;
                }
                self.confirm_notified(context, legs, leg);
            }
            SessionEvent::ReinviteRejected(response) => self.handle_reinvite_rejection(context, legs, leg, &response),
            SessionEvent::Info(request) => self.handle_key_report(context, legs, leg, &request.message),
            SessionEvent::ReinviteAccepted(_, None) | SessionEvent::ReofferCancelled => {}
            SessionEvent::Bye(bye) if ByeReason::of(&bye.message).is_some() => {
                self.handle_lost_leg(context, legs, leg)?
            }
            SessionEvent::Bye(bye) => self.leave(context, legs, leg, Some(&bye.message))?,
            SessionEvent::Cancelled => self.leave(context, legs, leg, None)?,
            SessionEvent::Lost(_) => self.handle_lost_leg(context, legs, leg)?,
        }
        Ok(())
    }

    fn handle_reoffer(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet, leg: LegId, reoffer: Reoffer) {
        let new_selection = match self.read_member_change(context, leg, reoffer.message()) {
            Ok(selection) => selection.map(|selection| (selection, users_listed_in(reoffer.message()))),
            Err(refusal) => {
                legs.with(leg, |session| {
                    session.reject_reoffer(&mut context.sip(), reoffer, *refusal.rejection.clone())
                });
                return context.refusals.push(refusal);
            }
        };
        let kind = self.kind();
        let Some(Participant { party, streams, .. }) = self.participants.get_mut(&leg) else { return };
        let authorisation = emergency_authorisation(self.service, kind, party, &self.id);
        let outcome =
            legs.with(leg, |session| streams.handle_reoffer(context, session, reoffer, &authorisation, self.urgency));
        let Some(ReinviteOutcome { granted, details, has_implicit_request }) = outcome.flatten() else { return };
        if let Some(indications) = granted {
            let party = party.without_permit();
            let change = self.apply_indications(context, &party, indications, details);
            self.update_protection(context, legs);
            self.notify_members(context, legs, change, Some(leg));
        }
        if has_implicit_request {
            self.arbitrate(context, |arbiter, context| arbiter.handle_implicit_request(context, leg));
        }
        if let Some((selection, named)) = new_selection {
            self.change_members(context, legs, selection, &named);
        }
    }

    fn handle_timeout(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet) -> CallResult {
        if context.now.take_if_expired(&mut self.expires_at) {
            return Err(GroupReleaseCause::Duration.into());
        }
        // A chat call is not released for inactivity.
        if self.arbitrate(context, Arbiter::handle_timeout).flatten().is_some() && self.kind() != GroupCallKind::Chat {
            return Err(ReleaseCause::Inactivity);
        }
        if let GroupCallStage::Inviting(setup) = &mut self.stage {
            setup.handle_timeout(context, legs);
        }
        self.handle_invite_timeouts(context, legs);
        while let Some((leg, event)) = legs.handle_timeout(context) {
            self.handle_session_event(context, legs, leg, event)?;
        }
        self.conference.handle_timeout(context);
        Ok(())
    }
}
