//! Keeps the late packets of one call on a pre-established session out of the next call.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Moment;
use crate::wire::control::session::SsrcBlock;
use crate::wire::{MediaKind, Ssrc};

/// The time for which an ended call is remembered. The time must be limited: if a server always uses the same SSRC, a
/// call that we join again has the same key.
const CALL_RETENTION: Duration = Duration::from_secs(5);
/// The time for which the SSRCs of an ended call are blocked. The time must be limited, because a talker may use the
/// same SSRC in every call.
const SENDER_RETENTION: Duration = Duration::from_secs(1);
const MAX_ENTRIES: usize = 64;

/// Identifies one call on the session. The Connect and the Disconnect of a call have the same key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConnectKey {
    pub identity: String,
    pub epoch: SsrcBlock,
}

/// The recently ended calls and their senders, each with the time until which the entry is remembered.
#[derive(Default)]
pub struct StaleFilter {
    calls: VecDeque<(ConnectKey, Moment)>,
    /// The senders of the active call have no expiry time yet.
    senders: VecDeque<(Ssrc, Option<Moment>)>,
}

impl StaleFilter {
    pub fn add_ended_call(&mut self, now: Moment, key: ConnectKey) {
        self.calls.retain(|(_, until)| *until > now);
        self.calls.truncate(MAX_ENTRIES - 1);
        self.calls.push_front((key, now + CALL_RETENTION));
    }

    /// Whether this call, or a later call, has ended recently. A restarted server ends a call with a later epoch than
    /// the call's own, and that Disconnect can overtake the Connect.
    pub fn is_ended_call(&self, now: Moment, key: &ConnectKey) -> bool {
        let ssrc = key.epoch.ssrc(MediaKind::Control);
        self.calls.iter().any(|(known, until)| (known == key || known.epoch.is_after(ssrc)) && *until > now)
    }

    /// Returns whether RTP with this SSRC belongs to the active call.
    pub fn admits(&mut self, now: Moment, ssrc: Ssrc) -> bool {
        match self.senders.iter().find(|(known, _)| *known == ssrc) {
            Some((_, None)) => return true,
            Some((_, Some(until))) if *until > now => return false,
            _ => self.record_sender(ssrc),
        }
        true
    }

    /// Records that this SSRC sends in the active call.
    pub fn record_sender(&mut self, ssrc: Ssrc) {
        self.senders.retain(|(known, _)| *known != ssrc);
        self.senders.truncate(MAX_ENTRIES - 1);
        self.senders.push_front((ssrc, None));
    }

    /// Starts the expiry time of the senders of the call that has just ended.
    pub fn retire_senders(&mut self, now: Moment) {
        self.senders.retain_mut(|(_, until)| *until.get_or_insert(now + SENDER_RETENTION) > now);
    }
}
