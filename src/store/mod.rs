//! The embedded store. Calls read the directory in memory; this thread writes behind it, and only a
//! log-on and the 200 to an alert wait for it.

mod alarms;
mod file;
mod key;
mod record;

use std::collections::BTreeSet;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use tokio::sync::oneshot;

use self::file::StoreFile;
pub use self::file::{Contents, StoreError, Table};
use self::record::Clocks;
use crate::call::Settings;
use crate::directory::{Binding, Directory, Live};
use crate::observe::{Counter, Observer, Trouble};
use crate::transport::clock;
use crate::wire::identity::Identity;

/// Requests in one commit.
const MAX_BATCH: usize = 4096;

/// It closes its file on drop, once every [`Writer`] has gone.
pub struct Store {
    writer: Option<Writer>,
    thread: Option<JoinHandle<()>>,
}

/// Its queue is as bounded as the transactions that wait for it.
#[derive(Clone)]
pub struct Writer(mpsc::Sender<Request>);

enum Request {
    Save(Vec<Identity>, oneshot::Sender<bool>),
    Define(Table, Identity, Option<String>, oneshot::Sender<Result<(), redb::Error>>),
}

struct Scribe {
    file: StoreFile,
    directory: Arc<Live>,
    observer: Arc<Observer>,
    /// A commit that fails leaves its users for the next.
    unsaved: BTreeSet<Identity>,
}

impl Store {
    /// Puts the bindings and the alarms into `directory`, which must have the added users already.
    pub fn open(
        contents: Contents,
        (directory, settings): (&Directory, &Settings),
        observer: Arc<Observer>,
    ) -> Result<Self, StoreError> {
        let (clocks, start) =
            (Clocks { now: clock::now(), unix_time: clock::unix_time() }, contents.starts.saturating_add(1));
        contents
            .restore(Table::Bindings, |user, json| record::restore(user, json, (clocks, start), directory, settings))?;
        contents.restore(Table::Alarms, |user, json| alarms::restore(user, json, clocks, directory))?;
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
        let scribe = Scribe { file, directory: directory.live().clone(), observer, unsaved: BTreeSet::new() };
        let (sender, requests) = mpsc::channel();
        let thread = std::thread::Builder::new().name("store".into()).spawn(move || scribe.run(&requests))?;
        Ok(Self { writer: Some(Writer(sender)), thread: Some(thread) })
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
        self.0.send(Request::Save(users, done)).is_ok() && outcome.await == Ok(true)
    }

    pub fn save_behind(&self, users: Vec<Identity>) {
        let _ = self.0.send(Request::Save(users, oneshot::channel().0));
    }

    /// Writes or removes an added user or group, and blocks until that is on the disk.
    pub fn define(&self, table: Table, id: &Identity, json: Option<String>) -> Result<(), String> {
        let (done, outcome) = oneshot::channel();
        let _ = self.0.send(Request::Define(table, id.clone(), json, done));
        outcome.blocking_recv().map_err(|_| "it has been closed")?.map_err(|error| error.to_string())
    }
}

impl Scribe {
    fn run(mut self, requests: &mpsc::Receiver<Request>) {
        while let Ok(first) = requests.recv() {
            let mut waiting = Vec::new();
            for request in [first].into_iter().chain(requests.try_iter().take(MAX_BATCH)) {
                match request {
                    Request::Save(users, done) => {
                        self.unsaved.extend(users);
                        waiting.push(done);
                    }
                    Request::Define(table, id, json, done) => {
                        let outcome = self.file.commit(&[table], [&id].into_iter(), |_, _| json.clone());
                        self.report(&outcome);
                        let _ = done.send(outcome);
                    }
                }
            }
            let is_saved = self.unsaved.is_empty() || self.save();
            waiting.into_iter().for_each(|done| _ = done.send(is_saved));
        }
    }

    fn save(&mut self) -> bool {
        let (clocks, start) = (Clocks { now: clock::now(), unix_time: clock::unix_time() }, self.file.starts);
        let outcome =
            self.file.commit(&[Table::Bindings, Table::Alarms], self.unsaved.iter(), |table, user| match table {
                Table::Bindings => record::write(&self.directory.bindings.of(user, clocks.now), clocks, start),
                _ => alarms::write(user, &self.directory, clocks),
            });
        self.report(&outcome);
        self.unsaved.retain(|_| outcome.is_err());
        outcome.is_ok()
    }

    fn report(&self, outcome: &Result<(), redb::Error>) {
        let explain = |error| {
            self.observer.counters.count(Counter::StoreFailures);
            format!("the store cannot be written, so log-ons and alerts will not survive a restart: {error}")
        };
        self.observer.troubles.report(Trouble::Store, outcome.as_ref().map(drop).map_err(explain));
    }
}
