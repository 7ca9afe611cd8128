//! The store as a redb file. A file that cannot be used at startup is left exactly as it was found.

mod scratch;
mod upkeep;

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::{
    Builder, Database, DatabaseError, ReadTransaction, ReadableDatabase, ReadableTable, StorageError, TableDefinition,
    TableError, WriteTransaction,
};

use self::scratch::ScratchFile;
use self::upkeep::Upkeep;
use super::backlog::Batch;
use super::contents::{Contents, FORMAT, Row, Source, StoreError, Table, damaged};
use super::journal::{self, Journal};
use super::{Backend, Member, alarms, clocks, record};
use crate::directory::Live;
use crate::keys::Sealer;
use crate::saved::Clocks;
use crate::time::Moment;
use crate::wire::identity::Identity;

const FORMAT_KEY: &str = "format";
const ABOUT: TableDefinition<&str, u32> = TableDefinition::new("about");
const OWNER_ONLY: u32 = 0o600;
/// Small, because after startup the file is only written, and the kernel caches its pages too.
const CACHE_SIZE: usize = 256 << 10;

/// Reads the whole file without changing it. Creates an empty store first if the file does not exist.
pub fn read_or_create(path: &Path) -> Result<Contents, StoreError> {
    if !path.try_exists()? {
        create(path)?;
    }
    match checking().open_read_only(path) {
        Ok(database) => read(&database, path),
        // The file was not closed cleanly, so it needs a repair. The repair is tried in memory first.
        Err(DatabaseError::RepairAborted) => read(&checking().create_with_backend(ScratchFile::open(path)?)?, path),
        Err(error) => Err(error.into()),
    }
}

/// The [`Backend`] that writes to a redb file.
pub struct StoreFile {
    path: PathBuf,
    /// `None` after a failed write. redb refuses all writes after a failure, so the database is closed and then opened
    /// again for the next write.
    database: Option<Database>,
    /// `None` after a failed commit. The next commit of calls loads the journal again.
    journal: Option<Journal>,
    format: u32,
    directory: Arc<Live>,
    sealer: Option<Sealer>,
    upkeep: Upkeep,
}

impl Backend for StoreFile {
    fn save(&mut self, users: &BTreeSet<Identity>, calls: &Batch) -> Result<(), StoreError> {
        let has_anything = !users.is_empty() || !calls.is_empty();
        self.with_whole_file(|file| if has_anything { file.commit(file.rows_of(users), calls) } else { Ok(()) })
    }

    fn define(&mut self, rows: Vec<Row>) -> Result<(), StoreError> {
        self.with_whole_file(|file| file.commit(rows.clone(), &Batch::new()))
    }

    fn next_round(&self) -> Option<Moment> {
        // After a failed write there is no periodic check. The next write shows what state the file is in.
        Some(self.upkeep.next_look()).filter(|_| self.database.is_some() || self.upkeep.is_damaged())
    }
}

impl StoreFile {
    /// Opens the file for writing, and migrates it if it has an earlier format.
    pub fn open(
        path: PathBuf,
        (journal, format): (Journal, u32),
        member: Arc<dyn Member>,
        sealer: Option<Sealer>,
    ) -> Result<Self, StoreError> {
        fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY))?;
        let database = Some(builder().open(&path)?);
        let (directory, upkeep) = (member.directory().live().clone(), Upkeep::new(member));
        let mut file = Self { database, journal: Some(journal), path, format, directory, sealer, upkeep };
        // A full disk must not prevent startup. Every write tries the migration again, and reports any failure.
        if let Err(error) = file.migrate() {
            tracing::error!("the store cannot be rewritten in format {FORMAT} yet, which seals its keys: {error}");
        }
        file.upkeep.note_state_of(&file.path);
        Ok(file)
    }

    /// The rows with the current bindings and emergency states of these users.
    fn rows_of<'a>(&self, users: impl IntoIterator<Item = &'a Identity>) -> Vec<Row> {
        let clocks = clocks();
        let rows = users.into_iter().flat_map(|user| {
            let alarms = alarms::write(&self.directory.emergencies.records_of(user), clocks);
            let records = [(Table::Bindings, self.bindings_of(user, clocks)), (Table::Alarms, alarms)];
            records.map(|(table, json)| Row { table, id: user.clone(), json })
        });
        rows.collect()
    }

    fn bindings_of(&self, user: &Identity, clocks: Clocks) -> Option<String> {
        record::write(user, &self.directory.bindings.of(user, clocks.now), clocks, self.sealer.as_ref())
    }

    /// Rewrites a file of an earlier format.
    ///
    /// Format 1 has unencrypted keys, also on pages that redb has freed. So a new file replaces the old file. The
    /// replacement is atomic: a crash leaves one of the two files intact.
    fn migrate(&mut self) -> Result<(), redb::Error> {
        if self.format == FORMAT {
            return Ok(());
        }
        let old = self.database.take().map_or_else(|| builder().open(&self.path), Ok)?;
        let old = self.database.insert(old).begin_read()?;
        // If the path is a symbolic link, the link's target holds the keys and must be replaced.
        let path = self.path.canonicalize()?;
        let unfinished = path.with_added_extension("migrating");
        let new = create_database(&unfinished, |new| self.copy(&old, new))
            .and_then(|new| Ok(fs::rename(&unfinished, &path).map(|()| new)?))
            .inspect_err(|_| _ = fs::remove_file(&unfinished))?;
        drop(old);
        (self.database, self.format) = (Some(new), FORMAT);
        Ok(sync_folder_of(&path)?)
    }

    fn copy(&self, old: &ReadTransaction, new: &WriteTransaction) -> Result<(), redb::Error> {
        for table in [Table::Alarms, Table::Users, Table::Groups, Table::Disabled] {
            copy_table(definition_of(table), old, new)?;
        }
        copy_table(journal::SEGMENTS, old, new)?;
        let (mut bindings, clocks) = (new.open_table(definition_of(Table::Bindings))?, clocks());
        for user in self.directory.bindings.users() {
            if let Some(json) = self.bindings_of(&user, clocks) {
                bindings.insert(user.as_str(), json.as_str())?;
            }
        }
        Ok(())
    }

    fn commit(&mut self, rows: Vec<Row>, batch: &Batch) -> Result<(), redb::Error> {
        let mut journal = self.journal.take();
        self.write(|transaction| {
            write_rows(transaction, rows)?;
            if batch.is_empty() {
                return Ok(());
            }
            let loaded = journal.take().map_or_else(|| Journal::load(transaction), Ok)?;
            journal.insert(loaded).write(transaction, batch)
        })?;
        self.journal = journal;
        Ok(())
    }

    fn write(&mut self, change: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>) -> Result<(), redb::Error> {
        self.migrate()?;
        let database = self.database.take().map_or_else(|| builder().open(&self.path), Ok)?;
        let mut transaction = database.begin_write()?;
        // Without two-phase commit, a repair would mistake damage to the last commit for a crash during that commit,
        // and would silently roll the commit back.
        transaction.set_two_phase_commit(true);
        change(&transaction)?;
        transaction.commit()?;
        self.database = Some(database);
        Ok(())
    }
}

