//! Opens a connection to one Redis server or sentinel.

use std::sync::Arc;
use std::time::Duration;

use redis::{Connection, ConnectionInfo, RedisError};

use super::sentinels::{self, Deposition};
use crate::config::RedisSettings;
use crate::store::StoreError;

/// The timeout for connecting, and for each read and write. A Redis that is slower counts as unavailable.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// How often a transaction is tried while other nodes keep changing its watched keys.
pub const MAX_TRIES: usize = 16;

/// A connection to the Redis master.
pub struct Master {
    connection: Connection,
    /// `None` if no sentinels are configured.
    deposition: Option<Deposition>,
}

impl Master {
    pub fn connect(settings: &Arc<RedisSettings>) -> Result<Self, StoreError> {
        if settings.sentinels.is_empty() {
            return Ok(Self { connection: open(settings, settings.server.clone())?, deposition: None });
        }
        let (connection, deposition) = sentinels::connect_to_master(settings)?;
        Ok(Self { connection, deposition: Some(deposition) })
    }

    pub fn connection(&mut self) -> Result<&mut Connection, StoreError> {
        self.deposition.iter().try_for_each(Deposition::check)?;
        Ok(&mut self.connection)
    }
}

pub fn too_contended() -> StoreError {
    StoreError::Redis(format!("other nodes have changed the same keys {MAX_TRIES} times in a row"))
}

pub fn open(settings: &RedisSettings, info: ConnectionInfo) -> Result<Connection, StoreError> {
    let info = info.clone().set_tcp_settings(info.tcp_settings().clone().set_nodelay(true));
    let connection = settings.client_for(info)?.get_connection_with_timeout(PATIENCE)?;
    connection.set_read_timeout(Some(PATIENCE))?;
    connection.set_write_timeout(Some(PATIENCE))?;
    Ok(connection)
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        let words = if error.is_timeout() { "Redis does not answer in time".into() } else { error.to_string() };
        // In a transaction the error code is EXECABORT, and only the text names the cause.
        if words.contains("OOM") { Self::RedisFull } else { Self::Redis(words) }
    }
}
