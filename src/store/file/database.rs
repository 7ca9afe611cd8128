//! Creates, reads and writes the redb database in the store's file.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use redb::{
    Builder, Database, DatabaseError, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableError,
    WriteTransaction,
};

use super::overlay::OverlayFile;
use crate::store::contents::{FileSource, Source};
use crate::store::error::damaged;
use crate::store::table::FORMAT;
use crate::store::{Row, StoreContents, StoreError, Table, journal};

const FORMAT_KEY: &str = "format";
const METADATA: TableDefinition<&str, u32> = TableDefinition::new("about");
pub const OWNER_ONLY: u32 = 0o600;
/// Small, because after startup the file is only written, and the kernel caches its pages too.
const CACHE_SIZE: usize = 256 << 10;

/// Reads the whole file without changing it. Creates an empty store first if the file does not exist.
pub fn read_or_create(path: &Path) -> Result<StoreContents, StoreError> {
    if !path.try_exists()? {
        create(path)?;
    }
    let mut checking = builder();
    checking.set_check_integrity_on_open(true);
    match checking.open_read_only(path) {
        Ok(database) => read(&database, path),
        // The file was not closed cleanly, so it needs a repair. The repair is tried in memory first.
        Err(DatabaseError::RepairAborted) => read(&checking.create_with_backend(OverlayFile::open(path)?)?, path),
        Err(error) => Err(error.into()),
    }
}

fn read(database: &impl ReadableDatabase, path: &Path) -> Result<StoreContents, StoreError> {
    let transaction = database.begin_read().map_err(damaged)?;
    let metadata = transaction.open_table(METADATA).map_err(damaged)?;
    let format = metadata.get(FORMAT_KEY).map_err(damaged)?.ok_or_else(|| damaged("it has no format version"))?.value();
    if format > FORMAT {
        return Err(StoreError::Newer(format));
    }
    let (calls, journal) = journal::read(&transaction).map_err(damaged)?;
    let source = Source::File(FileSource { path: path.into(), journal, format });
    let mut contents = StoreContents { source, calls, rows: Default::default() };
    for kind in Table::ALL {
        let table = match transaction.open_table(definition_of(kind)) {
            // These tables are created on their first write.
            Err(TableError::TableDoesNotExist(_)) if !matches!(kind, Table::Bindings | Table::Emergencies) => continue,
            table => table.map_err(damaged)?,
        };
        for entry in table.iter().map_err(damaged)? {
            let (id, record) = entry.map_err(damaged)?;
            contents.rows[kind as usize].push((id.value().into(), record.value().to_owned().into()));
        }
    }
    Ok(contents)
}

pub fn write_rows(transaction: &WriteTransaction, rows: Vec<Row>) -> Result<(), redb::Error> {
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
    let temporary = path.with_added_extension(format!("{:x}.new", rand::random::<u64>()));
    let filled = create_database(&temporary, |_| Ok(())).map(drop).map_err(|error| match error {
        redb::Error::Io(error) => error,
        other => io::Error::other(other),
    });
    let created = filled.and_then(|()| fs::hard_link(&temporary, path));
    let removed = fs::remove_file(&temporary);
    Ok(created.and(removed).and_then(|()| sync_folder_of(path))?)
}

/// Creates a database in the current format. Overwrites any file that a crash has left at `path`.
pub fn create_database(
    path: &Path,
    fill: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
) -> Result<Database, redb::Error> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(OWNER_ONLY).open(path)?;
    let database = builder().create(path)?;
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    transaction.open_table(METADATA)?.insert(FORMAT_KEY, FORMAT)?;
    Table::ALL.into_iter().try_for_each(|table| transaction.open_table(definition_of(table)).map(drop))?;
    fill(&transaction)?;
    transaction.commit()?;
    Ok(database)
}

pub fn copy_table<K: redb::Key + 'static, V: redb::Value + 'static>(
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

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
}

pub fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_SIZE);
    builder
}

pub fn definition_of(table: Table) -> TableDefinition<'static, &'static str, &'static str> {
    TableDefinition::new(table.name())
}
