//! The trace of one call: everything that is kept about the call for the operator.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::{Mutex, MutexGuard};

use super::{Ladder, LadderEntry, LadderParty, MessageDirection, MessageLabel};
use crate::counters::Counter;
use crate::leg::ReleaseCause;
use crate::procedure::{CallKind, CallSummary, Refusal};
use crate::snapshot::{self, Clocks, UnixMillis};
use crate::time::Moment;
use crate::wire::sip::{Method, Status};
use crate::wire::text::{before, split_once};
use crate::wire::{Identity, Service, Urgency};

/// How long after a call's end its trace still records messages, such as the response to the last BYE.
const LATE_MESSAGE_TIME: Duration = Duration::from_secs(5);
const MAX_JOINED: usize = 20_000;

/// The server's own identifier of a call, which is not the SIP Call-ID.
///
/// It names the call in the log, the call records, HEP and the API. The server's SIP tags also begin with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallTraceId {
    pub epoch: u32,
    pub number: u64,
}

/// The trace of a call, or of a refused request. The call's actor, the shards and the API share the trace.
pub struct CallTrace {
    pub id: CallTraceId,
    pub summary: CallSummary,
    pub started: Moment,
    /// The Unix time at [`Moment::START`] in microseconds, according to the clocks when the call started.
    clock_offset: u64,
    /// The current urgency while the call runs. After the end, the highest urgency that the call had.
    urgency: AtomicU8,
    state: Mutex<TraceState>,
}

/// The part of a trace that changes during the call.
#[derive(Default)]
pub struct TraceState {
    pub ladder: Ladder,
    pub connected: Option<Moment>,
    pub has_rung: bool,
    /// Whether the media is protected from end to end now. `None` until the call has connected.
    pub is_protected: Option<bool>,
    /// Whether the media was unencrypted at any time. `None` until the call has connected.
    pub was_unprotected: Option<bool>,
    /// Only for a group call: every user who has been in the call.
    pub joined: Option<Box<JoinedUsers>>,
    pub end: Option<Box<CallEnd>>,
    highest_urgency: Urgency,
}

#[derive(Default)]
pub struct JoinedUsers(pub BTreeSet<Identity>);

/// How a call or a request has ended.
pub struct CallEnd {
    pub at: Moment,
    pub outcome: CallOutcome,
    pub reason: String,
    pub refusal: Option<Refusal>,
    /// The text of a request that was refused before a call existed for it.
    pub request: Option<String>,
    /// The running call that has refused the request.
    pub part_of: Option<CallTraceId>,
    /// Another node of the cluster controls the call, and writes its call record.
    pub is_recorded_elsewhere: bool,
}

/// The outcome of a call, as the call records and the metrics show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallOutcome {
    Completed,
    /// The call ended before it had connected, and nobody refused it.
    Cancelled,
    Refused,
    Lost,
    /// The operator, the server's shutdown or an emergency has ended the call.
    Stopped,
}

impl CallTrace {
    pub fn new(id: CallTraceId, summary: CallSummary, urgency: Urgency, now: Moment, unix_time: Duration) -> Self {
        let clock_offset = unix_time.saturating_sub(now.since(Moment::START)).as_micros() as u64;
        let state = Mutex::new(TraceState { highest_urgency: urgency, ..TraceState::default() });
        Self { id, summary, started: now, clock_offset, urgency: (urgency.index() as u8).into(), state }
    }

    pub fn snapshot(&self) -> snapshot::CallDetails {
        let (summary, state) = (&self.summary, self.state());
        snapshot::CallDetails {
            kind: summary.kind.name().into(),
            from: summary.from.clone(),
            from_name: summary.from_name.clone(),
            to: summary.to.clone(),
            sip_call_id: summary.sip_call_id.clone(),
            source: summary.source,
            started: UnixMillis::from_unix_time(self.unix_time_at(self.started)),
            connected: state.connected.map(|at| UnixMillis::from_unix_time(self.unix_time_at(at))),
            highest_urgency: state.highest_urgency,
            was_unprotected: state.was_unprotected,
            joined: state.joined.iter().flat_map(|joined| joined.0.iter().cloned()).collect(),
        }
    }

    /// Restores the trace of a saved call. The ladder starts empty.
    pub fn restore(id: CallTraceId, service: Service, saved: snapshot::CallDetails, clocks: Clocks) -> Self {
        let snapshot::CallDetails { from, from_name, to, sip_call_id, source, started, .. } = saved;
        let kind = CallKind::from_name(&saved.kind);
        let summary = CallSummary { service: Some(service), kind, from, from_name, to, sip_call_id, source };
        let mut trace = Self::new(id, summary, saved.highest_urgency, clocks.to_moment(started), started.unix_time());
        let state = trace.state.get_mut();
        state.connected = saved.connected.map(|stamp| clocks.to_moment(stamp));
        state.was_unprotected = saved.was_unprotected;
        saved.joined.into_iter().for_each(|user| state.record_joined(user));
        trace
    }

