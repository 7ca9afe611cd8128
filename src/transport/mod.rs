//! The SIP transport layer (RFC 3261 18), for both the server and the client.

pub mod clock;
mod connections;
pub mod marking;
mod spare;
mod tcp;
pub mod threads;
pub mod tls;
mod udp;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use bytes::Bytes;
use socket2::{Domain, Socket, Type};

use self::connections::Connections;
pub use self::connections::URGENT_RESERVE;
pub use self::spare::{Spares, is_full};
pub use self::tcp::{Stream, listen};
use self::tls::CurrentTls;
use crate::sip::{ConnectionId, Endpoint, Hop, Inbound, ServerId, Transmit, Transport};
use crate::wire::identity::Identity;
use crate::wire::sip::Message;
use crate::wire::urgency::TrafficClass;

/// The size of a UDP socket's receive buffer and of its send buffer.
///
/// The buffer absorbs a burst while a thread is not scheduled, or while a neighbour does not respond to ARP. The kernel
/// may grant less (net.core.rmem_max and wmem_max).
const SOCKET_BUFFER: usize = 4 << 20;

/// The receiver of the messages and events of the transport layer.
pub trait Inbox: Send + Sync + 'static {
    /// Delivers a received message that has not been parsed yet.
    fn deliver(&self, bytes: Bytes, source: Hop);

    /// Delivers any other event, such as a keep-alive response, a closed connection or an undeliverable message.
    fn report(&self, inbound: Inbound);

    /// Whether to drop a message without delivering it. Called only while messages arrive faster than they are read.
    fn sheds(&self, _message: &[u8], _: Transport) -> bool {
        false
    }

    /// Whether a request may be an emergency. Called for the first message on a connection that is over the limit.
    fn may_be_urgent(&self, _request: &Message, _source: Hop) -> bool {
        false
    }

    /// Reports that a socket operation has failed. `own` is the address of the listener.
    fn note_fault(&self, _: Fault, _own: SocketAddr, _: &io::Error) {}

    /// The name that the certificate of a TLS peer at this address must have. If `None`, the certificate must have the
    /// IP address.
    fn host_name_at(&self, remote: SocketAddr) -> Option<String>;

    /// Identifies a TLS peer as a known server. `has_name` says whether the peer's verified certificate has a given
    /// name.
    fn server_certified(&self, _has_name: &dyn Fn(&str) -> bool) -> Option<ServerId> {
        None
    }
}

/// The socket operation that has failed.
#[derive(Clone, Copy)]
pub enum Fault {
    Send(SocketAddr),
    Accept,
    /// The listener has ended.
    Listen,
}

/// A bound SIP socket that is not receiving yet.
pub struct Listener {
    socket: Bound,
    pub bound: Endpoint,
    /// The address for Via and Contact.
    pub advertised: Endpoint,
}

enum Bound {
    Datagrams(UdpSocket),
    Connections(TcpListener),
}

impl Listener {
    /// `advertised` is the IP address by which peers know the listener.
    pub fn bind(Endpoint { transport, address }: Endpoint, advertised: IpAddr) -> io::Result<Self> {
        let (address, socket) = match transport {
            Transport::Udp => udp::bind(address).and_then(|udp| Ok((udp.local_addr()?, Bound::Datagrams(udp))))?,
            _ => tcp::listen(address).and_then(|tcp| Ok((tcp.local_addr()?, Bound::Connections(tcp))))?,
        };
        let advertised = Endpoint { transport, address: SocketAddr::new(advertised, address.port()) };
        Ok(Self { socket, bound: Endpoint { transport, address }, advertised })
    }

    pub fn into_udp(self) -> Option<UdpSocket> {
        if let Bound::Datagrams(socket) = self.socket { Some(socket) } else { None }
    }
}

