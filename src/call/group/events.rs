//! The handling of a group call's inputs: events on its legs, control messages, timers and changes in the directory.

use super::adhoc::named_in;
use super::invite::InviteFailure;
use super::state::{GroupCall, Participant, Stage};
use crate::control::server::Arbiter;
use crate::leg::{Context, Input, LegSet, Petition, Release, ReleaseCause, Signal};
use crate::procedure::group_call::{Kind, case_of};
use crate::sip::{Leg, Reoffer, Report};
use crate::time::{Moment, earliest};
use crate::wire::sip::Interruption;
use crate::wire::urgency::Urgency;

impl GroupCall {
    pub fn handle(&mut self, context: &mut Context<'_>, legs: &mut LegSet, input: Input) -> Result<(), ReleaseCause> {
        match input {
            Input::Start => self.invite_members(context, legs),
            Input::Node(..) => self.absentees.hasten_all(context.now),
            Input::Reenter(reentry) => self.take_reentry(context, legs, *reentry),
            Input::GiveWay(node) => self.give_way(context, node)?,
            Input::AnyChanged => self.follow_all_changes(context, legs)?,
            Input::Bar(barring) => self.bar(context, legs, &barring)?,
            Input::Join(joining) => self.enter(context, legs, *joining)?,
            Input::Watch(watcher) => self.watch(context, legs, *watcher),
            Input::Changed(user) => self.follow_change(context, legs, &user)?,
            Input::Sip(leg, event) if legs.get(leg).is_none() => self.conference.handle_event(context, leg, event),
            Input::Sip(leg, event) => self.handle_signal(context, legs, leg, Signal::Sip(event))?,
            Input::Lent(leg, report) => self.handle_signal(context, legs, leg, Signal::Keeper(report))?,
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
            Input::Bulletin(notification) => self.follow_notification(context, legs, *notification),
            Input::Displace | Input::BearerLost(_) if self.urgency == Urgency::Emergency => {}
            Input::Displace => return Err(ReleaseCause::Displaced),
            Input::BearerLost(leg) => self.leave(context, legs, leg, None)?,
            // The other inputs are for other kinds of call, or for the call's actor.
            _ => {}
        }
        self.follow_keys(context, legs);
        self.invite_absentees(context, legs);
        self.start_if_gathered(context, legs)?;
        self.report_refusals(context, legs);
        self.check_attendance()
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            Stage::New => None,
            Stage::Gathering(gathering) => gathering.deadline(),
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

    fn handle_signal(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        signal: Signal,
    ) -> Result<(), ReleaseCause> {
        legs.handle_signal(context, leg, signal).map_or(Ok(()), |report| self.handle_report(context, legs, leg, report))
    }

    fn handle_report(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        report: Report,
    ) -> Result<(), ReleaseCause> {
        match report {
            Report::Progress(response, _) => self.handle_progress(context, legs, leg, &response),
            Report::Answered(response, sdp, _) => self.handle_answer(context, legs, leg, &response, sdp.as_ref()),
            Report::Refused(response) => self.handle_refusal(context, legs, leg, &response),
            Report::Failed(_) => self.handle_failure(context, legs, leg, InviteFailure::Unreachable),
            Report::Acknowledged => {
                context.media.release_control(leg);
                self.confirm_telling(context, legs, leg);
                if self.joined.get_mut(&leg).is_some_and(|participant| std::mem::take(&mut participant.is_owed_offer)) {
                    legs.with(leg, |session| session.reoffer(&mut context.sip(), |_| ()));
                }
            }
            Report::Reoffered(reoffer) => self.handle_reoffer(context, legs, leg, reoffer),
            Report::Reanswered(sdp) | Report::ProposalAccepted(_, Some(sdp)) => {
                let follow = |participant: &mut Participant| {
                    legs.with(leg, |session| participant.streams.follow_later_answer(context, session, &sdp))
                };
                if let Some(Err(_)) = self.joined.get_mut(&leg).and_then(follow) {
                    self.leave(context, legs, leg, None)?;
                }
                self.confirm_telling(context, legs, leg);
            }
            Report::ProposalRefused(response) => self.handle_refused_proposal(context, legs, leg, &response),
            Report::Informed(request) => self.handle_key_report(context, legs, leg, &request.message),
            Report::ProposalAccepted(_, None) | Report::ReofferWithdrawn => {}
            Report::Bye(bye) if Interruption::of(&bye.message).is_some() => self.interrupt(context, legs, leg)?,
            Report::Bye(bye) => self.leave(context, legs, leg, Some(&bye.message))?,
            Report::Cancelled => self.leave(context, legs, leg, None)?,
            Report::Lost(_) => self.interrupt(context, legs, leg)?,
        }
        Ok(())
    }

    fn handle_reoffer(&mut self, context: &mut Context<'_>, legs: &mut LegSet, leg: Leg, reoffer: Reoffer) {
        let new_selection = match self.read_change(context, leg, reoffer.message()) {
            Ok(selection) => selection.map(|selection| (selection, named_in(reoffer.message()))),
            Err(refusal) => {
                legs.with(leg, |session| {
                    session.refuse_reoffer(&mut context.sip(), reoffer, *refusal.rejection.clone())
                });
                return context.refusals.push(refusal);
            }
        };
        let kind = self.kind();
        let Some(Participant { party, streams, .. }) = self.joined.get_mut(&leg) else { return };
        let case = case_of(self.service, kind, party, &self.id);
        let petition = legs.with(leg, |session| streams.handle_reoffer(context, session, reoffer, &case, self.urgency));
        let Some(Petition { granted, details, requests_to_send }) = petition.flatten() else { return };
        if let Some(claim) = granted {
            let party = party.without_permit();
            let change = self.enact(context, &party, claim, details);
            self.follow_keys(context, legs);
            self.spread(context, legs, change, Some(leg));
        }
        if requests_to_send {
            self.arbitrate(context, |arbiter, context| arbiter.request(context, leg));
        }
        if let Some((selection, named)) = new_selection {
            self.select(context, legs, selection, &named);
        }
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>, legs: &mut LegSet) -> Result<(), ReleaseCause> {
        if context.now.expires(&mut self.expires_at) {
            return Err(Release::Duration.into());
        }
        // A chat call is not released for inactivity.
        if self.arbitrate(context, Arbiter::handle_timeout).flatten().is_some() && self.kind() != Kind::Chat {
            return Err(ReleaseCause::Inactivity);
        }
        if let Stage::Gathering(gathering) = &mut self.stage {
            gathering.handle_timeout(context, legs);
        }
        self.give_up_on_the_silent(context, legs);
        while let Some((leg, report)) = legs.handle_timeout(context) {
            self.handle_report(context, legs, leg, report)?;
        }
        self.conference.handle_timeout(context);
        Ok(())
    }
}
