//! The client without I/O. The tokio driver, the simulator and the load generator all run it.
//!
//! All of a device's calls share its five media sockets, and are told apart by the server's address
//! and port, just as the server tells its streams apart by ours.

mod call;
mod offer;
mod plane;

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use rand::RngExt;
use rand::rngs::StdRng;
use smallvec::SmallVec;

use self::call::Call;
pub use self::call::Particulars;
use super::media::Sender;
use super::{CallOptions, ClientConfig, ClientError, EndReason, Event, Frame, Track};
use crate::sip::{self, Addressing, Branch, Command, Dialog, Hop, Inbound, Incoming, Leg, Rejection, RequestKind};
use crate::sip::{Transactions, Transmit};
use crate::time::{Moment, earliest};
use crate::wire::control::Priority;
use crate::wire::rtp::Ssrc;
use crate::wire::sip::{Content, Method, Status};

const MAX_TRANSACTIONS: usize = 1 << 16;
/// Media can overtake the 200 that says where it comes from. So much of it is kept, for so long.
const MAX_EARLY_DATAGRAMS: usize = 64;
const EARLY_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallId(pub u64);

/// Owns the transaction that asks whether the server is there.
const PROBE: CallId = CallId(0);

/// One of a device's media sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Rtp(Track),
    Rtcp(Track),
    Control,
}

impl Channel {
    /// In the order of their ports. RTP comes first, so that it is read before the message that ends it.
    pub const ALL: [Self; 5] = [
        Self::Rtp(Track::Speech),
        Self::Rtcp(Track::Speech),
        Self::Rtp(Track::Video),
        Self::Rtcp(Track::Video),
        Self::Control,
    ];

    pub fn index(self) -> usize {
        match self {
            Self::Rtp(track) => track.index() * 2,
            Self::Rtcp(track) => track.index() * 2 + 1,
            Self::Control => Track::ALL.len() * 2,
        }
    }
}

/// What all the calls of one client share.
pub struct Device {
    pub config: ClientConfig,
    hop: Hop,
    /// By channel. Each RTCP port follows its RTP port.
    ports: [u16; Channel::ALL.len()],
    client_id: String,
    cname: String,
    unix_time_at_start: Duration,
}

impl Device {
    /// `unix_time_at_start` is the wall clock at [`Moment::START`].
    pub fn new(
        config: ClientConfig,
        sip: SocketAddr,
        ports: [u16; 5],
        unix_time_at_start: Duration,
        random: &mut StdRng,
    ) -> Self {
        let hop = Hop { transport: config.transport, local: sip, remote: config.server, connection: None };
        let (a, b, c, d, e): (u32, u16, u16, u16, u64) = random.random();
        let client_id = format!("urn:uuid:{a:08x}-{b:04x}-4{:03x}-{:04x}-{:012x}", c >> 4, 0x8000 | d >> 2, e >> 16);
        // RFC 7022: a CNAME need not give the user away.
        Self { config, hop, ports, client_id, cname: format!("{:016x}", random.random::<u64>()), unix_time_at_start }
    }

    pub fn address(&self, channel: Channel) -> SocketAddr {
        SocketAddr::new(self.hop.local.ip(), self.ports[channel.index()])
    }
}

#[derive(Debug)]
pub enum Action {
    Answer,
    Decline,
    HangUp,
    Media(MediaAction),
}

#[derive(Debug)]
pub enum MediaAction {
    Request(Option<Priority>),
    Release,
    AskPosition,
    StartReceiving(Ssrc),
    StopReceiving(Ssrc),
    AskForKeyFrame,
    Send(Frame),
}

#[derive(Debug)]
pub enum Output {
    Sip(Transmit),
    Media {
        channel: Channel,
        to: SocketAddr,
        bytes: Vec<u8>,
    },
    /// Comes before the call's first event.
    Opened(CallId, Particulars),
    Event(CallId, Event),
    /// Whether the server has answered [`Agent::probe`].
    Probed(bool),
}

struct Context<'a> {
    now: Moment,
    call: CallId,
    device: &'a Device,
    random: &'a mut StdRng,
    commands: &'a mut Vec<(Leg, Command)>,
    outputs: &'a mut VecDeque<Output>,
}

