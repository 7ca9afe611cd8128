//! SIP over UDP. ICMP errors are read too, so that a call to a device that is switched off fails at once (RFC 3261
//! 18.4).

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use bytes::Bytes;
use nix::errno::Errno;
use nix::sys::socket::ControlMessageOwned::{Ipv4RecvErr, Ipv6RecvErr};
use nix::sys::socket::{self, MsgFlags, sockopt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::inbox::{Inbox, report_undeliverable};
use super::socket::bind_udp;
use crate::sip::{Hop, Inbound, Transport};
use crate::wire::sip::MAX_MESSAGE_SIZE;
use crate::wire::stun;

/// The most datagrams that are read before yielding. It is high enough for reading to keep up under overload, so that
/// the server, not the kernel, chooses what to drop.
pub const BURST: usize = 512;
/// The limit for shed datagrams is higher, because they are neither parsed nor responded to.
const SHEDDING_BURST: usize = 8 * BURST;

pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let udp = bind_udp(address)?;
    match address {
        SocketAddr::V4(_) => socket::setsockopt(&udp, sockopt::Ipv4RecvErr, &true)?,
        SocketAddr::V6(_) => socket::setsockopt(&udp, sockopt::Ipv6RecvErr, &true)?,
    }
    Ok(udp)
}

pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr) -> io::Result<()> {
    // A send may fail with the pending error of an earlier send to another peer. So there are three attempts.
    let attempt = || socket.send_to(bytes, to).map(drop);
    attempt().or_else(|_| attempt()).or_else(|_| attempt())
}

pub async fn receive(socket: UdpSocket, local: SocketAddr, inbox: &dyn Inbox) -> io::Result<()> {
    // tokio's own UdpSocket would also wake this task after every send.
    #[expect(deprecated, reason = "it is unsound only for a type that can change its descriptor")]
    let socket = AsyncFd::with_interest(socket, Interest::READABLE | Interest::ERROR)?;
    let mut buffer = vec![0; MAX_MESSAGE_SIZE];
    let mut is_behind = false;
    loop {
        let mut ready = socket.ready(Interest::READABLE | Interest::ERROR).await?;
        let has_errors = ready.ready().is_error();
        let was_behind = std::mem::replace(&mut is_behind, true);
        let (mut handled, mut shed) = (0, 0);
        while is_behind && handled < BURST && shed < SHEDDING_BURST {
            if has_errors && read_error(socket.get_ref(), &mut buffer, inbox).is_ok() {
                handled += 1;
                continue;
            }
            match socket.get_ref().recv_from(&mut buffer) {
                Ok((length, _)) if was_behind && inbox.should_shed(&buffer[..length], Transport::Udp) => shed += 1,
                Ok((length, remote)) => {
                    let source = Hop::new(Transport::Udp, local, remote);
                    handle_datagram(socket.get_ref(), &buffer[..length], source, inbox);
                    handled += 1;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => is_behind = false,
                // The details of the error are read from the socket's error queue.
                Err(_) => handled += 1,
            }
        }
        if is_behind {
            tokio::task::yield_now().await;
        } else {
            ready.clear_ready();
        }
    }
}

/// Handles one datagram. A keep-alive is STUN or empty lines (RFC 5626 3.5).
fn handle_datagram(socket: &UdpSocket, datagram: &[u8], source: Hop, inbox: &dyn Inbox) {
    if let Some(response) = stun::response(datagram, source.remote) {
        let _ = send(socket, &response, source.remote);
    } else if let Some(mapped) = stun::mapped_address(datagram) {
        inbox.deliver_event(Inbound::Pong(source, Some(mapped)));
    } else if !datagram.trim_ascii().is_empty() {
        inbox.deliver(Bytes::copy_from_slice(datagram), source);
    }
}

/// Reads one ICMP error from the socket's error queue. The error quotes the start of the datagram that caused it.
fn read_error(udp: &UdpSocket, buffer: &mut [u8], inbox: &dyn Inbox) -> nix::Result<()> {
    let mut control = nix::cmsg_space!(nix::libc::sock_extended_err, nix::libc::sockaddr_in6);
    let mut iovecs = [IoSliceMut::new(buffer)];
    let message = socket::recvmsg::<()>(udp.as_raw_fd(), &mut iovecs, Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
    let is_unreachable = message.cmsgs()?.any(|control| match control {
        // "Fragmentation needed" only tells the kernel the path MTU. The peer is still reachable.
        Ipv4RecvErr(error, _) | Ipv6RecvErr(error, _) => error.ee_errno != Errno::EMSGSIZE as u32,
        _ => false,
    });
    let length = message.bytes;
    if is_unreachable {
        report_undeliverable(inbox, Bytes::copy_from_slice(&buffer[..length]));
    }
    Ok(())
}
