//! The user agent of one device: it owns the calls and procedures, runs their timers, and collects their outputs.

mod inbound;
mod sessions;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use rand::rngs::StdRng;
use smallvec::SmallVec;

use super::affiliation::Publisher;
use super::call::Call;
use super::emergency::{Alerts, Counterpart, OwnEmergency};
use super::handles::{ALERTS, PUBLISHER, REGISTRATION};
use super::pre_established::PreEstablishedSession;
use super::registration::Registration;
use super::{
    Action, AlertAction, CallNumber, CallProperties, Channel, Context, DeferredAction, Device, MediaSource,
    OperationId, Output, Publication, UrgencyAction,
};
use crate::client::media::Sender;
use crate::client::{AlertOptions, CallOptions, ClientError, EndReason, Event, Track};
use crate::key_folder::Keys;
use crate::security::digest::Secret;
use crate::sip::{self, Hop, Routing, Transactions, Transmit};
use crate::time::{Moment, earliest};
use crate::wire::{Identity, Service};

const MAX_TRANSACTIONS: usize = 1 << 16;

type Sources = SmallVec<[MediaSource; Channel::ALL.len()]>;

/// The SIP user agent of one device. It owns the registration, the calls and the pre-established sessions.
pub struct Agent {
    context: Context,
    /// `None` until [`Self::register`] is called.
    registration: Option<Registration>,
    publisher: Publisher,
    alerts: Alerts,
    transactions: Transactions<CallNumber>,
    /// The on-demand calls.
    calls: HashMap<CallNumber, Box<Call>>,
    sessions: BTreeMap<CallNumber, Box<PreEstablishedSession>>,
    /// For each call on a pre-established session, the number of that session.
    session_of_call: HashMap<CallNumber, CallNumber>,
    /// The next timer of each on-demand call and each pre-established session.
    deadlines: BTreeSet<(Moment, CallNumber)>,
    /// The call or session that owns each of the server's media addresses.
    by_source: HashMap<MediaSource, CallNumber>,
    early: VecDeque<EarlyDatagram>,
}

/// A media packet that has arrived before the SDP which names its source.
struct EarlyDatagram {
    arrived_at: Moment,
    channel: Channel,
    source: SocketAddr,
    bytes: Vec<u8>,
}

impl Agent {
    pub fn new(device: Device, mut random: StdRng) -> Self {
        let config = &device.config;
        let services = config.services.iter().flat_map(|service| std::iter::repeat_n(*service, config.pre_established));
        let ids = (0..ALERTS.0).rev().map(CallNumber);
        let sessions =
            ids.zip(services).map(|(id, service)| (id, PreEstablishedSession::new(id, service).into())).collect();
        Self {
            transactions: Transactions::new(MAX_TRANSACTIONS, &mut random),
            context: Context::new(device, random),
            registration: None,
            publisher: Publisher::default(),
            alerts: Alerts::default(),
            calls: HashMap::default(),
            sessions,
            session_of_call: HashMap::default(),
            deadlines: BTreeSet::new(),
            by_source: HashMap::default(),
            early: VecDeque::new(),
        }
    }

    pub fn device(&self) -> &Device {
        &self.context.device
    }

    /// Registers, and keeps the device registered. A fixed position only checks that the server responds.
    pub fn register(&mut self, now: Moment) {
        self.registration = Some(Registration::start(self.context.enter(now, REGISTRATION)));
        self.execute_commands(now, REGISTRATION);
    }

    pub fn renew_token(&mut self, now: Moment, token: Secret) {
        self.context.device.config.access_token = Some(token);
        self.with_registration(now, Registration::renew);
    }

    /// Updates the wall clock. Otherwise a device that sleeps, or whose clock is set, would put wrong times on its
    /// keys.
    pub fn set_wall_clock(&mut self, unix_time_at_start: Duration) {
        self.context.device.unix_time_at_start = unix_time_at_start;
    }

    pub fn renew_keys(&mut self, now: Moment, keys: Keys) {
        self.context.device.config.keys = Some(keys);
        BTreeSet::from_iter(self.calls()).into_iter().for_each(|id| self.with_call(now, id, Call::renew_keys));
    }

    pub fn publish(&mut self, now: Moment, service: Service, publication: Publication) -> OperationId {
        if let Publication::Location(location) = publication {
            self.context.device.config.location = Some(location);
        }
        self.with_publisher(now, |publisher, context| publisher.publish(context, service, publication))
    }

    pub fn alert(&mut self, now: Moment, action: AlertAction, options: AlertOptions) -> OperationId {
        // An emergency request that is still being retried must stop, or it would arrive after its cancellation.
        if action == AlertAction::Cancel {
            for id in self.calls_with(&Counterpart::of(&options)) {
                let action = match options.cancels_emergency {
                    true if self.call(id).is_some_and(Call::is_raising) => UrgencyAction::Cancel { alert_of: None },
                    is_emergency_cancelled => UrgencyAction::CancelledByMessage { is_emergency_cancelled },
                };
                let _ = self.act(now, id, Action::Urgency(action));
            }
        }
        self.with_alerts(now, |alerts, context| alerts.submit(context, action, options))
    }

