//! Reaching the master, directly or by asking the sentinels.

use std::time::Duration;

use redis::{Connection, ConnectionInfo, RedisError, cmd};

use crate::config::RedisSettings;
use crate::store::StoreError;

/// For each step. A Redis that is slower counts as away.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// For a transaction that others keep getting in the way of.
pub const MAX_TRIES: usize = 16;

pub fn to_master(settings: &RedisSettings) -> Result<Connection, StoreError> {
    let through = |sentinel: &ConnectionInfo| -> Result<_, StoreError> {
        let mut question = cmd("SENTINEL");
        question.arg("get-master-addr-by-name").arg(settings.master_name());
        let answer: Option<_> = question.query(&mut open(settings, sentinel.clone())?)?;
        let (host, port) = answer.ok_or_else(|| StoreError::Redis("it knows no master of this name".into()))?;
        let address = RedisSettings::address_at(&settings.server, host, port);
        let mut master = open(settings, settings.server.clone().set_addr(address))?;
        // A sentinel that is behind may still name one that has stepped down.
        let replication: String = cmd("INFO").arg("replication").query(&mut master)?;
        if replication.contains("role:master") {
            Ok(master)
        } else {
            Err(StoreError::Redis("it names a replica".into()))
        }
    };
    let mut faults = Vec::new();
    for sentinel in &settings.sentinels {
        match through(sentinel) {
            Ok(master) => return Ok(master),
            Err(error) => faults.push(format!("by the sentinel {}: {error}", sentinel.addr())),
        }
    }
    if faults.is_empty() { open(settings, settings.server.clone()) } else { Err(StoreError::Redis(faults.join("; "))) }
}

pub fn too_contended() -> StoreError {
    StoreError::Redis(format!("other nodes have changed the same keys {MAX_TRIES} times in a row"))
}

fn open(settings: &RedisSettings, info: ConnectionInfo) -> Result<Connection, StoreError> {
    let info = info.clone().set_tcp_settings(info.tcp_settings().clone().set_nodelay(true));
    let connection = settings.client_for(info)?.get_connection_with_timeout(PATIENCE)?;
    connection.set_read_timeout(Some(PATIENCE))?;
    connection.set_write_timeout(Some(PATIENCE))?;
    Ok(connection)
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        Self::Redis(if error.is_timeout() { "Redis does not answer in time".into() } else { error.to_string() })
    }
}
