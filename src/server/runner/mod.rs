//! One call with everything that it holds on its node. An actor runs it, and so does the simulator.

mod ledger;
mod resuming;

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use self::ledger::{Ledger, Reach, State};
use super::bearers::Bearers;
use super::chronicle::{Before, Chronicle};
use super::dispatch::Dispatcher;
use super::names::CallNames;
use super::node::{Entry, Mailbox, Node};
use super::registry::{Handle, Slot};
use super::room::Rank;
use crate::call::Call;
use crate::directory::Permit;
use crate::leg::{Context, Input, Stop};
use crate::observe::{Counter, Story};
use crate::procedure::Refusal;
use crate::procedure::emergency::Effects;
use crate::relay::{CallMedia, Topology, WithOutbox};
use crate::saved::Change;
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

pub struct Runner(Box<Held>);

struct Held {
    call: Call,
    media: CallMedia,
    bearers: Bearers,
    /// `None` for a pre-established session.
    story: Option<Arc<Story>>,
    ledger: Ledger,
    index: Index,
    node: Arc<Node>,
    /// Last, so that a call that no longer counts holds nothing else either.
    slot: Slot<Entry>,
}

#[derive(Default)]
struct Aftermath {
    refusals: Vec<Refusal>,
    effects: Effects,
}

/// Where else the node has it listed.
pub enum Index {
    /// In [`Node::invites`].
    Invite(u64),
    /// Its REFER came within the dialog of a session, and that has the entry.
    Unlisted,
    /// In [`Node::group_calls`], and in [`Node::calls_with_criteria`] while it has any.
    Group { key: (Service, Identity), _hosting: Option<Permit> },
}

impl Index {
    pub fn of_invite(node: &Node, key: u64) -> Self {
        if node.invites.insert(key) { Self::Invite(key) } else { Self::Unlisted }
    }

    pub fn of_group(node: &Node, key: (Service, Identity)) -> Self {
        Self::Group { _hosting: node.directory().hosted[key.0.index()].acquire(&key.1, None), key }
    }
}

impl Runner {
    pub(super) fn new(node: Arc<Node>, slot: Slot<Entry>, index: Index, call: Call, story: Option<Arc<Story>>) -> Self {
        let topology = if call.is_group() {
            Topology::Crowd
        } else if call.is_at_gateway() {
            Topology::Gateway
        } else {
            Topology::Pair
        };
        let media = CallMedia::new(node.relay.clone(), slot.handle().to_bits(), topology);
        Self(Box::new(Held {
            call,
            media,
            bearers: Bearers::default(),
            story,
            ledger: Ledger::default(),
            index,
            node,
            slot,
        }))
    }

    pub fn handle(&self) -> Handle {
        self.0.slot.handle()
    }

    pub fn publish(&self, dispatcher: &Dispatcher, mailbox: impl Mailbox + 'static) {
        self.0.slot.publish(Entry {
            shard: dispatcher.shard,
            is_group: self.0.call.is_group(),
            session_handle: self.0.call.session_handle().cloned(),
            rank: Rank::new(self.0.call.rank()),
            story: self.0.story.clone(),
            mailbox: Box::new(mailbox),
            has_missed_changes: false.into(),
        });
    }

    /// After a break, the runner must be dropped.
    pub fn step(&mut self, dispatcher: &mut Dispatcher, now: Moment, input: Input) -> ControlFlow<()> {
        let input = match input {
            _ if self.0.ledger.state == State::Suspended => return ControlFlow::Continue(()),
            Input::Suspend if !self.0.call.is_established() => Input::Stop(Stop::Shutdown),
            Input::SaveWhole if self.0.ledger.state == State::Unsaved => return ControlFlow::Continue(()),
            Input::Save | Input::SaveWhole | Input::SaveResumed | Input::Suspend => {
                if !matches!(input, Input::Save) {
                    self.0.ledger.include_resumption();
                }
                self.0.ledger.is_doubted |= matches!(input, Input::SaveWhole);
                self.save(dispatcher, now);
                if matches!(input, Input::Suspend) {
                    self.0.ledger.state = State::Suspended;
                    self.0.node.suspended.fetch_add(1, SeqCst);
                }
                return ControlFlow::Continue(());
            }
            Input::AnyChanged => {
                self.0
                    .node
                    .calls
                    .read(self.handle(), |entry| entry.map(|it| it.has_missed_changes.store(false, SeqCst)));
                input
            }
            other => other,
        };
        let joiner = self.chronicle(now).note_input(&input);
        let reach = Reach::of(&input, self.0.ledger.state);
        let Held { call, media, node, slot, .. } = &mut *self.0;
        let (former_rank, handle) = (call.rank(), slot.handle());
        let before = Before { was_connected: call.is_connected(), urgency: former_rank.0 };
        let was_listed_for_criteria = call.has_criteria() && !matches!(input, Input::Start);
        let (ending, Aftermath { refusals, effects }) =
            within(dispatcher, now, (handle, media), |context| call.handle(context, input));
        let has_criteria = call.has_criteria();
        if has_criteria && !was_listed_for_criteria {
            node.calls_with_criteria.insert(handle);
        } else if was_listed_for_criteria && !has_criteria {
            node.calls_with_criteria.remove(&handle);
        }
        if call.rank() != former_rank {
            node.calls.read(handle, |entry| {
                if let Some(entry) = entry {
                    entry.rank.set(call.rank());
                }
            });
        }
        match &ending {
            None => self.follow_up(dispatcher, now, reach, before, effects),
            Some(_) => self.pass_on(dispatcher, now, before, effects),
        }
        let chronicle = self.chronicle(now);
        refusals.iter().for_each(|refusal| chronicle.note_refusal(refusal, joiner.as_deref()));
        let Some(ending) = ending else { return ControlFlow::Continue(()) };
        chronicle.note_ending(&ending);
        if self.0.ledger.state == State::Saved {
            dispatcher.save(handle, Change::Ended);
        }
        ControlFlow::Break(())
    }