    pub fn clear_emergency_state(&mut self, now: Moment) {
        self.context.enter(now, REGISTRATION).set_emergency_state(false);
    }

    /// Hangs up every call, releases the pre-established sessions, and deregisters.
    pub fn close(&mut self, now: Moment) {
        (self.context.device.config.max_calls, self.publisher) = (0, Publisher::default());
        self.with_each_on_demand(now, |_, _| Some(EndReason::HungUp));
        self.with_each_session(now, |session, context| session.close(context, EndReason::HungUp));
        self.sessions.clear();
        self.alerts = Alerts::default();
        self.with_registration(now, Registration::deregister);
    }

    /// Whether any request that we have sent still awaits its response.
    pub fn awaits_response(&self) -> bool {
        self.transactions.awaits_peer()
    }

    pub fn place(&mut self, now: Moment, options: &CallOptions) -> Result<(CallNumber, CallProperties), ClientError> {
        let id = self.context.next_call();
        if !self.place_on_session(now, id, options) {
            self.place_on_demand(now, id, options, None)?;
        }
        self.run_deferred(now);
        Ok((id, CallProperties::of(options)))
    }

    pub fn act(&mut self, now: Moment, id: CallNumber, action: Action) -> Result<(), ClientError> {
        if let Some(&session) = self.session_of_call.get(&id) {
            let outcome = self.with_session(now, session, |session, context| session.act(context, action));
            return outcome.unwrap_or(Err(ClientError::Ended));
        }
        let mut outcome = Err(ClientError::Ended);
        self.with_on_demand(now, id, |call, context| {
            let acted = call.act(context, action);
            let end_reason = acted.as_ref().ok().cloned().flatten();
            outcome = acted.map(drop);
            end_reason
        });
        outcome
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.transactions.handle_timeout(now);
        self.with_registration(now, Registration::handle_timeout);
        self.with_alerts(now, Alerts::handle_timeout);
        self.with_publisher(now, Publisher::handle_timeout);
        while let Some(&(_, id)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.with_on_demand(now, id, Call::handle_timeout);
            self.with_session(now, id, |session, context| session.handle_timeout(context));
        }
    }

    pub fn poll(&mut self, now: Moment) -> Option<Output> {
        while self.context.keep_alives.is_empty()
            && let Some(output) = self.transactions.poll()
        {
            match output {
                // Unlike a server, a client opens a new connection if the flow has gone.
                sip::TransactionOutput::Transmit(Transmit { hop, message }) => {
                    return Some(Output::Sip { hop: Hop { routing: Routing::Explicit, ..hop }, bytes: message.bytes });
                }
                sip::TransactionOutput::Request(request) => self.handle_request(now, request),
                sip::TransactionOutput::TransactionEvent(id, event) => self.route_event(now, id, event),
            }
        }
        self.context.keep_alives.pop_front().or_else(|| self.context.outputs.pop_front())
    }

    pub fn deadline(&self) -> Option<Moment> {
        let registration = self.registration.as_ref().and_then(Registration::deadline);
        let calls = self.deadlines.first().map(|(deadline, _)| *deadline);
        earliest([self.transactions.deadline(), registration, self.publisher.deadline(), self.alerts.deadline(), calls])
    }

    pub fn calls(&self) -> impl Iterator<Item = CallNumber> {
        self.calls.keys().chain(self.session_of_call.keys()).copied()
    }

    #[cfg(feature = "internals")]
    pub fn transactions(&self) -> &Transactions<CallNumber> {
        &self.transactions
    }

    pub fn group_of(&self, id: CallNumber) -> Option<&Identity> {
        self.call(id)?.focus.as_ref()?.group.as_ref()
    }

    /// The destination and the sender state of a call's RTP. The load generator uses them to make the packets itself.
    pub fn rtp_sender(&self, id: CallNumber, track: Track) -> Result<(SocketAddr, &Sender), ClientError> {
        self.call(id).ok_or(ClientError::Ended)?.plane().ok_or(ClientError::NotConnected)?.rtp_sender(track)
    }

    fn place_on_demand(
        &mut self,
        now: Moment,
        id: CallNumber,
        options: &CallOptions,
        former: Option<OwnEmergency>,
    ) -> Result<(), ClientError> {
        let call = Call::place(self.context.enter(now, id), options, former)?;
        self.deadlines.extend(call.deadline().map(|deadline| (deadline, id)));
        self.calls.insert(id, call.into());
        self.execute_commands(now, id);
        Ok(())
    }

    /// Places an existing call again on demand. The call passed the checks of its rights before, or is an ordinary call
    /// and needs no rights. So an error is reported as a key that has expired since the first attempt.
    fn place_again(&mut self, now: Moment, id: CallNumber, options: &CallOptions, former: Option<OwnEmergency>) {
        if let Err(error) = self.place_on_demand(now, id, options, former) {
            self.context.outputs.push_back(Output::Event(id, Event::Ended(EndReason::NoKey(error.to_string()))));
        }
    }

