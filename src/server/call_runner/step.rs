//! One step of a call: handling an input, and then sending, logging and saving the results.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;

use super::dirty::{DirtyScope, SaveState};
use super::{CallRunner, StepStart};
use crate::call::Call;
use crate::call_streams::{CallMediaPlane, CallStreams};
use crate::counters::Counter;
use crate::leg::{CallContext, Input, StopCause};
use crate::procedure::{EmergencyEffects, Refusal};
use crate::server::dispatch::Dispatcher;
use crate::server::{CallHandle, TagMaker, TransactionOwner};
use crate::snapshot::Change;
use crate::time::Moment;

/// The results of a step that the runner handles once the call has returned.
#[derive(Default)]
pub(super) struct StepEffects {
    refusals: Vec<Refusal>,
    pub effects: EmergencyEffects,
}

impl CallRunner {
    /// Handles one input. `Break` means that the call has ended, and the runner must then be dropped.
    pub fn step(&mut self, dispatcher: &mut Dispatcher, now: Moment, input: Input) -> ControlFlow<()> {
        let input = match input {
            _ if self.snapshots.state == SaveState::Suspended => return ControlFlow::Continue(()),
            Input::Suspend if !self.state.is_established() => Input::Stop(StopCause::Shutdown),
            Input::SaveWhole if self.snapshots.state == SaveState::Unsaved => return ControlFlow::Continue(()),
            Input::Save | Input::SaveWhole | Input::SaveResumed | Input::Suspend => {
                if !matches!(input, Input::Save) {
                    self.snapshots.include_resumption();
                }
                self.snapshots.needs_full_snapshot |= matches!(input, Input::SaveWhole);
                self.save(dispatcher, now);
                if matches!(input, Input::Suspend) {
                    self.snapshots.state = SaveState::Suspended;
                    self.node.suspended_calls.fetch_add(1, SeqCst);
                }
                return ControlFlow::Continue(());
            }
            Input::AnyUserChanged => {
                self.node
                    .calls
                    .read(self.handle(), |entry| entry.map(|it| it.has_user_change_queued.store(false, SeqCst)));
                input
            }
            other => other,
        };
        let join_attempt = self.record_input(now, &input);
        let scope = DirtyScope::of(&input, self.snapshots.state);
        let Self { state, media, node, slot, .. } = &mut *self;
        let (former_priority, handle) = (state.call().map(Call::priority), slot.handle());
        let before = StepStart { now, scope, was_established: state.is_established(), urgency: state.urgency() };
        let was_listed_for_criteria = state.call().is_some_and(Call::has_criteria) && !matches!(input, Input::Start);
        let (release_cause, StepEffects { refusals, effects }) =
            with_call_context(dispatcher, now, handle, media, |context| state.handle(context, input));
        let has_criteria = state.call().is_some_and(Call::has_criteria);
        if has_criteria && !was_listed_for_criteria {
            node.calls_with_criteria.insert(handle);
        } else if was_listed_for_criteria && !has_criteria {
            node.calls_with_criteria.remove(&handle);
        }
        if let Some(call) = state.call()
            && (call.urgency() != before.urgency || Some(call.priority()) != former_priority)
        {
            node.calls.read(handle, |entry| entry.map(|entry| entry.rank.set(call)));
        }
        match &release_cause {
            None => self.finish_step(dispatcher, before, effects),
            Some(_) => self.emit_output(dispatcher, before, effects),
        }
        refusals.iter().for_each(|refusal| self.record_refusal(now, refusal, join_attempt.as_deref()));
        let Some(release_cause) = release_cause else { return ControlFlow::Continue(()) };
        self.record_end(now, &release_cause);
        if self.snapshots.state == SaveState::Saved {
            dispatcher.save(handle, Change::Deleted);
        }
        ControlFlow::Break(())
    }