    pub fn state(&self) -> MutexGuard<'_, TraceState> {
        self.state.lock()
    }

    pub fn urgency(&self) -> Urgency {
        Urgency::ALL[usize::from(self.urgency.load(Relaxed))]
    }

    pub fn set_urgency(&self, urgency: Urgency) {
        self.urgency.store(urgency.index() as u8, Relaxed);
        let mut state = self.state();
        state.highest_urgency = state.highest_urgency.max(urgency);
    }

    pub fn unix_time_at(&self, moment: Moment) -> Duration {
        Duration::from_micros(self.clock_offset) + moment.since(Moment::START)
    }

    /// Adds a message to the ladder. Returns false if the call ended too long ago for the message to belong to it.
    pub fn record_message(
        &self,
        at: Moment,
        party: impl FnOnce(&Ladder) -> Option<LadderParty>,
        direction: MessageDirection,
        label: MessageLabel,
    ) -> bool {
        let mut state = self.state();
        let is_open = state.end.as_ref().is_none_or(|end| at.since(end.at) < LATE_MESSAGE_TIME);
        if let Some(party) = party(&state.ladder).filter(|_| is_open) {
            state.has_rung |= label == MessageLabel::Response(Method::Invite, Status::RINGING);
            state.ladder.push(LadderEntry { seconds: at.since(self.started).as_secs_f32(), party, direction, label });
        }
        is_open
    }

    /// Every user who has been connected in the call.
    pub fn participants(&self, state: &TraceState) -> Vec<Identity> {
        match (&state.joined, state.connected) {
            (_, None) => Vec::new(),
            (Some(joined), _) => joined.0.iter().cloned().collect(),
            (None, _) => [&self.summary.from, &self.summary.to].into_iter().flatten().cloned().collect(),
        }
    }

    pub(super) fn record_end(&self, end: CallEnd) {
        let mut state = self.state();
        self.urgency.store(state.highest_urgency.index() as u8, Relaxed);
        state.end = Some(end.into());
    }
}

impl TraceState {
    pub fn record_joined(&mut self, user: Identity) {
        let JoinedUsers(joined) = &mut **self.joined.get_or_insert_default();
        if joined.len() < MAX_JOINED {
            joined.insert(user);
        }
    }
}

impl CallEnd {
    pub fn of(at: Moment, cause: &ReleaseCause, has_connected: bool) -> Self {
        let outcome = match cause {
            ReleaseCause::Refused(refusal) => return Self::of_refusal(at, refusal),
            ReleaseCause::Lost(..)
            | ReleaseCause::UnusableAnswer(_)
            | ReleaseCause::NoMedia
            | ReleaseCause::BearerLost(_)
            | ReleaseCause::NotRestored(_)
            | ReleaseCause::Panic => CallOutcome::Lost,
            ReleaseCause::PreEmpted
            | ReleaseCause::Superseded
            | ReleaseCause::Merged(_)
            | ReleaseCause::Stopped(_)
            | ReleaseCause::Barred(..) => CallOutcome::Stopped,
            _ if has_connected => CallOutcome::Completed,
            _ => CallOutcome::Cancelled,
        };
        Self::new(at, outcome, cause.to_string())
    }

    pub fn of_refusal(at: Moment, refusal: &Refusal) -> Self {
        Self { refusal: Some(refusal.clone()), ..Self::new(at, CallOutcome::Refused, refusal.reason.clone()) }
    }

    fn new(at: Moment, outcome: CallOutcome, reason: String) -> Self {
        Self { at, outcome, reason, refusal: None, request: None, part_of: None, is_recorded_elsewhere: false }
    }
}

impl CallOutcome {
    pub const ALL: [Self; 5] = [Self::Completed, Self::Cancelled, Self::Refused, Self::Lost, Self::Stopped];

    pub fn name(self) -> &'static str {
        ["completed", "cancelled", "refused", "lost", "stopped"][self as usize]
    }

    pub fn counter(self) -> Counter {
        use Counter::{EndedCancelled, EndedCompleted, EndedLost, EndedRefused, EndedStopped};
        [EndedCompleted, EndedCancelled, EndedRefused, EndedLost, EndedStopped][self as usize]
    }
}

impl fmt::Display for CallTraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.epoch, self.number)
    }
}

/// Anything after a second dot is ignored, so one of the server's SIP tags parses as the ID of its call.
impl FromStr for CallTraceId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (epoch, rest) = split_once(text, b'.').unwrap_or((text, ""));
        Ok(Self { epoch: u32::from_str_radix(epoch, 16)?, number: u64::from_str_radix(before(rest, b'.'), 16)? })
    }
}

/// Formats a Unix time as RFC 3339 in UTC, with milliseconds.
pub fn timestamp(unix_time: Duration) -> String {
    /// The last second that has a year of four digits.
    const LATEST: Duration = Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(UNIX_EPOCH + unix_time.min(LATEST)).to_string()
}
