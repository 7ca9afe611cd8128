//! Who is in a group call, for an operator to see.

use super::state::{GroupCall, GroupCallStage};
use crate::call::status::ParticipantStatus;
use crate::procedure::CallKind;
use crate::sip::LegId;
use crate::wire::Identity;

impl GroupCall {
    /// The kind of call, and the identities of the initiator and of the group.
    pub fn kind_and_parties(&self) -> (CallKind, [&Identity; 2]) {
        (CallKind::of(&self.kind().session_type()), [&self.initiator, &self.id])
    }

    pub fn participant_status(&self, leg: LegId) -> Option<ParticipantStatus> {
        let (party, has_joined) = match (self.participants.get(&leg), &self.stage) {
            (Some(participant), _) => (&participant.party, true),
            (None, GroupCallStage::Inviting(setup)) if setup.caller.leg == leg => (&setup.participant.party, true),
            (None, _) => (&self.invitees.get(&leg)?.party, false),
        };
        Some(ParticipantStatus {
            user: party.user.id.clone(),
            has_joined,
            is_sending: false,
            address: None,
            lacks_key: self.keyless.contains_key(&leg) || self.with_outdated_key.contains(&leg),
        })
    }

    /// The legs of the waiting initiator, of the participants and of the invitees, in that order.
    pub fn listed_legs(&self) -> impl Iterator<Item = LegId> {
        self.waiting_caller().into_iter().chain(self.participants.keys().chain(self.invitees.keys()).copied())
    }
}
