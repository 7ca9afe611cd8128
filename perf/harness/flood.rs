//! Generates a flood of ordinary requests from templates, and plays both ends of the calls among them. A real client
//! costs as much CPU time as the server, so real clients on one core could not offer five times the server's capacity.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use callout::internals::transport::bind_udp;
use callout::internals::wire::sip::{Framed, Framer};

use crate::error::Result;
use crate::servers::SIP;
use crate::templates::{self, Dialog, FLOOD_ADDRESS, MEDIA_PORT, SERVICE, header};

/// How long a connected call lasts before its BYE.
const HOLD: Duration = Duration::from_secs(1);
const T1: Duration = Duration::from_millis(500);
const MAX_RETRANSMISSIONS: u32 = 6;
/// A request that takes longer than this time counts as degraded service.
const MAX_NORMAL_SET_UP: Duration = Duration::from_millis(50);
/// The time that TS 22.179 gives a call to connect.
const SET_UP_BUDGET: Duration = Duration::from_secs(1);
const EMERGENCY_PERIOD: Duration = Duration::from_millis(100);

/// The kind of request that a flood consists of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Invite,
    /// INVITEs on one TCP connection, as an IMS core sends them, with ten emergency calls a second among them.
    InviteOverTcp,
    /// REFERs within the dialogs of pre-established sessions.
    Refer,
    Register,
    Subscribe,
}

/// The outcomes of the requests during one call of [`Flood::offer`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub offered: u64,
    /// For INVITE, the calls that connected. For other methods, the requests with a final response other than 5xx.
    pub connected: u64,
    pub refused: u64,
    /// The refusals that had a Retry-After header and arrived within [`SET_UP_BUDGET`].
    pub refused_promptly: u64,
    /// The time at which the latest refused, slow or timed-out request was offered.
    pub last_degraded: Option<Instant>,
}

/// A generator of requests, with its sockets and its outstanding calls.
pub struct Flood {
    kind: Kind,
    socket: UdpSocket,
    connection: Option<Connection>,
    _media_sinks: Vec<UdpSocket>,
    sessions: Vec<Dialog>,
    last_call: u64,
    calls: HashMap<u64, Call>,
    /// The earliest timer is on top.
    timers: BinaryHeap<Reverse<Timer>>,
    counts: Counts,
    /// When each emergency call on the TCP connection was placed.
    pub emergencies_placed: Vec<Instant>,
    /// The set-up times of those emergency calls that have connected.
    pub emergency_set_ups: Vec<Duration>,
}

/// The time at which a call's current request is to be sent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Timer {
    due: Instant,
    number: u64,
    times_sent: u32,
}

struct Connection {
    stream: TcpStream,
    unsent: Vec<u8>,
    framer: Framer,
}

/// A call, or a single request of another method.
struct Call {
    offered_at: Instant,
    purpose: Purpose,
    /// The BYE to send, which is set once the call has connected.
    bye: Option<String>,
    due: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Flood,
    Emergency,
    Session,
}

