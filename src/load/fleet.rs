//! Runs many client cores and their sockets on one thread, with one epoll instance.

use std::collections::BTreeSet;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use bytes::Bytes;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{MsgFlags, recv};

use super::RtpGenerator;
use crate::client::core::{Agent, CallNumber, Channel, Output};
use crate::client::{ClientConfig, Event, sockets};
use crate::sip::{Hop, Inbound, Transport};
use crate::time::Moment;
use crate::transport::clock;

/// The index of a device's SIP socket. The media sockets come first, indexed by [`Channel::index`].
const SIP: usize = Channel::ALL.len();
const SOCKETS: usize = SIP + 1;

/// Identifies a call in a fleet.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallKey {
    /// The number of the device.
    pub device: usize,
    /// The call's number on that device.
    pub id: CallNumber,
}

/// The simulated devices of a load test.
pub struct Fleet {
    devices: Vec<Device>,
    epoll: Epoll,
    ready: Vec<EpollEvent>,
    buffer: Vec<u8>,
    deadlines: BTreeSet<(Moment, usize)>,
    /// The call events that the generator has not handled yet.
    pub events: Vec<(CallKey, Event)>,
    /// Whether the server has responded. `None` until that is known.
    pub has_server_responded: Option<bool>,
    pub registrations: usize,
}

struct Device {
    agent: Agent,
    /// An entry is `None` if the RTP generator owns that socket.
    sockets: Vec<Option<UdpSocket>>,
    sip: SocketAddr,
    /// The time of the device's entry in `deadlines`. The time may be earlier than the agent's real deadline.
    deadline: Option<Moment>,
}

