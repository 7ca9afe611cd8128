//! The media relay. A call's actor decides where media goes, and a worker thread forwards the packets. No RTP packet
//! passes through a mailbox, a lock or an allocation.
//!
//! An actor changes a worker's [`ForwardingTable`] by queueing a command, without waking the worker. The worker applies
//! its queued commands after it has received a batch and before it forwards any packet of the batch. So a path is open
//! for every packet that a client sends in response to a grant.

mod batch;
mod call_media;
mod forwarding_table;
mod handle;
mod kernel;
mod port_allocator;
mod port_pool;
mod route;
mod segmentation;
mod sockets;
mod stream;
mod worker;

pub use self::call_media::{CallMedia, CallMediaPlane, Datagram, Topology};
pub use self::forwarding_table::MediaEvent;
pub use self::handle::Relay;
pub use self::kernel::{WorkerSettings, raise_niceness};
pub use self::route::Route;
pub use self::sockets::Sockets;
pub use self::stream::StreamOwner;
pub use self::worker::Workers;
#[cfg(feature = "internals")]
pub use self::{forwarding_table::ForwardingTable, handle::Wake, port_allocator::worker_of};

#[cfg(test)]
mod tests;
