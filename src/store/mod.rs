//! The embedded store. Calls read the directory in memory; this thread writes behind it, and only a
//! log-on and the 200 to an alert wait for it.

pub mod alarms;
mod backlog;
mod backup;
mod calls;
mod file;
mod key;
pub mod record;

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::oneshot;

use self::backlog::{Backlog, Batch};
pub use self::backup::Backup;
use self::file::StoreFile;
pub use self::file::{Contents, Row, StoreError, Table};
use crate::call::Settings;
use crate::directory::{Binding, Directory, Live};
use crate::observe::{Counter, Observer, Trouble};
use crate::outbound::Prod;
use crate::saved::{Change, Clocks};
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::identity::Identity;

/// Requests in one commit.
const MAX_BATCH: usize = 4096;
/// From a call's change until its commit begins. With its shard's own wait and the disk's, that makes under 200 ms.
const GATHERING_TIME: Duration = Duration::from_millis(90);
const RETRY_TIME: Duration = Duration::from_secs(1);

/// It closes its file on drop, once every [`Writer`] has gone.
pub struct Store {
    writer: Option<Writer>,
    thread: Option<JoinHandle<()>>,
}

/// Its queue is as bounded as the transactions that wait for it.
#[derive(Clone)]
pub struct Writer {
    requests: mpsc::Sender<Request>,
    backlog: Arc<Mutex<Backlog>>,
}

enum Request {
    Save(Vec<Identity>, oneshot::Sender<bool>),
    Define(Vec<Row>, oneshot::Sender<Result<(), redb::Error>>),
    /// The backlog has had something since then.
    Calls(Moment),
}

struct Scribe {
    file: StoreFile,
    directory: Arc<Live>,
    observer: Arc<Observer>,
    /// A commit that fails leaves its users for the next.
    unsaved: BTreeSet<Identity>,
    backlog: Arc<Mutex<Backlog>>,
    calls_due: Option<Moment>,
    recorder: Option<Prod>,
}

impl Store {
    /// Puts the bindings and the alarms into `directory`, which must have the added users already. Of the saved calls,
    /// those that are `dropped` go, and those that are `resumed` stay.
    pub fn open(
        contents: Contents,
        (directory, settings): (&Directory, &Settings),
        (observer, recorder): (Arc<Observer>, Option<Prod>),
        [resumed, dropped]: [Vec<u64>; 2],
    ) -> Result<Self, StoreError> {
        let (clocks, start) =
            (Clocks { now: clock::now(), unix_time: clock::unix_time() }, contents.starts.saturating_add(1));
        let bindings =
            contents.restore(Table::Bindings, |user, json| record::read(user, json, (clocks, start), settings))?;
        let raised = contents.restore(Table::Alarms, |user, json| alarms::read(user, json, clocks))?;
        bindings.into_iter().for_each(|(user, bindings)| _ = record::take_up(&user, bindings, directory, clocks));
        raised.into_iter().flatten().for_each(|raised| _ = alarms::take_up(raised, directory));
        let mut file = StoreFile::open(contents)?;
        // The count reserves this start's SRTCP indexes under every stored key.
        if let Err(error) = file.count_start() {
            let words = format!("the store cannot be written, so every client must send its key again: {error}");
            observer.counters.count(Counter::StoreFailures);
            observer.troubles.report(Trouble::Store, Err(words));
            let forget = |bindings: &mut Vec<Binding>| {
                bindings.iter_mut().for_each(|binding| binding.shield = Default::default())
            };
            directory.users().for_each(|user| directory.bindings.change(&user.id, clocks.now, forget));
        }
        let backlog = Arc::new(Mutex::new(Backlog::new(resumed.into_iter().chain(dropped.iter().copied()))));
        let (sender, requests) = mpsc::channel();
        let writer = Writer { requests: sender, backlog: backlog.clone() };
        dropped.into_iter().for_each(|number| writer.save_call(number, Change::Ended));
        let (directory, unsaved) = (directory.live().clone(), BTreeSet::new());
        let scribe = Scribe { file, directory, observer, unsaved, backlog, calls_due: None, recorder };
        let thread = std::thread::Builder::new().name("store".into()).spawn(move || scribe.run(&requests))?;
        Ok(Self { writer: Some(writer), thread: Some(thread) })
    }

