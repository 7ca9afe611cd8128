//! One step of a call: handling an input, and then sending, logging and saving the results.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;

use super::Runner;
use super::ledger::{Reach, State};
use crate::leg::{Context, Input, Stop};
use crate::observe::Counter;
use crate::procedure::Refusal;
use crate::procedure::emergency::Effects;
use crate::relay::{CallMedia, WithOutbox};
use crate::saved::Change;
use crate::server::chronicle::{Before, Chronicle};
use crate::server::dispatch::Dispatcher;
use crate::server::names::CallNames;
use crate::server::owner::TransactionOwner;
use crate::server::registry::Handle;
use crate::time::Moment;

/// The results of a step that the runner handles once the call has returned.
#[derive(Default)]
pub(super) struct Aftermath {
    refusals: Vec<Refusal>,
    pub effects: Effects,
}

impl Runner {
    /// Handles one input. `Break` means that the call has ended, and the runner must then be dropped.
    pub fn step(&mut self, dispatcher: &mut Dispatcher, now: Moment, input: Input) -> ControlFlow<()> {
        let input = match input {
            _ if self.ledger.state == State::Suspended => return ControlFlow::Continue(()),
            Input::Suspend if !self.call.is_established() => Input::Stop(Stop::Shutdown),
            Input::SaveWhole if self.ledger.state == State::Unsaved => return ControlFlow::Continue(()),
            Input::Save | Input::SaveWhole | Input::SaveResumed | Input::Suspend => {
                if !matches!(input, Input::Save) {
                    self.ledger.include_resumption();
                }
                self.ledger.is_doubted |= matches!(input, Input::SaveWhole);
                self.save(dispatcher, now);
                if matches!(input, Input::Suspend) {
                    self.ledger.state = State::Suspended;
                    self.node.suspended.fetch_add(1, SeqCst);
                }
                return ControlFlow::Continue(());
            }
            Input::AnyChanged => {
                self.node.calls.read(self.handle(), |entry| entry.map(|it| it.has_missed_changes.store(false, SeqCst)));
                input
            }
            other => other,
        };
        let joiner = self.chronicle(now).note_input(&input);
        let reach = Reach::of(&input, self.ledger.state);
        let Self { call, media, node, slot, .. } = &mut *self;
        let (former_rank, handle) = (call.rank(), slot.handle());
        let before = Before { was_connected: call.is_connected(), urgency: former_rank.0 };
        let was_listed_for_criteria = call.has_criteria() && !matches!(input, Input::Start);
        let (ending, Aftermath { refusals, effects }) =
            within(dispatcher, now, handle, media, |context| call.handle(context, input));
        let has_criteria = call.has_criteria();
        if has_criteria && !was_listed_for_criteria {
            node.calls_with_criteria.insert(handle);
        } else if was_listed_for_criteria && !has_criteria {
            node.calls_with_criteria.remove(&handle);
        }
        if call.rank() != former_rank {
            node.calls.read(handle, |entry| entry.map(|entry| entry.rank.set(call.rank())));
        }
        match &ending {
            None => self.follow_up(dispatcher, now, reach, before, effects),
            Some(_) => self.pass_on(dispatcher, now, before, effects),
        }
        let chronicle = self.chronicle(now);
        refusals.iter().for_each(|refusal| chronicle.note_refusal(refusal, joiner.as_deref()));
        let Some(ending) = ending else { return ControlFlow::Continue(()) };
        chronicle.note_ending(&ending);
        if self.ledger.state == State::Saved {
            dispatcher.save(handle, Change::Ended);
        }
        ControlFlow::Break(())
    }

    /// Completes a step after which the call goes on: updates the bearers, schedules the snapshot, and sends the
    /// output.
    pub(super) fn follow_up(
        &mut self,
        dispatcher: &mut Dispatcher,
        now: Moment,
        reach: Reach,
        before: Before,
        effects: Effects,
    ) {
        let Self { call, media, bearers, ledger, node, slot, .. } = &mut *self;
        if call.session_handle().is_none() {
            bearers.follow(node, slot.handle(), call, media, &mut dispatcher.changed_legs);
        }
        let is_saved = node.saves_calls && call.is_to_be_saved();
        // An urgent call goes to the store ahead of the step's SIP messages when it is first saved, when it connects,
        // and when its urgency rises.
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

    /// Logs a step, and hands its SIP commands and emergency effects to the dispatcher.
    fn pass_on(&self, dispatcher: &mut Dispatcher, now: Moment, before: Before, effects: Effects) {
        self.chronicle(now).note_step(dispatcher, before);
        dispatcher.changed_legs.clear();
        dispatcher.execute(now, TransactionOwner::Call(self.handle()));
        dispatcher.spread(now, effects);
    }

    /// Hands the changed parts of the call to the store.
    fn save(&mut self, dispatcher: &mut Dispatcher, now: Moment) {
        let Self { call, media, story, ledger, node, slot, .. } = &mut *self;
        let (id, shard) = (node.id_of(slot.handle()), dispatcher.shard);
        let was_doubted = ledger.is_doubted;
        let (parts, _) = within(dispatcher, now, slot.handle(), media, |context| {
            catch_unwind(AssertUnwindSafe(|| ledger.take_changes(context, node, id, shard, call, story.as_deref())))
        });
        ledger.is_listed = false;
        match parts {
            Ok(parts) if parts.is_empty() => {}
            Ok(parts) => {
                // These parts are the whole call, so any other parts that the store has must be deleted first.
                if was_doubted {
                    dispatcher.save(slot.handle(), Change::Ended);
                }
                dispatcher.save(slot.handle(), Change::Parts(parts));
            }
            Err(_) => node.counters.count(Counter::CallsPanicked),
        }
    }

    pub(super) fn chronicle(&self, now: Moment) -> Chronicle<'_> {
        let Self { call, story, node, slot, .. } = self;
        Chronicle { node, handle: slot.handle(), call, story: story.as_ref(), now }
    }
}

/// Runs `act` with the context that a call needs for one step.
pub(super) fn within<R>(
    dispatcher: &mut Dispatcher,
    now: Moment,
    call: Handle,
    media: &mut CallMedia,
    act: impl FnOnce(&mut Context<'_>) -> R,
) -> (R, Aftermath) {
    let Dispatcher { node, env, commands, outbox, changed_legs, spoken, shard, .. } = dispatcher;
    let mut aftermath = Aftermath::default();
    let outcome = act(&mut Context {
        now,
        unix_time: (node.wall_clock)(now),
        random: &mut env.random,
        commands,
        refusals: &mut aftermath.refusals,
        effects: &mut aftermath.effects,
        media: &mut WithOutbox { media, outbox, changed: changed_legs, spoken },
        directory: env.directory.load(),
        session_handles: &node.session_handles,
        settings: &node.settings,
        names: &CallNames { node, shard: *shard, owner: TransactionOwner::Call(call) },
    });
    (outcome, aftermath)
}