impl Flood {
    pub fn new(kind: Kind) -> Result<Self> {
        let sinks = (0..3).map(|offset| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, MEDIA_PORT + offset)));
        let (sessions, calls, timers, counts, emergencies_placed, emergency_set_ups) = Default::default();
        let connection = (kind == Kind::InviteOverTcp).then(|| TcpStream::connect(SIP)).transpose()?;
        connection.iter().try_for_each(|stream| stream.set_nonblocking(true).and(stream.set_nodelay(true)))?;
        Ok(Self {
            kind,
            socket: bind_udp(FLOOD_ADDRESS)?,
            connection: connection.map(|stream| Connection { stream, unsent: Vec::new(), framer: Framer::default() }),
            _media_sinks: sinks.collect::<std::io::Result<_>>()?,
            sessions,
            last_call: 0,
            calls,
            timers,
            counts,
            emergencies_placed,
            emergency_set_ups,
        })
    }

    pub fn open_sessions(&mut self, count: u32) -> Result<()> {
        for number in 1..=count {
            self.place_call(Instant::now(), Purpose::Session);
            if number % 20 == 0 {
                self.offer(0.0, Duration::from_millis(10));
            }
        }
        self.offer(0.0, Duration::from_millis(600));
        match self.sessions.len() {
            open if open == count as usize => Ok(()),
            open => Err(format!("only {open} of {count} sessions are open").into()),
        }
    }

    /// Offers `rate` requests a second for `time`, whether or not the server keeps up. Returns the counts for that
    /// period.
    pub fn offer(&mut self, rate: f64, time: Duration) -> Counts {
        const BATCH: usize = 64;
        let (start, mut buffer) = (Instant::now(), vec![0; 1 << 18]);
        while start.elapsed() < time {
            let now = Instant::now();
            let due = ((now - start).as_secs_f64() * rate) as u64 - self.counts.offered;
            self.counts.offered += due.min(BATCH as u64);
            (0..due.min(BATCH as u64)).for_each(|_| self.place_call(now, Purpose::Flood));
            let is_emergency_due = self.emergencies_placed.last().is_none_or(|last| now - *last >= EMERGENCY_PERIOD);
            if self.connection.is_some() && rate > 0.0 && is_emergency_due {
                self.emergencies_placed.push(now);
                self.place_call(now, Purpose::Emergency);
            }
            while let Some(&Reverse(timer)) = self.timers.peek().filter(|Reverse(timer)| timer.due <= now) {
                self.timers.pop();
                self.send_request(now, timer);
            }
            let mut is_idle = due <= BATCH as u64;
            for count in 1..=8 * BATCH {
                let Ok(length) = self.socket.recv(&mut buffer) else { break };
                self.handle_message(now, &buffer[..length]);
                is_idle &= count < 8 * BATCH;
            }
            for message in self.connection.as_mut().map(|it| it.exchange(&mut buffer)).unwrap_or_default() {
                self.handle_message(Instant::now(), &message);
            }
            if is_idle {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        std::mem::take(&mut self.counts)
    }

    fn place_call(&mut self, now: Instant, purpose: Purpose) {
        self.last_call += 1;
        self.calls.insert(self.last_call, Call { offered_at: now, purpose, bye: None, due: now });
        self.send_request(now, Timer { due: now, number: self.last_call, times_sent: 0 });
    }

    /// Sends or retransmits a call's current request, following timers A and E of RFC 3261. A timer that has been
    /// superseded is ignored.
    fn send_request(&mut self, now: Instant, Timer { due, number, times_sent }: Timer) {
        let Some(call) = self.calls.get_mut(&number).filter(|call| call.due == due) else { return };
        if times_sent > MAX_RETRANSMISSIONS {
            self.counts.last_degraded = self.counts.last_degraded.max(Some(call.offered_at));
            return drop(self.calls.remove(&number));
        }
        call.due = now + T1 * (1 << times_sent);
        self.timers.push(Reverse(Timer { due: call.due, number, times_sent: times_sent + 1 }));
        if times_sent > 0 && self.connection.is_some() {
            return;
        }
        let request = call.bye.clone().unwrap_or_else(|| match (call.purpose, self.kind) {
            (Purpose::Session, _) => templates::session_invite(number),
            (purpose, Kind::Invite | Kind::InviteOverTcp) => templates::invite(number, purpose == Purpose::Emergency),
            (_, Kind::Refer) => templates::refer(number, &self.sessions[number as usize % self.sessions.len()]),
            (_, Kind::Register) => templates::register(number),
            (_, Kind::Subscribe) => templates::subscribe(number),
        });
        self.send(&request);
    }

    fn handle_message(&mut self, now: Instant, message: &[u8]) -> Option<()> {
        let message = str::from_utf8(message).ok()?;
        let Some(status) = message.strip_prefix("SIP/2.0 ") else {
            // A failed send counts as a lost datagram.
            return (!message.starts_with("ACK"))
                .then(|| _ = self.socket.send_to(templates::ok_response(message).as_bytes(), SIP));
        };
        let (cseq, method) = header(message, "CSeq")?.split_once(' ').filter(|_| !status.starts_with('1'))?;
        let number = if method == "REFER" { cseq } else { header(message, "Call-ID")? }.parse().ok()?;
        let is_served = if method == "INVITE" { status.starts_with('2') } else { !status.starts_with('5') };
        let dialog = match method {
            "BYE" => return self.calls.remove(&number).map(drop),
            "INVITE" => {
                let target = if is_served { header(message, "Contact")?.split(['<', '>']).nth(1)? } else { SERVICE };
                let dialog = Dialog { number, target: target.into(), to: header(message, "To")?.into() };
                self.send(&dialog.request("ACK", if is_served { "ack" } else { "first" }, 1));
                Some(dialog).filter(|_| is_served)
            }
            _ => None,
        };
        let call = self.calls.get_mut(&number).filter(|call| call.bye.is_none())?;
        let time = now - call.offered_at;
        if !is_served || time > MAX_NORMAL_SET_UP {
            self.counts.last_degraded = self.counts.last_degraded.max(Some(call.offered_at));
        }
        self.counts.connected += u64::from(is_served);
        self.counts.refused += u64::from(!is_served);
        self.counts.refused_promptly +=
            u64::from(!is_served && header(message, "Retry-After").is_some() && time < SET_UP_BUDGET);
        self.emergency_set_ups.extend((is_served && call.purpose == Purpose::Emergency).then_some(time));
        match dialog {
            Some(dialog) if call.purpose != Purpose::Session => {
                (call.bye, call.due) = (Some(dialog.request("BYE", "bye", 2)), now + HOLD);
                self.timers.push(Reverse(Timer { due: call.due, number, times_sent: 0 }));
            }
            session => {
                self.sessions.extend(session);
                self.calls.remove(&number);
            }
        }
        Some(())
    }

    fn send(&mut self, request: &str) {
        match &mut self.connection {
            Some(connection) => connection.unsent.extend(request.replacen("/UDP", "/TCP", 1).as_bytes()),
            // A failed send counts as a lost datagram.
            None => _ = self.socket.send_to(request.as_bytes(), SIP),
        }
    }
}

impl Connection {
    /// Writes pending bytes and returns the messages that have arrived. Bytes that the server does not read stay in
    /// `unsent`, and that wait counts towards the set-up time of an emergency call.
    fn exchange(&mut self, buffer: &mut [u8]) -> Vec<Vec<u8>> {
        let written = self.stream.write(&self.unsent).unwrap_or(0);
        self.unsent.drain(..written);
        let length = self.stream.read(buffer).unwrap_or(0);
        self.framer.buffer().extend_from_slice(&buffer[..length]);
        let message = |framed| if let Framed::Message(bytes) = framed { Some(bytes.into()) } else { None };
        std::iter::from_fn(|| self.framer.poll().ok().flatten()).filter_map(message).collect()
    }
}
