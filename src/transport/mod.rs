//! SIP sockets, for the server and the client alike (RFC 3261 18).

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

/// For each direction. It rides out a burst while a thread is off its core, or while a neighbour does not answer ARP.
/// The kernel may grant less (net.core.rmem_max and wmem_max).
const SOCKET_BUFFER: usize = 4 << 20;

/// Where received messages go.
pub trait Inbox: Send + Sync + 'static {
    fn deliver(&self, bytes: Bytes, source: Hop);

    /// For what did not arrive as a whole message.
    fn report(&self, inbound: Inbound);

    /// It is asked only while messages come faster than they are read. One that it sheds is not delivered.
    fn sheds(&self, _message: &[u8], _: Transport) -> bool {
        false
    }

    /// For the first message of a connection for which there is no room.
    fn may_be_urgent(&self, _request: &Message, _source: Hop) -> bool {
        false
    }

    /// `own` is the address of the listener.
    fn note_fault(&self, _: Fault, _own: SocketAddr, _: &io::Error) {}

    /// The name that a TLS peer at this address must prove. Without one, it must prove the address.
    fn host_name_at(&self, remote: SocketAddr) -> Option<String>;

    /// The server that a peer is, whose verified certificate has the names for which `has_name` holds.
    fn server_certified(&self, _has_name: &dyn Fn(&str) -> bool) -> Option<ServerId> {
        None
    }
}

/// What a socket has failed to do.
#[derive(Clone, Copy)]
pub enum Fault {
    Send(SocketAddr),
    Accept,
    /// The listener has ended.
    Listen,
}

/// A bound socket that does not receive yet.
pub struct Listener {
    socket: Bound,
    pub bound: Endpoint,
    /// What goes into Via and Contact.
    pub advertised: Endpoint,
}

enum Bound {
    Datagrams(UdpSocket),
    Connections(TcpListener),
}

impl Listener {
    /// `advertised` is the address by which peers know it.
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

/// Sends for any thread that runs tokio.
pub struct Network {
    /// These two are by advertised address.
    udp: Vec<(SocketAddr, UdpSocket)>,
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

    /// Receives from a listener, for as long as it is polled.
    pub async fn serve(self: Arc<Self>, Listener { socket, advertised, .. }: Listener) {
        let outcome = match socket {
            Bound::Datagrams(socket) => udp::receive(socket, advertised.address, &*self.inbox).await,
            Bound::Connections(listener) => tcp::accept(listener, advertised, self.clone()).await,
        };
        if let Err(error) = outcome {
            self.inbox.note_fault(Fault::Listen, advertised.address, &error);
        }
    }

    /// Never waits. What cannot be sent comes back to the inbox as undeliverable.
    pub fn send(self: &Arc<Self>, Transmit { hop, bytes }: Transmit) {
        let unsent = match hop.transport {
            Transport::Udp => (!self.send_datagram(hop, &bytes)).then_some(bytes),
            Transport::Tcp | Transport::Tls => tcp::send(self, hop, bytes).err(),
        };
        if let Some(bytes) = unsent {
            give_back(&*self.inbox, bytes);
        }
    }

    /// The peer has shown who it is, so its connection is not closed to make room for another.
    pub fn vouch_for(&self, connection: ConnectionId, user: Option<Identity>) {
        self.connections.vouch_for(connection, user);
    }

    /// Ends the connections to an address at once.
    pub fn disconnect(&self, remote: SocketAddr) {
        self.connections.abort(remote);
    }

    /// Ends every connection once what is queued on it has been written.
    pub fn close(&self) {
        self.connections.close_all();
    }

    /// Says whether a repeat may get through. A full queue is a lost datagram, which SIP repeats.
    fn send_datagram(&self, hop: Hop, bytes: &[u8]) -> bool {
        let Some((own, socket)) = self.udp.iter().find(|(own, _)| *own == hop.local).or(self.udp.first()) else {
            return false;
        };
        let Err(error) = self.spares.send(socket, |socket| udp::send(socket, bytes, hop.remote)) else { return true };
        // These concern one peer, and may be left over from an earlier datagram.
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

/// Reports a message of ours as undeliverable. Only the head is read, which is all that an ICMP error quotes.
fn give_back(inbox: &dyn Inbox, bytes: Bytes) {
    let head = memchr::memmem::find(&bytes, b"\r\nCSeq:")
        .and_then(|cseq| Some(cseq + 2 + memchr::memchr(b'\n', &bytes[cseq + 2..])?))
        .and_then(|end| Message::parse(bytes.slice(..=end)).ok());
    if let Some(head) = head {
        inbox.report(Inbound::Undeliverable(head.into()));
    }
}
