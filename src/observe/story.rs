//! All that is kept about one call for the operator. Its actor, the shards and the API share it.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use super::{Counter, Direction, Ladder, Party, Step, What, lock};
use crate::leg::ReleaseCause;
use crate::procedure::{CallKind, CallSummary, Refusal};
use crate::saved::{self, Clocks, Stamp};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{Method, Status};
use crate::wire::text::{before, cut};
use crate::wire::urgency::Urgency;

/// For the answer to its last BYE, and the like.
const AFTERMATH: Duration = Duration::from_secs(5);
const MAX_JOINED: usize = 20_000;

/// It names a call in the log, the records, HEP and the API. Our SIP tags begin with it too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallId {
    pub epoch: u32,
    pub number: u64,
}

pub struct Story {
    pub id: CallId,
    pub heading: CallSummary,
    pub started: Moment,
    /// Unix time at [`Moment::START`], in microseconds, as the clocks stood when it started.
    clock_offset: u64,
    /// The present one while it runs, and afterwards the highest that it has had.
    urgency: AtomicU8,
    progress: Mutex<Progress>,
}

#[derive(Default)]
pub struct Progress {
    pub ladder: Ladder,
    pub connected: Option<Moment>,
    pub has_rung: bool,
    /// Whether the media is protected from end to end now. `None` until the call has connected.
    pub is_protected: Option<bool>,
    /// `None` until the call has connected.
    pub has_been_clear: Option<bool>,
    /// Everyone who has been in a group call.
    pub joined: Option<Box<Joined>>,
    pub end: Option<Box<End>>,
    highest_urgency: Urgency,
}

#[derive(Default)]
pub struct Joined(pub BTreeSet<Identity>);

pub struct End {
    pub at: Moment,
    pub outcome: Outcome,
    pub reason: String,
    pub refusal: Option<Refusal>,
    /// The text of a request that was refused before it had a call.
    pub request: Option<String>,
    /// The running call that has refused it.
    pub part_of: Option<CallId>,
    /// By the node of the cluster that controls the call.
    pub is_recorded_elsewhere: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Completed,
    /// It ended before it had connected, and nobody refused it.
    Cancelled,
    Refused,
    Lost,
    /// By the operator, by the server's stopping, or by an emergency.
    Stopped,
}

impl Story {
    pub fn new(id: CallId, heading: CallSummary, urgency: Urgency, (now, unix_time): (Moment, Duration)) -> Self {
        let clock_offset = unix_time.saturating_sub(now.since(Moment::START)).as_micros() as u64;
        let progress = Mutex::new(Progress { highest_urgency: urgency, ..Progress::default() });
        Self { id, heading, started: now, clock_offset, urgency: (urgency.index() as u8).into(), progress }
    }

    pub fn save(&self) -> saved::Story {
        let (heading, progress) = (&self.heading, self.progress());
        saved::Story {
            kind: heading.kind.name().into(),
            from: heading.from.clone(),
            from_name: heading.from_name.clone(),
            to: heading.to.clone(),
            sip_call_id: heading.sip_call_id.clone(),
            source: heading.source,
            started: Stamp::of(self.unix_time_at(self.started)),
            connected: progress.connected.map(|at| Stamp::of(self.unix_time_at(at))),
            highest_urgency: progress.highest_urgency,
            has_been_clear: progress.has_been_clear,
            joined: progress.joined.iter().flat_map(|joined| joined.0.iter().cloned()).collect(),
        }
    }

    /// Its ladder begins anew.
    pub fn resume(id: CallId, service: Service, saved: saved::Story, clocks: Clocks) -> Self {
        let saved::Story { kind, from, from_name, to, sip_call_id, source, started, .. } = saved;
        let heading = CallSummary {
            service: Some(service),
            kind: CallKind::named(&kind),
            from,
            from_name,
            to,
            sip_call_id,
            source,
        };
        let story = Self::new(id, heading, saved.highest_urgency, (clocks.moment(started), started.unix_time()));
        let mut progress = story.progress();
        progress.connected = saved.connected.map(|stamp| clocks.moment(stamp));
        progress.has_been_clear = saved.has_been_clear;
        saved.joined.into_iter().for_each(|user| progress.note_joined(user));
        drop(progress);
        story
    }

