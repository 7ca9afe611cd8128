//! The redb file. One that cannot be used is left exactly as it was found.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use redb::backends::InMemoryBackend;
use redb::{
    Builder, Database, DatabaseError, ReadableDatabase, ReadableTable, StorageBackend, StorageError, TableDefinition,
    TableError, WriteTransaction,
};
use zeroize::Zeroizing;

use super::backlog::Batch;
use super::calls::{self, SavedCalls};
use crate::wire::identity::Identity;

/// Raise it with any change that an earlier version could not read, and migrate.
const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "format";
const STARTS_KEY: &str = "starts";
const ABOUT: TableDefinition<&str, u32> = TableDefinition::new("about");
const OWNER_ONLY: u32 = 0o600;
/// It is only written after the start, and the kernel has its pages too.
const CACHE_SIZE: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "it is damaged, or is not a store ({0}). It has not been changed: restore a copy, or move it away to start with nobody logged on, no alert outstanding and no added user"
    )]
    Damaged(String),
    #[error(
        "it has format {0}, and this version reads up to {FORMAT}. It has not been changed: run the version that wrote it"
    )]
    Newer(u32),
    #[error("another server has it open")]
    InUse,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Each holds JSON, by MC ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Bindings,
    Alarms,
    /// These two have what was added through the API.
    Users,
    Groups,
}

impl Table {
    const ALL: [Self; 4] = [Self::Bindings, Self::Alarms, Self::Users, Self::Groups];

    fn definition(self) -> TableDefinition<'static, &'static str, &'static str> {
        TableDefinition::new(["bindings", "alarms", "users", "groups"][self as usize])
    }
}

pub struct Row {
    pub table: Table,
    pub id: Identity,
    /// `None` removes it.
    pub json: Option<String>,
}

/// All that a file holds. Reading it has changed nothing.
pub struct Contents {
    path: PathBuf,
    /// How many servers have started on it.
    pub starts: u32,
    pub calls: SavedCalls,
    rows: [Vec<(String, Zeroizing<String>)>; Table::ALL.len()],
}

impl Contents {
    /// Creates the file if there is none.
    pub fn read(path: &Path) -> Result<Self, StoreError> {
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

    /// Gives `restore` each ID and its record.
    pub fn restore<T>(
        &self,
        table: Table,
        mut restore: impl FnMut(&str, &str) -> Result<T, String>,
    ) -> Result<Vec<T>, StoreError> {
        let rows = self.rows[table as usize].iter();
        rows.map(|(id, json)| restore(id, json).map_err(|error| damaged(format_args!("the record of {id}: {error}"))))
            .collect()
    }
}

pub struct StoreFile {
    path: PathBuf,
    /// redb refuses all writes after one has failed, so it is closed then, and opened for the next.
    database: Option<Database>,
    /// How many servers have started on it.
    pub starts: u32,
}

impl StoreFile {
    pub fn open(Contents { path, starts, .. }: Contents) -> Result<Self, StoreError> {
        fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY))?;
        Ok(Self { database: Some(builder().open(&path)?), path, starts })
    }

    pub fn count_start(&mut self) -> Result<(), redb::Error> {
        let starts = self.starts.saturating_add(1);
        self.write(|transaction| Ok(transaction.open_table(ABOUT)?.insert(STARTS_KEY, starts).map(drop)?))?;
        self.starts = starts;
        Ok(())
    }

    pub fn commit(&mut self, rows: impl Iterator<Item = Row>, batch: &Batch) -> Result<(), redb::Error> {
        self.write(|transaction| {
            let tables = Table::ALL.into_iter().map(|table| transaction.open_table(table.definition()));
            let mut tables = tables.collect::<Result<Vec<_>, _>>()?;
            for Row { table, id, json } in rows {
                match json.map(Zeroizing::new) {
                    Some(json) => tables[table as usize].insert(id.as_str(), &**json)?,
                    None => tables[table as usize].remove(id.as_str())?,
                };
            }
            calls::write(transaction, batch)
        })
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
        Table::ALL.into_iter().try_for_each(|table| transaction.open_table(table.definition()).map(drop))?;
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
    let calls = calls::read(&transaction).map_err(damaged)?;
    let mut contents = Contents { path: path.into(), starts, calls, rows: Default::default() };
    for kind in Table::ALL {
        let table = match transaction.open_table(kind.definition()) {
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

fn damaged(cause: impl ToString) -> StoreError {
    StoreError::Damaged(cause.to_string())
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
