//! The media relay. A call's actor decides where media goes, and a worker thread forwards the packets. No RTP packet
//! passes through a mailbox, a lock or an allocation.
//!
//! An actor changes a worker's forwarding table by queueing a command, without waking the worker. The worker applies
//! its queued commands after it has received a batch and before it forwards any packet of the batch. So a path is open
//! for every packet that a client sends in response to a grant.

pub mod batch;
pub mod forwarding_table;
pub mod handle;
mod lease;
mod peer;
mod port_allocator;
pub mod port_pool;
pub mod route;
pub mod segmentation;
pub mod socket_io;
mod sockets;
pub mod stream;
pub mod worker;

pub use self::forwarding_table::{Gate, MediaEvent, PathKind, TableCommand};
pub use self::handle::Relay;
pub use self::lease::{IdleStreams, PortLease};
pub use self::peer::MediaPeer;
pub use self::route::{Datagram, Route};
pub use self::socket_io::{BackendChoice, WorkerSettings, raise_niceness};
pub use self::sockets::Sockets;
pub use self::stream::{Stream, StreamOwner, Topology};
pub use self::worker::Workers;
#[cfg(feature = "internals")]
pub use self::{forwarding_table::ForwardingTable, handle::Wake, port_allocator::worker_of};
