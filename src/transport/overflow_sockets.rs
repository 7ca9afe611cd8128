//! Spare sockets, which send from the address of a UDP socket whose send buffer is full.
//!
//! A datagram that waits for ARP or neighbour discovery counts against its socket's buffer for three seconds. So
//! datagrams to devices that have left the host's own subnet can fill a buffer of any size, and then nothing is sent to
//! the devices that are still there. A spare socket has the same address but its own buffer. The kernel limits how much
//! waits for each neighbour.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};

use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, Type};

use super::socket::{self, SOCKET_BUFFER};
use crate::wire::TrafficClass;

/// The open spare sockets, each with its address. At the limit, the oldest is closed to make room for a new one.
#[derive(Default)]
pub struct OverflowSockets(Mutex<VecDeque<(SocketAddr, UdpSocket)>>);

impl OverflowSockets {
    pub const MAX_COUNT: usize = 16;

    /// Calls `send` with `socket`, and then with a spare socket if the buffer of `socket` is full.
    pub fn send(&self, socket: &UdpSocket, send: impl Fn(&UdpSocket) -> io::Result<()>) -> io::Result<()> {
        let would_block =
            |sent: &io::Result<()>| sent.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let sent = send(socket);
        if !would_block(&sent) {
            return sent;
        }
        let (address, mut spares) = (socket.local_addr()?, self.0.lock());
        if let Some(index) = spares.iter().position(|(own, _)| *own == address) {
            let sent = send(&spares[index].1);
            if !would_block(&sent) {
                return sent;
            }
            spares.remove(index);
        }
        let Ok(spare) = open_spare(socket, address) else { return sent };
        let sent = send(&spare);
        spares.push_front((address, spare));
        spares.truncate(Self::MAX_COUNT);
        sent
    }
}

/// Whether an error means that the socket or the network device has no room.
pub fn is_buffer_full(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(nix::libc::ENOBUFS)
}

fn open_spare(socket: &UdpSocket, address: SocketAddr) -> io::Result<UdpSocket> {
    let (first, spare) =
        (SockRef::from(socket), Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?);
    spare.set_send_buffer_size(SOCKET_BUFFER)?;
    let class = if address.is_ipv4() { first.tos_v4() } else { first.tclass_v6() }?;
    socket::set_traffic_class(&spare, address, TrafficClass(class as u8))?;
    // SO_REUSEPORT is set only while binding. Otherwise another program could bind the port too.
    let share = |is_shared| first.set_reuse_port(is_shared).and(spare.set_reuse_port(is_shared));
    // The spare is connected to its own address, so it takes no datagrams from the main socket. A connected UDP socket
    // can still send to any address.
    let bound = share(true).and_then(|()| spare.bind(&address.into())).and_then(|()| spare.connect(&address.into()));
    share(false).and(bound)?;
    Ok(spare.into())
}
