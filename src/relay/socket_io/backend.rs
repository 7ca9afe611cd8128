//! The interface that both backends implement, and the code that they share.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::libc;
use nix::sys::eventfd::EventFd;

use crate::relay::batch::{Batch, Span};
use crate::relay::route::{Route, SocketId};
use crate::relay::sockets::Sockets;

pub const BUFFER_SIZE: usize = 2048;
pub const ADDRESS_SIZE: usize = size_of::<libc::sockaddr_in6>();

/// A kernel interface that receives and sends batches of datagrams.
pub trait Backend {
    /// Which backend this is. Never the automatic choice.
    fn kind(&self) -> BackendChoice;

    /// Waits for datagrams or for the wake-up eventfd. The spans of the previous batch become invalid.
    fn receive(&mut self, received: &mut Vec<Received>) -> io::Result<()>;

    fn bytes(&self, span: Span) -> &[u8];

    /// Never blocks. A run for which the socket has no room is reported as a failure.
    fn send(&mut self, batch: &Batch, failures: &mut Vec<SendFailure>);
}

/// The settings of the relay's workers.
#[derive(Clone, Copy, Debug)]
pub struct WorkerSettings {
    pub backend: BackendChoice,
    pub workers: usize,
    /// The batching window: how long a worker lets packets accumulate. Waking up costs more than forwarding a packet
    /// does.
    pub batching_window: Duration,
    /// The number of receive buffers of each worker. Must be a power of two.
    pub buffers: u16,
    /// The size of the ring's completion queue.
    pub completions: u32,
}

impl WorkerSettings {
    pub fn new(backend: BackendChoice, workers: usize, batching_window: Duration) -> Self {
        Self { backend, workers, batching_window, buffers: 1024, completions: 4096 }
    }
}

/// The sockets of one worker, and its settings.
pub struct WorkerSetup {
    pub sockets: Arc<Sockets>,
    /// The sockets on which this worker receives. The worker sends on all sockets.
    pub receiving: Vec<SocketId>,
    /// Other threads write to this eventfd to wake the worker.
    pub wake_fd: Arc<EventFd>,
    pub settings: WorkerSettings,
}

/// A datagram that a backend has received.
#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub route: Route,
    /// `None` if the datagram was larger than [`MAX_DATAGRAM`](crate::relay::batch::MAX_DATAGRAM).
    pub span: Option<Span>,
}

/// A run of a batch that the kernel has refused to send.
#[derive(Clone, Copy, Debug)]
pub struct SendFailure {
    pub run: usize,
    pub errno: Errno,
}

/// The route of a datagram that has arrived on `port`. `address` is the source, as a `sockaddr_in` or a `sockaddr_in6`.
pub fn route_from(port: u16, address: &[u8]) -> Option<Route> {
    let [family_0, family_1, port_0, port_1] = *address.first_chunk()?;
    let peer_ip = match i32::from(u16::from_ne_bytes([family_0, family_1])) {
        libc::AF_INET => Ipv4Addr::from(*address.get(4..)?.first_chunk::<4>()?).into(),
        libc::AF_INET6 => Ipv6Addr::from(*address.get(8..)?.first_chunk::<16>()?).into(),
        _ => return None,
    };
    Some(Route { port, peer_port: u16::from_be_bytes([port_0, port_1]), peer_ip })
}

/// The kernel interface that the relay uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackendChoice {
    /// io_uring if the host allows it, and otherwise `Mmsg`.
    Automatic,
    IoUring,
    /// epoll with `recvmmsg` and `sendmmsg`.
    Mmsg,
}

impl BackendChoice {
    /// The name of a backend that is in use, for the log.
    pub fn name(self) -> &'static str {
        if self == Self::Mmsg { "recvmmsg/sendmmsg" } else { "io_uring" }
    }
}
