//! The store as a redb file. A file that cannot be used at startup is left exactly as it was found.

mod database;
mod monitor;
pub mod overlay;

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions, TryLockError};
use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use redb::{Database, DatabaseError, ReadTransaction, ReadableDatabase, WriteTransaction};

pub use self::database::read_or_create;
use self::database::{OWNER_ONLY, builder, copy_table, create_database, definition_of, sync_folder_of, write_rows};
use self::monitor::{CHECK_INTERVAL, FileMonitor, FileState, is_damage};
use super::backend::{Backend, clocks};
use super::backlog::CallBatch;
use super::contents::FileSource;
use super::journal::{self, Journal};
use super::table::{FORMAT, Row, Table};
use super::{StoreError, StoreEvent, StoreHooks, bindings, emergencies};
use crate::key_folder::StoreCipher;
use crate::snapshot::Clocks;
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::Identity;

/// The [`Backend`] that writes to a redb file.
pub struct FileStore {
    path: PathBuf,
    /// `None` after a failed write. redb refuses all writes after a failure, so the database is closed and then opened
    /// again for the next write.
    database: Option<Database>,
    /// `None` after a failed commit. The next commit of calls loads the journal again.
    journal: Option<Journal>,
    format: u32,
    cipher: Option<StoreCipher>,
    hooks: Arc<dyn StoreHooks>,
    monitor: FileMonitor,
}

impl Backend for FileStore {
    fn save(&mut self, users: &BTreeSet<Identity>, calls: &CallBatch) -> Result<(), StoreError> {
        let has_changes = !users.is_empty() || !calls.is_empty();
        self.with_intact_file(|file| if has_changes { file.commit(file.rows_of(users), calls) } else { Ok(()) })
    }

    fn write_definitions(&mut self, rows: Vec<Row>) -> Result<(), StoreError> {
        self.with_intact_file(|file| file.commit(rows.clone(), &CallBatch::new()))
    }

    fn next_poll(&self) -> Option<Moment> {
        // After a failed write there is no periodic check. The next write shows what state the file is in.
        Some(self.monitor.next_check).filter(|_| self.database.is_some() || self.monitor.damage.is_some())
    }
}

