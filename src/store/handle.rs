//! Opens the store, and gives the server a handle to the store's writer thread.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::oneshot;

use super::backend::{Backend, PendingWrites, clocks};
use super::backlog::{self, Backlog};
use super::bindings::{self, BindingsRecord};
use super::contents::{Source, StoreContents};
use super::file::{self, FileStore};
use super::redis::{self, RedisStore};
use super::writer::{Request, StoreWriter};
use super::{RecoveryOutcome, Row, StoreError, StoreHooks, Table, emergencies};
use crate::config::StoreLocation;
use crate::external::FlushHandle;
use crate::key_folder::StoreCipher;
use crate::observe::{Fault, Observer};
use crate::snapshot::{Change, Clocks};
use crate::threads;
use crate::transport::clock;
use crate::wire::Identity;

/// How long a registration waits for a shared store. SIP would retransmit the request after 500 ms.
const SHARED_STORE_TIMEOUT: Duration = Duration::from_millis(400);

/// An open store. Dropping it waits for the last commit, which happens after every [`StoreHandle`] has been dropped.
pub struct Store {
    handle: Option<StoreHandle>,
    thread: Option<JoinHandle<()>>,
}

/// A handle through which any thread queues writes to the store.
///
/// The queue has no limit of its own. It is bounded by the number of SIP transactions that wait for the store.
#[derive(Clone)]
pub struct StoreHandle {
    requests: mpsc::Sender<Request>,
    pending: Arc<PendingWrites>,
    observer: Arc<Observer>,
    pub is_shared: bool,
}

impl StoreContents {
    /// Reads the configured store. A missing file is created. In Redis, this also claims the node's name.
    pub fn read(location: &StoreLocation) -> Result<Self, StoreError> {
        match location {
            StoreLocation::File(path) => file::read_or_create(path),
            StoreLocation::Redis(settings) => redis::claim_and_read(settings.clone()),
        }
    }
}

impl Store {
    /// Restores the bindings and emergency states into memory, and starts the writer thread.
    ///
    /// The directory must already have the added users. The saved calls that are not resumed are deleted.
    pub fn open(
        contents: StoreContents,
        hooks: Arc<dyn StoreHooks>,
        cipher: Option<StoreCipher>,
        observer: Arc<Observer>,
        records_flush: Option<FlushHandle>,
        RecoveryOutcome { resumed, unwanted, unreadable }: RecoveryOutcome,
    ) -> Result<Self, StoreError> {
        let (clocks, directory, state) = (clocks(), hooks.directory(), hooks.state());
        let read = |user: &str, json: &str| bindings::decode(user, json, clocks, cipher.as_ref(), hooks.settings());
        let records = contents.decode_rows(Table::Bindings, read)?;
        let emergencies =
            contents.decode_rows(Table::Emergencies, |user, json| emergencies::decode(user, json, clocks))?;
        let outdated = restore_bindings(records, &*hooks, clocks);
        emergencies.into_iter().flatten().for_each(|emergency| _ = emergencies::restore(emergency, &directory, state));

        let dropped = [unwanted, unreadable].concat();
        let backlog = Backlog::new(resumed.into_iter().chain(dropped.iter().copied())).into();
        let pending = Arc::new(PendingWrites { backlog, ..PendingWrites::default() });
        let is_shared = matches!(contents.source, Source::Redis(_));
        let backend: Box<dyn Backend> = match contents.source {
            Source::Redis(client) => Box::new(RedisStore::open(*client, hooks, pending.clone(), cipher, &outdated)?),
            Source::File(file) => Box::new(FileStore::open(file, hooks, cipher)?),
        };
        let (requests, receiver) = mpsc::channel();
        let handle = StoreHandle { requests, pending: pending.clone(), observer: observer.clone(), is_shared };
        dropped.into_iter().for_each(|number| handle.save_call(number, Change::Deleted));
        handle.save_in_background(outdated);
        let (unsaved, calls_due) = Default::default();
        let writer = StoreWriter { backend, observer, pending, records_flush, unsaved, calls_due };
        let thread = threads::spawn("store", move || writer.run(&receiver))?;
        Ok(Self { handle: Some(handle), thread: Some(thread) })
    }

