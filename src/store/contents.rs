//! The contents of a store at startup, whether the store is a file or Redis.

use std::path::PathBuf;

use super::calls::SavedCalls;
use super::error::{Decoded, StoreError, damaged};
use super::journal::Journal;
use super::redis::client::RedisClient;
use super::table::{StoredRows, Table};

/// Everything that was read from a store at startup.
pub struct StoreContents {
    pub(super) source: Source,
    pub calls: SavedCalls,
    pub(super) rows: [StoredRows; Table::ALL.len()],
}

/// The store from which the contents were read, with the state that is needed to go on writing to that store.
pub(super) enum Source {
    /// Reading has not changed the file.
    File(FileSource),
    /// Reading has claimed the node's name from any other process that held the name.
    Redis(Box<RedisClient>),
}

/// The state of the store's file after it has been read, apart from the contents.
pub(super) struct FileSource {
    pub path: PathBuf,
    pub journal: Journal,
    pub format: u32,
}

impl StoreContents {
    /// Calls `decode` with the ID and the JSON of each row of a table. If `decode` fails, the store counts as damaged.
    pub fn decode_rows<T>(
        &self,
        table: Table,
        decode: impl Fn(&str, &str) -> Decoded<T>,
    ) -> Result<Vec<T>, StoreError> {
        let decode_row =
            |id, json| decode(id, json).map_err(|error| damaged(format_args!("the record of {id}: {error}")));
        self.rows[table as usize].iter().map(|(id, json)| decode_row(id, json)).collect()
    }
}
