//! Binds UDP sockets, and sets the DSCP on IPv4 and IPv6, either for a whole socket or for one datagram.

use std::io::{self, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use socket2::{Domain, SockRef, Socket, Type};

use crate::wire::TrafficClass;

/// The size of a UDP socket's receive buffer and of its send buffer.
///
/// The buffer absorbs a burst while a thread is not scheduled, or while a neighbour does not respond to ARP. The kernel
/// may grant less (net.core.rmem_max and wmem_max).
pub const SOCKET_BUFFER: usize = 4 << 20;

/// Binds a non-blocking UDP socket with large buffers.
pub fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    socket.set_send_buffer_size(SOCKET_BUFFER)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Sets the traffic class of everything that a socket sends. `address` shows the socket's IP version.
pub fn set_traffic_class(socket: &impl AsFd, address: SocketAddr, TrafficClass(class): TrafficClass) -> io::Result<()> {
    let socket = SockRef::from(socket);
    if address.is_ipv4() { socket.set_tos_v4(class.into()) } else { socket.set_tclass_v6(class.into()) }
}

pub fn bind_marked(address: SocketAddr, class: TrafficClass) -> io::Result<UdpSocket> {
    bind_udp(address).and_then(|socket| set_traffic_class(&socket, address, class).map(|()| socket))
}

/// Sends one datagram with `class`. If `class` is `None`, the datagram has the socket's class.
pub fn send_marked(socket: &impl AsFd, class: Option<TrafficClass>, bytes: &[u8], to: SocketAddr) -> io::Result<()> {
    let Some(TrafficClass(class)) = class else { return SockRef::from(socket).send_to(bytes, &to.into()).map(drop) };
    let wide = i32::from(class);
    let control = if to.is_ipv4() { ControlMessage::Ipv4Tos(&class) } else { ControlMessage::Ipv6TClass(&wide) };
    let (iovecs, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
    sendmsg(socket.as_fd().as_raw_fd(), &iovecs, &[control], MsgFlags::empty(), Some(&to))?;
    Ok(())
}
