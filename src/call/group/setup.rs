//! The set-up of a group call, from the initiator's INVITE to its 200 (TS 24.281 22.4.2.2 and 9.2.1.4).
//!
//! The 200 and the initiator's grant wait for a member's answer. So no speech or video is lost, and no media needs to
//! be buffered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::invite::DeviceFilter;
use super::state::{GroupCall, GroupCallStage, GroupSetup, Membership, Participant};
use crate::directory::User;
use crate::leg::{CallContext, CallResult, LegSet, ReleaseCause, WaitingCaller};
use crate::media_plane_control::server::{ControlServer, ParticipantInfo};
use crate::procedure::{Refusal, implicit_request};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Content, Header, Status};
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Description, Urgency, Warning, WarningCode};

impl GroupSetup {
    pub fn handle_timeout(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet) {
        self.caller.handle_timeout(context, legs);
        if context.now.take_if_expired(&mut self.tng1_expires_at) {
            self.lacks_required |= !std::mem::take(&mut self.awaited).is_empty();
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.caller.deadline(), self.tng1_expires_at])
    }
}

impl GroupCall {
    /// Invites the members, starting with the required members.
    pub fn start_setup(&mut self, context: &mut CallContext<'_>, participant: Participant, offer: Description) {
        let mut caller = WaitingCaller::new(participant.streams.leg);
        caller.start(context.now);
        self.stage = GroupCallStage::Inviting(Box::new(GroupSetup {
            caller,
            participant,
            offer,
            members: BTreeMap::new(),
            awaited: BTreeSet::new(),
            lacks_required: false,
            tng1_expires_at: Some(context.now + self.rules.required_time)
                .filter(|_| !self.rules.required_members.is_empty()),
            has_hit_limit: false,
            answer_state: None,
            partner_failure: None,
        }));
        let mut users = match &self.membership {
            Membership::Adhoc(selection) => Vec::from_iter(selection.members.iter().cloned()),
            Membership::Group(group) => group.members.clone(),
        };
        users.sort_by_key(|user| !self.rules.required_members.contains(user));
        for user in users {
            let is_invited = self.invite_user(context, &user, DeviceFilter::New);
            // A member counts as required only while that member is affiliated.
            let is_affiliated =
                |user: &Arc<User>| context.holdings().holds(user, None, self.service, MembershipKind::Groups, &self.id);
            let is_required = user != self.initiator
                && self.rules.required_members.contains(&user)
                && context.directory.user(&user).is_some_and(is_affiliated);
            if is_required && let GroupCallStage::Inviting(setup) = &mut self.stage {
                if is_invited {
                    setup.awaited.insert(user);
                } else {
                    setup.lacks_required = true;
                }
            }
        }
    }

    /// Keeps the reason why a partner could not be reached, for the response to a waiting initiator.
    pub fn record_partner_failure(&mut self, refusal: Refusal) {
        if let GroupCallStage::Inviting(setup) = &mut self.stage {
            setup.partner_failure = Some(refusal);
        }
    }

    /// Sends a waiting initiator its 200, or fails with its refusal, as soon as the outcome is known.
    pub fn start_if_ready(&mut self, context: &mut CallContext<'_>) -> CallResult {
        if let GroupCallStage::Inviting(setup) = &self.stage
            && self.can_start(setup)?
            && let GroupCallStage::Inviting(setup) = std::mem::replace(&mut self.stage, GroupCallStage::New)
        {
            self.accept_initiator(context, *setup);
        }
        Ok(())
    }

    /// Whether enough members have answered. Fails if that can no longer happen.
    fn can_start(&self, setup: &GroupSetup) -> CallResult<bool> {
        let clause = self.clause();
        // An emergency call starts with the first answer.
        let is_emergency = self.urgency == Urgency::Emergency;
        let answers_to_start = if is_emergency { 1 } else { self.rules.answers_to_start };
        if setup.lacks_required && self.rules.abandons_without_required && !is_emergency {
            let (status, reason) = (Status::TEMPORARILY_UNAVAILABLE, "a required member has not answered");
            return Err(Refusal::with_warning(status, WarningCode::ABANDONED, clause, reason).into());
        }
        if self.has_fewer_than(answers_to_start) {
            let unavailable = |cause| Refusal::with_cause(Status::TEMPORARILY_UNAVAILABLE, clause, cause);
            return Err(ReleaseCause::Refused(match &setup.partner_failure {
                _ if !self.participants.is_empty() => unavailable("too few members have answered"),
                _ if !self.unreported_keyless.is_empty() => {
                    unavailable("nobody has answered, and a member lacks the group's key")
                }
                Some(refusal) if !setup.caller.has_had_progress() => refusal.clone(),
                _ => unavailable("nobody has answered"),
            }));
        }
        Ok(self.participants.len() >= answers_to_start && (setup.awaited.is_empty() || is_emergency))
    }

    /// Starts floor or transmission control, and sends the initiator the 200.
    fn accept_initiator(&mut self, context: &mut CallContext<'_>, setup: GroupSetup) {
        let GroupSetup { participant, offer, mut members, lacks_required, has_hit_limit, answer_state, .. } = setup;
        let caller = setup.caller.leg;
        members.insert(caller, self.control_participant_of(&participant.party, &offer));
        let mut control_server = ControlServer::new(self.service, self.urgency, members);
        let granted = control_server
            .start(&mut context.control(&self.policy), implicit_request(caller, offer.control().unwrap_or_default()));
        self.stage = GroupCallStage::Running(control_server);

        let codes = [
            lacks_required.then_some(WarningCode::WITHOUT_REQUIRED_MEMBERS),
            has_hit_limit.then_some(WarningCode::TOO_MANY_PARTICIPANTS),
        ];
        let domain = &context.settings.domain;
        let warnings = codes.into_iter().flatten().map(|code| Warning::from(code).header_value(domain).to_string());
        let content = Content::new().headers(Header::Warning, warnings).headers(Header::PAnswerState, answer_state);
        self.accept_caller(context, &participant, &offer, granted, content);
        self.conference.join(&participant.party.user.id);
        self.participants.insert(caller, participant);
        self.align_protection(context, caller);
    }

    /// Adds a device whose leg is established to the call.
    pub fn add_participant(&mut self, context: &mut CallContext<'_>, participant: Participant, info: ParticipantInfo) {
        let leg = participant.streams.leg;
        match &mut self.stage {
            GroupCallStage::New => {
                let mut control_server = ControlServer::new(self.service, self.urgency, [(leg, info)]);
                control_server.start(&mut context.control(&self.policy), None);
                self.stage = GroupCallStage::Running(control_server);
            }
            GroupCallStage::Inviting(setup) => {
                setup.awaited.remove(&participant.party.user.id);
                setup.members.insert(leg, info);
            }
            GroupCallStage::Running(control_server) => {
                control_server.join(&mut context.control(&self.policy), leg, info)
            }
        }
        self.conference.join(&participant.party.user.id);
        self.participants.insert(leg, participant);
    }

    /// Whether the call has max-participants. Devices that ring and a waiting initiator count too. An ad hoc call
    /// limits the number of its users instead.
    pub fn is_full(&self) -> bool {
        let waiting = usize::from(matches!(self.stage, GroupCallStage::Inviting(_)));
        matches!(self.membership, Membership::Group(_)) && self.size() + waiting >= self.rules.max_participants
    }
}
