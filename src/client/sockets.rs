//! Opening a device's sockets.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use rand::rngs::StdRng;

use super::core::{Channel, Device};
use super::{ClientConfig, ClientError};
use crate::time::Moment;
use crate::transport::{Listener, bind_udp, clock};

pub struct Sockets {
    pub sip: Listener,
    /// By channel.
    pub media: [UdpSocket; Channel::ALL.len()],
}

pub fn open(config: ClientConfig, random: &mut StdRng) -> Result<(Device, Sockets), ClientError> {
    let wanted = match config.listen.filter(|listen| !listen.ip().is_unspecified()) {
        Some(listen) => listen,
        None => {
            let ip = address_towards(config.server).map_err(|_| ClientError::NoServer(config.server))?;
            SocketAddr::new(ip, config.listen.map_or(0, |listen| listen.port()))
        }
    };
    let open = || {
        let sip = Listener::bind(config.transport, wanted)?;
        let ([speech, speech_rtcp], [video, video_rtcp]) = (bind_pair(wanted.ip())?, bind_pair(wanted.ip())?);
        let media = [speech, speech_rtcp, video, video_rtcp, bind_udp(SocketAddr::new(wanted.ip(), 0))?];
        let mut ports = [0; Channel::ALL.len()];
        for (port, socket) in ports.iter_mut().zip(&media) {
            *port = socket.local_addr()?.port();
        }
        Ok((sip.address()?, ports, Sockets { sip, media }))
    };
    let (sip, ports, sockets) = open().map_err(|error| ClientError::Listen(wanted, error))?;
    Ok((Device::new(config, sip, ports, unix_time_at_start(), random), sockets))
}

/// A free even port and the next.
pub fn bind_pair(ip: IpAddr) -> io::Result<[UdpSocket; 2]> {
    const ATTEMPTS: usize = 100;
    for _ in 0..ATTEMPTS {
        let first = bind_udp(SocketAddr::new(ip, 0))?;
        let port = first.local_addr()?.port();
        match bind_udp(SocketAddr::new(ip, port ^ 1)) {
            Ok(second) => return Ok(if port % 2 == 0 { [first, second] } else { [second, first] }),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            Err(error) => return Err(error),
        }
    }
    Err(ErrorKind::AddrInUse.into())
}

pub fn unix_time_at_start() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(clock::now().since(Moment::START))
}

/// The address that the routing table would send from. Nothing is sent.
fn address_towards(server: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    Ok(socket.local_addr()?.ip())
}
