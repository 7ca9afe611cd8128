//! Connects to the Redis master, directly or by asking the sentinels which server is the master.
//!
//! A master that is cut off from the sentinels still accepts writes. So a node keeps asking the sentinels for as long
//! as it is connected.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::{Connection, ConnectionAddr, ConnectionInfo, cmd};

use crate::config::RedisSettings;
use crate::store::StoreError;
use crate::threads;

/// The timeout for connecting, and for each read and write. A Redis that is slower counts as unavailable.
pub const TIMEOUT: Duration = Duration::from_secs(1);

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A connection to the Redis master.
pub struct Master {
    connection: Connection,
    /// `None` if no sentinels are configured.
    watch: Option<MasterWatch>,
}

/// Watches in a thread whether the server of one connection is still the master. Holds the reason once it is not. The
/// thread ends after this value is dropped.
struct MasterWatch(Arc<OnceLock<String>>);

/// The replies of the sentinels to one round of queries.
struct SentinelPoll {
    /// The number of configured sentinels.
    size: usize,
    replies: Vec<SentinelReply>,
    errors: Vec<String>,
}

/// The reply of one sentinel.
struct SentinelReply {
    master: ConnectionAddr,
    /// Whether the sentinel knows a replica that could be promoted.
    knows_replica: bool,
}

impl Master {
    pub fn connect(settings: &Arc<RedisSettings>) -> Result<Self, StoreError> {
        if settings.sentinels.is_empty() {
            return Ok(Self { connection: open(settings, settings.server.clone())?, watch: None });
        }
        let poll = SentinelPoll::query_all(settings);
        let most_named = poll.replies.iter().map(|reply| &reply.master).max_by_key(|master| poll.votes_for(master));
        let address = most_named.ok_or_else(|| StoreError::Redis(poll.errors.join("; ")))?.clone();
        let connection = poll.connect_if_master(settings, &address)?;
        Ok(Self { connection, watch: Some(MasterWatch::start(settings.clone(), address)?) })
    }

    /// Fails once the server is no longer the master.
    pub fn connection(&mut self) -> Result<&mut Connection, StoreError> {
        match self.watch.as_ref().and_then(|watch| watch.0.get()) {
            Some(cause) => Err(StoreError::Redis(cause.clone())),
            None => Ok(&mut self.connection),
        }
    }
}

impl MasterWatch {
    fn start(settings: Arc<RedisSettings>, master: ConnectionAddr) -> io::Result<Self> {
        let cause = Arc::new(OnceLock::new());
        let shared = Arc::downgrade(&cause);
        threads::spawn("sentinels", move || {
            let pause = || std::thread::sleep(POLL_INTERVAL);
            for cause in std::iter::repeat_with(pause).map_while(|()| shared.upgrade()) {
                let poll = SentinelPoll::query_all(&settings);
                if !poll.has_majority_for(&master)
                    && let Err(error) = poll.connect_if_master(&settings, &master)
                {
                    return drop(cause.set(error.to_string()));
                }
            }
        })?;
        Ok(Self(cause))
    }
}

impl SentinelPoll {
    /// Queries all sentinels in parallel, because the query to an unreachable sentinel takes a second to fail.
    fn query_all(settings: &RedisSettings) -> Self {
        let mut poll = Self { size: settings.sentinels.len(), replies: Vec::new(), errors: Vec::new() };
        std::thread::scope(|scope| {
            let queries =
                Vec::from_iter(settings.sentinels.iter().map(|it| (it, scope.spawn(|| query_sentinel(settings, it)))));
            for (sentinel, reply) in queries.into_iter().filter_map(|(it, thread)| Some((it, thread.join().ok()?))) {
                match reply {
                    Ok(reply) => poll.replies.push(reply),
                    Err(error) => poll.errors.push(format!("by the sentinel {}: {error}", sentinel.addr())),
                }
            }
        });
        poll
    }

    fn has_majority_for(&self, master: &ConnectionAddr) -> bool {
        2 * self.votes_for(master) > self.size
    }

    fn votes_for(&self, master: &ConnectionAddr) -> usize {
        self.replies.iter().filter(|reply| reply.master == *master).count()
    }

    /// Connects to `address`, and checks that the server there is still the master.
    ///
    /// If no majority names this master, the other sentinels may have promoted a replica. That cannot have happened if
    /// no sentinel names another master, and either a replica still follows this master or the master has never had a
    /// replica.
    fn connect_if_master(&self, settings: &RedisSettings, address: &ConnectionAddr) -> Result<Connection, StoreError> {
        let refusal = |cause: &str| Err(StoreError::Redis(format!("{address} {cause}")));
        let has_majority = self.has_majority_for(address);
        let may_have_replica = self.replies.is_empty() || self.replies.iter().any(|reply| reply.knows_replica);
        if !has_majority && self.votes_for(address) < self.replies.len() {
            return refusal("is not the master that the sentinels name");
        }
        let mut master = open(settings, settings.server.clone().set_addr(address.clone()))?;
        let replication: String = cmd("INFO").arg("replication").query(&mut master)?;
        if !replication.contains("role:master") {
            // A sentinel that is behind may still name a former master.
            refusal("is a replica")
        } else if !has_majority && may_have_replica && !has_live_replica(&replication) {
            refusal("may have been deposed: most sentinels do not answer, and no replica follows it")
        } else {
            Ok(master)
        }
    }
}

/// Asks one sentinel for the master, and for the master's replicas.
fn query_sentinel(settings: &RedisSettings, sentinel: &ConnectionInfo) -> Result<SentinelReply, StoreError> {
    let mut connection = open(settings, sentinel.clone())?;
    let command = |name: &str| cmd("SENTINEL").arg(name).arg(settings.master_name()).clone();
    let reply: Option<_> = command("get-master-addr-by-name").query(&mut connection)?;
    let (host, port) = reply.ok_or_else(|| StoreError::Redis("it knows no master of this name".into()))?;
    // An ACL may forbid the second command. Then a replica is assumed to exist.
    let replicas = command("replicas").query::<Vec<redis::Value>>(&mut connection);
    let knows_replica = !replicas.is_ok_and(|all| all.is_empty());
    Ok(SentinelReply { master: RedisSettings::address_at(&settings.server, host, port), knows_replica })
}

/// Whether a replica still follows the master. A replica acknowledges every second. A replica that is cut off stays
/// listed for a minute, so its lag is what counts.
fn has_live_replica(replication: &str) -> bool {
    const MAX_LAG_SECONDS: u32 = 2;
    let mut lags =
        replication.lines().filter(|line| line.contains("state=online")).filter_map(|it| it.rsplit_once("lag="));
    lags.any(|(_, lag)| lag.parse().is_ok_and(|lag: u32| lag <= MAX_LAG_SECONDS))
}

fn open(settings: &RedisSettings, info: ConnectionInfo) -> Result<Connection, StoreError> {
    let info = info.clone().set_tcp_settings(info.tcp_settings().clone().set_nodelay(true));
    let connection = settings.client_for(info)?.get_connection_with_timeout(TIMEOUT)?;
    connection.set_read_timeout(Some(TIMEOUT))?;
    connection.set_write_timeout(Some(TIMEOUT))?;
    Ok(connection)
}