impl Context<'_> {
    fn sip(&mut self) -> sip::Context<'_> {
        sip::Context { now: self.now, random: self.random, commands: self.commands }
    }

    fn tell(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(self.call, event));
    }

    fn send(&mut self, channel: Channel, to: SocketAddr, bytes: Vec<u8>) {
        self.outputs.push_back(Output::Media { channel, to, bytes });
    }
}

pub struct Agent {
    device: Device,
    random: StdRng,
    transactions: Transactions<CallId>,
    calls: HashMap<CallId, Box<Call>>,
    last_call: CallId,
    deadlines: BTreeSet<(Moment, CallId)>,
    by_source: HashMap<(Channel, SocketAddr), CallId>,
    early: VecDeque<(Moment, Channel, SocketAddr, Vec<u8>)>,
    commands: Vec<(Leg, Command)>,
    outputs: VecDeque<Output>,
}

impl Agent {
    pub fn new(device: Device, mut random: StdRng) -> Self {
        Self {
            device,
            transactions: Transactions::new(MAX_TRANSACTIONS, &mut random),
            random,
            calls: HashMap::default(),
            last_call: PROBE,
            deadlines: BTreeSet::new(),
            by_source: HashMap::default(),
            early: VecDeque::new(),
            commands: Vec::new(),
            outputs: VecDeque::new(),
        }
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    /// Asks the server for its options, to learn whether it is there.
    pub fn probe(&mut self, now: Moment) {
        let (config, random) = (&self.device.config, &mut self.random);
        let (target, tag) = (format!("sip:{}", config.domain), format!("{:x}", random.random::<u64>()));
        let (call_id, from) = (format!("{:032x}", random.random::<u128>()), config.public_identity.as_str());
        let addressing = Addressing { call_id, from, tag: &tag, to: &target, target: &target, hop: self.device.hop };
        let branch = Branch::new(random);
        let transmit = Dialog::proposed(addressing).request(Method::Options, branch, &Content::new());
        self.transactions.execute(now, Some(PROBE), Command::Request { branch, kind: RequestKind::Other, transmit });
    }

    pub fn place(&mut self, now: Moment, options: &CallOptions) -> (CallId, Particulars) {
        let id = self.next_id();
        let call = Call::place(&mut self.context(now, id), options);
        self.calls.insert(id, call.into());
        self.execute(now, id);
        (
            id,
            Particulars {
                service: options.service,
                kind: options.kind,
                peer: Some(options.callee.clone()),
                is_outgoing: true,
            },
        )
    }

    pub fn act(&mut self, now: Moment, id: CallId, action: Action) -> Result<(), ClientError> {
        let mut outcome = Err(ClientError::Ended);
        self.step(now, id, |call, context| {
            let acted = call.act(context, action);
            let ending = acted.as_ref().ok().cloned().flatten();
            outcome = acted.map(drop);
            ending
        });
        outcome
    }

    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        self.transactions.handle_inbound(now, inbound);
    }

    pub fn handle_datagram(&mut self, now: Moment, channel: Channel, source: SocketAddr, datagram: &[u8]) {
        let Some(&id) = self.by_source.get(&(channel, source)) else {
            if self.early.len() == MAX_EARLY_DATAGRAMS {
                self.early.pop_front();
            }
            return self.early.extend((!self.calls.is_empty()).then(|| (now, channel, source, datagram.to_vec())));
        };
        self.step(now, id, |call, context| {
            call.handle_datagram(context, channel, datagram);
            None
        });
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.transactions.handle_timeout(now);
        while let Some(&(_, id)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.step(now, id, Call::handle_timeout);
        }
    }