impl Fleet {
    /// Opens the sockets of all devices. If there is an RTP generator, that generator gets each device's RTP socket for
    /// its track. The socket's number there is the device's number.
    pub fn new(configs: Vec<ClientConfig>, mut rtp_generator: Option<&mut RtpGenerator>) -> io::Result<Self> {
        let (epoll, mut devices) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Vec::new());
        for (number, config) in configs.into_iter().enumerate() {
            let mut random = rand::make_rng();
            let (device, opened) = sockets::open(config, &mut random).map_err(io::Error::other)?;
            let sip =
                opened.sip.into_udp().ok_or_else(|| io::Error::other("the load generator speaks SIP over UDP only"))?;
            let address = sip.local_addr()?;
            let mut sockets: Vec<_> = opened.media.into_iter().chain([sip]).map(Some).collect();
            if let Some(rtp_generator) = &mut rtp_generator
                && let Some(rtp) = sockets[Channel::Rtp(rtp_generator.profile.track()).index()].take()
            {
                rtp_generator.add_socket(rtp)?;
            }
            for (slot, socket) in sockets.iter().enumerate().filter_map(|(slot, socket)| Some((slot, socket.as_ref()?)))
            {
                epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, (number * SOCKETS + slot) as u64))?;
            }
            devices.push(Device { agent: Agent::new(device, random), sockets, sip: address, deadline: None });
        }
        let (ready, buffer) = (vec![EpollEvent::empty(); 256], vec![0; u16::MAX.into()]);
        let (deadlines, events) = (BTreeSet::new(), Vec::new());
        Ok(Self { devices, epoll, ready, buffer, deadlines, events, has_server_responded: None, registrations: 0 })
    }

    pub fn agent(&self, device: usize) -> &Agent {
        &self.devices[device].agent
    }

    pub fn agents(&self) -> impl ExactSizeIterator<Item = &Agent> {
        self.devices.iter().map(|device| &device.agent)
    }

    /// Runs `act` on one device, and sends the resulting messages.
    pub fn with<R>(&mut self, now: Moment, number: usize, act: impl FnOnce(&mut Agent) -> R) -> R {
        let result = act(&mut self.devices[number].agent);
        self.flush(now, number);
        result
    }

    /// Starts the registration of every device, which makes its CSK now. A device sends nothing until it is next run.
    pub fn prepare_registrations(&mut self, start: Moment) {
        self.devices.iter_mut().for_each(|device| device.agent.register(start));
    }

    /// Sets up the pre-established sessions, one device at a time. All at once would look like an overload to the
    /// server.
    pub fn open_sessions(&mut self) {
        for device in 0..self.devices.len() {
            self.with(clock::now(), device, |agent| agent.open_sessions(clock::now()));
            while self.agent(device).is_opening_sessions() {
                self.wait_and_process();
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    /// Waits until a socket is readable or `wait` has passed. Returns the number of readable sockets.
    pub fn wait(&mut self, wait: Duration) -> usize {
        /// epoll counts in milliseconds, so a shorter wait is made of sleeps of this length.
        const STEP: Duration = Duration::from_micros(100);
        let whole = EpollTimeout::try_from(wait.as_millis() as u64).unwrap_or(EpollTimeout::MAX);
        let ready = self.epoll.wait(&mut self.ready, whole).unwrap_or(0);
        if ready == 0 && whole == EpollTimeout::ZERO && !wait.is_zero() {
            std::thread::sleep(wait.min(STEP));
        }
        ready
    }

    /// Reads one datagram from each socket that `wait` has found, and handles the expired timers.
    pub fn process(&mut self, now: Moment, ready: usize) {
        for position in 0..ready {
            let token = self.ready[position].data() as usize;
            let (number, slot) = (token / SOCKETS, token % SOCKETS);
            let Device { agent, sockets, sip, .. } = &mut self.devices[number];
            let Some(socket) = &sockets[slot] else { continue };
            let Ok((length, remote)) = socket.recv_from(&mut self.buffer) else {
                discard_error(socket);
                continue;
            };
            let (datagram, hop) = (&self.buffer[..length], Hop::new(Transport::Udp, *sip, remote));
            match Channel::ALL.get(slot) {
                Some(channel) => agent.handle_datagram(now, *channel, remote, datagram),
                None => agent.handle_inbound(now, Inbound::parse(Bytes::copy_from_slice(datagram), hop)),
            }
            self.flush(now, number);
        }
        while let Some(&(deadline, number)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.deadlines.remove(&(deadline, number));
            self.devices[number].deadline = None;
            self.with(now, number, |agent| agent.handle_timeout(now));
        }
    }

    /// Waits briefly for input, and handles the input and the expired timers.
    pub fn wait_and_process(&mut self) {
        let ready = self.wait(Duration::from_millis(20));
        self.process(clock::now(), ready);
    }

    fn flush(&mut self, now: Moment, number: usize) {
        let Device { agent, sockets, deadline, .. } = &mut self.devices[number];
        // A failed send counts as packet loss.
        let send = |slot: usize, bytes: &[u8], to| drop(sockets[slot].as_ref().map(|socket| socket.send_to(bytes, to)));
        while let Some(output) = agent.poll(now) {
            match output {
                Output::Sip { hop, bytes } => send(SIP, &bytes, hop.remote),
                Output::Media { channel, to, bytes, .. } => send(channel.index(), &bytes, to),
                Output::Event(id, event) => self.events.push((CallKey { device: number, id }, event)),
                Output::Registration(outcome) => {
                    self.has_server_responded = Some(outcome.is_ok());
                    self.registrations += usize::from(outcome.is_ok());
                }
                // The other outputs matter only to an application.
                _ => {}
            }
        }
        if let Some(next) = agent.deadline().filter(|next| deadline.is_none_or(|armed| *next < armed)) {
            if let Some(armed) = deadline.replace(next) {
                self.deadlines.remove(&(armed, number));
            }
            self.deadlines.insert((next, number));
        }
    }
}

/// Reads a queued ICMP error, which would otherwise keep the socket readable. The transaction's timer reports the
/// failure.
fn discard_error(socket: &UdpSocket) {
    let _ = recv(socket.as_raw_fd(), &mut [], MsgFlags::MSG_ERRQUEUE);
}