fn write_rows(transaction: &WriteTransaction, rows: Vec<Row>) -> Result<(), redb::Error> {
    let tables = Table::ALL.into_iter().map(|table| transaction.open_table(definition_of(table)));
    let mut tables = tables.collect::<Result<Vec<_>, _>>()?;
    for Row { table, id, json } in rows {
        match json {
            Some(json) => tables[table as usize].insert(id.as_str(), json.as_str())?,
            None => tables[table as usize].remove(id.as_str())?,
        };
    }
    Ok(())
}

/// Creates an empty store. The file has a temporary name until it is complete, so a crash leaves no half-made store.
fn create(path: &Path) -> Result<(), StoreError> {
    let unfinished = path.with_added_extension(format!("{:x}.new", rand::random::<u64>()));
    let filled = create_database(&unfinished, |_| Ok(())).map(drop).map_err(|error| match error {
        redb::Error::Io(error) => error,
        other => io::Error::other(other),
    });
    let created = filled.and_then(|()| fs::hard_link(&unfinished, path));
    let removed = fs::remove_file(&unfinished);
    Ok(created.and(removed).and_then(|()| sync_folder_of(path))?)
}

/// Creates a database in the current format. Overwrites any file that a crash has left at `path`.
fn create_database(
    path: &Path,
    fill: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
) -> Result<Database, redb::Error> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(OWNER_ONLY).open(path)?;
    let database = builder().create(path)?;
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    transaction.open_table(ABOUT)?.insert(FORMAT_KEY, FORMAT)?;
    Table::ALL.into_iter().try_for_each(|table| transaction.open_table(definition_of(table)).map(drop))?;
    fill(&transaction)?;
    transaction.commit()?;
    Ok(database)
}

fn copy_table<K: redb::Key + 'static, V: redb::Value + 'static>(
    table: TableDefinition<'_, K, V>,
    old: &ReadTransaction,
    new: &WriteTransaction,
) -> Result<(), redb::Error> {
    let (old, mut new) = match old.open_table(table) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(()),
        old => (old?, new.open_table(table)?),
    };
    for entry in old.iter()? {
        let (key, value) = entry?;
        new.insert(key.value(), value.value())?;
    }
    Ok(())
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
}

fn read(database: &impl ReadableDatabase, path: &Path) -> Result<Contents, StoreError> {
    let transaction = database.begin_read().map_err(damaged)?;
    let about = transaction.open_table(ABOUT).map_err(damaged)?;
    let format = about.get(FORMAT_KEY).map_err(damaged)?.ok_or_else(|| damaged("it has no format version"))?.value();
    if format > FORMAT {
        return Err(StoreError::Newer(format));
    }
    let (calls, journal) = journal::read(&transaction).map_err(damaged)?;
    let source = Source::File { path: path.into(), journal, format };
    let mut contents = Contents { source, calls, rows: Default::default() };
    for kind in Table::ALL {
        let table = match transaction.open_table(definition_of(kind)) {
            // These tables are created on their first write.
            Err(TableError::TableDoesNotExist(_)) if !matches!(kind, Table::Bindings | Table::Alarms) => continue,
            table => table.map_err(damaged)?,
        };
        for entry in table.iter().map_err(damaged)? {
            let (id, record) = entry.map_err(damaged)?;
            contents.rows[kind as usize].push((id.value().into(), record.value().to_owned().into()));
        }
    }
    Ok(contents)
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_SIZE);
    builder
}

fn checking() -> Builder {
    let mut builder = builder();
    builder.set_check_integrity_on_open(true);
    builder
}

fn definition_of(table: Table) -> TableDefinition<'static, &'static str, &'static str> {
    TableDefinition::new(table.name())
}

impl From<DatabaseError> for StoreError {
    fn from(error: DatabaseError) -> Self {
        match error {
            DatabaseError::DatabaseAlreadyOpen | DatabaseError::LockProtocolMismatch => Self::InUse,
            DatabaseError::Storage(StorageError::Io(error))
                if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                error.into()
            }
            other => damaged(other),
        }
    }
}