    pub fn progress(&self) -> MutexGuard<'_, Progress> {
        lock(&self.progress)
    }

    pub fn urgency(&self) -> Urgency {
        Urgency::ALL[usize::from(self.urgency.load(Relaxed))]
    }

    pub fn set_urgency(&self, urgency: Urgency) {
        self.urgency.store(urgency.index() as u8, Relaxed);
        let mut progress = self.progress();
        progress.highest_urgency = progress.highest_urgency.max(urgency);
    }

    pub fn unix_time_at(&self, moment: Moment) -> Duration {
        Duration::from_micros(self.clock_offset) + moment.since(Moment::START)
    }

    /// Says whether the message is still part of it.
    pub fn note(
        &self,
        at: Moment,
        party: impl FnOnce(&Ladder) -> Option<Party>,
        direction: Direction,
        what: What,
    ) -> bool {
        let mut progress = self.progress();
        let is_open = progress.end.as_ref().is_none_or(|end| at.since(end.at) < AFTERMATH);
        if let Some(party) = party(&progress.ladder).filter(|_| is_open) {
            progress.has_rung |= what == What::Response(Method::Invite, Status::RINGING);
            progress.ladder.push(Step { seconds: at.since(self.started).as_secs_f32(), party, direction, what });
        }
        is_open
    }

    /// Everyone who has been connected in it.
    pub fn participants(&self, progress: &Progress) -> Vec<Identity> {
        match (&progress.joined, progress.connected) {
            (_, None) => Vec::new(),
            (Some(joined), _) => joined.0.iter().cloned().collect(),
            (None, _) => [&self.heading.from, &self.heading.to].into_iter().flatten().cloned().collect(),
        }
    }

    pub(super) fn close(&self, end: End) {
        let mut progress = self.progress();
        self.urgency.store(progress.highest_urgency.index() as u8, Relaxed);
        progress.end = Some(end.into());
    }
}

impl Progress {
    pub fn note_joined(&mut self, user: Identity) {
        let Joined(joined) = &mut **self.joined.get_or_insert_default();
        if joined.len() < MAX_JOINED {
            joined.insert(user);
        }
    }
}

impl End {
    pub fn of(at: Moment, ending: &ReleaseCause, has_connected: bool) -> Self {
        let outcome = match ending {
            ReleaseCause::Refused(refusal) => return Self::of_refusal(at, refusal),
            ReleaseCause::Lost(..)
            | ReleaseCause::UnusableAnswer(_)
            | ReleaseCause::NoMedia
            | ReleaseCause::BearerLost(_)
            | ReleaseCause::NotResumed(_)
            | ReleaseCause::Panic => Outcome::Lost,
            ReleaseCause::Displaced
            | ReleaseCause::Superseded
            | ReleaseCause::Merged(_)
            | ReleaseCause::Stopped(_)
            | ReleaseCause::Barred(..) => Outcome::Stopped,
            _ if has_connected => Outcome::Completed,
            _ => Outcome::Cancelled,
        };
        Self::new(at, outcome, ending.to_string())
    }

    pub fn of_refusal(at: Moment, refusal: &Refusal) -> Self {
        Self { refusal: Some(refusal.clone()), ..Self::new(at, Outcome::Refused, refusal.reason.clone()) }
    }

    fn new(at: Moment, outcome: Outcome, reason: String) -> Self {
        Self { at, outcome, reason, refusal: None, request: None, part_of: None, is_recorded_elsewhere: false }
    }
}

impl Outcome {
    pub const ALL: [Self; 5] = [Self::Completed, Self::Cancelled, Self::Refused, Self::Lost, Self::Stopped];

    pub fn name(self) -> &'static str {
        ["completed", "cancelled", "refused", "lost", "stopped"][self as usize]
    }

    pub fn counter(self) -> Counter {
        use Counter::{EndedCancelled, EndedCompleted, EndedLost, EndedRefused, EndedStopped};
        [EndedCompleted, EndedCancelled, EndedRefused, EndedLost, EndedStopped][self as usize]
    }
}

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.epoch, self.number)
    }
}

/// Whatever follows a further dot is passed over, so a tag of ours reads as its call.
impl FromStr for CallId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (epoch, rest) = cut(text, b'.').unwrap_or((text, ""));
        Ok(Self { epoch: u32::from_str_radix(epoch, 16)?, number: u64::from_str_radix(before(rest, b'.'), 16)? })
    }
}

/// RFC 3339 in UTC, with milliseconds.
pub fn timestamp(unix_time: Duration) -> String {
    /// The last second that has a year of four digits.
    const LATEST: Duration = Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(UNIX_EPOCH + unix_time.min(LATEST)).to_string()
}
