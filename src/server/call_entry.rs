//! A call's entry in the registry: the mailbox of the call's actor, and the facts that other threads may read.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

use tokio::sync::oneshot;

use super::call_registry::{CallHandle, Registry};
use crate::call::{Call, ParticipantList};
use crate::counters::{Counter, Counters};
use crate::directory::CallRules;
use crate::leg::Input;
use crate::observe::CallTrace;
use crate::procedure::SessionHandle;
use crate::relay::{MediaEvent, StreamOwner};
use crate::wire::{Identity, Urgency};

/// The registry of a node's calls and pre-established sessions.
pub type CallRegistry = Registry<CallEntry>;

/// The registry's entry for one call or one pre-established session.
pub struct CallEntry {
    /// The shard on which the actor runs.
    pub shard: usize,
    pub is_group: bool,
    /// `Some` if the entry is a pre-established session and not a call.
    pub session_handle: Option<Arc<SessionHandle>>,
    pub rank: PreEmptionRank,
    /// `None` for a pre-established session.
    pub trace: Option<Arc<CallTrace>>,
    pub mailbox: Box<dyn Mailbox>,
    /// Whether the mailbox holds an [`Input::AnyUserChanged`].
    pub has_user_change_queued: AtomicBool,
}

/// The mailbox of a call's actor.
pub trait Mailbox: Send + Sync {
    /// Queues an input, however many inputs are waiting.
    fn post(&self, input: Input);

    /// Queues an input unless `limit` such inputs are waiting, and returns whether the input was queued. This method
    /// is for inputs that a peer can cause at will.
    fn try_post(&self, input: Input, limit: u32) -> bool;

    /// Queues a query. A call that has ended drops the query without a reply.
    fn query_participants(&self, _: ParticipantQuery) {}
}

/// A query for the participants of a call.
pub struct ParticipantQuery {
    pub limit: usize,
    /// Receives up to `limit` participants, and the total number of participants.
    pub reply: oneshot::Sender<ParticipantList>,
}

/// A call's urgency and priority as one number, which other threads read to choose a call for pre-emption.
pub struct PreEmptionRank(pub(super) AtomicU32);

impl CallRegistry {
    /// Posts an input to a call. The input is dropped if the call has ended.
    pub(super) fn post(&self, call: CallHandle, input: Input) {
        self.read(call, |entry| entry.map(|entry| entry.mailbox.post(input)));
    }

    /// Posts an input to each call or pre-established session whose entry matches.
    pub(super) fn post_to_matching(&self, matches: impl Fn(&CallEntry) -> bool, input: impl Fn() -> Input) {
        self.collect(|entry| matches(entry).then(|| entry.mailbox.post(input())));
    }
}

impl CallEntry {
    /// Queues an input if the mailbox has room. A group call has a higher limit, because every participant may respond
    /// to one message at the same moment.
    pub fn try_post(&self, input: Input) -> bool {
        self.mailbox.try_post(input, if self.is_group { 4 * CallRules::MAX_PARTICIPANTS as u32 } else { 64 })
    }

    /// Notifies the call that a user's bindings or location have changed. If the mailbox is full, the change is not
    /// lost: the call is asked to check every member instead.
    pub fn notify_user_changed(&self, user: &Identity) {
        if !self.try_post(Input::UserChanged(user.clone())) && !self.has_user_change_queued.swap(true, SeqCst) {
            self.mailbox.post(Input::AnyUserChanged);
        }
    }
}

/// The rank of a call that cannot be pre-empted: an emergency call, or a call that is already being pre-empted.
pub(super) const EXEMPT: u32 = u32::MAX;

impl PreEmptionRank {
    /// `None` stands for a pre-established session. Ending a session would free no capacity for a call.
    pub fn of(call: Option<&Call>) -> Self {
        Self(call.map_or(EXEMPT, Self::encode).into())
    }

    pub fn set(&self, call: &Call) {
        self.0.store(Self::encode(call), Relaxed);
    }

    fn encode(call: &Call) -> u32 {
        match call.urgency() {
            Urgency::Emergency => EXEMPT,
            urgency => (urgency.index() as u32) << 8 | u32::from(call.priority().0),
        }
    }
}

/// Passes an event from a relay worker to the call's actor.
pub fn post_media_event(calls: &CallRegistry, counters: &Counters, owner: StreamOwner, event: MediaEvent<'_>) {
    let StreamOwner { call, leg, .. } = owner;
    let input = match event {
        MediaEvent::Control(datagram) => Input::Control(leg, datagram.to_vec()),
        MediaEvent::Latched => Input::Latched(leg),
        MediaEvent::UnpermittedMedia => Input::UnpermittedMedia(leg),
        MediaEvent::KeyFrameRequest(ssrc) => Input::KeyFrameRequest(leg, ssrc),
    };
    if calls.read(CallHandle::from_bits(call), |entry| entry.is_some_and(|entry| !entry.try_post(input))) {
        counters.increment(Counter::DroppedControlFlood);
    }
}
