//! SIP over UDP. ICMP errors are read too, so that a call to a device that is off fails at once
//! (RFC 3261 18.4).

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use bytes::Bytes;
use nix::errno::Errno;
use nix::sys::socket::ControlMessageOwned::{Ipv4RecvErr, Ipv6RecvErr};
use nix::sys::socket::{self, MsgFlags, sockopt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Inbox, bind_udp, give_back};
use crate::sip::{Hop, Inbound, Transport};
use crate::wire::sip::MAX_MESSAGE_SIZE;
use crate::wire::stun;

/// Enough that under overload reading keeps up, and it is the server that chooses what to refuse, not the kernel.
const BURST: usize = 512;

pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let udp = bind_udp(address)?;
    match address {
        SocketAddr::V4(_) => socket::setsockopt(&udp, sockopt::Ipv4RecvErr, &true)?,
        SocketAddr::V6(_) => socket::setsockopt(&udp, sockopt::Ipv6RecvErr, &true)?,
    }
    Ok(udp)
}

pub fn send(socket: &UdpSocket, bytes: &[u8], to: SocketAddr) -> io::Result<()> {
    // A send may fail with the error of an earlier one, to another peer.
    const ATTEMPTS: usize = 3;
    let mut sent = socket.send_to(bytes, to);
    for _ in 1..ATTEMPTS {
        sent = sent.or_else(|_| socket.send_to(bytes, to));
    }
    match sent {
        // A full queue is a lost datagram, which SIP repeats.
        Err(error) if error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(nix::libc::ENOBUFS) => {
            Ok(())
        }
        sent => sent.map(drop),
    }
}

pub async fn receive(socket: UdpSocket, local: SocketAddr, inbox: &dyn Inbox) -> io::Result<()> {
    // tokio's own UdpSocket would also wake us after every send.
    #[expect(deprecated, reason = "it is unsound only for a type that can change its descriptor")]
    let socket = AsyncFd::with_interest(socket, Interest::READABLE | Interest::ERROR)?;
    let mut buffer = vec![0; MAX_MESSAGE_SIZE];
    loop {
        let mut ready = socket.ready(Interest::READABLE | Interest::ERROR).await?;
        let has_errors = ready.ready().is_error();
        let mut is_drained = false;
        for _ in 0..BURST {
            if has_errors && read_error(socket.get_ref(), &mut buffer, inbox).is_ok() {
                continue;
            }
            match socket.get_ref().recv_from(&mut buffer) {
                Ok((length, remote)) => {
                    handle(socket.get_ref(), &buffer[..length], Hop::new(Transport::Udp, local, remote), inbox)
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    is_drained = true;
                    break;
                }
                // The error queue has the particulars.
                Err(_) => {}
            }
        }
        if is_drained {
            ready.clear_ready();
        } else {
            tokio::task::yield_now().await;
        }
    }
}

/// Keep-alives are STUN or empty lines (RFC 5626 3.5).
fn handle(socket: &UdpSocket, datagram: &[u8], source: Hop, inbox: &dyn Inbox) {
    if let Some(answer) = stun::answer(datagram, source.remote) {
        let _ = send(socket, &answer, source.remote);
    } else if let Some(mapped) = stun::mapped_address(datagram) {
        inbox.report(Inbound::Pong(source, Some(mapped)));
    } else if !datagram.trim_ascii().is_empty() {
        inbox.deliver(Bytes::copy_from_slice(datagram), source);
    }
}

/// An error comes with the start of the datagram that drew it.
fn read_error(udp: &UdpSocket, buffer: &mut [u8], inbox: &dyn Inbox) -> nix::Result<()> {
    let mut control = nix::cmsg_space!(nix::libc::sock_extended_err, nix::libc::sockaddr_in6);
    let mut pieces = [IoSliceMut::new(buffer)];
    let message = socket::recvmsg::<()>(udp.as_raw_fd(), &mut pieces, Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
    let is_unreachable = message.cmsgs()?.any(|control| match control {
        // "Fragmentation needed" only teaches the kernel the path's MTU.
        Ipv4RecvErr(error, _) | Ipv6RecvErr(error, _) => error.ee_errno != Errno::EMSGSIZE as u32,
        _ => false,
    });
    let length = message.bytes;
    if is_unreachable {
        give_back(inbox, Bytes::copy_from_slice(&buffer[..length]));
    }
    Ok(())
}
