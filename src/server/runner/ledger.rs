//! Tracking which parts of a call have changed since its last snapshot, and producing those parts for the store.

use std::hash::{BuildHasher, Hash};

use crate::call::Call;
use crate::leg::{Context, Input};
use crate::observe::{CallId, Story};
use crate::procedure::pre_established::SessionCommand;
use crate::saved::{Head, Part, Place};
use crate::server::node::Node;
use crate::sip::Leg;

/// The record of a call's unsaved changes.
#[derive(Default)]
pub struct Ledger {
    pub state: State,
    /// The call has asked its shard for an [`Input::Save`].
    pub is_listed: bool,
    /// The store may have lost parts of the call, so the next snapshot must contain the whole call.
    pub is_doubted: bool,
    /// The last snapshot holds only the attempt of a call that had yet to connect.
    is_attempt: bool,
    has_new_head: bool,
    /// The changed legs of a group call.
    legs: Vec<Leg>,
    /// The legs that resuming has changed. They are saved on [`Input::SaveResumed`], or with the next change of the
    /// head.
    resumed_legs: Option<Vec<Leg>>,
    /// The hashes of the head and of the floor state as they were last saved. Most steps change neither part.
    head_digest: u64,
    turns_digest: u64,
}

/// Whether the store has a call.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Unsaved,
    Saved,
    /// The call has been saved for the next process, and handles no more input.
    Suspended,
}

/// The parts of a call's snapshot that an input can change, apart from the legs on which the step sends something.
#[derive(Clone, Copy)]
pub enum Reach {
    /// Only the floor or transmission control state.
    Turns,
    /// The head too, and the leg of the input if the input has one.
    Head(Option<Leg>),
    /// The call has just been resumed. The store holds nearly the same state, so the shard saves such calls a few at a
    /// time.
    Resumption,
}

impl Reach {
    pub fn of(input: &Input, state: State) -> Self {
        match input {
            Input::Start if state == State::Saved => Self::Resumption,
            Input::Control(..) | Input::UnpermittedMedia(_) | Input::KeyFrameRequest(..) | Input::Timeout => {
                Self::Turns
            }
            Input::Order(order) if matches!(**order, SessionCommand::Control(_)) => Self::Turns,
            Input::Sip(leg, _) | Input::Lent(leg, _) | Input::Latched(leg) => Self::Head(Some(*leg)),
            _ => Self::Head(None),
        }
    }
}

impl Ledger {
    pub fn of_resumed() -> Self {
        Self { state: State::Saved, ..Self::default() }
    }

    /// Makes the next snapshot include the changes of resuming, unless those changes have already been saved.
    pub fn include_resumption(&mut self) {
        self.has_new_head |= self.resumed_legs.is_some();
    }

    /// Records the changes of a step. `legs` are the legs on which the step has sent SIP, or whose streams it has
    /// changed.
    pub fn note_step(&mut self, call: &Call, reach: Reach, legs: impl Iterator<Item = Leg>) {
        let (reaches_head, own) = match reach {
            Reach::Turns => (false, None),
            Reach::Head(leg) => (true, leg),
            Reach::Resumption => {
                return self.resumed_legs.get_or_insert_default().extend(legs.filter(|_| call.is_group()));
            }
        };
        let mut legs = legs.chain(own).peekable();
        self.has_new_head |= reaches_head || legs.peek().is_some() || call.session_handle().is_some();
        if call.is_group() {
            self.legs.extend(legs);
        }
        self.is_doubted |= self.is_attempt && call.is_established();
    }

    /// Returns the parts that differ from the last snapshot. A part of `None` is to be deleted.
    pub fn take_changes(
        &mut self,
        context: &Context<'_>,
        node: &Node,
        id: CallId,
        shard: usize,
        call: &Call,
        story: Option<&Story>,
    ) -> Vec<(Place, Option<Part>)> {
        let saves_whole = self.state == State::Unsaved || self.is_doubted;
        let mut legs = std::mem::take(&mut self.legs);
        if saves_whole {
            (self.head_digest, self.turns_digest) = (0, 0);
        }
        self.is_attempt = !call.is_established();
        let mut parts = Vec::new();
        if std::mem::take(&mut self.has_new_head) || saves_whole {
            legs.extend(self.resumed_legs.take().into_iter().flatten());
            let Some(body) = call.save_body(context) else { return parts };
            let story = story.map(Story::save);
            let head = Head { epoch: id.epoch, shard, service: call.service(), story, body };
            if is_new(node, &mut self.head_digest, &head) {
                parts.push((Place::Head, Some(Part::Head(head.into()))));
            }
        }
        if let Some(turns) = call.save_turns().filter(|turns| is_new(node, &mut self.turns_digest, turns)) {
            parts.push((Place::Turns, Some(Part::Turns(turns))));
        }
        if saves_whole {
            legs = call.legs_to_save();
            self.state = State::Saved;
            self.is_doubted = false;
        }
        legs.sort_unstable();
        legs.dedup();
        let save = |leg: Leg| (Place::Leg(leg.0), call.save_leg(context, leg).map(|part| Part::Leg(part.into())));
        parts.extend(legs.into_iter().filter(|_| !self.is_attempt).map(save));
        parts
    }
}

/// Returns whether a part's hash differs from `digest`, and updates `digest`.
fn is_new(node: &Node, digest: &mut u64, part: &impl Hash) -> bool {
    let new = node.shards.hasher.hash_one(part);
    std::mem::replace(digest, new) != new
}
