//! The handling of a group call's inputs: events on its legs, control messages, timers and changes in the directory.

use super::adhoc::users_listed_in;
use super::invite::InviteFailure;
use super::state::{GroupCall, Participant, Stage};
use crate::control::server::Arbiter;
use crate::leg::{CallResult, Context, Input, LegEvent, LegSet, ReinviteOutcome, Release, ReleaseCause};
use crate::procedure::group_call::{Kind, case_of};
use crate::sip::{Leg, Reoffer, Report};
use crate::time::{Moment, earliest};
use crate::wire::sip::Interruption;
use crate::wire::urgency::Urgency;

impl GroupCall {
    pub fn handle(&mut self, context: &mut Context<'_>, legs: &mut LegSet, input: Input) -> CallResult {
        match input {
            Input::Start => self.invite_members(context, legs),
            Input::Node(..) => self.absentees.expedite_all(context.now),
            Input::Reenter(reentry) => self.handle_reentry(context, legs, *reentry),
            Input::GiveWay(node) => self.yield_to_node(context, node)?,
            Input::AnyChanged => self.handle_change_of_any_user(context, legs)?,
            Input::Bar(barring) => self.handle_barring(context, legs, &barring)?,
            Input::Join(joining) => self.handle_join(context, legs, *joining)?,
            Input::Watch(watcher) => self.handle_subscribe(context, legs, *watcher),
            Input::Changed(user) => self.handle_user_change(context, legs, &user)?,
            Input::Sip(leg, event) if legs.get(leg).is_none() => self.conference.handle_event(context, leg, event),
            Input::Sip(leg, event) => self.handle_leg_event(context, legs, leg, LegEvent::Sip(event))?,
            Input::Lent(leg, event) => self.handle_leg_event(context, legs, leg, LegEvent::PreEstablished(event))?,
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
            Input::Bulletin(notification) => self.handle_emergency_notification(context, legs, *notification),
            Input::Displace | Input::BearerLost(_) if self.urgency == Urgency::Emergency => {}
            Input::Displace => return Err(ReleaseCause::Displaced),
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
            Stage::New => None,
            Stage::Inviting(setup) => setup.deadline(),
            Stage::Running(arbiter) => arbiter.deadline(),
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
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        event: LegEvent,
    ) -> CallResult {
        legs.handle_event(context, leg, event)
            .map_or(Ok(()), |event| self.handle_session_event(context, legs, leg, event))
    }

    fn handle_session_event(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        event: Report,
    ) -> CallResult {
        match event {
            Report::Progress(response, _) => self.handle_provisional(context, legs, leg, &response),
            Report::Answered(response, sdp, _) => self.handle_answer(context, legs, leg, &response, sdp.as_ref()),
            Report::Refused(response) => self.handle_rejection(context, legs, leg, &response),
            Report::Failed(_) => self.handle_failure(context, legs, leg, InviteFailure::Unreachable),
            Report::Acknowledged => {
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
            Report::Reoffered(reoffer) => self.handle_reoffer(context, legs, leg, reoffer),
            Report::Reanswered(sdp) | Report::ProposalAccepted(_, Some(sdp)) => {
                let follow = |participant: &mut Participant| {
                    legs.with(leg, |session| participant.streams.apply_later_answer(context, session, &sdp))
                };
                if let Some(Err(_)) = self.participants.get_mut(&leg).and_then(follow) {
                    self.leave(context, legs, leg, None)?;
                }
                self.confirm_notified(context, legs, leg);
            }
            Report::ProposalRefused(response) => self.handle_reinvite_rejection(context, legs, leg, &response),
            Report::Informed(request) => self.handle_key_report(context, legs, leg, &request.message),
            Report::ProposalAccepted(_, None) | Report::ReofferWithdrawn => {}
            Report::Bye(bye) if Interruption::of(&bye.message).is_some() => self.handle_lost_leg(context, legs, leg)?,
            Report::Bye(bye) => self.leave(context, legs, leg, Some(&bye.message))?,
            Report::Cancelled => self.leave(context, legs, leg, None)?,
            Report::Lost(_) => self.handle_lost_leg(context, legs, leg)?,
        }
        Ok(())
    }

    fn handle_reoffer(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg, reoffer: Reoffer) {
        let new_selection = match self.read_member_change(context, leg, reoffer.message()) {
            Ok(selection) => selection.map(|selection| (selection, users_listed_in(reoffer.message()))),
            Err(refusal) => {
                legs.with(leg, |session| {
                    session.refuse_reoffer(&mut context.sip(), reoffer, *refusal.rejection.clone())
                });
                return context.refusals.push(refusal);
            }
        };
        let kind = self.kind();
        let Some(Participant { party, streams, .. }) = self.participants.get_mut(&leg) else { return };
        let authorisation = case_of(self.service, kind, party, &self.id);
        let outcome =
            legs.with(leg, |session| streams.handle_reoffer(context, session, reoffer, &authorisation, self.urgency));
        let Some(ReinviteOutcome { granted, details, requests_to_send }) = outcome.flatten() else { return };
        if let Some(claim) = granted {
            let party = party.without_permit();
            let change = self.apply_indications(context, &party, claim, details);
            self.update_protection(context, legs);
            self.notify_members(context, legs, change, Some(leg));
        }
        if requests_to_send {
            self.arbitrate(context, |arbiter, context| arbiter.request(context, leg));
        }
        if let Some((selection, named)) = new_selection {
            self.change_members(context, legs, selection, &named);
        }
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>, legs: &mut LegSet) -> CallResult {
        if context.now.expires(&mut self.expires_at) {
            return Err(Release::Duration.into());
        }
        // A chat call is not released for inactivity.
        if self.arbitrate(context, Arbiter::handle_timeout).flatten().is_some() && self.kind() != Kind::Chat {
            return Err(ReleaseCause::Inactivity);
        }
        if let Stage::Inviting(setup) = &mut self.stage {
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
