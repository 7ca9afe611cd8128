//! Saving a connected group call, and restoring it after a restart. If one participant cannot be restored, the call
//! goes on for the others.

use super::invite::DeviceFilter;
use super::state::{CallDefinition, GroupCall, GroupCallStage, Membership, Participant};
use crate::leg::{CallContext, KeyOwner, RestoreError, RestoreParameters};
use crate::media_plane_control::server::{ControlServer, ParticipantInfo};
use crate::procedure::CallParty;
use crate::procedure::group_call::AdhocMembers;
use crate::sip::LegId;
use crate::snapshot::{self, GroupLeg};
use crate::wire::sip::Content;
use crate::wire::{EmergencyKind, Info, Priority, Ssrc};

/// After a restart, leg numbers continue this far beyond the saved number. That skips the legs that were made but not
/// saved: a call may invite all its members at once.
const LEG_NUMBER_GAP: u32 = 1 << 16;

impl GroupCall {
    pub fn control_server(&self) -> Option<&ControlServer> {
        if let GroupCallStage::Running(control_server) = &self.stage { Some(control_server) } else { None }
    }

    pub fn snapshot(&self, context: &CallContext<'_>) -> snapshot::Group {
        let devices = self.devices.iter().flat_map(|(user, devices)| devices.iter().map(move |device| (user, device)));
        let absent = devices.filter(|(user, (client, leg))| leg.is_none() && !self.absentees.contains(user, client));
        let ringing = self.invitees.values().map(|invitee| &invitee.party.user.id);
        snapshot::Group {
            id: self.id.clone(),
            adhoc: match &self.membership {
                Membership::Adhoc(AdhocMembers { members, criteria }) => Some(snapshot::AdhocSelection {
                    members: members.iter().cloned().collect(),
                    criteria: criteria.as_ref().map(|criteria| criteria.text.to_string()),
                }),
                Membership::Group(_) => None,
            },
            initiator: self.initiator.clone(),
            formats: snapshot::Sdp::of(&self.formats),
            info: snapshot::Content::of_bodies([&self.info.to_part(self.service)]),
            forwarded_headers: snapshot::Content::of(&self.forwarded),
            location: snapshot::Content::of_bodies(&self.location),
            ordinary_priority: self.ordinary_priority.clone(),
            alert: self.alert.as_ref().map(|alert| alert.user.clone()),
            emergency_users: self.originators.clone().into_iter().collect(),
            priority: self.priority.0,
            header_ssrc: self.header_ssrc.0,
            absent: absent.map(|(user, (client, _))| (user.clone(), client.to_string())).collect(),
            ringing: ringing.chain(self.absentees.users_due()).cloned().collect(),
            is_unprotected_for_emergency: self.wants_protection && !self.is_protected(),
            last_leg: self.last_leg,
            expires: self.expires_at.map(|at| context.clocks().to_unix_millis(at)),
        }
    }

    /// Each of these legs is saved as a part of its own.
    pub fn legs_to_save(&self) -> Vec<LegId> {
        self.participants.keys().copied().chain(self.conference.legs()).collect()
    }

    /// `None` for a leg that has ended, or that has not joined yet.
    pub fn snapshot_leg(&self, context: &CallContext<'_>, leg: LegId) -> Option<GroupLeg> {
        let Some(Participant { party, streams, is_owed_offer, .. }) = self.participants.get(&leg) else {
            return self.conference.snapshot(context, leg).map(GroupLeg::Subscriber);
        };
        Some(GroupLeg::Participant {
            party: party.snapshot(),
            member: self.control_server()?.snapshot_participant(leg)?,
            call_leg: context.snapshot_call_leg(self.legs.get(leg)?, streams)?,
            is_owed_offer: *is_owed_offer,
            lacks_key: self.keyless.contains_key(&leg),
        })
    }

    pub fn restore(
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        saved: &snapshot::Group,
        snapshot::Call { floor, legs: saved_legs, .. }: &snapshot::Call,
    ) -> Result<Self, RestoreError> {
        let mut call = Self::without_members(context, parameters, saved)?;
        context.media.set_urgency(call.urgency);
        let restore = |(leg, part): (&u32, _)| call.restore_participant(context, parameters, LegId(*leg), part);
        let members = Vec::from_iter(saved_legs.iter().filter_map(restore));
        let mut control_server = ControlServer::new(call.service, call.urgency, members);
        let unix_time = context.unix_time;
        control_server.restore(&mut context.control(&call.policy), floor, unix_time);
        call.stage = GroupCallStage::Running(control_server);
        for (leg, part) in saved_legs {
            if let GroupLeg::Subscriber(subscription) = part {
                call.conference.restore(context, LegId(*leg), subscription);
            }
        }
        // The group's emergency state is stored separately, and may be slightly newer or older than the call's
        // snapshot.
        if context.state.emergencies.urgency_of(call.service, &call.id) != call.urgency {
            let notification = call.new_notification(context);
            call.handle_emergency_notification(context, notification);
        }
        // Invite again the users whose invitations ended with the old process, and the users whose legs could not be
        // restored.
        let participants = saved_legs
            .values()
            .filter_map(|part| if let GroupLeg::Participant { party, .. } = part { Some(&party.user) } else { None });
        let lost = Vec::from_iter(participants.filter(|user| !call.has_leg(user)));
        for user in saved.ringing.iter().chain(lost) {
            call.invite_user(context, user, DeviceFilter::New);
        }
        Ok(call)
    }

