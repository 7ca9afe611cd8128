//! Tracking which parts of a call have changed since its last snapshot, and producing those parts for the store. The
//! parts are the floor state, each leg of a group call, and the [`Head`], which has everything else.

use std::hash::{BuildHasher, Hash};

use crate::call::Call;
use crate::leg::{CallContext, Input};
use crate::observe::{CallTrace, CallTraceId};
use crate::procedure::SessionCommand;
use crate::server::{ActorState, Node};
use crate::sip::LegId;
use crate::snapshot::{Head, Part, PartId};

/// The record of a call's unsaved changes.
#[derive(Default)]
pub struct SnapshotTracker {
    pub state: SaveState,
    /// The call has asked its shard for an [`Input::Save`].
    pub is_save_scheduled: bool,
    /// The store may have lost parts of the call, so the next snapshot must contain the whole call.
    pub needs_full_snapshot: bool,
    /// The last snapshot is of an urgent call that had yet to connect. That snapshot has only the data for a call
    /// record.
    is_attempt: bool,
    is_head_dirty: bool,
    /// The changed legs of a group call.
    dirty_legs: Vec<LegId>,
    /// The legs that resuming has changed. They are saved on [`Input::SaveResumed`], or with the next change of the
    /// head.
    resumed_legs: Option<Vec<LegId>>,
    /// The hashes of the head and of the floor state as they were last saved. Most steps change neither part.
    head_digest: u64,
    floor_digest: u64,
}

/// Whether the store has a call.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum SaveState {
    #[default]
    Unsaved,
    Saved,
    /// The call has been saved for the next process, and handles no more input.
    Suspended,
}

/// The parts of a call's snapshot that an input can change, apart from the legs on which the step sends something.
#[derive(Clone, Copy)]
pub enum DirtyScope {
    /// Only the floor or transmission control state.
    Floor,
    /// The head too, and the leg of the input if the input has one.
    Head(Option<LegId>),
    /// The call has just been resumed. The store holds nearly the same state, so the shard saves such calls a few at a
    /// time.
    Resumption,
}

impl DirtyScope {
    pub fn of(input: &Input, state: SaveState) -> Self {
        match input {
            Input::Start if state == SaveState::Saved => Self::Resumption,
            Input::Control(..) | Input::UnpermittedMedia(_) | Input::KeyFrameRequest(..) | Input::Timeout => {
                Self::Floor
            }
            Input::SessionCommand(command) if matches!(**command, SessionCommand::Control(_)) => Self::Floor,
            Input::Sip(leg, _) | Input::PreEstablished(leg, _) | Input::Latched(leg) => Self::Head(Some(*leg)),
            _ => Self::Head(None),
        }
    }
}

impl SnapshotTracker {
    pub fn of_resumed() -> Self {
        Self { state: SaveState::Saved, ..Self::default() }
    }

    /// Makes the next snapshot include the changes of resuming, unless those changes have already been saved.
    pub fn include_resumption(&mut self) {
        self.is_head_dirty |= self.resumed_legs.is_some();
    }

    /// Records the changes of a step. `legs` are the legs on which the step has sent SIP, or whose streams it has
    /// changed.
    pub fn record_step(&mut self, state: &ActorState, scope: DirtyScope, legs: impl Iterator<Item = LegId>) {
        let (changes_head, leg_of_input) = match scope {
            DirtyScope::Floor => (false, None),
            DirtyScope::Head(leg) => (true, leg),
            DirtyScope::Resumption => {
                return self.resumed_legs.get_or_insert_default().extend(legs.filter(|_| state.is_group_call()));
            }
        };
        let mut legs = legs.chain(leg_of_input).peekable();
        self.is_head_dirty |= changes_head || legs.peek().is_some() || state.session_handle().is_some();
        if state.is_group_call() {
            self.dirty_legs.extend(legs);
        }
        self.needs_full_snapshot |= self.is_attempt && state.is_established();
    }

    /// Returns the parts that differ from the last snapshot. A part of `None` is to be deleted.
    pub fn take_changes(
        &mut self,
        context: &CallContext<'_>,
        node: &Node,
        id: CallTraceId,
        shard: usize,
        state: &ActorState,
        trace: Option<&CallTrace>,
    ) -> Vec<(PartId, Option<Part>)> {
        let saves_whole = self.state == SaveState::Unsaved || self.needs_full_snapshot;
        let mut legs = std::mem::take(&mut self.dirty_legs);
        if saves_whole {
            (self.head_digest, self.floor_digest) = (0, 0);
        }
        self.is_attempt = !state.is_established();
        let mut parts = Vec::new();
        if std::mem::take(&mut self.is_head_dirty) || saves_whole {
            legs.extend(self.resumed_legs.take().into_iter().flatten());
            let Some(variant) = state.snapshot_variant(context) else { return parts };
            let details = trace.map(CallTrace::snapshot);
            let head = Head { epoch: id.epoch, shard, service: state.service(), details, variant };
            if is_new(node, &mut self.head_digest, &head) {
                parts.push((PartId::Head, Some(Part::Head(head.into()))));
            }
        }
        if saves_whole {
            self.state = SaveState::Saved;
            self.needs_full_snapshot = false;
        }
        let Some(call) = state.call() else { return parts };
        let floor = call.control_server().map(|control_server| control_server.snapshot());
        if let Some(floor) = floor.filter(|floor| is_new(node, &mut self.floor_digest, floor)) {
            parts.push((PartId::Floor, Some(Part::Floor(floor))));
        }
        let Call::Group(call, _) = call else { return parts };
        if saves_whole {
            legs = call.legs_to_save();
        }
        legs.sort_unstable();
        legs.dedup();
        let save =
            |leg: LegId| (PartId::Leg(leg.0), call.snapshot_leg(context, leg).map(|part| Part::Leg(part.into())));
        parts.extend(legs.into_iter().filter(|_| !self.is_attempt).map(save));
        parts
    }
}

/// Returns whether a part's hash differs from `digest`, and updates `digest`.
fn is_new(node: &Node, digest: &mut u64, part: &impl Hash) -> bool {
    let new = node.shards.hasher.hash_one(part);
    std::mem::replace(digest, new) != new
}