    pub fn handle(&self) -> StoreHandle {
        self.handle.clone().expect("it is taken only on drop")
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.handle = None;
        self.thread.take().map(JoinHandle::join);
    }
}

impl StoreHandle {
    /// Stores the current bindings and emergency states of the users. Returns whether that state, or a later one, has
    /// been stored.
    pub async fn save(&self, users: Vec<Identity>) -> bool {
        let (done, outcome) = oneshot::channel();
        let is_sent = self.requests.send(Request::Save(users, done)).is_ok();
        let is_saved = async { is_sent && outcome.await == Ok(true) };
        if !self.is_shared {
            return is_saved.await;
        }
        if self.observer.faults.is_active(Fault::Store)
            || tokio::time::timeout(SHARED_STORE_TIMEOUT, is_saved).await != Ok(true)
        {
            return false;
        }
        // Gives the other nodes time to read the write, so that any node can call a client that has received its 200.
        tokio::time::sleep(2 * redis::POLL_INTERVAL).await;
        true
    }

    /// Like [`Self::save`], but does not wait for the result.
    pub fn save_in_background(&self, users: Vec<Identity>) {
        let _ = self.requests.send(Request::Save(users, oneshot::channel().0));
    }

    pub fn save_call(&self, number: u64, change: Change) {
        let parts = if let Change::Parts(parts) = change { Some(backlog::to_json(parts)) } else { None };
        let mut backlog = self.pending.backlog.lock();
        let was_empty = backlog.is_empty();
        match parts {
            Some(parts) => backlog.record_parts(number, parts),
            None => backlog.record_end(number),
        }
        if was_empty && !backlog.is_empty() {
            let _ = self.requests.send(Request::Calls(clock::now()));
        }
    }

    /// Starts to commit the changes to calls now, without the usual batching delay. Does not wait for the commit.
    pub fn commit_calls(&self) {
        let _ = self.requests.send(Request::UrgentCalls);
    }

    /// Writes or deletes the rows that an operator has changed, and blocks until the change has been stored.
    pub fn write_definitions(&self, rows: Vec<Row>) -> Result<(), String> {
        let (done, outcome) = oneshot::channel();
        let _ = self.requests.send(Request::WriteDefinitions(rows, done));
        outcome.blocking_recv().map_err(|_| "it has been closed")?.map_err(|error| error.to_string())
    }

    /// The users and groups that other nodes have written since the last call of this method.
    pub fn take_definitions(&self) -> Vec<Row> {
        let definitions = std::mem::take(&mut *self.pending.definitions.lock());
        definitions.into_iter().map(|((table, id), json)| Row { table, id, json }).collect()
    }
}

/// Puts the stored bindings into memory. Returns the users whose records must be written again, either to
/// encrypt a key or to delete a binding that was not restored.
fn restore_bindings(records: Vec<BindingsRecord>, hooks: &dyn StoreHooks, clocks: Clocks) -> Vec<Identity> {
    let (directory, state) = (&hooks.directory(), hooks.state());
    let lost = records.iter().filter(|record| record.has_lost_keys).count();
    if lost > 0 {
        tracing::warn!(
            "the stored keys of {lost} users were sealed under a key set that protection.keys lacks, so their clients \
             must send new keys"
        );
    }
    let restore = |BindingsRecord { user, bindings, has_plain_keys, .. }| {
        let stored = bindings.len();
        bindings::restore(&user, bindings, directory, state, clocks);
        (has_plain_keys || state.bindings.of(&user, clocks.now).len() < stored).then_some(user)
    };
    records.into_iter().filter_map(restore).collect()
}
