//! SIP sockets, for the server and the client alike (RFC 3261 18).

pub mod clock;
mod tcp;
mod udp;

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use bytes::Bytes;
use socket2::{Domain, Socket, Type};

use self::tcp::Connections;
use crate::sip::{Hop, Inbound, Transmit, Transport};
use crate::wire::sip::Message;

/// Rides out a burst while a thread is off its core. The kernel may grant less (net.core.rmem_max).
const RECEIVE_BUFFER: usize = 4 << 20;

/// Where received messages go.
pub trait Inbox: Send + Sync + 'static {
    fn deliver(&self, bytes: Bytes, source: Hop);

    /// For what did not arrive as a whole message.
    fn report(&self, inbound: Inbound);
}

/// A bound socket that does not receive yet.
pub enum Listener {
    Udp(UdpSocket),
    Tcp(TcpListener),
}

impl Listener {
    pub fn bind(transport: Transport, address: SocketAddr) -> io::Result<Self> {
        Ok(match transport {
            Transport::Udp => Self::Udp(udp::bind(address)?),
            Transport::Tcp => Self::Tcp(tcp::listen(address)?),
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Udp(socket) => socket.local_addr(),
            Self::Tcp(listener) => listener.local_addr(),
        }
    }
}

/// Sends for any thread that runs tokio.
pub struct Network {
    udp: Vec<(SocketAddr, UdpSocket)>,
    connections: Connections,
    inbox: Box<dyn Inbox>,
}

impl Network {
    pub fn new(listeners: &[Listener], max_connections: usize, inbox: impl Inbox) -> io::Result<Arc<Self>> {
        let mut udp = Vec::new();
        for listener in listeners {
            if let Listener::Udp(socket) = listener {
                udp.push((socket.local_addr()?, socket.try_clone()?));
            }
        }
        Ok(Arc::new(Self { udp, connections: Connections::new(max_connections), inbox: Box::new(inbox) }))
    }

    /// Receives from a listener, for as long as it is polled.
    pub async fn serve(self: Arc<Self>, listener: Listener) {
        let outcome = match listener {
            Listener::Udp(socket) => udp::receive(socket, &*self.inbox).await,
            Listener::Tcp(listener) => tcp::accept(listener, self).await,
        };
        if let Err(error) = outcome {
            tracing::error!("a SIP listener has failed: {error}");
        }
    }

    /// Never waits. What cannot be sent comes back to the inbox as undeliverable.
    pub fn send(self: &Arc<Self>, Transmit { hop, bytes }: Transmit) {
        let unsent = match hop.transport {
            Transport::Udp => {
                let socket = self.udp.iter().find(|(address, _)| *address == hop.local).or(self.udp.first());
                let is_sent = socket.is_some_and(|(_, socket)| udp::send(socket, &bytes, hop.remote).is_ok());
                (!is_sent).then_some(bytes)
            }
            Transport::Tcp => tcp::send(self, hop, bytes).err(),
        };
        unsent.into_iter().for_each(|bytes| give_back(&*self.inbox, bytes));
    }

    /// Ends every connection once what is queued on it has been written.
    pub fn close(&self) {
        self.connections.close_all();
    }
}

pub fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Only the head is read, which is all that an ICMP error quotes.
fn give_back(inbox: &dyn Inbox, bytes: Bytes) {
    let head = memchr::memmem::find(&bytes, b"\r\nCSeq:")
        .and_then(|cseq| Some(cseq + 2 + memchr::memchr(b'\n', &bytes[cseq + 2..])?))
        .and_then(|end| Message::parse(bytes.slice(..=end)).ok());
    head.into_iter().for_each(|head| inbox.report(Inbound::Undeliverable(head.into())));
}
