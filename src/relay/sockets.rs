//! The relay's sockets. All are bound at the start, so setting a call up costs no system call.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Route;
use crate::transport::bind_udp;

/// A dead process's ring lets go of its sockets a moment after the process has gone.
const BIND_ATTEMPTS: u32 = 10;
const BIND_PAUSE: Duration = Duration::from_millis(20);

pub struct Sockets {
    first_port: u16,
    /// By port. A pair is here whole or not at all.
    sockets: Vec<Option<UdpSocket>>,
}

impl Sockets {
    /// Binds every even port of the range together with the next, passing over those that are in use.
    pub fn bind(address: IpAddr, ports: &RangeInclusive<u16>) -> io::Result<Self> {
        let first_port = ports.start().saturating_add(ports.start() % 2);
        let pairs = (usize::from(*ports.end()) + 1).saturating_sub(first_port.into()) / 2;
        let mut sockets = Self { first_port, sockets: (0..pairs * 2).map(|_| None).collect() };
        for attempt in 1..=BIND_ATTEMPTS {
            if sockets.bind_missing(address)? || attempt == BIND_ATTEMPTS {
                break;
            }
            std::thread::sleep(BIND_PAUSE);
        }
        if sockets.pairs().next().is_none() {
            return Err(io::Error::new(ErrorKind::AddrInUse, "other programs hold every port of the range"));
        }
        Ok(sockets)
    }

    /// The even ports.
    pub fn pairs(&self) -> impl Iterator<Item = u16> {
        self.iter().map(|(port, _)| port).step_by(2)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u16, &UdpSocket)> {
        self.by_index().zip(self.first_port..=u16::MAX).filter_map(|(socket, port)| Some((port, socket?)))
    }

    /// In the order of [`Self::index`].
    pub fn by_index(&self) -> impl Iterator<Item = Option<&UdpSocket>> {
        self.sockets.iter().map(Option::as_ref)
    }

    pub fn index(&self, port: u16) -> usize {
        port.wrapping_sub(self.first_port).into()
    }

    pub fn get(&self, port: u16) -> Option<&UdpSocket> {
        self.sockets.get(self.index(port))?.as_ref()
    }

    pub fn send(&self, route: Route, bytes: &[u8]) -> io::Result<()> {
        self.get(route.port).ok_or(ErrorKind::NotFound)?.send_to(bytes, route.peer()).map(drop)
    }

    /// Says whether all are bound now.
    fn bind_missing(&mut self, address: IpAddr) -> io::Result<bool> {
        let mut is_complete = true;
        let pairs = self.sockets.chunks_mut(2).zip((self.first_port..=u16::MAX).step_by(2));
        for (pair, port) in pairs.filter(|(pair, _)| pair[0].is_none()) {
            let bind = |port| bind_udp(SocketAddr::new(address, port));
            match bind(port).and_then(|even| Ok((even, bind(port + 1)?))) {
                Ok((even, odd)) => (pair[0], pair[1]) = (Some(even), Some(odd)),
                Err(error) if error.kind() == ErrorKind::AddrInUse => is_complete = false,
                Err(error) => return Err(error),
            }
        }
        Ok(is_complete)
    }
}