    pub fn poll(&mut self, now: Moment) -> Option<Output> {
        while let Some(output) = self.transactions.poll() {
            match output {
                sip::Output::Transmit(transmit) => return Some(Output::Sip(transmit)),
                sip::Output::Request(request) => self.dispatch(now, request),
                sip::Output::Event(PROBE, event) => {
                    return Some(Output::Probed(matches!(event, sip::Event::Response { .. })));
                }
                sip::Output::Event(id, event) => self.deliver(now, id, event),
            }
        }
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.transactions.deadline(), self.deadlines.first().map(|(deadline, _)| *deadline)])
    }

    pub fn calls(&self) -> impl ExactSizeIterator<Item = CallId> {
        self.calls.keys().copied()
    }

    pub fn transactions(&self) -> &Transactions<CallId> {
        &self.transactions
    }

    /// Where a call's RTP goes and with what, for a caller that makes the packets itself.
    pub fn outlet(&self, id: CallId, track: Track) -> Result<(SocketAddr, &Sender), ClientError> {
        self.calls.get(&id).ok_or(ClientError::Ended)?.plane().ok_or(ClientError::NotConnected)?.outlet(track)
    }

    fn dispatch(&mut self, now: Moment, request: Box<Incoming>) {
        let message = &request.message;
        let answer = match (sip::inspect(message), message.tag_of_to().map(call::call_of_tag), message.method()) {
            (Err(rejection), ..) => request.reject(rejection),
            (Ok(()), Some(Some(id)), _) => return self.deliver(now, id, sip::Event::Request(request)),
            (Ok(()), None, Method::Invite) => match self.receive(now, &request) {
                Ok(()) => return,
                Err(rejection) => request.reject(rejection),
            },
            (Ok(()), None, Method::Options) => request.respond(Status::OK, &sip::capabilities()),
            (Ok(()), ..) => request.reject(Rejection::new(Status::DOES_NOT_EXIST)),
        };
        self.transactions.execute(now, None, answer);
    }

    fn receive(&mut self, now: Moment, invite: &Incoming) -> Result<(), Rejection> {
        if invite.source.remote.ip() != self.device.config.server.ip() {
            return Err(Rejection::because(Status::FORBIDDEN, "calls are taken from this client's server only"));
        }
        if self.calls.len() >= self.device.config.max_calls {
            return Err(Rejection::because(Status::BUSY_HERE, "the device has no room for another call"));
        }
        let id = self.next_id();
        let (call, particulars) = Call::receive(&mut self.context(now, id), invite)?;
        self.calls.insert(id, call.into());
        self.outputs.push_back(Output::Opened(id, particulars));
        self.step(now, id, |call, context| {
            call.commence(context, &invite.message);
            None
        });
        Ok(())
    }

    fn deliver(&mut self, now: Moment, id: CallId, event: sip::Event) {
        if self.calls.contains_key(&id) {
            return self.step(now, id, |call, context| call.handle_event(context, event));
        }
        event.unwanted().into_iter().for_each(|command| self.transactions.execute(now, None, command));
    }

    /// Runs `step` on a call, and keeps the indexes true to what it has become.
    fn step(&mut self, now: Moment, id: CallId, step: impl FnOnce(&mut Call, &mut Context<'_>) -> Option<EndReason>) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        call.deadline().map(|deadline| self.deadlines.remove(&(deadline, id)));
        let sources: SmallVec<[_; Channel::ALL.len()]> = call.sources.as_slice().into();
        let context = &mut self.context(now, id);
        let has_ended = step(&mut call, context).map(|reason| call.end(context, reason)).is_some();
        self.execute(now, id);

        let has_moved = *sources != *call.sources;
        if has_moved {
            // A later call may have been given the same port already.
            for source in sources {
                if self.by_source.get(&source) == Some(&id) {
                    self.by_source.remove(&source);
                }
            }
            self.by_source.extend(call.sources.iter().map(|source| (*source, id)));
        }
        if !has_ended {
            self.deadlines.extend(call.deadline().map(|deadline| (deadline, id)));
            self.calls.insert(id, call);
        }
        if has_moved && !has_ended {
            self.replay_early_datagrams(now);
        }
    }

    fn replay_early_datagrams(&mut self, now: Moment) {
        for (at, channel, source, datagram) in std::mem::take(&mut self.early) {
            match (now.since(at) < EARLY_TIME, self.by_source.contains_key(&(channel, source))) {
                (true, true) => self.handle_datagram(now, channel, source, &datagram),
                (true, false) => self.early.push_back((at, channel, source, datagram)),
                (false, _) => {}
            }
        }
    }

    fn context(&mut self, now: Moment, call: CallId) -> Context<'_> {
        Context {
            now,
            call,
            device: &self.device,
            random: &mut self.random,
            commands: &mut self.commands,
            outputs: &mut self.outputs,
        }
    }

    fn execute(&mut self, now: Moment, id: CallId) {
        self.commands.drain(..).for_each(|(_, command)| self.transactions.execute(now, Some(id), command));
    }

    fn next_id(&mut self) -> CallId {
        self.last_call.0 += 1;
        self.last_call
    }
}