/// The SIP sockets and connections of a process. Any thread that runs tokio can send through it.
pub struct Network {
    /// Each UDP socket, with its advertised address.
    udp: Vec<(SocketAddr, UdpSocket)>,
    /// Each advertised IP address, with the address that is actually bound.
    bound_addresses: Vec<(IpAddr, IpAddr)>,
    spares: Spares,
    connections: Connections,
    tls: CurrentTls,
    class: TrafficClass,
    inbox: Box<dyn Inbox>,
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
            if let Bound::Datagrams(socket) = &listener.socket {
                marking::mark(socket, listener.bound.address, class)?;
                udp.push((listener.advertised.address, socket.try_clone()?));
            }
        }
        let bound_addresses =
            listeners.iter().map(|own| (own.advertised.address.ip(), own.bound.address.ip())).collect();
        let (connections, inbox) = (Connections::new(max_connections), Box::new(inbox));
        Ok(Arc::new(Self {
            udp,
            bound_addresses,
            spares: Spares::default(),
            connections,
            tls: tls.into(),
            class,
            inbox,
        }))
    }

    /// Receives from a listener for as long as the future is polled.
    pub async fn serve(self: Arc<Self>, Listener { socket, advertised, .. }: Listener) {
        let outcome = match socket {
            Bound::Datagrams(socket) => udp::receive(socket, advertised.address, &*self.inbox).await,
            Bound::Connections(listener) => tcp::accept(listener, advertised, self.clone()).await,
        };
        if let Err(error) = outcome {
            self.inbox.note_fault(Fault::Listen, advertised.address, &error);
        }
    }

    /// Sends a message without blocking. A message that cannot be sent is reported to the inbox as undeliverable.
    pub fn send(self: &Arc<Self>, Transmit { hop, bytes }: Transmit) {
        let unsent = match hop.transport {
            Transport::Udp => (!self.send_datagram(hop, &bytes)).then_some(bytes),
            Transport::Tcp | Transport::Tls => tcp::send(self, hop, bytes).err(),
        };
        if let Some(bytes) = unsent {
            give_back(&*self.inbox, bytes);
        }
    }

    /// Records that the peer has authenticated, so that its connection is not closed to make room for another.
    pub fn vouch_for(&self, connection: ConnectionId, user: Option<Identity>) {
        self.connections.vouch_for(connection, user);
    }

    /// Closes the connections to an address at once.
    pub fn disconnect(&self, remote: SocketAddr) {
        self.connections.abort(remote);
    }

    /// Closes every connection after its queued messages have been written.
    pub fn close(&self) {
        self.connections.close_all();
    }

    /// Returns false if the message is undeliverable, so that a retransmission would not help. A full socket buffer
    /// counts as a lost datagram, which SIP retransmits.
    fn send_datagram(&self, hop: Hop, bytes: &[u8]) -> bool {
        let Some((own, socket)) = self.udp.iter().find(|(own, _)| *own == hop.local).or(self.udp.first()) else {
            return false;
        };
        let Err(error) = self.spares.send(socket, |socket| udp::send(socket, bytes, hop.remote)) else { return true };
        // These errors concern only one peer, and may be left over from an earlier datagram.
        if !matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::HostUnreachable) {
            self.inbox.note_fault(Fault::Send(hop.remote), *own, &error);
        }
        is_full(&error)
    }

    fn bound_address(&self, advertised: IpAddr) -> IpAddr {
        self.bound_addresses.iter().find(|(known, _)| *known == advertised).map_or(advertised, |(_, bound)| *bound)
    }
}

pub fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    socket.set_send_buffer_size(SOCKET_BUFFER)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Reports one of our messages as undeliverable. Only the headers up to CSeq are parsed, because an ICMP error quotes
/// only the start of a datagram.
fn give_back(inbox: &dyn Inbox, bytes: Bytes) {
    let head = memchr::memmem::find(&bytes, b"\r\nCSeq:")
        .and_then(|cseq| Some(cseq + 2 + memchr::memchr(b'\n', &bytes[cseq + 2..])?))
        .and_then(|end| Message::parse(bytes.slice(..=end)).ok());
    if let Some(head) = head {
        inbox.report(Inbound::Undeliverable(head.into()));
    }
}
