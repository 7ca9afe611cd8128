//! Both ends of many ordinary calls, from templates. Real clients cost as much as the server does, so on one core
//! they could not offer five times what it can take.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use callout::internals::transport::bind_udp;

use crate::Result;
use crate::servers::{SIP, loopback};

const OWN: SocketAddr = loopback(5062);
/// Speech goes here, RTCP to the next, and floor control to the one after.
const MEDIA_PORT: u16 = 40_000;
const PAIRS: u64 = 200;
const HOLD: Duration = Duration::from_secs(1);
const T1: Duration = Duration::from_millis(500);
const MAX_REPEATS: u32 = 6;
/// A call that takes longer has not had normal service.
const SLOW: Duration = Duration::from_millis(50);
/// The time that TS 22.179 gives a call to connect.
const QUICK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub offered: u64,
    pub connected: u64,
    pub refused: u64,
    /// The refusals that have had a Retry-After, and have come within [`QUICK`].
    pub refused_well: u64,
    /// When the last call that was refused or slow had been offered.
    pub last_trouble: Option<Instant>,
}

pub struct Flood {
    socket: UdpSocket,
    _sinks: Vec<UdpSocket>,
    last_call: u64,
    calls: HashMap<u64, Call>,
    /// When a call's request is to be sent, and how often it has been.
    timers: BinaryHeap<Reverse<(Instant, u64, u32)>>,
    tally: Tally,
}

struct Call {
    offered_at: Instant,
    /// Once it has connected.
    bye: Option<String>,
    due: Instant,
}

impl Flood {
    /// Its users, for the server's configuration.
    pub fn users() -> String {
        (0..2 * PAIRS).fold(String::new(), |mut text, number| {
            let _ = write!(
                text,
                "[[users]]\nid = 'sip:flood{number}@mc.example.org'\nprofile = 'load'\ncontact = 'sip:flood{number}@{OWN}'\n\
                 answer-mode = 'automatic'\n"
            );
            text
        })
    }

