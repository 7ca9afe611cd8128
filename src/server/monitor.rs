//! The monitor thread. It looks for failures that no request would report: lack of memory, a lost address, a dead
//! thread, and media that cannot be sent.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};

use super::host_limits::{MemoryInUse, MemoryLimit};
use super::node::Node;
use crate::observe::Trouble;
use crate::relay::Sockets;
use crate::transport::{clock, threads};

/// The time between two checks of the memory. At ten thousand new calls a second, memory grows by about 2 MB in this
/// time.
const MEMORY_PERIOD: Duration = Duration::from_millis(20);
/// All other checks run once in this many memory periods.
const PERIODS_IN_A_ROUND: u32 = 25;

/// The owner of the monitor thread. Dropping it ends the thread, which releases the media sockets.
pub struct Monitor(Option<(Sender<()>, JoinHandle<()>)>);

/// The things that the monitor thread checks.
struct Subjects {
    node: Arc<Node>,
    sockets: Arc<Sockets>,
    /// The addresses to which SIP and media are bound.
    addresses: BTreeSet<IpAddr>,
    limit: MemoryLimit,
}

impl Monitor {
    pub fn start(
        node: Arc<Node>,
        sockets: Arc<Sockets>,
        sip_addresses: Vec<IpAddr>,
        limit: MemoryLimit,
    ) -> io::Result<Self> {
        let addresses = node.settings.media_addresses.iter().map(|own| own.bound).chain(sip_addresses).collect();
        let (stop, stopped) = crossbeam_channel::bounded::<()>(0);
        tracing::info!("the memory is {limit}: that allows about {} more calls", limit.further_calls());
        let subjects = Subjects { node, sockets, addresses, limit };
        let thread = threads::spawn("monitor", move || {
            for period in (0..PERIODS_IN_A_ROUND).cycle() {
                subjects.check_memory();
                if period == 0 {
                    subjects.check_the_rest();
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

impl Subjects {
    fn check_memory(&self) {
        let (node, resident) = (&self.node, MemoryInUse::now().resident);
        node.memory.note(resident, self.limit.bytes, node.calls.count());
        if node.memory.refuses_calls(node.calls.count()) {
            node.observer.troubles.report_passing(Trouble::Memory, clock::now(), || {
                format!("{} MB are in use of {}, so only urgent calls are taken", resident / 1_000_000, self.limit)
            });
        }
    }

    fn check_the_rest(&self) {
        let (troubles, now) = (&self.node.observer.troubles, clock::now());
        troubles.report(Trouble::Address, self.addresses.iter().try_for_each(|address| check_address(*address)));
        if let dead @ [_, ..] = &threads::dead()[..] {
            let message = format!("the thread {} has died: restart the server", dead.join(" and "));
            troubles.report(Trouble::Thread, Err(message));
        }
        if let Some((peer, error)) = self.sockets.take_failure() {
            troubles.report_passing(Trouble::MediaUnsent, now, || format!("media cannot be sent to {peer}: {error}"));
        }
        troubles.expire(now);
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