    /// Does the work that calls and sessions have left for the agent. Once no urgent call remains, also reminds the
    /// user of missed emergencies.
    fn run_deferred(&mut self, now: Moment) {
        while let Some(deferred) = self.context.deferred.pop() {
            match deferred {
                DeferredAction::PlaceAgain(id, options, emergency) => self.place_again(now, id, &options, emergency),
                DeferredAction::WithdrawCancellations(about) => {
                    self.with_alerts(now, |alerts, context| alerts.withdraw_cancellations(context, &about))
                }
                DeferredAction::CancelByMessage(cancellation) => {
                    self.with_alerts(now, |alerts, context| alerts.resume_cancellation(context, *cancellation))
                }
            }
        }
        let is_urgent = |id| self.call(id).is_some_and(|call| call.effective_urgency().is_raised());
        if !self.context.device.emergencies.missed.is_empty() && !self.calls().any(is_urgent) {
            self.context.enter(now, REGISTRATION).remind_of_missed();
        }
    }

    /// Runs `step` on the registration, and passes the outcome of a finished cycle to everything that depends on it.
    fn with_registration(&mut self, now: Moment, step: impl FnOnce(&mut Registration, &mut Context)) {
        let Some(registration) = &mut self.registration else { return };
        step(registration, self.context.enter(now, REGISTRATION));
        let event = registration.event.take();
        self.execute_commands(now, REGISTRATION);
        let Some(event) = event else { return };
        if !event.is_failure() {
            self.with_publisher(now, Publisher::republish);
        }
        self.with_alerts(now, |alerts, context| alerts.handle_registration(context, event));
        self.with_each_session(now, |session, context| session.handle_registration(context, event));
        self.with_each_on_demand(now, |call, context| call.handle_registration(context, event));
    }

    fn with_publisher<R>(&mut self, now: Moment, step: impl FnOnce(&mut Publisher, &mut Context) -> R) -> R {
        let result = step(&mut self.publisher, self.context.enter(now, PUBLISHER));
        self.execute_commands(now, PUBLISHER);
        result
    }

    fn with_alerts<R>(&mut self, now: Moment, step: impl FnOnce(&mut Alerts, &mut Context) -> R) -> R {
        let result = step(&mut self.alerts, self.context.enter(now, ALERTS));
        self.execute_commands(now, ALERTS);
        result
    }

    fn with_each_on_demand(&mut self, now: Moment, step: impl Fn(&mut Call, &mut Context) -> Option<EndReason>) {
        BTreeSet::from_iter(self.calls()).into_iter().for_each(|id| self.with_on_demand(now, id, &step));
    }

    /// Runs `step` on an on-demand call, and ends the call if `step` returns a reason. Updates the indexes afterwards.
    fn with_on_demand(
        &mut self,
        now: Moment,
        id: CallNumber,
        step: impl FnOnce(&mut Call, &mut Context) -> Option<EndReason>,
    ) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        if let Some(deadline) = call.deadline() {
            self.deadlines.remove(&(deadline, id));
        }
        let sources = Sources::from_slice(&call.sources);
        let context = self.context.enter(now, id);
        context.urgency = call.priority.urgency;
        let end_reason = step(&mut call, context).or_else(|| call.automatic_end());
        let has_ended = end_reason.is_some();
        if let Some(reason) = end_reason {
            call.end(context, reason);
        }
        self.execute_commands(now, id);

        let has_moved = self.move_sources(id, &sources, &call.sources);
        let replaced = call.take_replaced();
        if !has_ended {
            self.deadlines.extend(call.deadline().map(|deadline| (deadline, id)));
            self.calls.insert(id, call);
        }
        if has_moved && !has_ended {
            self.replay_early_datagrams(now);
        }
        if let Some(call_id) = replaced {
            self.with_each_session(now, |session, context| session.release_if_replaced(context, &call_id));
        }
        self.run_deferred(now);
    }

    /// Updates the index of media sources for one call or session. Returns whether the sources have changed.
    fn move_sources(&mut self, id: CallNumber, former: &[MediaSource], current: &[MediaSource]) -> bool {
        if former == current {
            return false;
        }
        // The server may already have given the same port to a later call.
        for source in former {
            if self.by_source.get(source) == Some(&id) {
                self.by_source.remove(source);
            }
        }
        // A pre-established session keeps its port. If the server has offered that port to a call, the server moves
        // the call.
        for source in current {
            if self.by_source.get(source).is_none_or(|owner| !self.sessions.contains_key(owner)) {
                self.by_source.insert(*source, id);
            }
        }
        true
    }

    fn execute_commands(&mut self, now: Moment, id: CallNumber) {
        self.context.commands.drain(..).for_each(|(_, command)| self.transactions.execute(now, Some(id), command));
    }

    /// Whether the device has as many calls as its configuration allows.
    fn has_max_calls(&self) -> bool {
        self.calls.len() + self.session_of_call.len() >= self.context.device.config.max_calls
    }
}
