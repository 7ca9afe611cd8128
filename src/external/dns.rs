//! Locates SIP servers by name (RFC 3263): NAPTR records, then SRV records, then addresses.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, RecordType};
use rand::RngExt;
use tokio::sync::Semaphore;
use tokio::sync::oneshot::{self, Sender};

use crate::sip::{Endpoint, Transport, UriTarget};
use crate::state::RuntimeState;
use crate::threads;

/// The NAPTR service and the SRV prefix of each transport, in order of preference.
const SERVICES: [(Transport, &[u8], &str); 3] = [
    (Transport::Tls, b"SIPS+D2T", "_sips._tcp"),
    (Transport::Tcp, b"SIP+D2T", "_sip._tcp"),
    (Transport::Udp, b"SIP+D2U", "_sip._udp"),
];
const MAX_ENDPOINTS: usize = 16;
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long startup waits for the first DNS responses before it continues without them.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(5);
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(300);
const RETRY_DELAY: Duration = Duration::from_secs(5);
const MAX_CONCURRENT_LOOKUPS: usize = 16;

/// Resolves a SIP target to endpoints.
pub struct Locator {
    resolver: TokioResolver,
    /// The transports that this process can use.
    transports: Vec<Transport>,
    /// Limits the number of targets that are resolved at one time.
    permits: Semaphore,
}

/// The result of resolving one target.
pub struct Located {
    /// In the order in which they are to be tried.
    pub endpoints: Vec<Endpoint>,
    valid_until: Instant,
}

/// A server whose addresses have yet to be looked up.
struct NamedServer {
    transport: Transport,
    host: String,
    port: u16,
}

/// Starts a thread that keeps the addresses of `targets` up to date in the state. The thread stops when the
/// returned sender is dropped.
pub fn spawn(targets: &HashSet<UriTarget>, locator: Locator, state: &Arc<RuntimeState>) -> io::Result<Sender<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let locator = Arc::new(locator);
    let (stopper, stop) = oneshot::channel();
    // Nothing is sent on this channel. It closes when every name has been tried once.
    let (untried, all_tried) = mpsc::channel();
    for target in targets {
        runtime.spawn(refresh_target(target.clone(), locator.clone(), state.clone(), untried.clone()));
    }
    drop(untried);
    threads::spawn("dns", move || runtime.block_on(stop))?;
    let _ = all_tried.recv_timeout(STARTUP_TIMEOUT);
    Ok(stopper)
}

/// Resolves one target again whenever its records expire. Drops `untried` after the first attempt.
async fn refresh_target(target: UriTarget, locator: Arc<Locator>, state: Arc<RuntimeState>, untried: mpsc::Sender<()>) {
    let mut untried = Some(untried);
    let mut is_failing = false;
    loop {
        let ttl = match locator.locate(&target).await {
            Ok(Located { endpoints, valid_until }) => {
                is_failing = false;
                state.resolved_hosts.insert(target.clone(), endpoints);
                valid_until.saturating_duration_since(Instant::now()).max(MIN_TTL)
            }
            Err(error) => {
                if !is_failing {
                    tracing::warn!("{} cannot be found, so any earlier addresses stay in use: {error}", target.host);
                }
                is_failing = true;
                RETRY_DELAY
            }
        };
        drop(untried.take());
        tokio::time::sleep(ttl).await;
    }
}

impl Locator {
    /// If `servers` is empty, the system's DNS servers are used.
    pub fn new(servers: &[SocketAddr], transports: Vec<Transport>) -> io::Result<Self> {
        let configure = |server: &SocketAddr| {
            let mut config = NameServerConfig::udp_and_tcp(server.ip());
            config.connections.iter_mut().for_each(|connection| connection.port = server.port());
            config
        };
        let config = ResolverConfig::from_name_servers(servers.iter().map(configure).collect());
        let mut builder = match servers {
            [] => TokioResolver::builder_tokio().map_err(io::Error::other)?,
            _ => TokioResolver::builder_with_config(config, TokioRuntimeProvider::default()),
        };
        builder.options_mut().timeout = QUERY_TIMEOUT;
        builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        let resolver = builder.build().map_err(io::Error::other)?;
        Ok(Self { resolver, transports, permits: Semaphore::new(MAX_CONCURRENT_LOOKUPS) })
    }

