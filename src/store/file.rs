//! The redb file. One that cannot be used is left exactly as it was found.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::backends::InMemoryBackend;
use redb::{
    Builder, Database, DatabaseError, ReadableDatabase, ReadableTable, StorageBackend, StorageError, TableDefinition,
    TableError, WriteTransaction,
};
use zeroize::Zeroizing;

use super::backlog::Batch;
use super::contents::{Contents, FORMAT, Row, Source, StoreError, Table, damaged};
use super::journal::{self, Journal};
use super::{Backend, alarms, clocks, record};
use crate::directory::Live;
use crate::wire::identity::Identity;

const FORMAT_KEY: &str = "format";
const STARTS_KEY: &str = "starts";
const ABOUT: TableDefinition<&str, u32> = TableDefinition::new("about");
const OWNER_ONLY: u32 = 0o600;
/// It is only written after the start, and the kernel has its pages too.
const CACHE_SIZE: usize = 256 << 10;

pub fn read_or_create(path: &Path) -> Result<Contents, StoreError> {
    if !path.try_exists()? {
        create(path)?;
    }
    match checking().open_read_only(path) {
        Ok(database) => read(&database, path),
        // It was not closed, and so needs a repair. That is tried on a copy first.
        Err(DatabaseError::RepairAborted) => read(&copy_in_memory(path)?, path),
        Err(error) => Err(error.into()),
    }
}

pub struct StoreFile {
    path: PathBuf,
    /// redb refuses all writes after one has failed, so it is closed then, and opened for the next.
    database: Option<Database>,
    /// `None` after a commit has failed.
    journal: Option<Journal>,
    /// How many servers have started on it.
    starts: u32,
    directory: Arc<Live>,
}

impl Backend for StoreFile {
    fn save(&mut self, users: &BTreeSet<Identity>, calls: &Batch) -> Result<(), StoreError> {
        let (clocks, start, directory) = (clocks(), self.starts, self.directory.clone());
        let rows = users.iter().flat_map(|user| {
            let bindings = record::write(&directory.bindings.of(user, clocks.now), clocks, start);
            let alarms = alarms::write(&directory.emergencies.raised_by(user), clocks);
            [(Table::Bindings, bindings), (Table::Alarms, alarms)].map(|(table, json)| Row {
                table,
                id: user.clone(),
                json,
            })
        });
        Ok(self.commit(rows, calls)?)
    }

    fn define(&mut self, rows: Vec<Row>) -> Result<(), StoreError> {
        Ok(self.commit(rows.into_iter(), &Batch::new())?)
    }
}

impl StoreFile {
    pub fn open(path: PathBuf, journal: Journal, starts: u32, directory: Arc<Live>) -> Result<Self, StoreError> {
        fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY))?;
        Ok(Self { database: Some(builder().open(&path)?), journal: Some(journal), path, starts, directory })
    }

    pub fn count_start(&mut self) -> Result<(), redb::Error> {
        let starts = self.starts.saturating_add(1);
        self.write(|transaction| Ok(transaction.open_table(ABOUT)?.insert(STARTS_KEY, starts).map(drop)?))?;
        self.starts = starts;
        Ok(())
    }

    fn commit(&mut self, rows: impl Iterator<Item = Row>, batch: &Batch) -> Result<(), redb::Error> {
        let mut journal = self.journal.take();
        self.write(|transaction| {
            let tables = Table::ALL.into_iter().map(|table| transaction.open_table(definition_of(table)));
            let mut tables = tables.collect::<Result<Vec<_>, _>>()?;
            for Row { table, id, json } in rows {
                match json.map(Zeroizing::new) {
                    Some(json) => tables[table as usize].insert(id.as_str(), &**json)?,
                    None => tables[table as usize].remove(id.as_str())?,
                };
            }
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
        let database = self.database.take().map_or_else(|| builder().open(&self.path), Ok)?;
        let mut transaction = database.begin_write()?;
        // Or a repair would take damage to the last commit for a crash during it, and silently undo it.
        transaction.set_two_phase_commit(true);
        change(&transaction)?;
        transaction.commit()?;
        self.database = Some(database);
        Ok(())
    }
}

/// Under another name until it is whole, so that a crash leaves nothing half made.
fn create(path: &Path) -> Result<(), StoreError> {
    let unfinished = path.with_added_extension(format!("{:x}.new", rand::random::<u64>()));
    OpenOptions::new().write(true).create_new(true).mode(OWNER_ONLY).open(&unfinished)?;
    let fill = || -> Result<(), redb::Error> {
        let database = builder().create(&unfinished)?;
        let transaction = database.begin_write()?;
        transaction.open_table(ABOUT)?.insert(FORMAT_KEY, FORMAT)?;
        Table::ALL.into_iter().try_for_each(|table| transaction.open_table(definition_of(table)).map(drop))?;
        Ok(transaction.commit()?)
    };
    let created = fill().map_err(io::Error::other).and_then(|()| fs::hard_link(&unfinished, path));
    fs::remove_file(&unfinished)?;
    created?;
    Ok(File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()?)
}

fn read(database: &impl ReadableDatabase, path: &Path) -> Result<Contents, StoreError> {
    let transaction = database.begin_read().map_err(damaged)?;
    let about = transaction.open_table(ABOUT).map_err(damaged)?;
    match about.get(FORMAT_KEY).map_err(damaged)?.ok_or_else(|| damaged("it has no format version"))?.value() {
        ..=FORMAT => {}
        newer => return Err(StoreError::Newer(newer)),
    }
    let starts = about.get(STARTS_KEY).map_err(damaged)?.map_or(0, |starts| starts.value());
    let (calls, journal) = journal::read(&transaction).map_err(damaged)?;
    let mut contents = Contents { source: Source::File(path.into(), journal), starts, calls, rows: Default::default() };
    for kind in Table::ALL {
        let table = match transaction.open_table(definition_of(kind)) {
            // It is made when it is first written.
            Err(TableError::TableDoesNotExist(_)) if matches!(kind, Table::Users | Table::Groups) => continue,
            table => table.map_err(damaged)?,
        };
        for entry in table.iter().map_err(damaged)? {
            let (id, record) = entry.map_err(damaged)?;
            contents.rows[kind as usize].push((id.value().into(), record.value().to_owned().into()));
        }
    }
    Ok(contents)
}

fn copy_in_memory(path: &Path) -> Result<Database, StoreError> {
    let (bytes, copy) = (fs::read(path)?, InMemoryBackend::new());
    copy.set_len(bytes.len() as u64).and_then(|()| copy.write(0, &bytes)).map_err(damaged)?;
    Ok(checking().create_with_backend(copy)?)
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
