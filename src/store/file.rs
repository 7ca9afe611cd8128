//! The redb file. One that cannot be used is left exactly as it was found.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use redb::backends::InMemoryBackend;
use redb::{
    Builder, Database, DatabaseError, ReadableDatabase, ReadableTable, StorageBackend, StorageError, TableDefinition,
    WriteTransaction,
};
use zeroize::Zeroizing;

use crate::wire::identity::Identity;

/// Raise it with any change that an earlier version could not read, and migrate.
const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "format";
const STARTS_KEY: &str = "starts";
const ABOUT: TableDefinition<&str, u32> = TableDefinition::new("about");
const OWNER_ONLY: u32 = 0o600;
const CACHE_SIZE: usize = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "it is damaged, or is not a store ({0}). It has not been changed: restore a copy, or move it away to start with nobody logged on and no alert outstanding"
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
}

impl Table {
    const ALL: [Self; 2] = [Self::Bindings, Self::Alarms];

    fn definition(self) -> TableDefinition<'static, &'static str, &'static str> {
        TableDefinition::new(if self == Self::Bindings { "bindings" } else { "alarms" })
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
    /// Gives `restore` the number of this start, and each user and its record.
    pub fn open(
        path: &Path,
        restore: impl FnMut(Table, u32, &str, &str) -> Result<(), String>,
    ) -> Result<Self, StoreError> {
        if !path.try_exists()? {
            create(path)?;
        }
        let starts = match checking().open_read_only(path) {
            Ok(database) => read(&database, restore),
            // It was not closed, and so needs a repair. That is tried on a copy first.
            Err(DatabaseError::RepairAborted) => read(&copy_in_memory(path)?, restore),
            Err(error) => Err(error.into()),
        }?;
        fs::set_permissions(path, Permissions::from_mode(OWNER_ONLY))?;
        Ok(Self { path: path.to_owned(), database: Some(builder().open(path)?), starts })
    }

    pub fn count_start(&mut self) -> Result<(), redb::Error> {
        let starts = self.starts.saturating_add(1);
        self.write(|transaction| Ok(transaction.open_table(ABOUT)?.insert(STARTS_KEY, starts).map(drop)?))?;
        self.starts = starts;
        Ok(())
    }

    /// A user without a record is removed.
    pub fn commit(
        &mut self,
        users: &BTreeSet<Identity>,
        record: impl Fn(Table, &Identity) -> Option<String>,
    ) -> Result<(), redb::Error> {
        self.write(|transaction| {
            for kind in Table::ALL {
                let mut table = transaction.open_table(kind.definition())?;
                for user in users {
                    match record(kind, user).map(Zeroizing::new) {
                        Some(record) => table.insert(user.as_str(), &**record)?,
                        None => table.remove(user.as_str())?,
                    };
                }
            }
            Ok(())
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

/// Gives the number of earlier starts.
fn read(
    database: &impl ReadableDatabase,
    mut restore: impl FnMut(Table, u32, &str, &str) -> Result<(), String>,
) -> Result<u32, StoreError> {
    let transaction = database.begin_read().map_err(damaged)?;
    let about = transaction.open_table(ABOUT).map_err(damaged)?;
    match about.get(FORMAT_KEY).map_err(damaged)?.ok_or_else(|| damaged("it has no format version"))?.value() {
        ..=FORMAT => {}
        newer => return Err(StoreError::Newer(newer)),
    }
    let starts = about.get(STARTS_KEY).map_err(damaged)?.map_or(0, |starts| starts.value());
    for table in Table::ALL {
        for entry in transaction.open_table(table.definition()).map_err(damaged)?.iter().map_err(damaged)? {
            let (user, record) = entry.map_err(damaged)?;
            restore(table, starts.saturating_add(1), user.value(), record.value())
                .map_err(|error| damaged(format_args!("the record of {}: {error}", user.value())))?;
        }
    }
    Ok(starts)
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
