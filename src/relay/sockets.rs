//! The relay's sockets. All are bound at startup, so setting up a call costs no system call.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::time::Duration;

use parking_lot::Mutex;

use super::route::{Datagram, Route, SocketId};
use crate::transport::OverflowSockets;
use crate::transport::socket::{bind_marked, send_marked};
use crate::wire::{Dscp, TrafficClass, Urgency};

/// Binding is retried, because the io_uring of a dead process releases its sockets a moment after the process has
/// exited.
const BIND_ATTEMPTS: u32 = 10;
const BIND_RETRY_DELAY: Duration = Duration::from_millis(20);

/// All UDP sockets of the media port range.
pub struct Sockets {
    first_port: u16,
    has_both_versions: bool,
    dscp: Dscp,
    /// Ordered by port, and then by IP version if there are two addresses. A pair is bound on all addresses or on none.
    sockets: Vec<Option<UdpSocket>>,
    overflow_sockets: OverflowSockets,
    /// The peer and the errno of the last failed send.
    last_failure: Mutex<Option<(SocketAddr, Option<i32>)>>,
}

impl Sockets {
    /// Binds every even port of the range together with the next odd port, and skips the pairs that are in use.
    /// `addresses` has at most one address of each IP version.
    pub fn bind(addresses: &[IpAddr], ports: &RangeInclusive<u16>, dscp: Dscp) -> io::Result<Self> {
        let mut addresses = addresses.to_vec();
        addresses.sort();
        let first_port = ports.start().saturating_add(ports.start() % 2);
        let pairs = (usize::from(*ports.end()) + 1).saturating_sub(first_port.into()) / 2;
        let sockets = (0..pairs * 2 * addresses.len()).map(|_| None).collect();
        let has_both_versions = addresses.len() > 1;
        let (overflow_sockets, last_failure) = (OverflowSockets::default(), Mutex::default());
        let mut sockets = Self { first_port, has_both_versions, dscp, sockets, overflow_sockets, last_failure };
        for attempt in 1..=BIND_ATTEMPTS {
            if sockets.bind_missing(&addresses)? || attempt == BIND_ATTEMPTS {
                break;
            }
            std::thread::sleep(BIND_RETRY_DELAY);
        }
        if sockets.pairs().next().is_none() {
            return Err(io::Error::new(ErrorKind::AddrInUse, "other programs hold every port of the range"));
        }
        Ok(sockets)
    }

    /// The even port of each bound pair.
    pub fn pairs(&self) -> impl Iterator<Item = u16> {
        self.ids().filter(|id| id.port % 2 == 0 && !id.is_ipv6).map(|id| id.port)
    }

    /// The IDs of the bound sockets. If there is only one address, [`Self::get`] ignores the IP version, and the
    /// sockets are listed as IPv4.
    pub fn ids(&self) -> impl Iterator<Item = SocketId> {
        let versions = if self.has_both_versions { &[false, true][..] } else { &[false] };
        let all = (self.first_port..=u16::MAX)
            .flat_map(|port| versions.iter().map(move |&is_ipv6| SocketId { port, is_ipv6 }));
        all.zip(self.by_index()).filter_map(|(id, socket)| socket.map(|_| id))
    }

    /// All socket slots, in the order of [`Self::index`].
    pub fn by_index(&self) -> impl Iterator<Item = Option<&UdpSocket>> {
        self.sockets.iter().map(Option::as_ref)
    }

    pub fn index(&self, id: SocketId) -> usize {
        let position = usize::from(id.port.wrapping_sub(self.first_port));
        if self.has_both_versions { position * 2 + usize::from(id.is_ipv6) } else { position }
    }

    pub fn get(&self, id: SocketId) -> Option<&UdpSocket> {
        self.sockets.get(self.index(id))?.as_ref()
    }

    /// The traffic class to set on each packet of a call. Calls share sockets, so each packet of an urgent call carries
    /// its own class. An ordinary call uses the socket's class, and gets `None`.
    pub fn class_of(&self, urgency: Urgency) -> Option<TrafficClass> {
        urgency.is_raised().then(|| self.dscp.of_media(urgency))
    }

    pub fn send(&self, route: Route, class: Option<TrafficClass>, bytes: &[u8]) -> io::Result<()> {
        let socket = self.get(route.socket()).ok_or(ErrorKind::NotFound)?;
        let sent = self.overflow_sockets.send(socket, |socket| send_marked(socket, class, bytes, route.peer()));
        sent.inspect_err(|error| *self.last_failure.lock() = Some((route.peer(), error.raw_os_error())))
    }

    pub fn send_datagram(&self, datagram: &Datagram) -> io::Result<()> {
        self.send(datagram.route, self.class_of(datagram.urgency), &datagram.bytes)
    }

    /// The peer and the error of the last send that has failed since the previous call of this method.
    pub fn take_failure(&self) -> Option<(SocketAddr, io::Error)> {
        let (peer, code) = self.last_failure.lock().take()?;
        Some((peer, io::Error::from_raw_os_error(code.unwrap_or_default())))
    }

    /// Binds the pairs that are not bound yet. Returns whether all pairs are bound now.
    fn bind_missing(&mut self, addresses: &[IpAddr]) -> io::Result<bool> {
        let mut is_complete = true;
        let class = self.dscp.of_media(Urgency::Normal);
        let pairs = self.sockets.chunks_mut(2 * addresses.len()).zip((self.first_port..=u16::MAX).step_by(2));
        for (pair, even) in pairs.filter(|(pair, _)| pair[0].is_none()) {
            let on_each_address = |port| addresses.iter().map(move |ip| SocketAddr::new(*ip, port));
            let wanted = [even, even + 1].into_iter().flat_map(on_each_address);
            match wanted.map(|address| bind_marked(address, class)).collect::<io::Result<Vec<_>>>() {
                Ok(bound) => pair.iter_mut().zip(bound).for_each(|(slot, socket)| *slot = Some(socket)),
                Err(error) if error.kind() == ErrorKind::AddrInUse => is_complete = false,
                Err(error) => return Err(error),
            }
        }
        Ok(is_complete)
    }
}