    pub fn new() -> Result<Self> {
        let sinks = (0..3).map(|offset| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, MEDIA_PORT + offset)));
        let (calls, timers, tally) = Default::default();
        Ok(Self {
            socket: bind_udp(OWN)?,
            _sinks: sinks.collect::<std::io::Result<_>>()?,
            last_call: 0,
            calls,
            timers,
            tally,
        })
    }

    /// Offers calls on schedule, whatever the server does. Gives what has happened meanwhile.
    pub fn offer(&mut self, rate: f64, time: Duration) -> Tally {
        const BATCH: usize = 64;
        let (start, mut buffer) = (Instant::now(), [0; 8192]);
        while start.elapsed() < time {
            let now = Instant::now();
            let due = ((now - start).as_secs_f64() * rate) as u64 - self.tally.offered;
            (0..due.min(BATCH as u64)).for_each(|_| self.place(now));
            while let Some(&Reverse((at, number, repeats))) = self.timers.peek().filter(|timer| timer.0.0 <= now) {
                self.timers.pop();
                self.send_request(now, at, number, repeats);
            }
            let mut is_idle = due <= BATCH as u64;
            for count in 1..=8 * BATCH {
                let Ok(length) = self.socket.recv(&mut buffer) else { break };
                self.handle(now, str::from_utf8(&buffer[..length]).unwrap_or_default());
                is_idle &= count < 8 * BATCH;
            }
            if is_idle {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        std::mem::take(&mut self.tally)
    }

    fn place(&mut self, now: Instant) {
        (self.last_call, self.tally.offered) = (self.last_call + 1, self.tally.offered + 1);
        self.calls.insert(self.last_call, Call { offered_at: now, bye: None, due: now });
        self.send_request(now, now, self.last_call, 0);
    }

    /// Timers A and E of RFC 3261.
    fn send_request(&mut self, now: Instant, due: Instant, number: u64, repeats: u32) {
        let Some(call) = self.calls.get_mut(&number).filter(|call| call.due == due) else { return };
        if repeats > MAX_REPEATS {
            self.tally.last_trouble = self.tally.last_trouble.max(Some(call.offered_at));
            return drop(self.calls.remove(&number));
        }
        call.due = now + T1 * (1 << repeats);
        self.timers.push(Reverse((call.due, number, repeats + 1)));
        let request = call.bye.clone().unwrap_or_else(|| invite(number));
        self.send(&request);
    }

    fn handle(&mut self, now: Instant, message: &str) -> Option<()> {
        let Some(status) = message.strip_prefix("SIP/2.0 ") else {
            return (!message.starts_with("ACK")).then(|| self.send(&answer(message)));
        };
        let number = header(message, "Call-ID")?.parse().ok().filter(|_| !status.starts_with('1'))?;
        if header(message, "CSeq")?.ends_with("BYE") {
            return self.calls.remove(&number).map(drop);
        }
        let (to, is_connected) = (header(message, "To")?, status.starts_with('2'));
        let target = if is_connected { header(message, "Contact")?.split(['<', '>']).nth(1)? } else { SERVICE };
        let request =
            |method, branch, cseq| head(number, method, target, to, (branch, cseq)) + "Content-Length: 0\r\n\r\n";
        self.send(&request("ACK", if is_connected { "ack" } else { "invite" }, 1));
        let call = self.calls.get_mut(&number).filter(|call| call.bye.is_none())?;
        if !is_connected || now - call.offered_at > SLOW {
            self.tally.last_trouble = self.tally.last_trouble.max(Some(call.offered_at));
        }
        if !is_connected {
            self.tally.refused += 1;
            self.tally.refused_well +=
                u64::from(header(message, "Retry-After").is_some() && now - call.offered_at < QUICK);
            return self.calls.remove(&number).map(drop);
        }
        (call.bye, call.due) = (Some(request("BYE", "bye", 2)), now + HOLD);
        self.timers.push(Reverse((call.due, number, 0)));
        self.tally.connected += 1;
        Some(())
    }

    fn send(&self, message: &str) {
        // Like any datagram, it may be lost.
        let _ = self.socket.send_to(message.as_bytes(), SIP);
    }
}

const SERVICE: &str = "sip:mcptt@mc.example.org";

fn head(number: u64, method: &str, target: &str, to: &str, (branch, cseq): (&str, u32)) -> String {
    format!(
        "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {OWN};branch=z9hG4bK{number}{branch}\r\nMax-Forwards: 70\r\n\
         From: <sip:flood{}@mc.example.org>;tag=t\r\nTo: {to}\r\nCall-ID: {number}\r\nCSeq: {cseq} {method}\r\n",
        number % PAIRS * 2
    )
}

fn invite(number: u64) -> String {
    let caller = number % PAIRS * 2;
    let body = format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n{}\r\n\
         --b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\">\
         <mcptt-Params><session-type>private</session-type></mcptt-Params></mcpttinfo>\r\n\
         --b\r\nContent-Type: application/resource-lists+xml\r\n\r\n<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\">\
         <list><entry uri=\"sip:flood{}@mc.example.org\"/></list></resource-lists>\r\n--b--\r\n",
        sdp(caller),
        caller + 1
    );
    format!(
        "{}Contact: <sip:flood{caller}@{OWN}>;+g.3gpp.mcptt\r\nP-Asserted-Identity: <sip:flood{caller}@mc.example.org>\r\n\
         Answer-Mode: Auto\r\nSupported: timer\r\nContent-Type: multipart/mixed;boundary=b\r\nContent-Length: {}\r\n\r\n{body}",
        head(number, "INVITE", SERVICE, &format!("<{SERVICE}>"), ("invite", 1)),
        body.len()
    )
}

/// A 200, which is the same for a repeated request.
fn answer(request: &str) -> String {
    let [via, from, to, call_id, cseq] =
        ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| header(request, name).unwrap_or_default());
    let callee = request.strip_prefix("INVITE sip:flood").and_then(|rest| rest.split('@').next()?.parse().ok());
    let (tag, body) = callee.map(|callee| (";tag=t", sdp(callee))).unwrap_or_default();
    format!(
        "SIP/2.0 200 OK\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to}{tag}\r\nCall-ID: {call_id}\r\nCSeq: {cseq}\r\n\
         Contact: <sip:flood@{OWN}>\r\nContent-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// Each user has an address of its own for media.
fn sdp(user: u64) -> String {
    let ip = Ipv4Addr::from_bits(Ipv4Addr::new(127, 2, 0, 1).to_bits() + user as u32);
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio {MEDIA_PORT} RTP/AVP 96\r\n\
         a=rtpmap:96 AMR-WB/16000/1\r\nm=application {} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n",
        MEDIA_PORT + 2
    )
}

fn header<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}
