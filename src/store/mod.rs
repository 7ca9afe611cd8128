//! The embedded store. Calls read the directory in memory; this thread writes behind it, and only a
//! log-on and the 200 to an alert wait for it.

mod alarms;
mod file;
mod key;
mod record;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use tokio::sync::oneshot;

pub use self::file::StoreError;
use self::file::{StoreFile, Table};
use self::record::Clocks;
use crate::call::Settings;
use crate::directory::{Binding, Directory};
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

type Request = (Vec<Identity>, oneshot::Sender<bool>);

impl Store {
    /// Creates the file if there is none, and puts what it holds into `directory`.
    pub fn open(path: &Path, directory: &Arc<Directory>, settings: &Settings) -> Result<Self, StoreError> {
        let clocks = Clocks { now: clock::now(), unix_time: clock::unix_time() };
        let restore = |table, start, user: &str, json: &str| match table {
            Table::Bindings => record::restore(user, json, (clocks, start), directory, settings),
            Table::Alarms => alarms::restore(user, json, clocks, directory),
        };
        let (mut file, directory) = (StoreFile::open(path, restore)?, directory.clone());
        // The count reserves this start's SRTCP indexes under every stored key.
        if let Err(error) = file.count_start() {
            tracing::error!("the store cannot be written, so every client must send its key again: {error}");
            let forget = |bindings: &mut Vec<Binding>| {
                bindings.iter_mut().for_each(|binding| binding.shield = Default::default())
            };
            directory.users().for_each(|user| directory.bindings.change(&user.id, clocks.now, forget));
        }
        let (sender, requests) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("store".into())
            .spawn(move || write_behind(file, &directory, &requests))?;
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
        self.0.send((users, done)).is_ok() && outcome.await == Ok(true)
    }
}

fn write_behind(mut file: StoreFile, directory: &Directory, requests: &mpsc::Receiver<Request>) {
    // A commit that fails leaves its users for the next.
    let (mut unsaved, mut is_failing) = (BTreeSet::new(), false);
    while let Ok(first) = requests.recv() {
        let (users, waiting): (Vec<_>, Vec<_>) = [first].into_iter().chain(requests.try_iter().take(MAX_BATCH)).unzip();
        unsaved.extend(users.into_iter().flatten());
        let clocks = Clocks { now: clock::now(), unix_time: clock::unix_time() };
        let start = file.starts;
        let outcome = file.commit(&unsaved, |table, user| match table {
            Table::Bindings => record::write(&directory.bindings.of(user, clocks.now), clocks, start),
            Table::Alarms => alarms::write(user, directory, clocks),
        });
        match (&outcome, std::mem::replace(&mut is_failing, outcome.is_err())) {
            (Err(error), false) => {
                tracing::error!(
                    "the store cannot be written, so log-ons and alerts will not survive a restart: {error}"
                )
            }
            (Ok(()), true) => tracing::info!("the store is written again"),
            _ => {}
        }
        unsaved.retain(|_| is_failing);
        waiting.into_iter().for_each(|done| done.send(!is_failing).unwrap_or_default());
    }
}