    pub async fn locate(&self, target: &UriTarget) -> Result<Located, String> {
        let _permit = self.permits.acquire().await;
        let mut located = Located { endpoints: Vec::new(), valid_until: Instant::now() + MAX_TTL };
        let mut hosts = self.look_up_servers(target, &mut located).await.map_err(|error| error.to_string())?;
        if hosts.is_empty() {
            let transport = target.transport.unwrap_or(Transport::Udp);
            let port = target.port.unwrap_or(transport.default_port());
            hosts.push(NamedServer { transport, host: target.host.clone(), port });
        }
        let mut last_error = "it has no address".to_owned();
        // In an SRV record, the target "." means that the service is not available.
        hosts.retain(|server| server.host != ".");
        for NamedServer { transport, host, port } in hosts.into_iter().take(MAX_ENDPOINTS) {
            match self.resolver.lookup_ip(host).await {
                Ok(found) => {
                    located.valid_until = located.valid_until.min(found.valid_until());
                    let endpoints = found.iter().map(|ip| Endpoint { transport, address: SocketAddr::new(ip, port) });
                    located.endpoints.extend(endpoints);
                }
                Err(error) if error.is_no_records_found() => {}
                Err(error) => last_error = error.to_string(),
            }
        }
        located.endpoints.truncate(MAX_ENDPOINTS);
        if located.endpoints.is_empty() { Err(last_error) } else { Ok(located) }
    }

    /// RFC 3263 4.1 and 4.2: the servers that NAPTR and SRV records name, in order. Empty if the target has a port or
    /// has no such records.
    async fn look_up_servers(&self, target: &UriTarget, located: &mut Located) -> Result<Vec<NamedServer>, NetError> {
        if target.port.is_some() {
            return Ok(Vec::new());
        }
        let transports = if target.transport.is_some() { target.transport.as_slice() } else { &self.transports };
        let usable = || SERVICES.into_iter().filter(|(transport, ..)| transports.contains(transport));
        let mut names = Vec::new();
        if target.transport.is_none() {
            for record in self.records(&target.host, RecordType::NAPTR, located).await? {
                if let RData::NAPTR(naptr) = record
                    && naptr.flags.eq_ignore_ascii_case(b"s")
                    && let Some((transport, ..)) =
                        usable().find(|(_, name, _)| naptr.services.eq_ignore_ascii_case(name))
                {
                    names.push(((naptr.order, naptr.preference), transport, naptr.replacement.to_ascii()));
                }
            }
            names.sort_by_key(|(rank, ..)| *rank);
        }
        if names.is_empty() {
            let host = &target.host;
            names.extend(usable().map(|(transport, _, prefix)| ((0, 0), transport, format!("{prefix}.{host}"))));
        }
        let mut hosts = Vec::new();
        for (_, transport, name) in names.into_iter().take(MAX_ENDPOINTS) {
            let records = self.records(&name, RecordType::SRV, located).await?.into_iter();
            let servers = records.filter_map(|record| if let RData::SRV(srv) = record { Some(srv) } else { None });
            for server in sort_srv_records(servers.collect()) {
                hosts.push(NamedServer { transport, host: server.target.to_ascii(), port: server.port });
            }
        }
        Ok(hosts)
    }

    /// Looks up records, and shortens the validity of `located` to their TTL.
    async fn records(&self, name: &str, kind: RecordType, located: &mut Located) -> Result<Vec<RData>, NetError> {
        match self.resolver.lookup(name, kind).await {
            Ok(found) => {
                located.valid_until = located.valid_until.min(found.valid_until());
                Ok(found.answers().iter().map(|record| record.data.clone()).collect())
            }
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }
}

/// RFC 2782: orders by priority, and within one priority at random in proportion to weight.
fn sort_srv_records(mut servers: Vec<SRV>) -> Vec<SRV> {
    let mut random = rand::rng();
    // Each server draws from an exponential distribution whose rate is its weight. A server's chance to have the
    // smallest draw is proportional to that rate.
    let mut draw = |weight: u16| -random.random::<f64>().max(f64::MIN_POSITIVE).ln() / (f64::from(weight) + 0.001);
    servers.sort_by_cached_key(|server| (server.priority, draw(server.weight).to_bits()));
    servers
}
