//! What keeps a late packet of one call out of the next.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Moment;
use crate::wire::control::session::Epoch;
use crate::wire::rtp::Ssrc;

/// A server that uses one SSRC throughout gives a call that is joined again the same key, so this must end.
const CALL_MEMORY: Duration = Duration::from_secs(5);
/// And a talker may use one SSRC in every call.
const SENDER_MEMORY: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 64;

/// What the Connect and the Disconnect of one call have in common.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub identity: String,
    pub epoch: Epoch,
}

/// Each with the time until which it is remembered.
#[derive(Default)]
pub struct Past {
    calls: VecDeque<(Key, Moment)>,
    /// Those of the present call have no time yet.
    senders: VecDeque<(Ssrc, Option<Moment>)>,
}

impl Past {
    pub fn add(&mut self, now: Moment, key: Key) {
        self.calls.retain(|(_, until)| *until > now);
        self.calls.truncate(MAX_REMEMBERED - 1);
        self.calls.push_front((key, now + CALL_MEMORY));
    }

    pub fn has(&self, now: Moment, key: &Key) -> bool {
        self.calls.iter().any(|(known, until)| known == key && *until > now)
    }

    /// Says whether RTP with this SSRC belongs to the present call.
    pub fn admits(&mut self, now: Moment, ssrc: Ssrc) -> bool {
        match self.senders.iter().find(|(known, _)| *known == ssrc) {
            Some((_, None)) => return true,
            Some((_, Some(until))) if *until > now => return false,
            _ => self.note_sender(ssrc),
        }
        true
    }

    /// It sends in the present call.
    pub fn note_sender(&mut self, ssrc: Ssrc) {
        self.senders.retain(|(known, _)| *known != ssrc);
        self.senders.truncate(MAX_REMEMBERED - 1);
        self.senders.push_front((ssrc, None));
    }

    pub fn retire_senders(&mut self, now: Moment) {
        self.senders.retain_mut(|(_, until)| *until.get_or_insert(now + SENDER_MEMORY) > now);
    }
}
