//! Setting the DSCP, on IPv4 and IPv6: for all that a socket sends, or for one datagram.

use std::io::{self, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use socket2::SockRef;

use super::bind_udp;
use crate::wire::urgency::TrafficClass;

/// `address` is of the socket's IP version.
pub fn mark(socket: &impl AsFd, address: SocketAddr, TrafficClass(class): TrafficClass) -> io::Result<()> {
    let socket = SockRef::from(socket);
    if address.is_ipv4() { socket.set_tos_v4(class.into()) } else { socket.set_tclass_v6(class.into()) }
}

pub fn bind_marked(address: SocketAddr, class: TrafficClass) -> io::Result<UdpSocket> {
    bind_udp(address).and_then(|socket| mark(&socket, address, class).map(|()| socket))
}

/// Without a class, the datagram has the socket's.
pub fn send_marked(socket: &impl AsFd, class: Option<TrafficClass>, bytes: &[u8], to: SocketAddr) -> io::Result<()> {
    let Some(TrafficClass(class)) = class else { return SockRef::from(socket).send_to(bytes, &to.into()).map(drop) };
    let wide = i32::from(class);
    let control = if to.is_ipv4() { ControlMessage::Ipv4Tos(&class) } else { ControlMessage::Ipv6TClass(&wide) };
    let (pieces, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
    sendmsg(socket.as_fd().as_raw_fd(), &pieces, &[control], MsgFlags::empty(), Some(&to))?;
    Ok(())
}
