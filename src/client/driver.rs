//! The tokio task that connects the client's core to its sockets and to the application.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::call_handle::{Reply, Request};
use super::core::{Agent, CallNumber, CallProperties, Channel, OperationId, Output};
use super::event_queue::EventQueue;
use super::sockets::{Sockets, unix_time_at_start};
use super::{Call, ClientError, Event, Update};
use crate::key_folder::Keys;
use crate::sip::{Hop, Inbound, Transport};
use crate::time::{Moment, earliest};
use crate::transport::clock::{self, DeadlineTimer};
use crate::transport::socket::send_marked;
use crate::transport::{Inbox, Network};

const INBOX_LENGTH: usize = 1024;
const MAX_CONNECTIONS: usize = 16;
const MAX_DATAGRAM: usize = 65_535;
/// The most packets that are read from one socket before the next socket is served. A large picture has fewer packets.
const BURST: usize = 512;
/// The time that a closing client waits for the responses to its last requests.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// The longest time that `connect` waits for the first registration in an emergency. After this time `connect` returns,
/// so that the user can be told about the delay.
const URGENT_REGISTRATION_TIMEOUT: Duration = Duration::from_secs(2);

/// A SIP message or a media packet that the client has sent or received.
#[derive(Clone, Debug)]
pub struct Captured {
    pub at: Moment,
    pub transport: Transport,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub bytes: Bytes,
    /// The decrypted content of an SRTCP packet. It is only for display, and must never be written to a file.
    pub clear: Option<Vec<u8>>,
}

/// A callback that receives a copy of everything that the client sends or receives.
pub type Tap = Arc<dyn Fn(Captured) + Send + Sync>;

/// The channels between a driver and the application.
pub struct Channels {
    pub requests: mpsc::Receiver<Request>,
    /// The sending end of `requests`. Each new [`Call`] gets a clone.
    pub request_sender: mpsc::Sender<Request>,
    pub event_queue: EventQueue,
    /// Receives the outcome of the first registration.
    pub connected: Option<Reply<()>>,
    /// Fires when the client is closed or dropped.
    pub closed: oneshot::Receiver<()>,
    pub tap: Option<Tap>,
}

/// The task that runs one [`Agent`] on real sockets and a real clock.
pub struct Driver {
    agent: Agent,
    channels: Channels,
    network: Arc<Network>,
    listener: JoinHandle<()>,
    inbox: mpsc::Receiver<Inbound>,
    media: Vec<UdpSocket>,
    buffer: Vec<u8>,
    calls: HashMap<CallNumber, Call>,
    /// The reply channels of the publications and alerts that await their outcome.
    replies: HashMap<OperationId, Reply<()>>,
    timer: DeadlineTimer,
    is_registered: bool,
    /// For a client that starts in an emergency: the time at which `connect` returns at the latest.
    connect_by: Option<Moment>,
    closing_until: Option<Moment>,
}

/// Passes SIP messages from the transport to the driver, and copies them to the tap.
struct TappedInbox {
    sender: mpsc::Sender<Inbound>,
    tap: Option<Tap>,
    server_name: String,
}

impl Driver {
    pub fn new(mut agent: Agent, sockets: Sockets, channels: Channels) -> io::Result<Self> {
        let (sender, inbox) = mpsc::channel(INBOX_LENGTH);
        let config = &agent.device().config;
        let server_name = config.tls.server_name.clone().unwrap_or_else(|| config.domain.clone());
        let tapped = TappedInbox { sender, tap: channels.tap.clone(), server_name };
        let (listeners, class) = (std::slice::from_ref(&sockets.sip), config.dscp.of_signalling());
        let network = Network::new(listeners, sockets.tls, class, MAX_CONNECTIONS, tapped)?;
        let media = sockets.media.into_iter().map(UdpSocket::from_std).collect::<io::Result<_>>()?;
        let listener = tokio::spawn(network.clone().serve(sockets.sip));
        agent.register(clock::now());
        let connect_by = agent.device().config.starts_in_emergency.then(|| clock::now() + URGENT_REGISTRATION_TIMEOUT);
        Ok(Self {
            connect_by,
            agent,
            channels,
            network,
            listener,
            inbox,
            media,
            buffer: vec![0; MAX_DATAGRAM],
            calls: HashMap::default(),
            replies: HashMap::default(),
            timer: DeadlineTimer::default(),
            is_registered: false,
            closing_until: None,
        })
    }

