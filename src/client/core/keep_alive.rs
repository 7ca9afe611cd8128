//! Keep-alives: for the SIP flow (RFC 5626 4.4), for a call's media (RFC 6263), and for a call's dialog.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;

use super::{Channel, Context, MediaSource, Output};
use crate::sip::{Hop, Routing, Session, URGENT_PROBE_INTERVAL};
use crate::time::Moment;
use crate::wire::rtcp::CompoundPacket;
use crate::wire::rtp::RtpHeader;
use crate::wire::sip::{Content, Header, Message, PING, parse_ip};
use crate::wire::{Service, Ssrc, Urgency, stun};

const UDP_INTERVAL: Duration = Duration::from_secs(25);
const CONNECTION_INTERVAL: Duration = Duration::from_secs(90);
const PONG_TIMEOUT: Duration = Duration::from_secs(2);
/// With [`PONG_TIMEOUT`], this means that a flow is given up after ten seconds.
const MAX_UNANSWERED: u8 = 5;

/// The intervals between media keep-alives. The last interval repeats. The first intervals are short, because the
/// server's media cannot pass a NAT or a firewall until a keep-alive has left. A NAT also needs the keep-alive to reach
/// the server, so that the server learns our public address.
const MEDIA_INTERVALS: [Duration; 5] = [
    Duration::from_millis(20),
    Duration::from_millis(100),
    Duration::from_millis(500),
    Duration::from_secs(2),
    Duration::from_secs(15),
];
/// The interval at which an ordinary call is probed. Without probes, a device that has missed the BYE would seem busy,
/// and would hear nothing, until the session expires.
const PROBE_INTERVAL: Duration = Duration::from_secs(30);
const UNASSIGNED_PAYLOAD_TYPE: u8 = 20;

/// Keeps the registered SIP flow open with CRLF or STUN pings, and detects its failure.
pub struct FlowKeepAlive {
    interval: Duration,
    /// Whether the registrar has agreed to RFC 5626. Other registrars need not respond to pings.
    expects_pongs: bool,
    unanswered: u8,
    /// Our public address, as the server last saw it.
    mapped: Option<SocketAddr>,
    due: Moment,
}

/// The flow has failed, or the NAT has given the flow a new address.
pub struct FlowLost;

impl FlowKeepAlive {
    /// `registered` is the 200 response to our REGISTER.
    pub fn new(context: &mut Context, registered: &Message) -> Self {
        let usual = if context.device.hop.transport.is_reliable() { CONNECTION_INTERVAL } else { UDP_INTERVAL };
        let interval = registered.seconds_in(Header::FlowTimer).unwrap_or(usual).max(PONG_TIMEOUT);
        let expects_pongs = registered.has_list_item(Header::Require, "outbound");
        let due = next_after(context, interval);
        Self { interval, expects_pongs, unanswered: 0, mapped: mapped_address(registered), due }
    }

    pub fn deadline(&self) -> Moment {
        self.due
    }

    pub fn handle_timeout(&mut self, context: &mut Context) -> Result<(), FlowLost> {
        if self.due > context.now {
            return Ok(());
        }
        if self.unanswered == MAX_UNANSWERED {
            return Err(FlowLost);
        }
        let hop = Hop { routing: Routing::Explicit, ..context.device.hop };
        let is_stun = self.expects_pongs && !hop.transport.is_reliable();
        if is_stun || self.unanswered == 0 {
            let bytes = if is_stun { stun::request(context.random.random()).into() } else { Bytes::from_static(PING) };
            context.outputs.push_back(Output::Sip { hop, bytes });
        }
        self.unanswered += u8::from(self.expects_pongs);
        self.due = if self.expects_pongs { context.now + PONG_TIMEOUT } else { next_after(context, self.interval) };
        Ok(())
    }

    pub fn handle_pong(&mut self, context: &mut Context, mapped: Option<SocketAddr>) -> Result<(), FlowLost> {
        if std::mem::take(&mut self.unanswered) == 0 {
            return Ok(());
        }
        self.due = next_after(context, self.interval);
        if mapped.is_some_and(|mapped| *self.mapped.get_or_insert(mapped) != mapped) { Err(FlowLost) } else { Ok(()) }
    }
}

/// The source address of our request as the next hop saw it, from the Via header of the response (RFC 3581).
fn mapped_address(response: &Message) -> Option<SocketAddr> {
    let parameters = response.top_via()?.parameters;
    Some(SocketAddr::new(parse_ip(parameters.get("received")?)?, parameters.get("rport")?.parse().ok()?))
}

fn next_after(context: &mut Context, interval: Duration) -> Moment {
    context.now + interval.mul_f64(context.random.random_range(0.8..1.0))
}

/// Opens the path from the server to our media ports, and keeps the path open. Every call needs this, because a client
/// cannot detect a stateful firewall that does not translate addresses.
#[derive(Default)]
pub struct MediaKeepAlive {
    due: Option<Moment>,
    sent: u16,
}

impl MediaKeepAlive {
    pub fn start(&mut self, context: &mut Context, service: Service, streams: &[MediaSource]) {
        *self = Self { due: context.device.config.keeps_calls_alive.then_some(context.now), sent: 0 };
        self.handle_timeout(context, service, streams);
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.due
    }

    pub fn handle_timeout(&mut self, context: &mut Context, service: Service, streams: &[MediaSource]) {
        if !context.now.take_if_expired(&mut self.due) {
            return;
        }
        let (ssrc, sequence) = (Ssrc::default(), self.sent);
        let header = RtpHeader { payload_type: UNASSIGNED_PAYLOAD_TYPE, marker: false, sequence, timestamp: 0, ssrc };
        for &(channel, to) in streams {
            let bytes = match channel {
                Channel::Rtp(_) => header.write(&[]),
                Channel::Rtcp(_) | Channel::Control => {
                    CompoundPacket::new(ssrc, &context.device.cname, None, &[]).finish()
                }
            };
            context.keep_alives.extend(context.packet(service, channel, to, bytes));
        }
        self.due = Some(context.now + MEDIA_INTERVALS[usize::from(self.sent).min(MEDIA_INTERVALS.len() - 1)]);
        self.sent = self.sent.saturating_add(1);
    }
}

/// Starts the periodic probes which find out whether the server still has a call. The probes of an urgent call carry
/// Resource-Priority, so that a restarted server can record the loss of an urgent call that was not yet saved.
pub fn start_probing(context: &Context, session: &mut Session, service: Service, urgency: Urgency) {
    let config = &context.device.config;
    if urgency.is_raised() {
        let priority = config.resource_priority(service, urgency);
        let content = Content::new().header(Header::ResourcePriority, priority);
        session.probe_every(context.now, URGENT_PROBE_INTERVAL, content);
    } else if config.keeps_calls_alive {
        session.probe_every(context.now, PROBE_INTERVAL, Content::new());
    }
}
