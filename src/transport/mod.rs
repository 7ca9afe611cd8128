//! The SIP transport layer (RFC 3261 18), for both the server and the client.

pub mod clock;
pub mod connections;
mod inbox;
mod overflow_sockets;
pub mod socket;
pub mod tcp;
pub mod tls;
pub mod udp;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use bytes::Bytes;

use self::connections::Connections;
pub use self::connections::URGENT_RESERVE;
use self::inbox::report_undeliverable;
pub use self::inbox::{Inbox, SocketOperation};
pub use self::overflow_sockets::{OverflowSockets, is_buffer_full};
pub use self::socket::bind_udp;
use self::tcp::TcpTransport;
pub use self::tcp::{AsyncStream, listen};
use self::tls::CurrentTls;
use crate::sip::{ConnectionId, Endpoint, Hop, Transport};
use crate::wire::{Identity, TrafficClass};

/// A bound SIP socket that is not receiving yet.
pub struct Listener {
    socket: BoundSocket,
    pub bound: Endpoint,
    /// The address for Via and Contact.
    pub advertised: Endpoint,
}

enum BoundSocket {
    Udp(UdpSocket),
    Tcp(TcpListener),
}

impl Listener {
    /// `advertised` is the IP address by which peers know the listener.
    pub fn bind(Endpoint { transport, address }: Endpoint, advertised: IpAddr) -> io::Result<Self> {
        let (address, socket) = match transport {
            Transport::Udp => udp::bind(address).and_then(|udp| Ok((udp.local_addr()?, BoundSocket::Udp(udp))))?,
            _ => tcp::listen(address).and_then(|tcp| Ok((tcp.local_addr()?, BoundSocket::Tcp(tcp))))?,
        };
        let advertised = Endpoint { transport, address: SocketAddr::new(advertised, address.port()) };
        Ok(Self { socket, bound: Endpoint { transport, address }, advertised })
    }

    pub fn into_udp(self) -> Option<UdpSocket> {
        if let BoundSocket::Udp(socket) = self.socket { Some(socket) } else { None }
    }
}

/// The SIP sockets and connections of a process. Any thread that runs tokio can send through it.
pub struct Network {
    /// Each UDP socket, with its advertised address.
    udp: Vec<(SocketAddr, UdpSocket)>,
    overflow_sockets: OverflowSockets,
    tcp: Arc<TcpTransport>,
    inbox: Arc<dyn Inbox>,
}

impl Network {
    pub fn new(
        listeners: &[Listener],
        tls: impl Into<CurrentTls>,
        class: TrafficClass,
        max_connections: usize,
        inbox: impl Inbox,
    ) -> io::Result<Arc<Self>> {
        let mut udp = Vec::new();
        for listener in listeners {
            if let BoundSocket::Udp(socket) = &listener.socket {
                socket::set_traffic_class(socket, listener.bound.address, class)?;
                udp.push((listener.advertised.address, socket.try_clone()?));
            }
        }
        let bound_addresses =
            listeners.iter().map(|own| (own.advertised.address.ip(), own.bound.address.ip())).collect();
        let (connections, inbox) = (Connections::new(max_connections), Arc::new(inbox));
        let tcp = TcpTransport { bound_addresses, connections, tls: tls.into(), class, inbox: inbox.clone() }.into();
        Ok(Arc::new(Self { udp, overflow_sockets: OverflowSockets::default(), tcp, inbox }))
    }

    /// Receives from a listener for as long as the future is polled.
    pub async fn serve(self: Arc<Self>, Listener { socket, advertised, .. }: Listener) {
        let outcome = match socket {
            BoundSocket::Udp(socket) => udp::receive(socket, advertised.address, &*self.inbox).await,
            BoundSocket::Tcp(listener) => tcp::accept(listener, advertised, self.tcp.clone()).await,
        };
        if let Err(error) = outcome {
            self.inbox.report_failure(SocketOperation::Listen, advertised.address, &error);
        }
    }

    /// Sends a message without blocking. A message that cannot be sent is reported to the inbox as undeliverable.
    pub fn send(&self, hop: Hop, bytes: Bytes) {
        let unsent = match hop.transport {
            Transport::Udp => (!self.send_datagram(hop, &bytes)).then_some(bytes),
            Transport::Tcp | Transport::Tls => tcp::send(&self.tcp, hop, bytes).err(),
        };
        if let Some(bytes) = unsent {
            report_undeliverable(&*self.inbox, bytes);
        }
    }

    /// Records that the peer has authenticated, so that its connection is not closed to make room for another.
    pub fn mark_authenticated(&self, connection: ConnectionId, user: Option<Identity>) {
        self.tcp.connections.mark_authenticated(connection, user);
    }

    /// Closes the connections to an address at once.
    pub fn disconnect(&self, remote: SocketAddr) {
        self.tcp.connections.abort(remote);
    }

    /// Closes every connection after its queued messages have been written.
    pub fn close(&self) {
        self.tcp.connections.close_all();
    }

    /// Returns false if the message is undeliverable, so that a retransmission would not help. A full socket buffer
    /// counts as a lost datagram, which SIP retransmits.
    fn send_datagram(&self, hop: Hop, bytes: &[u8]) -> bool {
        let Some((own, socket)) = self.udp.iter().find(|(own, _)| *own == hop.local).or(self.udp.first()) else {
            return false;
        };
        let Err(error) = self.overflow_sockets.send(socket, |socket| udp::send(socket, bytes, hop.remote)) else {
            return true;
        };
        // These errors concern only one peer, and may be left over from an earlier datagram.
        if !matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::HostUnreachable) {
            self.inbox.report_failure(SocketOperation::Send(hop.remote), *own, &error);
        }
        is_buffer_full(&error)
    }
}
