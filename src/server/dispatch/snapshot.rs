//! Scheduling the snapshots of a shard's calls, and resuming the saved calls after a restart.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Dispatcher, DispatcherOutput};
use crate::leg::Input;
use crate::procedure::emergency::{end_adhoc_states, users_concerned};
use crate::server::recovery::RecoveredCall;
use crate::server::{CallHandle, CallRunner};
use crate::snapshot::Change;
use crate::time::Moment;
use crate::wire::{Identity, Service};

/// A changed call is saved after this delay, so that a burst of messages causes only one snapshot.
const SAVE_DELAY: Duration = Duration::from_millis(30);
/// The number of resumed calls that are saved again after each delay. The JSON of all resumed calls at once would need
/// a third as much memory as the calls themselves.
const RESUMED_CALLS_TO_SAVE: usize = 16;

impl Dispatcher {
    /// Resumes a saved call. As for a new call, the result is a [`DispatcherOutput::Start`].
    pub fn resume(&mut self, now: Moment, recovered: RecoveredCall) {
        let call = recovered.slot.handle();
        match CallRunner::restore(self, now, recovered) {
            Some(runner) => {
                self.resumed_unsaved.push(call);
                self.save_at.get_or_insert(now + SAVE_DELAY);
                self.outputs.push_back(DispatcherOutput::Start(runner));
            }
            None => self.save(call, Change::Deleted),
        }
    }

    /// Completes the start of the node. Must be called on one shard, after all shards have resumed their calls.
    pub fn finish_resuming(&mut self, now: Moment) {
        let node = &self.node;
        node.relay.resume_latching();
        node.has_resumed.store(true, SeqCst);
        let directory = node.directory();
        let has_call = |service: Service, group: &Identity| {
            let hosted = &self.node.state.hosted[service.index()];
            hosted.here(group) > 0 || directory.partners.nodes.keys().any(|other| hosted.is_counted_at(other, group))
        };
        let mut effects = end_adhoc_states(has_call, &self.env.request_context(now));
        // The store does not say which devices the earlier process had notified, so all users concerned are notified
        // again.
        effects.users_to_notify.extend(users_concerned(&self.env.request_context(now)));
        self.node.lost_calls.start_watching(now);
        self.apply_effects(now, effects);
    }

    pub(in crate::server) fn save_soon(&mut self, now: Moment, call: CallHandle) {
        self.unsaved.push(call);
        self.save_at.get_or_insert(now + SAVE_DELAY);
    }

    pub(in crate::server) fn save(&mut self, call: CallHandle, change: Change) {
        self.outputs.push_back(DispatcherOutput::SaveCall(call.to_bits(), change));
    }

    pub(in crate::server) fn commit(&mut self) {
        self.outputs.push_back(DispatcherOutput::CommitCalls);
    }

    /// If the delay has passed, asks the changed calls and a few resumed calls to save themselves.
    pub(super) fn request_due_snapshots(&mut self, now: Moment) {
        if now.take_if_expired(&mut self.save_at) {
            let resumed =
                self.resumed_unsaved.drain(self.resumed_unsaved.len().saturating_sub(RESUMED_CALLS_TO_SAVE)..);
            self.unsaved.drain(..).for_each(|call| self.node.post(call, Input::Save));
            resumed.for_each(|call| self.node.post(call, Input::SaveResumed));
            self.save_at = (!self.resumed_unsaved.is_empty()).then(|| now + SAVE_DELAY);
        }
    }
}