    pub fn call(&self) -> &Call {
        &self.0.call
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.0.call.deadline().filter(|_| self.0.ledger.state != State::Suspended)
    }

    /// For a step after which the call goes on.
    fn follow_up(&mut self, dispatcher: &mut Dispatcher, now: Moment, reach: Reach, before: Before, effects: Effects) {
        let Held { call, media, bearers, ledger, node, slot, .. } = &mut *self.0;
        if call.session_handle().is_none() {
            bearers.follow(node, slot.handle(), call, media, &mut dispatcher.changed_legs);
        }
        let is_saved = node.saves_calls && call.is_to_be_saved();
        // The first save of an urgent call, and that of each step up, go to the store ahead of the step's SIP.
        let urgency = call.rank().0;
        let is_step_up =
            ledger.state == State::Unsaved || call.is_connected() != before.was_connected || urgency > before.urgency;
        let saves_at_once = is_saved && call.session_handle().is_none() && urgency.is_raised() && is_step_up;
        if is_saved {
            let legs = dispatcher.commands.iter().map(|(leg, _)| *leg).chain(dispatcher.changed_legs.iter().copied());
            ledger.note_step(call, reach, legs);
            let can_wait = matches!(reach, Reach::Resumption);
            if !saves_at_once && !can_wait && !std::mem::replace(&mut ledger.is_listed, true) {
                dispatcher.save_soon(now, slot.handle());
            }
        }
        self.pass_on(dispatcher, now, before, effects);
        if saves_at_once {
            self.save(dispatcher, now);
            dispatcher.commit();
        }
    }

    fn pass_on(&self, dispatcher: &mut Dispatcher, now: Moment, before: Before, effects: Effects) {
        self.chronicle(now).note_step(dispatcher, before);
        dispatcher.changed_legs.clear();
        dispatcher.execute(now, self.handle());
        dispatcher.spread(now, effects);
    }

    fn save(&mut self, dispatcher: &mut Dispatcher, now: Moment) {
        let Held { call, media, story, ledger, node, slot, .. } = &mut *self.0;
        let (id, shard) = (node.id_of(slot.handle()), dispatcher.shard);
        let was_doubted = ledger.is_doubted;
        let (parts, _) = within(dispatcher, now, (slot.handle(), media), |context| {
            catch_unwind(AssertUnwindSafe(|| ledger.take_changes(context, node, id, shard, call, story.as_deref())))
        });
        ledger.is_listed = false;
        match parts {
            Ok(parts) if parts.is_empty() => {}
            Ok(parts) => {
                // These parts are the whole call, so whatever else the store has of it must go.
                if was_doubted {
                    dispatcher.save(slot.handle(), Change::Ended);
                }
                dispatcher.save(slot.handle(), Change::Parts(parts));
            }
            Err(_) => node.counters.count(Counter::CallsPanicked),
        }
    }

    fn chronicle(&self, now: Moment) -> Chronicle<'_> {
        let Held { call, story, node, slot, .. } = &*self.0;
        Chronicle { node, handle: slot.handle(), call, story: story.as_ref(), now }
    }
}

/// Lends a call all that it needs for one step.
fn within<R>(
    dispatcher: &mut Dispatcher,
    now: Moment,
    (call, media): (Handle, &mut CallMedia),
    act: impl FnOnce(&mut Context<'_>) -> R,
) -> (R, Aftermath) {
    let Dispatcher { node, random, commands, outbox, changed_legs, spoken, shard, directory, .. } = dispatcher;
    let mut aftermath = Aftermath::default();
    let outcome = act(&mut Context {
        now,
        unix_time: (node.wall_clock)(now),
        random,
        commands,
        refusals: &mut aftermath.refusals,
        effects: &mut aftermath.effects,
        media: &mut WithOutbox { media, outbox, changed: changed_legs, spoken },
        directory: directory.load(),
        session_handles: &node.session_handles,
        settings: &node.settings,
        names: &CallNames { node, shard: *shard, call },
    });
    (outcome, aftermath)
}

impl Drop for Held {
    fn drop(&mut self) {
        match &self.index {
            Index::Invite(key) => _ = self.node.invites.remove(key),
            Index::Unlisted => {}
            Index::Group { key, .. } => {
                self.node.group_calls.remove(key);
                self.node.calls_with_criteria.remove(&self.slot.handle());
            }
        }
    }
}
