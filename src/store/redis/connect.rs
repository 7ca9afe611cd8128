//! Opens a connection to one Redis server or sentinel.

use std::time::Duration;

use redis::{Connection, ConnectionInfo};

use crate::config::RedisSettings;
use crate::store::StoreError;

/// The timeout for connecting, and for each read and write. A Redis that is slower counts as unavailable.
pub const TIMEOUT: Duration = Duration::from_secs(1);
/// How often a transaction is tried while other nodes keep changing its watched keys.
pub const MAX_ATTEMPTS: usize = 16;

pub fn contention_error() -> StoreError {
    StoreError::Redis(format!("other nodes have changed the same keys {MAX_ATTEMPTS} times in a row"))
}

pub fn open(settings: &RedisSettings, info: ConnectionInfo) -> Result<Connection, StoreError> {
    let info = info.clone().set_tcp_settings(info.tcp_settings().clone().set_nodelay(true));
    let connection = settings.client_for(info)?.get_connection_with_timeout(TIMEOUT)?;
    connection.set_read_timeout(Some(TIMEOUT))?;
    connection.set_write_timeout(Some(TIMEOUT))?;
    Ok(connection)
}