    pub fn writer(&self) -> Writer {
        self.writer.clone().expect("it is taken only on drop")
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.writer = None;
        self.thread.take().map(JoinHandle::join);
    }
}

impl Writer {
    /// Says whether the users' bindings and alarms, as they are now or later, are on the disk.
    pub async fn save(&self, users: Vec<Identity>) -> bool {
        let (done, outcome) = oneshot::channel();
        self.requests.send(Request::Save(users, done)).is_ok() && outcome.await == Ok(true)
    }

    pub fn save_behind(&self, users: Vec<Identity>) {
        let _ = self.requests.send(Request::Save(users, oneshot::channel().0));
    }

    pub fn save_call(&self, number: u64, change: Change) {
        let mut backlog = lock(&self.backlog);
        let was_empty = backlog.is_empty();
        backlog.note(number, change);
        if was_empty && !backlog.is_empty() {
            let _ = self.requests.send(Request::Calls(clock::now()));
        }
    }

    /// Writes or removes added users and groups, and blocks until they are on the disk.
    pub fn define(&self, rows: Vec<Row>) -> Result<(), String> {
        let (done, outcome) = oneshot::channel();
        let _ = self.requests.send(Request::Define(rows, done));
        outcome.blocking_recv().map_err(|_| "it has been closed")?.map_err(|error| error.to_string())
    }
}

impl Scribe {
    fn run(mut self, requests: &mpsc::Receiver<Request>) {
        loop {
            let first = match requests.recv_timeout(self.calls_due.map_or(Duration::MAX, |due| due.since(clock::now())))
            {
                Err(RecvTimeoutError::Disconnected) => {
                    self.save(true);
                    return;
                }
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
                        let outcome = self.file.commit(rows.into_iter(), &Batch::new());
                        self.report(&outcome);
                        let _ = done.send(outcome);
                    }
                    Request::Calls(since) => _ = self.calls_due.get_or_insert(since + GATHERING_TIME),
                }
            }
            let has_calls = clock::now().expires(&mut self.calls_due);
            let is_saved = !has_calls && waiting.is_empty() || self.save(has_calls);
            waiting.into_iter().for_each(|done| _ = done.send(is_saved));
        }
    }

    fn save(&mut self, with_calls: bool) -> bool {
        let batch = if with_calls { lock(&self.backlog).take() } else { Batch::new() };
        if batch.is_empty() && self.unsaved.is_empty() {
            return true;
        }
        // A call's record is written before the call is forgotten, so that no crash can lose both.
        self.recorder.iter().filter(|_| batch.values().any(|pending| pending.wipes)).for_each(Prod::wait_for_round);
        let (clocks, start) = (Clocks { now: clock::now(), unix_time: clock::unix_time() }, self.file.starts);
        let rows = self.unsaved.iter().flat_map(|user| {
            let bindings = record::write(&self.directory.bindings.of(user, clocks.now), clocks, start);
            let rows = [(Table::Bindings, bindings), (Table::Alarms, alarms::write(user, &self.directory, clocks))];
            rows.map(|(table, json)| Row { table, id: user.clone(), json })
        });
        let outcome = self.file.commit(rows, &batch);
        self.report(&outcome);
        if outcome.is_ok() {
            self.unsaved.clear();
            lock(&self.backlog).conclude(&batch);
        } else if with_calls {
            lock(&self.backlog).put_back(batch);
            self.calls_due = Some(clock::now() + RETRY_TIME);
        }
        outcome.is_ok()
    }

    fn report(&self, outcome: &Result<(), redb::Error>) {
        let explain = |error| {
            self.observer.counters.count(Counter::StoreFailures);
            format!("the store cannot be written, so calls, log-ons and alerts will not survive a restart: {error}")
        };
        self.observer.troubles.report(Trouble::Store, outcome.as_ref().map(drop).map_err(explain));
    }
}

fn lock(backlog: &Mutex<Backlog>) -> MutexGuard<'_, Backlog> {
    backlog.lock().unwrap_or_else(PoisonError::into_inner)
}
