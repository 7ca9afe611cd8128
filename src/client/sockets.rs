//! Opens the SIP and media sockets of a device.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use rand::rngs::StdRng;

use super::core::{Channel, Device};
use super::key_check::check_keys;
use super::{ClientConfig, ClientError};
use crate::sip::{Endpoint, Transport};
use crate::time::Moment;
use crate::transport::socket::set_traffic_class;
use crate::transport::tls::{ClientCertificates, OwnCertificate, Tls, TrustedAuthorities};
use crate::transport::{Listener, bind_udp, clock};
use crate::wire::Urgency;

/// The bound sockets of one device.
pub struct Sockets {
    pub sip: Listener,
    pub tls: Tls,
    /// Indexed by [`Channel::index`].
    pub media: [UdpSocket; Channel::ALL.len()],
}

/// Checks the keys, binds the sockets, and creates the device that uses their addresses.
pub fn open(config: ClientConfig, random: &mut StdRng) -> Result<(Device, Sockets), ClientError> {
    let key = check_keys(&config, clock::unix_time())?;
    let wanted = match config.listen.filter(|listen| !listen.ip().is_unspecified()) {
        Some(listen) => listen,
        None => {
            let ip = address_towards(config.server).map_err(|_| ClientError::NoServer(config.server))?;
            SocketAddr::new(ip, config.listen.map_or(0, |listen| listen.port()))
        }
    };
    let tls = load_tls(&config).map_err(|cause| ClientError::Connection(config.server, cause))?;
    let open = || {
        let sip = Listener::bind(Endpoint { transport: config.transport, address: wanted }, wanted.ip())?;
        let ([speech, speech_rtcp], [video, video_rtcp]) = (bind_pair(wanted.ip())?, bind_pair(wanted.ip())?);
        let media = [speech, speech_rtcp, video, video_rtcp, bind_udp(SocketAddr::new(wanted.ip(), 0))?];
        let mut ports = [0; Channel::ALL.len()];
        for (port, socket) in ports.iter_mut().zip(&media) {
            set_traffic_class(socket, wanted, config.dscp.of_media(Urgency::Normal))?;
            *port = socket.local_addr()?.port();
        }
        Ok((sip.bound.address, ports, Sockets { sip, tls, media }))
    };
    let (sip, ports, sockets) = open().map_err(|error| ClientError::Listen(wanted, error))?;
    Ok((Device::new(config, key, sip, ports, unix_time_at_start(), random), sockets))
}

/// Binds a free even port for RTP, and the next port for RTCP.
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

/// The wall-clock time at [`Moment::START`], as the system clock now implies it.
pub fn unix_time_at_start() -> Duration {
    clock::unix_time().saturating_sub(clock::now().since(Moment::START))
}

fn load_tls(config: &ClientConfig) -> Result<Tls, String> {
    if config.transport != Transport::Tls {
        return Ok(Tls::default());
    }
    let files = config.tls.certificate_and_key_files.as_ref();
    let own = files.map(|(chain, key)| OwnCertificate::load(chain, key)).transpose()?;
    let authorities = config.tls.ca_file.as_deref().map(TrustedAuthorities::load).transpose()?;
    Tls::new(own, &authorities.unwrap_or_default(), &ClientCertificates::NotAsked)
}

/// The local address from which the routing table would send to the server. No packet is sent.
fn address_towards(server: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    Ok(socket.local_addr()?.ip())
}
