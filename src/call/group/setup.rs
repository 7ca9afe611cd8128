//! The set-up of a group call, from the initiator's INVITE to its 200 (TS 24.281 22.4.2.2 and 9.2.1.4).
//!
//! The 200 and the initiator's grant wait for a member's answer. So no speech or video is lost, and no media needs to
//! be buffered.

use std::collections::{BTreeMap, BTreeSet};

use super::invite::Devices;
use super::state::{GroupCall, GroupSetup, Participant, Purpose, Stage};
use crate::control::server::{Arbiter, Member};
use crate::leg::{Context, LegSet, ReleaseCause, WaitingCaller};
use crate::procedure::{Refusal, implicit_request};
use crate::sip::Leg;
use crate::time::{Moment, earliest};

use crate::wire::sdp::Description;
use crate::wire::sip::{Content, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::{Warning, WarningCode};
use crate::wire::xml::presence::Topic;

impl GroupSetup {
    pub fn handle_timeout(&mut self, context: &mut Context<'_>, legs: &mut LegSet) {
        self.caller.handle_timeout(context, legs);
        if context.now.expires(&mut self.await_until) {
            self.lacks_required |= !std::mem::take(&mut self.awaited).is_empty();
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.caller.deadline(), self.await_until])
    }
}

impl GroupCall {
    /// Invites the members, starting with the required members.
    pub fn gather(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        caller: Leg,
        participant: Participant,
        offer: Description,
    ) {
        let mut caller = WaitingCaller::new(caller);
        caller.start(context.now);
        self.stage = Stage::Gathering(Box::new(GroupSetup {
            caller,
            participant,
            offer,
            members: BTreeMap::new(),
            awaited: BTreeSet::new(),
            lacks_required: false,
            await_until: Some(context.now + self.rules.required_time)
                .filter(|_| !self.rules.required_members.is_empty()),
            is_cut: false,
            answer_state: None,

            obstacle: None,
        }));
        let mut users = match &self.purpose {
            Purpose::Adhoc(selection) => Vec::from_iter(selection.members.iter().cloned()),
            Purpose::Group(group) => group.members.clone(),
        };
        users.sort_by_key(|user| !self.rules.required_members.contains(user));
        for user in users {
            let is_invited = self.invite_user(context, legs, &user, Devices::New);
            // A member counts as required only while that member is affiliated.
            let is_required = user != self.initiator
                && self.rules.required_members.contains(&user)
                && context.directory.user(&user).is_some_and(|user| {
                    context.directory.has(context.now, (user, None), self.service, Topic::Groups, &self.id)
                });
            if is_required && let Stage::Gathering(gathering) = &mut self.stage {
                if is_invited {
                    gathering.awaited.insert(user);
                } else {
                    gathering.lacks_required = true;
                }
            }
        }
    }

    /// Keeps the reason why a partner could not be reached, for the response to a waiting initiator.
    pub fn note_obstacle(&mut self, refusal: Refusal) {
        if let Stage::Gathering(gathering) = &mut self.stage {
            gathering.obstacle = Some(refusal);
        }
    }

    /// Sends a waiting initiator its 200, or fails with its refusal, as soon as the outcome is known.
    pub fn start_if_gathered(&mut self, context: &mut Context<'_>, legs: &mut LegSet) -> Result<(), ReleaseCause> {
        if let Stage::Gathering(gathering) = &self.stage
            && self.can_start(gathering)?
            && let Stage::Gathering(gathering) = std::mem::replace(&mut self.stage, Stage::New)
        {
            self.accept_initiator(context, legs, *gathering);
        }
        Ok(())
    }

    /// Whether enough members have answered. Fails if that can no longer happen.
    fn can_start(&self, gathering: &GroupSetup) -> Result<bool, ReleaseCause> {
        let clause = self.clause();
        // An emergency call starts with the first answer.
        let is_emergency = self.urgency == Urgency::Emergency;
        let answers_to_start = if is_emergency { 1 } else { self.rules.answers_to_start };
        if gathering.lacks_required && self.rules.abandons_without_required && !is_emergency {
            return Err(Refusal::coded(
                Status::TEMPORARILY_UNAVAILABLE,
                WarningCode::ABANDONED,
                clause,
                "a required member has not answered",
            )
            .into());
        }
        if self.size() < answers_to_start && self.size() + self.absentees.awaited() < answers_to_start {
            if let Some(ending) = self.refusal_for_keys().filter(|_| self.joined.is_empty()) {
                return Err(ending);
            }
            let cause = if self.joined.is_empty() { "nobody has answered" } else { "too few members have answered" };
            let obstacle =
                gathering.obstacle.clone().filter(|_| self.joined.is_empty() && !gathering.caller.has_had_progress());
            return Err(obstacle
                .unwrap_or_else(|| Refusal::open(Status::TEMPORARILY_UNAVAILABLE, clause, cause))
                .into());
        }
        Ok(self.joined.len() >= answers_to_start && (gathering.awaited.is_empty() || is_emergency))
    }

    /// Starts floor or transmission control, and sends the initiator the 200.
    fn accept_initiator(&mut self, context: &mut Context<'_>, legs: &mut LegSet, gathering: GroupSetup) {
        let GroupSetup { participant, offer, mut members, lacks_required, is_cut, answer_state, .. } = gathering;
        let caller = gathering.caller.leg;
        members.insert(caller, self.member(&participant.party, &offer));
        let mut arbiter = Arbiter::new(self.service, self.urgency, members);
        let granted = arbiter
            .start(&mut context.control(&self.policy), implicit_request(caller, offer.control().unwrap_or_default()));
        self.stage = Stage::Running(arbiter);

        let codes = [
            lacks_required.then_some(WarningCode::WITHOUT_REQUIRED_MEMBERS),
            is_cut.then_some(WarningCode::TOO_MANY_PARTICIPANTS),
        ];
        let warnings =
            codes.into_iter().flatten().map(|code| Warning::from(code).sent_by(&context.settings.domain).to_string());
        let content = Content::new().headers(Name::Warning, warnings).headers(Name::PAnswerState, answer_state);
        self.accept(context, legs, &participant, &offer, granted, content);
        self.conference.enter(&participant.party.user.id);
        self.joined.insert(caller, participant);
        self.align_protection(context, legs, caller);
    }

    /// Adds a device whose leg is established to the call.
    pub fn add_participant(&mut self, context: &mut Context<'_>, leg: Leg, participant: Participant, member: Member) {
        match &mut self.stage {
            Stage::New => {
                let mut arbiter = Arbiter::new(self.service, self.urgency, [(leg, member)]);
                arbiter.start(&mut context.control(&self.policy), None);
                self.stage = Stage::Running(arbiter);
            }
            Stage::Gathering(gathering) => {
                gathering.awaited.remove(&participant.party.user.id);
                gathering.members.insert(leg, member);
            }
            Stage::Running(arbiter) => arbiter.join(&mut context.control(&self.policy), leg, member),
        }
        self.conference.enter(&participant.party.user.id);
        self.joined.insert(leg, participant);
    }

    /// Whether the call has max-participants. Devices that ring and a waiting initiator count too. An ad hoc call
    /// limits the number of its users instead.
    pub fn is_full(&self) -> bool {
        let waiting = usize::from(matches!(self.stage, Stage::Gathering(_)));
        matches!(self.purpose, Purpose::Group(_)) && self.size() + waiting >= self.rules.max_participants
    }
}
