//! The monitor thread. It looks for failures that no request would report: lack of memory, a lost address, a dead
//! thread, and media that cannot be sent.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};

use super::host_limits::{MemoryLimit, ProcessMemory};
use super::node::Node;
use crate::config::Threads;
use crate::observe::Fault;
use crate::relay::Sockets;
use crate::sip::Endpoint;
use crate::threads;
use crate::transport::clock;

/// The time between two checks of the memory. At ten thousand new calls a second, memory grows by about 2 MB in this
/// time.
const MEMORY_PERIOD: Duration = Duration::from_millis(20);
/// All other checks run once in this many memory periods.
const PERIODS_IN_A_ROUND: u32 = 25;

/// The owner of the monitor thread. Dropping it ends the thread, which releases the media sockets.
pub struct Monitor(Option<(Sender<()>, JoinHandle<()>)>);

/// The things that the monitor thread checks.
struct Checks {
    node: Arc<Node>,
    sockets: Arc<Sockets>,
    /// The addresses to which SIP and media are bound.
    addresses: BTreeSet<IpAddr>,
    limit: MemoryLimit,
}

impl Monitor {
    /// Must be called once all other threads are running, because their memory counts against the limit.
    pub fn start(node: Arc<Node>, sockets: Arc<Sockets>, sip: &[Endpoint], threads: Threads) -> io::Result<Self> {
        let media_addresses = node.settings.media_addresses.iter().map(|address| address.bound);
        let addresses = media_addresses.chain(sip.iter().map(|listener| listener.address.ip())).collect();
        let limit = MemoryLimit::of_this_process(threads);
        let (stop, stopped) = crossbeam_channel::bounded::<()>(0);
        tracing::info!("the memory is {limit}: that allows about {} more calls", limit.additional_calls());
        let checks = Checks { node, sockets, addresses, limit };
        let thread = threads::spawn("monitor", move || {
            for period in (0..PERIODS_IN_A_ROUND).cycle() {
                checks.check_memory();
                if period == 0 {
                    checks.check_faults();
                }
                if stopped.recv_timeout(MEMORY_PERIOD) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Checks {
    fn check_memory(&self) {
        let (node, resident) = (&self.node, ProcessMemory::now().resident);
        node.memory.update(resident, self.limit.bytes, node.calls.count());
        if node.memory.refuses_calls(node.calls.count()) {
            node.observer.faults.report_transient(Fault::Memory, clock::now(), || {
                format!("{} MB are in use of {}, so only urgent calls are taken", resident / 1_000_000, self.limit)
            });
        }
    }

    fn check_faults(&self) {
        let (faults, now) = (&self.node.observer.faults, clock::now());
        faults.report(Fault::Address, self.addresses.iter().try_for_each(|address| check_address(*address)));
        if let dead @ [_, ..] = &threads::panicked()[..] {
            let message = format!("the thread {} has died: restart the server", dead.join(" and "));
            faults.report(Fault::Thread, Err(message));
        }
        if let Some((peer, error)) = self.sockets.take_failure() {
            faults.report_transient(Fault::MediaUnsent, now, || format!("media cannot be sent to {peer}: {error}"));
        }
        faults.expire(now);
    }
}

/// Checks that the host still has an address, without sending anything.
///
/// An existing socket stays bound to an address that has been removed, so the check binds a new socket. With
/// net.ipv4.ip_nonlocal_bind that bind succeeds too, but connecting the socket then finds no route.
fn check_address(address: IpAddr) -> Result<(), String> {
    let connected = UdpSocket::bind((address, 0)).and_then(|socket| socket.connect(socket.local_addr()?));
    match connected.map_err(|error| error.kind()) {
        Err(ErrorKind::AddrNotAvailable | ErrorKind::NetworkUnreachable | ErrorKind::InvalidInput) => {
            Err(format!("this host no longer has the address {address}, so no SIP or media passes there"))
        }
        _ => Ok(()),
    }
}
