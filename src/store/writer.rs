//! The thread that writes to the store in batches.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use tokio::sync::oneshot;

use super::backend::{Backend, PendingWrites};
use super::backlog::CallBatch;
use super::{Row, StoreError};
use crate::counters::Counter;
use crate::external::FlushHandle;
use crate::observe::{Fault, Observer};
use crate::time::{Moment, earliest};
use crate::transport::clock;
use crate::wire::Identity;

/// The most requests in one commit.
const MAX_BATCH: usize = 4096;
/// The delay from a change to a call until its commit begins. With the shard's own delay and the disk's, the total is
/// under 200 ms.
const BATCHING_DELAY: Duration = Duration::from_millis(90);
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// A request to the writer thread.
pub enum Request {
    /// Save the bindings and emergency states of these users.
    Save(Vec<Identity>, oneshot::Sender<bool>),
    WriteDefinitions(Vec<Row>, oneshot::Sender<Result<(), StoreError>>),
    /// The backlog has had changes since this time.
    Calls(Moment),
    /// The backlog has an urgent call, so it is committed without the batching delay.
    UrgentCalls,
}

/// The state of the writer thread.
pub struct StoreWriter {
    pub backend: Box<dyn Backend>,
    pub observer: Arc<Observer>,
    pub pending: Arc<PendingWrites>,
    pub records_flush: Option<FlushHandle>,
    /// The users who wait to be saved. After a failed commit they stay here for the next commit.
    pub unsaved: BTreeSet<Identity>,
    /// When the backlog of calls is next committed.
    pub calls_due: Option<Moment>,
}

impl StoreWriter {
    /// Serves requests until every sender has been dropped, and then commits one last time.
    pub fn run(mut self, requests: &Receiver<Request>) {
        loop {
            let due = earliest([self.calls_due, self.backend.next_poll()]);
            let first = match requests.recv_timeout(due.map_or(Duration::MAX, |due| due.since(clock::now()))) {
                Err(RecvTimeoutError::Disconnected) => break,
                first => first.ok(),
            };
            let mut waiting = Vec::new();
            for request in first.into_iter().chain(requests.try_iter().take(MAX_BATCH)) {
                match request {
                    Request::Save(users, done) => {
                        self.unsaved.extend(users);
                        waiting.push(done);
                    }
                    Request::WriteDefinitions(rows, done) => {
                        let outcome = self.backend.write_definitions(rows);
                        self.report(&outcome);
                        let _ = done.send(outcome);
                    }
                    Request::UrgentCalls => self.calls_due = Some(clock::now()),
                    Request::Calls(since) => _ = self.calls_due.get_or_insert(since + BATCHING_DELAY),
                }
            }
            let are_calls_due = clock::now().take_if_expired(&mut self.calls_due);
            let is_poll_due = self.backend.next_poll().is_some_and(|due| due <= clock::now());
            if are_calls_due || is_poll_due || !waiting.is_empty() {
                let calls = are_calls_due.then(|| self.pending.backlog.lock().take_batch());
                let is_saved = self.commit(calls);
                waiting.into_iter().for_each(|done| _ = done.send(is_saved));
            }
        }
        let calls = self.pending.backlog.lock().take_batch();
        self.commit(Some(calls));
    }

    /// Commits the unsaved users, and `calls` if given. Returns whether the commit succeeded.
    fn commit(&mut self, calls: Option<CallBatch>) -> bool {
        let (with_calls, batch) = (calls.is_some(), calls.unwrap_or_default());
        if batch.is_empty() && self.unsaved.is_empty() && self.backend.next_poll().is_none() {
            return true;
        }
        // A call's record is written before the saved call is deleted, so that no crash can lose both.
        if batch.values().any(|change| change.deletes_call) {
            self.records_flush.iter().for_each(FlushHandle::flush_and_wait);
        }
        let outcome = self.backend.save(&self.unsaved, &batch);
        self.report(&outcome);
        if outcome.is_ok() {
            self.unsaved.clear();
            self.pending.backlog.lock().confirm(&batch);
        } else if with_calls {
            self.pending.backlog.lock().requeue(batch);
            self.calls_due = Some(clock::now() + RETRY_DELAY);
        }
        outcome.is_ok()
    }

    fn report(&self, outcome: &Result<(), StoreError>) {
        let describe = |error: &StoreError| {
            self.observer.counters.increment(Counter::StoreFailures);
            match error {
                StoreError::Replaced => format!("{error}, so this one stops"),
                StoreError::Redis(_) | StoreError::RedisFull => {
                    format!("the store is away, so this node serves from its memory: {error}")
                }
                _ => format!(
                    "the store cannot be written, so calls, log-ons and alerts will not survive a restart: {error}"
                ),
            }
        };
        self.observer.faults.report(Fault::Store, outcome.as_ref().map(drop).map_err(describe));
    }
}
