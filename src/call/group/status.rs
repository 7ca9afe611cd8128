//! Who is in a group call, for an operator to see.

use super::state::{GroupCall, Stage};
use crate::call::status::ParticipantStatus;
use crate::procedure::CallKind;
use crate::sip::Leg;
use crate::wire::identity::Identity;

impl GroupCall {
    /// The kind of call, and the identities of the initiator and of the group.
    pub fn title(&self) -> (CallKind, [&Identity; 2]) {
        (CallKind::of(&self.kind().session_type()), [&self.initiator, &self.id])
    }

    pub fn attendee(&self, leg: Leg) -> Option<ParticipantStatus> {
        let (party, has_joined) = match (self.joined.get(&leg), &self.stage) {
            (Some(participant), _) => (&participant.party, true),
            (None, Stage::Gathering(gathering)) if gathering.caller.leg == leg => (&gathering.participant.party, true),
            (None, _) => (&self.ringing.get(&leg)?.party, false),
        };
        Some(ParticipantStatus {
            user: party.user.id.clone(),
            has_joined,
            is_sending: false,
            address: None,
            lacks_key: self.keyless.contains_key(&leg) || self.outdated.contains(&leg),
        })
    }

    /// The legs of the waiting initiator, of the participants and of the invitees, in that order.
    pub fn legs(&self) -> impl Iterator<Item = Leg> {
        self.waiting_caller().into_iter().chain(self.joined.keys().chain(self.ringing.keys()).copied())
    }
}
