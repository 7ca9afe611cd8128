//! The relay's two backends for sending and receiving: io_uring, and `recvmmsg` with `sendmmsg`. This is the only
//! module with `unsafe` code.
#![allow(unsafe_code)]

mod messages;
mod mmsg;
mod ring;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use nix::errno::Errno;
use nix::libc;
use nix::sys::eventfd::EventFd;

use super::batch::Batch;
use super::sockets::SocketId;
use super::{Route, Sockets, Tuning};
use crate::config::BackendChoice;

/// The largest datagram that is relayed.
pub const MAX_DATAGRAM: usize = 2000;
const BUFFER_SIZE: usize = 2048;
const ADDRESS_SIZE: usize = size_of::<libc::sockaddr_in6>();

/// The sockets of one worker, and its settings.
pub struct Station {
    pub sockets: Arc<Sockets>,
    /// The sockets on which this worker receives. The worker sends on all sockets.
    pub own: Vec<SocketId>,
    /// Other threads write to this eventfd to wake the worker.
    pub alarm: Arc<EventFd>,
    pub tuning: Tuning,
}

/// The location of a datagram in a backend's buffers.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    start: u32,
    length: u16,
}

/// A datagram that a backend has received.
#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub route: Route,
    /// `None` if the datagram was larger than [`MAX_DATAGRAM`].
    pub span: Option<Span>,
}

/// A run of a batch that the kernel has refused to send.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub run: usize,
    pub errno: Errno,
}

/// One way to receive and send batches of datagrams.
pub trait Backend {
    fn kind(&self) -> (BackendChoice, &'static str);

    /// Waits for datagrams or for the wake-up eventfd. The spans of the previous batch become invalid.
    fn receive(&mut self, received: &mut Vec<Received>) -> io::Result<()>;

    fn bytes(&self, span: Span) -> &[u8];

    /// Never blocks. A run for which the socket has no room is reported as a failure.
    fn send(&mut self, batch: &Batch, failures: &mut Vec<Failure>);
}

/// Opens the configured backend. If the choice is automatic and io_uring is not available, opens the fallback.
pub fn open(station: Station) -> io::Result<Box<dyn Backend>> {
    if station.tuning.backend != BackendChoice::Mmsg {
        let explained = |error: io::Error| {
            let hint = match error.raw_os_error().map(Errno::from_raw) {
                Some(Errno::EPERM | Errno::EACCES) => "a seccomp profile or kernel.io_uring_disabled forbids it",
                Some(Errno::ENOMEM) => "raise the locked memory limit (ulimit -l)",
                _ => "it needs Linux 6.1",
            };
            io::Error::new(error.kind(), format!("io_uring is not available: {error}; {hint}"))
        };
        match ring::Ring::new(&station).map_err(explained) {
            Ok(ring) => return Ok(Box::new(ring)),
            Err(error) if station.tuning.backend == BackendChoice::IoUring => return Err(error),
            Err(error) => tracing::warn!("{error}. The relay uses recvmmsg and sendmmsg instead"),
        }
    }
    Ok(Box::new(mmsg::Mmsg::new(station)?))
}

impl Span {
    /// Returns `None` if the datagram is larger than [`MAX_DATAGRAM`].
    pub fn new(start: usize, length: usize) -> Option<Self> {
        (length <= MAX_DATAGRAM).then_some(Self { start: start as u32, length: length as u16 })
    }

    pub fn len(self) -> usize {
        self.length.into()
    }

    fn of(self, memory: &[u8]) -> &[u8] {
        &memory[self.start as usize..][..self.len()]
    }
}

/// The route of a datagram that has arrived on `port`. `address` is the source, as a `sockaddr_in` or a `sockaddr_in6`.
fn route_from(port: u16, address: &[u8]) -> Option<Route> {
    let [family_0, family_1, port_0, port_1] = *address.first_chunk()?;
    let peer_ip = match i32::from(u16::from_ne_bytes([family_0, family_1])) {
        libc::AF_INET => Ipv4Addr::from(*address.get(4..)?.first_chunk::<4>()?).into(),
        libc::AF_INET6 => Ipv6Addr::from(*address.get(8..)?.first_chunk::<16>()?).into(),
        _ => return None,
    };
    Some(Route { port, peer_port: u16::from_be_bytes([port_0, port_1]), peer_ip })
}

fn blank_header() -> libc::mmsghdr {
    // SAFETY: `mmsghdr` holds only integers and raw pointers, for which zero is a valid value.
    unsafe { std::mem::zeroed() }
}

/// Lowers the scheduling priority of the calling thread. On Linux the nice value belongs to the thread, not to the
/// process. If the kernel refuses, the thread keeps its priority.
pub fn raise_niceness(increment: i32) {
    // SAFETY: `nice` takes no pointer and touches no memory of the process.
    unsafe { libc::nice(increment) };
}
