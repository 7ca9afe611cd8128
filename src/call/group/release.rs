//! Leaving a group call, being removed from it, and the release policy (TS 24.281 6.3.3.2.4 and 6.3.8.1).

use std::time::Duration;

use super::absentees::Absence;
use super::invite::DeviceFilter;
use super::state::{GroupCall, GroupCallStage, Membership};
use crate::directory::Directory;
use crate::leg::{CallContext, CallResult, GroupReleaseCause, ReleaseCause, administrator_release_body};
use crate::procedure::{CallParty, GroupCallKind, info_body_of};
use crate::sip::LegId;
use crate::state::{BarReason, Barring};
use crate::wire::Identity;
use crate::wire::sip::{Content, Header, Message, Parameters};
use crate::wire::xml::presence::MembershipKind;

/// The call remembers at most this many devices of one user. Beyond that, it forgets those that have no leg.
const MAX_ABSENT_DEVICES: usize = 32;

/// The shortest time between two probes that ask a participant whether it still has its session.
const MIN_PROBE_INTERVAL: Duration = Duration::from_secs(2);

impl GroupCall {
    /// Removes a device whose leg has ended. `bye` is the device's BYE, if the device sent one.
    pub fn leave(&mut self, context: &mut CallContext<'_>, leg: LegId, bye: Option<&Message>) -> CallResult {
        let Some(party) = self.remove_or_cancel(context, leg)? else { return Ok(()) };
        self.apply_release_policy(&party.user.id, bye)
    }

    /// Removes a device whose leg has ended against its user's will, and schedules a new invitation.
    pub fn handle_lost_leg(&mut self, context: &mut CallContext<'_>, leg: LegId) -> CallResult {
        let Some(party) = self.remove_or_cancel(context, leg)? else { return Ok(()) };
        self.record_absence(context.now, &party, Absence::Interrupted);
        self.apply_release_policy(&party.user.id, None)
    }

    /// Applies the release policy after a device of this user has left. Fails if the call is to end.
    fn apply_release_policy(&self, user: &Identity, bye: Option<&Message>) -> CallResult {
        // 6.3.3.2.4 step 4a: if the BYE ends the call, its info body goes on to the other participants.
        let content = Content::new().parts(bye.and_then(|bye| info_body_of(bye, self.service)));
        let release = match self.kind() {
            _ if *user != self.initiator => None,
            GroupCallKind::Adhoc if bye.is_some_and(asks_for_release) => Some(GroupReleaseCause::ByInitiator),
            _ if self.conference.is_present(user) || self.originators.keys().any(|originator| originator != user) => {
                None
            }
            kind if self.is_broadcast() || (kind == GroupCallKind::Prearranged && self.rules.ends_with_initiator) => {
                Some(GroupReleaseCause::InitiatorLeft)
            }
            _ => None,
        };
        let release = release.or(self.has_too_few_after_leaving().then_some(GroupReleaseCause::TooFewParticipants));
        release.map_or(Ok(()), |release| Err(ReleaseCause::GroupReleased(release, content)))
    }

    /// Does what [`Self::remove`] does, but cancels the call if the leg is that of the waiting initiator.
    pub fn remove_or_cancel(&mut self, context: &mut CallContext<'_>, leg: LegId) -> CallResult<Option<CallParty>> {
        if self.waiting_caller() == Some(leg) { Err(ReleaseCause::Cancelled) } else { Ok(self.remove(context, leg)) }
    }

    /// Removes and forgets the user's devices whose client ID `should_remove` selects. Those devices may be invited
    /// again.
    pub fn remove_devices(
        &mut self,
        context: &mut CallContext<'_>,
        user: &Identity,
        should_remove: impl Fn(&str) -> bool,
    ) {
        let caller = self.waiting_caller();
        let Some(mut devices) = self.devices.remove(user) else { return };
        let gone = devices.extract_if(.., |client, leg| should_remove(client) && (leg.is_none() || *leg != caller));
        let gone = gone.inspect(|(client, _)| self.absentees.forget(user, client));
        let gone = Vec::from_iter(gone.filter_map(|(_, leg)| leg));
        if !devices.is_empty() {
            self.devices.insert(user.clone(), devices);
        }
        for leg in gone {
            self.remove(context, leg);
        }
    }

