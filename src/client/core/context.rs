//! The context that each procedure of the client's core receives: the time, the shared state and the output queues.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use super::authenticator::{Authenticator, MAX_CHALLENGES};
use super::emergency::{Counterpart, OwnEmergency, UnfinishedCancellation};
use super::handles::REGISTRATION;
use super::{CallNumber, Channel, Device, LEG, OperationId, Output};
use crate::client::{CallOptions, Event, Update};
use crate::sip::{self, Branch, Command, Dialog, DialogAddresses, LegId, RequestKind, Session};
use crate::time::Moment;
use crate::wire::sip::{Content, Message, Method};
use crate::wire::{Service, Urgency};

/// The session interval that the client asks for (RFC 4028).
pub const SESSION_INTERVAL: Duration = Duration::from_secs(1800);

/// The state that all procedures of one device share, their output queues, and the input that is being handled.
pub struct Context {
    pub now: Moment,
    /// The call that is being processed. Events are reported for this call.
    pub call: CallNumber,
    /// The urgency of that call, which selects the DSCP of its packets.
    pub urgency: Urgency,
    /// For an input to a pre-established session: whether the device has as many calls as its configuration allows.
    pub has_max_calls: bool,
    pub device: Device,
    pub random: StdRng,
    /// Commands for the SIP transaction layer.
    pub commands: Vec<(LegId, Command)>,
    pub outputs: VecDeque<Output>,
    /// Media keep-alives leave before SIP messages, so that a firewall is open before a 200 or an ACK starts the media.
    pub keep_alives: VecDeque<Output>,
    /// The agent does this work after the current input, starting with the last entry.
    pub deferred: Vec<DeferredAction>,
    pub authenticator: Authenticator,
    last_call: CallNumber,
    last_operation: OperationId,
}

/// Work that a call or a pre-established session cannot do itself, and leaves to the agent.
pub enum DeferredAction {
    /// Place a call again, on demand and with the same call number. Either the call was a lost emergency call, or the
    /// call cannot use its pre-established session after all.
    PlaceAgain(CallNumber, Box<CallOptions>, Option<OwnEmergency>),
    /// The user has raised an emergency again, so earlier cancellations must be withdrawn.
    WithdrawCancellations(Counterpart),
    CancelByMessage(Box<UnfinishedCancellation>),
}

impl Context {
    pub fn new(device: Device, random: StdRng) -> Self {
        Self {
            now: Moment::START,
            call: REGISTRATION,
            urgency: Urgency::Normal,
            has_max_calls: false,
            device,
            random,
            commands: Vec::new(),
            outputs: VecDeque::new(),
            keep_alives: VecDeque::new(),
            deferred: Vec::new(),
            authenticator: Authenticator::default(),
            last_call: REGISTRATION,
            last_operation: OperationId(0),
        }
    }

    /// Prepares the context for one input to a call, or to another owner of transactions.
    pub fn enter(&mut self, now: Moment, call: CallNumber) -> &mut Self {
        (self.now, self.call, self.urgency) = (now, call, Urgency::Normal);
        self
    }

    pub fn sip(&mut self) -> sip::SipContext<'_> {
        sip::SipContext { now: self.now, random: &mut self.random, commands: &mut self.commands }
    }

    pub fn unix_time(&self) -> Duration {
        self.device.unix_time_at_start + self.now.since(Moment::START)
    }

    /// A new dialog tag. The tag starts with the call number, so that requests in the dialog can be routed to the call.
    pub fn new_tag(&mut self) -> String {
        format!("{:x}.{:x}", self.call.0, self.random.random::<u64>())
    }

    pub fn next_call(&mut self) -> CallNumber {
        self.last_call.0 += 1;
        self.last_call
    }

    pub fn next_operation(&mut self) -> OperationId {
        self.last_operation.0 += 1;
        self.last_operation
    }

    /// A new SIP Call-ID.
    pub fn new_call_id(&mut self) -> String {
        format!("{:032x}", self.random.random::<u128>())
    }

    /// Stores the challenge of a 401 or 407 response. Returns whether the request should be sent again. `challenges`
    /// counts the challenges that the request has received.
    pub fn accept_challenge(&mut self, response: &Message, challenges: &mut u8) -> bool {
        let is_accepted =
            *challenges < MAX_CHALLENGES && self.authenticator.accept_challenge(&self.device.config, response);
        *challenges += u8::from(is_accepted);
        is_accepted
    }

    /// Adds digest credentials for the last challenges.
    pub fn add_credentials(&mut self, method: Method, uri: &str, content: Content) -> Content {
        self.authenticator.add_credentials(&self.device.config, method, uri, content, &mut self.random)
    }

    /// The addressing for a request outside a dialog, or for a request that starts a dialog.
    pub fn outside_dialog(&mut self, to: &str, target: &str) -> Dialog {
        let (call_id, tag) = (self.new_call_id(), self.new_tag());
        Dialog::before_response(self.addressing(call_id, &tag, to, target))
    }

    pub fn outgoing_session(&mut self, service: Service, target: &str) -> Session {
        let (call_id, tag) = (self.new_call_id(), self.new_tag());
        let addressing = self.addressing(call_id, &tag, target, target);
        Session::outgoing(LEG, addressing, self.device.contact(service), SESSION_INTERVAL)
    }

    /// Sends a request other than INVITE, with credentials. Returns the branch of its transaction.
    pub fn send_request(&mut self, dialog: &mut Dialog, method: Method, content: Content) -> Branch {
        let branch = Branch::new(&mut self.random);
        let content = self.add_credentials(method, dialog.remote_target(), content);
        let transmit = dialog.request(method, branch, &content);
        self.commands.push((LEG, Command::Request { branch, kind: RequestKind::Other, transmit }));
        branch
    }

    /// Sends a request that belongs to no dialog, and whose To header is its Request-URI.
    pub fn send_outside_dialog(&mut self, target: &str, method: Method, content: Content) -> Branch {
        let mut dialog = self.outside_dialog(target, target);
        self.send_request(&mut dialog, method, content)
    }

    /// Reports an event of the current call to the user.
    pub fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(self.call, event));
    }

    /// Reports an update that belongs to no call.
    pub fn report(&mut self, update: Update) {
        self.outputs.push_back(Output::Update(update));
    }

    /// Sends a media or control packet. RTCP and control packets are protected here with the CSK, as SRTCP. RTP packets
    /// already have the call's end-to-end protection.
    pub fn send_packet(&mut self, service: Service, channel: Channel, to: SocketAddr, bytes: Vec<u8>) {
        self.outputs.extend(self.packet(service, channel, to, bytes));
    }

    /// The output for a media packet, with SRTCP if the packet needs that. `None` if the encryption has failed.
    pub fn packet(&self, service: Service, channel: Channel, to: SocketAddr, bytes: Vec<u8>) -> Option<Output> {
        let srtcp = (!matches!(channel, Channel::Rtp(_))).then(|| self.device.csk.security.srtcp(service)).flatten();
        let bytes = if let Some(srtcp) = srtcp { srtcp.protect(&bytes)? } else { bytes };
        Some(Output::Media { channel, to, bytes, urgency: self.urgency })
    }

    fn addressing<'a>(&'a self, call_id: String, tag: &'a str, to: &'a str, target: &'a str) -> DialogAddresses<'a> {
        let Device { config, routes, hop, csk, .. } = &self.device;
        let security = csk.security.clone();
        DialogAddresses { call_id, from: config.public_identity.as_str(), tag, to, target, routes, hop: *hop, security }
    }
}
