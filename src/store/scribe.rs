//! The thread that writes to the store in batches.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use tokio::sync::oneshot;

use super::backend::{Backend, Trays};
use super::backlog::Batch;
use super::{Row, StoreError};
use crate::observe::{Counter, Observer, Trouble};
use crate::outbound::Prod;
use crate::time::{Moment, earliest};
use crate::transport::clock;
use crate::wire::identity::Identity;

/// The most requests in one commit.
const MAX_BATCH: usize = 4096;
/// The delay from a change to a call until its commit begins. With the shard's own delay and the disk's, the total is
/// under 200 ms.
const GATHERING_TIME: Duration = Duration::from_millis(90);
const RETRY_TIME: Duration = Duration::from_secs(1);

/// A request to the writer thread.
pub enum Request {
    /// Save the bindings and emergency states of these users.
    Save(Vec<Identity>, oneshot::Sender<bool>),
    Define(Vec<Row>, oneshot::Sender<Result<(), StoreError>>),
    /// The backlog has had changes since this time.
    Calls(Moment),
    /// The backlog has an urgent call, so it is committed without the batching delay.
    UrgentCalls,
}

/// The state of the writer thread.
pub struct Scribe {
    backend: Box<dyn Backend>,
    observer: Arc<Observer>,
    /// The users who wait to be saved. After a failed commit they stay here for the next commit.
    unsaved: BTreeSet<Identity>,
    trays: Arc<Trays>,
    calls_due: Option<Moment>,
    recorder: Option<Prod>,
}

impl Scribe {
    pub fn new(backend: Box<dyn Backend>, trays: Arc<Trays>, observer: Arc<Observer>, recorder: Option<Prod>) -> Self {
        Self { backend, observer, unsaved: BTreeSet::new(), trays, calls_due: None, recorder }
    }

    /// Serves requests until every sender has been dropped, and then commits one last time.
    pub fn run(mut self, requests: &Receiver<Request>) {
        loop {
            let due = earliest([self.calls_due, self.backend.next_round()]);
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
                    Request::Define(rows, done) => {
                        let outcome = self.backend.define(rows);
                        self.report(&outcome);
                        let _ = done.send(outcome);
                    }
                    Request::UrgentCalls => self.calls_due = Some(clock::now()),
                    Request::Calls(since) => _ = self.calls_due.get_or_insert(since + GATHERING_TIME),
                }
            }
            let has_calls = clock::now().expires(&mut self.calls_due);
            let has_round = self.backend.next_round().is_some_and(|due| due <= clock::now());
            if has_calls || has_round || !waiting.is_empty() {
                let is_saved = self.commit(has_calls.then(|| self.take_calls()));
                waiting.into_iter().for_each(|done| _ = done.send(is_saved));
            }
        }
        self.commit(Some(self.take_calls()));
    }

    fn take_calls(&self) -> Batch {
        self.trays.backlog.lock().take()
    }

    /// Commits the unsaved users, and `calls` if given. Returns whether the commit succeeded.
    fn commit(&mut self, calls: Option<Batch>) -> bool {
        let (with_calls, batch) = (calls.is_some(), calls.unwrap_or_default());
        if batch.is_empty() && self.unsaved.is_empty() && self.backend.next_round().is_none() {
            return true;
        }
        // A call's record is written before the saved call is deleted, so that no crash can lose both.
        self.recorder.iter().filter(|_| batch.values().any(|pending| pending.wipes)).for_each(Prod::wait_for_round);
        let outcome = self.backend.save(&self.unsaved, &batch);
        self.report(&outcome);
        if outcome.is_ok() {
            self.unsaved.clear();
            self.trays.backlog.lock().conclude(&batch);
        } else if with_calls {
            self.trays.backlog.lock().put_back(batch);
            self.calls_due = Some(clock::now() + RETRY_TIME);
        }
        outcome.is_ok()
    }

    fn report(&self, outcome: &Result<(), StoreError>) {
        let explain = |error: &StoreError| {
            self.observer.counters.count(Counter::StoreFailures);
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
        self.observer.troubles.report(Trouble::Store, outcome.as_ref().map(drop).map_err(explain));
    }
}