    /// Handles a user who has registered, deregistered, moved, or changed its affiliations or aliases. In a prearranged
    /// call this is late entry (TS 24.281 9.2.1.4.6).
    pub fn handle_user_change(&mut self, context: &mut CallContext<'_>, id: &Identity) -> CallResult {
        self.absentees.expedite(context.now, id);
        self.probe_legs_of(context, id);
        let (Membership::Group(group), Some(user)) = (&self.membership, context.directory.user(id)) else {
            self.apply_criteria(context, id);
            return Ok(());
        };
        let group = group.clone();
        let (directory, holdings, service) = (context.directory, context.holdings(), self.service);
        let (former_size, former_participants) = (self.size(), self.participants.len());
        let is_affiliated =
            |user, client: Option<&str>| holdings.holds(user, client, service, MembershipKind::Groups, &group.id);
        self.remove_devices(context, id, |client| !is_affiliated(user, Some(client)));
        let (has_left, was_participant) = (self.size() < former_size, self.participants.len() < former_participants);
        if self.kind() == GroupCallKind::Prearranged || self.urgency.is_raised() {
            self.invite_user(context, id, DeviceFilter::New);
        }
        let affiliated =
            || group.members.iter().filter_map(|id| directory.user(id)).filter(|user| is_affiliated(user, None));
        let has_too_few = |least| !is_affiliated(user, None) && affiliated().take(least).count() < least;
        if self.rules.min_affiliated.is_some_and(has_too_few) {
            return Err(GroupReleaseCause::TooFewAffiliated.into());
        }
        if was_participant {
            return self.apply_release_policy(id, None);
        }
        if has_left && self.has_too_few_after_leaving() {
            Err(GroupReleaseCause::TooFewParticipants.into())
        } else {
            Ok(())
        }
    }

    /// Ends the legs of users who have been barred, or who are no longer members of the group. The call goes on for the
    /// other participants.
    pub fn handle_barring(&mut self, context: &mut CallContext<'_>, barring: &Barring) -> CallResult {
        let directory = context.directory;
        let has_changed = barring.groups.contains(&self.id);
        if has_changed && let Membership::Group(group) = &mut self.membership {
            let changed = directory.group(&self.id).filter(|new| !new.is_disabled && new.kind == group.kind);
            *group = changed.cloned().ok_or(GroupReleaseCause::GroupGone)?;
        }
        let devices = self.devices.iter().flat_map(|(user, devices)| devices.iter().map(move |device| (user, device)));
        let barred = devices.filter_map(|(user, (client, leg))| {
            let by_group = || has_changed.then(|| self.bar_of(directory, user))?;
            let bar = barring.of(self.service, user, client).or_else(by_group)?;
            Some((user.clone(), client.clone(), *leg, bar))
        });
        for (user, client, leg, bar) in Vec::from_iter(barred) {
            self.absentees.forget(&user, &client);
            if let Some(leg) = leg {
                if self.waiting_caller() == Some(leg) {
                    return Err(ReleaseCause::Barred(user, bar));
                }
                tracing::info!("{user} {bar}, and is out of the {self}");
                let content = administrator_release_body(self.service);
                self.legs.with(leg, |call_leg| call_leg.end(context, &content, None));
                self.leave(context, leg, None)?;
            }
            // The call forgets the device, so that late entry invites it when the bar is lifted. A device that an
            // operator has dropped is remembered, and is not invited again.
            if let Some(devices) = self.devices.get_mut(&user).filter(|_| bar != BarReason::Dropped) {
                devices.remove(&client);
            }
        }
        Ok(())
    }

    /// Why a user who was admitted under an earlier directory may no longer take part, if there is a reason.
    pub fn bar_of(&self, directory: &Directory, user: &Identity) -> Option<BarReason> {
        let has_left_group = matches!(self.membership, Membership::Group(_)) && !directory.is_member(user, &self.id);
        directory.bar_reason_of(self.service, user).or(has_left_group.then_some(BarReason::NoLongerMember))
    }

    /// Checks every user, because the call's mailbox was full and a change was lost.
    pub fn handle_change_of_any_user(&mut self, context: &mut CallContext<'_>) -> CallResult {
        let all = || context.directory.users().map(|user| user.id.clone()).collect();
        let users = if self.has_criteria() { all() } else { self.members() };
        users.iter().try_for_each(|user| self.handle_user_change(context, user))
    }