    fn without_members(
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        saved: &snapshot::Group,
    ) -> Result<Self, RestoreError> {
        let (service, settings, id) = (parameters.service, context.settings.of(parameters.service), &saved.id);
        let (membership, rules) = match &saved.adhoc {
            Some(snapshot::AdhocSelection { members, criteria }) => {
                let criteria = criteria.as_deref().map(str::parse).transpose().map_err(|_| RestoreError::Unreadable)?;
                let selection = AdhocMembers { members: members.iter().cloned().collect(), criteria };
                (Membership::Adhoc(selection), settings.adhoc.clone().unwrap_or_default())
            }
            None => {
                let group = context.directory.group(id).ok_or_else(|| RestoreError::Gone(format!("the group {id}")))?;
                (Membership::Group(group.clone()), group.rules.clone())
            }
        };
        let read = |content: &snapshot::Content| content.restore().ok_or(RestoreError::Unreadable);
        let info =
            Info::from_bodies(read(&saved.info)?.bodies(), service).ok().flatten().ok_or(RestoreError::Unreadable)?;
        let mut in_progress = context.state.emergencies.outstanding_on(service, id).into_iter();
        let formats = saved.formats.restore(service).ok_or(RestoreError::Unreadable)?;
        let definition = CallDefinition { service, id: id.clone(), membership, rules };
        let (initiator, no_headers) = (saved.initiator.clone(), Content::new());
        let mut call = Self {
            wants_protection: formats.is_secure() || saved.is_unprotected_for_emergency,
            forwarded: read(&saved.forwarded_headers)?,
            location: read(&saved.location)?.bodies().first().cloned(),
            alert: in_progress
                .find(|raised| raised.kind == EmergencyKind::Alert && Some(&raised.user) == saved.alert.as_ref()),
            ordinary_priority: saved.ordinary_priority.clone(),
            urgency: saved.emergency_users.iter().map(|(_, urgency)| *urgency).max().unwrap_or_default(),
            originators: saved.emergency_users.iter().cloned().collect(),
            priority: Priority(saved.priority),
            header_ssrc: Ssrc(saved.header_ssrc),
            last_leg: saved.last_leg.wrapping_add(LEG_NUMBER_GAP) % LegId::MAX_NUMBER,
            expires_at: saved.expires.map(|stamp| context.clocks().to_moment(stamp)),
            ..Self::from_definition(definition, initiator, formats, info, no_headers, &mut context.request_context())
        };
        for (user, client) in &saved.absent {
            call.devices.entry(user.clone()).or_default().insert(client.as_str().into(), None);
        }
        Ok(call)
    }

    fn restore_participant(
        &mut self,
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        leg: LegId,
        part: &GroupLeg,
    ) -> Option<(LegId, ParticipantInfo)> {
        let GroupLeg::Participant { party, member, call_leg: side, is_owed_offer, lacks_key } = part else {
            return None;
        };
        let (user, counts) = (&party.user, &context.state.group_calls[self.service.index()]);
        let owner = KeyOwner::of(party);
        let admitted = match self.bar_of(context.directory, user) {
            Some(bar) => Err(RestoreError::Barred(user.clone(), bar)),
            None => CallParty::restore(party, self.service, context.directory, counts),
        };
        let resumed = admitted.and_then(|party| Ok((context.restore_call_leg(parameters, leg, side, owner)?, party)));
        let resumed = resumed.inspect_err(|error| {
            tracing::warn!("{user} has been lost from the call to {} in the restart: {error}", self.id);
            context.media.remove(leg);
            if let Some(session) = side.session() {
                context.send_bye_in_saved_dialog(leg, &session.dialog);
            }
        });
        let ((mut call_leg, streams), party) = resumed.ok()?;
        self.keyless.extend(lacks_key.then(|| (leg, user.clone())));
        if *is_owed_offer {
            call_leg.reoffer(context, |_| ());
        }
        self.legs.add(call_leg);
        self.devices.entry(user.clone()).or_default().insert(party.client_id.clone(), Some(leg));
        if !self.permits.contains_key(user) {
            self.permits.extend(counts.acquire(user, None).map(|permit| (user.clone(), permit)));
        }
        self.conference.join(user);
        self.participants.insert(leg, Participant::new(context.now, party, streams));
        let urgency = self.originators.get(user).copied().unwrap_or_default();
        Some((leg, ParticipantInfo::restore(member, user.clone(), urgency)))
    }
}