    /// Completes a step after which the call goes on: updates the bearers, schedules the snapshot, and sends the
    /// output.
    pub(super) fn finish_step(&mut self, dispatcher: &mut Dispatcher, before: StepStart, effects: EmergencyEffects) {
        let StepStart { now, scope, .. } = before;
        let Self { state, media, bearers, snapshots, node, slot, .. } = &mut *self;
        if let Some(call) = state.call() {
            bearers.update(node, slot.handle(), call, media, &mut dispatcher.changed_legs);
        }
        // An urgent call is saved while it still rings, so that a crash leaves a record of the attempt.
        let urgency = state.urgency();
        let is_saved = node.saves_calls && (state.is_established() || urgency.is_raised());
        // An urgent call goes to the store ahead of the step's SIP messages when it is first saved, when it connects,
        // and when its urgency rises.
        let has_escalated = snapshots.state == SaveState::Unsaved
            || state.is_established() != before.was_established
            || urgency > before.urgency;
        let saves_at_once = is_saved && urgency.is_raised() && has_escalated;
        if is_saved {
            let legs = dispatcher.commands.iter().map(|(leg, _)| *leg).chain(dispatcher.changed_legs.iter().copied());
            snapshots.record_step(state, scope, legs);
            let can_wait = matches!(scope, DirtyScope::Resumption);
            if !saves_at_once && !can_wait && !std::mem::replace(&mut snapshots.is_save_scheduled, true) {
                dispatcher.save_soon(now, slot.handle());
            }
        }
        self.emit_output(dispatcher, before, effects);
        if saves_at_once {
            self.save(dispatcher, now);
            dispatcher.commit();
        }
    }

    /// Logs a step, and hands its SIP commands and emergency effects to the dispatcher.
    fn emit_output(&self, dispatcher: &mut Dispatcher, before: StepStart, effects: EmergencyEffects) {
        self.record_step(dispatcher, before);
        dispatcher.changed_legs.clear();
        dispatcher.execute(before.now, TransactionOwner::Call(self.handle()));
        dispatcher.apply_effects(before.now, effects);
    }

    /// Hands the changed parts of the call to the store.
    fn save(&mut self, dispatcher: &mut Dispatcher, now: Moment) {
        let Self { state, media, trace, snapshots, node, slot, .. } = &mut *self;
        let (id, shard) = (node.id_of(slot.handle()), dispatcher.shard);
        let is_full_snapshot = snapshots.needs_full_snapshot;
        let (parts, _) = with_call_context(dispatcher, now, slot.handle(), media, |context| {
            catch_unwind(AssertUnwindSafe(|| snapshots.take_changes(context, node, id, shard, state, trace.as_deref())))
        });
        snapshots.is_save_scheduled = false;
        match parts {
            Ok(parts) if parts.is_empty() => {}
            Ok(parts) => {
                // These parts are the whole call, so any other parts that the store has must be deleted first.
                if is_full_snapshot {
                    dispatcher.save(slot.handle(), Change::Deleted);
                }
                dispatcher.save(slot.handle(), Change::Parts(parts));
            }
            Err(_) => node.counters.increment(Counter::CallsPanicked),
        }
    }
}

/// Runs `act` with the context that a call needs for one step.
pub(super) fn with_call_context<R>(
    dispatcher: &mut Dispatcher,
    now: Moment,
    call: CallHandle,
    media: &mut CallStreams,
    act: impl FnOnce(&mut CallContext<'_>) -> R,
) -> (R, StepEffects) {
    let Dispatcher { node, env, commands, outbox, changed_legs, sent_control, shard, .. } = dispatcher;
    let mut step_effects = StepEffects::default();
    let outcome = act(&mut CallContext {
        now,
        unix_time: (node.wall_clock)(now),
        random: &mut env.random,
        commands,
        refusals: &mut step_effects.refusals,
        effects: &mut step_effects.effects,
        media: &mut CallMediaPlane { media, outbox, changed: changed_legs, sent_control },
        directory: env.directory.load(),
        state: &node.state,
        session_handles: &node.session_handles,
        settings: &node.settings,
        identifiers: &TagMaker { node, shard: *shard, owner: TransactionOwner::Call(call) },
    });
    (outcome, step_effects)
}
