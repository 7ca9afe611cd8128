//! The errors of both kinds of store.

use std::io::{self, ErrorKind};

use redb::{DatabaseError, StorageError};
use redis::RedisError;

use super::table::FORMAT;

/// Why a store cannot be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "it is damaged, or is not a store ({0}). It has not been changed: restore a copy, or move it away to start with nobody logged on, no alert outstanding, and no user added or disabled"
    )]
    Damaged(String),
    #[error(
        "it has format {0}, and this version reads up to {FORMAT}. It has not been changed: run the version that wrote it"
    )]
    Newer(u32),
    #[error("another server has it open")]
    InUse,
    #[error("another process has taken this node's name, and its calls")]
    Replaced,
    #[error("{0}")]
    Redis(String),
    #[error("Redis has reached its maxmemory")]
    RedisFull,
    #[error(transparent)]
    File(#[from] redb::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The result of decoding a row. The error says why the row cannot be read.
pub type Decoded<T> = Result<T, Box<dyn std::error::Error>>;

pub fn damaged(cause: impl ToString) -> StoreError {
    StoreError::Damaged(cause.to_string())
}

impl From<DatabaseError> for StoreError {
    fn from(error: DatabaseError) -> Self {
        let is_damage = |error: &io::Error| matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof);
        match error {
            DatabaseError::DatabaseAlreadyOpen | DatabaseError::LockProtocolMismatch => Self::InUse,
            DatabaseError::Storage(StorageError::Io(error)) if !is_damage(&error) => error.into(),
            other => damaged(other),
        }
    }
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        let message = if error.is_timeout() { "Redis does not answer in time".into() } else { error.to_string() };
        // In a transaction the error code is EXECABORT, and only the text names the cause.
        if message.contains("OOM") { Self::RedisFull } else { Self::Redis(message) }
    }
}