impl FileStore {
    /// Opens the file for writing, and migrates it if it has an earlier format.
    pub(super) fn open(
        source: FileSource,
        hooks: Arc<dyn StoreHooks>,
        cipher: Option<StoreCipher>,
    ) -> Result<Self, StoreError> {
        let FileSource { path, journal, format } = source;
        fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY))?;
        let database = Some(builder().open(&path)?);
        let mut file =
            Self { database, journal: Some(journal), path, format, cipher, hooks, monitor: FileMonitor::new() };
        // A full disk must not prevent startup. Every write tries the migration again, and reports any failure.
        if let Err(error) = file.migrate() {
            tracing::error!("the store cannot be rewritten in format {FORMAT} yet, which seals its keys: {error}");
        }
        file.monitor.record_state(&file.path);
        Ok(file)
    }

    /// The rows with the current bindings and emergency states of these users.
    fn rows_of<'a>(&self, users: impl IntoIterator<Item = &'a Identity>) -> Vec<Row> {
        let clocks = clocks();
        let rows = users.into_iter().flat_map(|user| {
            let emergencies = emergencies::encode(&self.hooks.state().emergencies.records_of(user), clocks);
            let records = [(Table::Bindings, self.bindings_of(user, clocks)), (Table::Emergencies, emergencies)];
            records.map(|(table, json)| Row { table, id: user.clone(), json })
        });
        rows.collect()
    }

    fn bindings_of(&self, user: &Identity, clocks: Clocks) -> Option<String> {
        bindings::encode(user, &self.hooks.state().bindings.of(user, clocks.now), clocks, self.cipher.as_ref())
    }

    /// Rewrites a file of an earlier format.
    ///
    /// Format 1 has unencrypted keys, also on pages that redb has freed. So a new file replaces the old file. The
    /// replacement is atomic: a crash leaves one of the two files intact.
    fn migrate(&mut self) -> Result<(), redb::Error> {
        if self.format == FORMAT {
            return Ok(());
        }
        let old = self.take_database()?;
        let old = self.database.insert(old).begin_read()?;
        // If the path is a symbolic link, the link's target holds the keys and must be replaced.
        let path = self.path.canonicalize()?;
        let temporary = path.with_added_extension("migrating");
        let new = create_database(&temporary, |new| self.copy(&old, new))
            .and_then(|new| Ok(fs::rename(&temporary, &path).map(|()| new)?))
            .inspect_err(|_| _ = fs::remove_file(&temporary))?;
        drop(old);
        (self.database, self.format) = (Some(new), FORMAT);
        Ok(sync_folder_of(&path)?)
    }

    fn copy(&self, old: &ReadTransaction, new: &WriteTransaction) -> Result<(), redb::Error> {
        for table in [Table::Emergencies, Table::Users, Table::Groups, Table::Disabled] {
            copy_table(definition_of(table), old, new)?;
        }
        copy_table(journal::SEGMENTS, old, new)?;
        let (mut bindings, clocks) = (new.open_table(definition_of(Table::Bindings))?, clocks());
        for user in self.hooks.state().bindings.users() {
            if let Some(json) = self.bindings_of(&user, clocks) {
                bindings.insert(user.as_str(), json.as_str())?;
            }
        }
        Ok(())
    }

    fn commit(&mut self, rows: Vec<Row>, batch: &CallBatch) -> Result<(), redb::Error> {
        let mut journal = self.journal.take();
        self.migrate()?;
        let database = self.take_database()?;
        let mut transaction = database.begin_write()?;
        // Without two-phase commit, a repair would mistake damage to the last commit for a crash during that commit,
        // and would silently roll the commit back.
        transaction.set_two_phase_commit(true);
        write_rows(&transaction, rows)?;
        if !batch.is_empty() {
            let loaded = journal.take().map_or_else(|| Journal::load(&transaction), Ok)?;
            journal.insert(loaded).write(&transaction, batch)?;
        }
        transaction.commit()?;
        (self.database, self.journal) = (Some(database), journal);
        Ok(())
    }

    /// Takes the open database, or opens the database again after a failed write.
    fn take_database(&mut self) -> Result<Database, DatabaseError> {
        self.database.take().map_or_else(|| builder().open(&self.path), Ok)
    }

    /// Runs `write` on a file that is as this process last left it, because redb may panic on any other file. If the
    /// file is damaged, it is first rewritten from the server's memory.
    fn with_intact_file(&mut self, write: impl Fn(&mut Self) -> Result<(), redb::Error>) -> Result<(), StoreError> {
        self.monitor.next_check = clock::now() + CHECK_INTERVAL;
        let found = FileState::of(&self.path);
        if found != self.monitor.state {
            let what = if found.is_some() { "has been changed by another program" } else { "has been removed" };
            self.monitor.damage.get_or_insert(what.into());
        }
        if self.monitor.damage.is_none() {
            let checked_write = || {
                self.verify_after_other_writer()?;
                write(self)?;
                self.record_own_write()
            };
            match catch_unwind(AssertUnwindSafe(checked_write)) {
                Ok(Err(error)) if is_damage(&error) => self.monitor.damage = Some(format!("is damaged ({error})")),
                Err(_) => self.monitor.damage = Some("is damaged".into()),
                Ok(outcome) => return Ok(outcome.inspect_err(|_| self.monitor.record_failed_write(&self.path))?),
            }
        }
        self.rewrite()?;
        let outcome = write(self);
        self.monitor.record_state(&self.path);
        Ok(outcome?)
    }

    /// Verifies the file's checksums if another program has had the file open for writing.
    fn verify_after_other_writer(&mut self) -> Result<(), redb::Error> {
        let has_other_writer = self.monitor.take_closed_writer();
        let Some(database) = self.database.as_mut().filter(|_| has_other_writer) else { return Ok(()) };
        let is_intact = database.check_integrity()?;
        if is_intact { Ok(()) } else { Err(redb::Error::Corrupted("another program has written to it".into())) }
    }

    /// Records the file's state after a successful write.
    ///
    /// Another program may have truncated the file during the write. redb also shortens its file, so a shorter file is
    /// opened again to tell the two cases apart.
    fn record_own_write(&mut self) -> Result<(), redb::Error> {
        let (before, after) = (self.monitor.state, FileState::of(&self.path));
        if let Some((before, after)) = before.zip(after).filter(|(before, after)| before.inode == after.inode) {
            if after.length < before.length {
                self.database = None;
                self.database = Some(builder().open(&self.path)?);
                // The writer that has closed the file was this process.
                self.monitor.take_closed_writer();
            }
            self.monitor.state = FileState::of(&self.path).filter(|state| state.inode == before.inode);
        }
        Ok(())
    }

    /// Writes a new file from the server's memory. The old file is kept beside the new file, because an operator may
    /// have put it there on purpose.
    fn rewrite(&mut self) -> Result<(), StoreError> {
        let database = self.database.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(database)));
        let path = self.monitor.target.clone().filter(|_| self.path.is_symlink()).unwrap_or(self.path.clone());
        if File::open(&path).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock))) {
            return Err(StoreError::InUse);
        }
        path.parent().into_iter().try_for_each(fs::create_dir_all)?;
        let state = self.hooks.state();
        let emergency_users = state.emergencies.all_records().into_iter().map(|state| state.user.clone());
        let users = BTreeSet::from_iter(state.bindings.users().into_iter().chain(emergency_users));
        let rows = [self.rows_of(&users), self.hooks.definitions()].concat();
        let temporary = path.with_added_extension("rewriting");
        let new = create_database(&temporary, |new| write_rows(new, rows))
            .inspect_err(|_| _ = fs::remove_file(&temporary))?;
        let old_path = path.with_added_extension("damaged");
        let is_kept = fs::rename(&path, &old_path).is_ok();
        fs::rename(&temporary, &path).and_then(|()| sync_folder_of(&path))?;
        (self.database, self.journal, self.format) = (Some(new), None, FORMAT);
        self.monitor.record_state(&self.path);
        let damage = self.monitor.damage.take().unwrap_or_default();
        let kept = if is_kept { format!(". What was there is {}", old_path.display()) } else { String::new() };
        let message = format!("the store {} {damage}, and has been written anew{kept}", path.display());
        self.hooks.notify(StoreEvent::FileRewritten(message));
        self.hooks.notify(StoreEvent::CallsMayBeLost);
        Ok(())
    }
}