    pub async fn run(mut self) {
        poll_fn(|task| self.poll(task)).await;
        self.network.close();
        self.listener.abort();
        // Waiting ensures that the SIP port is free by the time the client has closed.
        let _ = self.listener.await;
    }

    fn poll(&mut self, task: &mut Context<'_>) -> Poll<()> {
        let now = clock::now();
        self.agent.set_wall_clock(unix_time_at_start());
        // Media is read first, so that a message which ends a stream or a call does not overtake earlier packets.
        let mut is_busy = false;
        for channel in Channel::ALL {
            is_busy |= (0..BURST).all(|_| self.receive(task, now, channel));
        }
        while let Poll::Ready(Some(inbound)) = self.inbox.poll_recv(task) {
            self.agent.handle_inbound(now, inbound);
        }
        while let Poll::Ready(Some(request)) = self.channels.requests.poll_recv(task) {
            self.handle_request(now, request);
        }
        if self.closing_until.is_none() && Pin::new(&mut self.channels.closed).poll(task).is_ready() {
            self.closing_until = Some(now + CLOSE_TIMEOUT);
            self.agent.close(now);
        }
        self.agent.handle_timeout(now);
        self.flush(now);
        // `connect` also waits for the pre-established sessions, so that the first call can use a session.
        let is_ready =
            (self.is_registered && !self.agent.is_opening_sessions()) || now.take_if_expired(&mut self.connect_by);
        send_reply(self.channels.connected.take_if(|_| is_ready), Ok(()));

        if self.closing_until.is_some_and(|until| until <= now || !self.agent.awaits_response()) {
            return Poll::Ready(());
        }
        let deadline = earliest([self.agent.deadline(), self.closing_until, self.connect_by]);
        if self.timer.poll(task, deadline).is_ready() || is_busy {
            task.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Reads one packet from a media socket. Returns whether the socket may have more packets.
    fn receive(&mut self, task: &mut Context<'_>, now: Moment, channel: Channel) -> bool {
        let socket = &self.media[channel.index()];
        match socket.try_recv_from(&mut self.buffer) {
            Ok((length, source)) => {
                let datagram = &self.buffer[..length];
                self.capture_media(source, self.agent.device().address(channel), datagram);
                self.agent.handle_datagram(now, channel, source, datagram);
                true
            }
            Err(_) => socket.poll_recv_ready(task).is_ready(),
        }
    }

    fn capture_media(&self, source: SocketAddr, destination: SocketAddr, datagram: &[u8]) {
        if let Some(tap) = &self.channels.tap {
            let (bytes, clear) = (Bytes::copy_from_slice(datagram), self.agent.device().peek(datagram));
            tap(Captured { at: clock::now(), transport: Transport::Udp, source, destination, bytes, clear });
        }
    }

    fn handle_request(&mut self, now: Moment, request: Request) {
        // A request is carried out even if the application no longer waits for the reply.
        match request {
            Request::Place(options, reply) => {
                let placed = self.agent.place(now, &options);
                let _ = reply.send(placed.map(|(id, call_info)| self.new_handle(id, call_info)));
            }
            Request::Act(id, action, reply) => drop(reply.send(self.agent.act(now, id, action))),
            Request::Publish(service, publication, reply) => {
                self.replies.insert(self.agent.publish(now, service, publication), reply);
            }
            Request::Alert(action, options, reply) => {
                self.replies.insert(self.agent.alert(now, action, options), reply);
            }
            Request::ClearEmergencyState => self.agent.clear_emergency_state(now),
            Request::RenewToken(token) => self.agent.renew_token(now, token),
            Request::RenewKeys(keys) => self.agent.renew_keys(now, keys),
        }
    }

    /// Reloads the key folder. Loading may fail while the folder is being written. That is harmless, because the core
    /// asks again for as long as the key is missing.
    fn reload_keys(&mut self, now: Moment) {
        if let Some(Ok(keys)) = self.agent.device().config.keys.as_ref().map(|keys| Keys::load(&keys.folder)) {
            self.agent.renew_keys(now, keys);
        }
    }

    fn new_handle(&mut self, id: CallNumber, call_info: CallProperties) -> Call {
        let call = Call::new(id, call_info, self.channels.request_sender.clone());
        self.calls.insert(id, call.clone());
        call
    }

    fn flush(&mut self, now: Moment) {
        while let Some(output) = self.agent.poll(now) {
            match output {
                Output::Sip { hop, bytes } => {
                    capture(&self.channels.tap, hop.transport, hop.local, hop.remote, &bytes);
                    self.network.send(hop, bytes);
                }
                Output::Media { channel, to, bytes, urgency } => {
                    self.capture_media(self.agent.device().address(channel), to, &bytes);
                    let class = urgency.is_raised().then(|| self.agent.device().config.dscp.of_media(urgency));
                    // A failed send counts as packet loss.
                    let _ = send_marked(&self.media[channel.index()], class, &bytes, to);
                }
                Output::NewCall(id, call_info) => drop(self.new_handle(id, call_info)),
                Output::Event(id, event) => {
                    let has_ended = matches!(event, Event::Ended(_));
                    let Some(call) = self.calls.get(&id) else { continue };
                    if let Event::UrgencyChanged(urgency, _) = event {
                        call.set_urgency(urgency);
                    }
                    self.channels.event_queue.push(Update::Call(call.clone(), event));
                    if has_ended {
                        self.calls.remove(&id);
                    }
                }
                Output::Registration(Ok(())) if self.channels.connected.is_some() => self.is_registered = true,
                Output::Registration(Err(error))
                    if self.agent.device().config.starts_in_emergency && error.is_temporary() =>
                {
                    send_reply(self.channels.connected.take(), Ok(()));
                    self.channels.event_queue.push(Update::LoggedOff(error));
                }
                Output::Registration(Ok(())) => self.channels.event_queue.push(Update::LoggedOn),
                Output::Registration(Err(error)) => match self.channels.connected.take() {
                    Some(connected) => drop(connected.send(Err(error))),
                    None => self.channels.event_queue.push(Update::LoggedOff(error)),
                },
                Output::FocusKnown(id, focus) if let Some(call) = self.calls.get(&id) => call.set_focus(focus),
                Output::EndToEnd(id, is_on) if let Some(call) = self.calls.get(&id) => call.set_end_to_end(is_on),
                Output::FocusKnown(..) | Output::EndToEnd(..) => {}
                Output::KeysWanted => self.reload_keys(now),
                Output::Completed(operation, outcome) => send_reply(self.replies.remove(&operation), outcome),
                Output::Update(update) => self.channels.event_queue.push(update),
                Output::Disconnect => self.network.close(),
            }
        }
    }
}

impl Inbox for TappedInbox {
    fn deliver(&self, bytes: Bytes, source: Hop) {
        capture(&self.tap, source.transport, source.remote, source.local, &bytes);
        self.deliver_event(Inbound::parse(bytes, source));
    }

    fn deliver_event(&self, inbound: Inbound) {
        // The inbox is full only during a flood, and the message is then dropped.
        let _ = self.sender.try_send(inbound);
    }

    fn host_name_at(&self, _: SocketAddr) -> Option<String> {
        Some(self.server_name.clone())
    }
}

/// Sends an outcome to the application, if the application still waits for the outcome.
fn send_reply(reply: Option<Reply<()>>, outcome: Result<(), ClientError>) {
    let _ = reply.map(|reply| reply.send(outcome));
}

fn capture(tap: &Option<Tap>, transport: Transport, source: SocketAddr, destination: SocketAddr, bytes: &[u8]) {
    if let Some(tap) = tap {
        let bytes = Bytes::copy_from_slice(bytes);
        tap(Captured { at: clock::now(), transport, source, destination, bytes, clear: None });
    }
}