    /// A prearranged call ends when it has one participant and no device rings. Any call ends when it has no
    /// participant.
    pub fn check_participant_count(&self) -> CallResult {
        let least = if self.kind() == GroupCallKind::Prearranged { 2 } else { 1 };
        let has_too_few = match self.stage {
            GroupCallStage::New => self.has_fewer_than(1),
            GroupCallStage::Inviting(_) => false,
            GroupCallStage::Running(_) => self.participants.is_empty() || self.has_fewer_than(least),
        };
        if has_too_few { Err(GroupReleaseCause::TooFewParticipants.into()) } else { Ok(()) }
    }

    /// Ends a leg and frees its ports. After the user's last leg, also frees the user's permit and ends the user's
    /// subscriptions.
    pub fn release_leg(&mut self, context: &mut CallContext<'_>, leg: LegId, party: &CallParty) {
        self.legs.remove(context, leg);
        context.media.remove(leg);
        if let Some(devices) = self.devices.get_mut(&party.user.id) {
            if let Some(current) = devices.get_mut(&party.client_id).filter(|current| **current == Some(leg)) {
                *current = None;
            }
            if devices.len() > MAX_ABSENT_DEVICES {
                devices.retain(|_, leg| leg.is_some());
            }
        }
        if !self.has_leg(&party.user.id) {
            self.permits.remove(&party.user.id);
            self.conference.unsubscribe(context, &party.user.id);
        }
    }

    pub fn legs_of(&self, user: &Identity) -> Vec<LegId> {
        self.devices.get(user).into_iter().flat_map(|devices| devices.values().flatten().copied()).collect()
    }

    pub fn has_leg(&self, user: &Identity) -> bool {
        self.devices.get(user).is_some_and(|devices| devices.values().any(Option::is_some))
    }

    /// The initiator's leg, while the initiator waits for its 200.
    pub fn waiting_caller(&self) -> Option<LegId> {
        if let GroupCallStage::Inviting(setup) = &self.stage { Some(setup.caller.leg) } else { None }
    }

    /// The first user to join a chat call may wait alone, but the call ends when only one participant is left. An ad
    /// hoc call goes on with one participant.
    fn has_too_few_after_leaving(&self) -> bool {
        self.is_connected() && self.kind() != GroupCallKind::Adhoc && self.has_fewer_than(2)
    }

    /// Whether the call has fewer than `least` devices, even with the absent devices that it waits for.
    pub fn has_fewer_than(&self, least: usize) -> bool {
        self.size() < least && self.size() + self.absentees.awaited() < least
    }

    /// Probes the user's legs. A device that registers may have restarted. Its old leg would still seem to exist, so
    /// the device would never be invited.
    pub fn probe_legs_of(&mut self, context: &CallContext<'_>, user: &Identity) {
        for leg in self.legs_of(user) {
            let Some(participant) = self.participants.get_mut(&leg) else { continue };
            if context.now.since(participant.confirmed_at) >= MIN_PROBE_INTERVAL {
                participant.confirmed_at = context.now;
                self.legs.with(leg, |call_leg| call_leg.probe_once(context.now));
            }
        }
    }

    /// Removes an invitee or a participant. Returns the party if the device had joined.
    pub fn remove(&mut self, context: &mut CallContext<'_>, leg: LegId) -> Option<CallParty> {
        if let Some(invitee) = self.remove_invitee(leg) {
            self.release_leg(context, leg, &invitee.party);
            context.record_departure(&invitee.party.user.id, &self.id, false);
        }
        let party = self.participants.remove(&leg)?.party;
        self.with_control_server(context, |server, context| server.leave(context, leg));
        if let GroupCallStage::Inviting(setup) = &mut self.stage {
            setup.members.remove(&leg);
        }
        self.release_leg(context, leg, &party);
        self.conference.leave(&party.user.id);
        self.keyless.remove(&leg);
        self.with_outdated_key.remove(&leg);
        context.record_departure(&party.user.id, &self.id, true);
        Some(party)
    }
}

/// TS 24.379 17.2.3.1.1: `Reason: SIP;cause=200;text="User requested release"`.
fn asks_for_release(bye: &Message) -> bool {
    bye.list(Header::Reason).map(Parameters::split_off).any(|(protocol, parameters)| {
        protocol.eq_ignore_ascii_case("SIP")
            && parameters.get("text").is_some_and(|text| text.eq_ignore_ascii_case("User requested release"))
    })
}

impl From<GroupReleaseCause> for ReleaseCause {
    fn from(release: GroupReleaseCause) -> Self {
        Self::GroupReleased(release, Content::new())
    }
}
