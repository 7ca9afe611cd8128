//! The user agent of one device: it owns the calls and procedures, runs their timers, and collects their outputs.

mod inbound;
mod lines;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use rand::rngs::StdRng;
use smallvec::SmallVec;

use super::authenticator::Authenticator;
use super::call::Call;
use super::emergency::{Alerts, Counterpart, Leftover, Raising};
use super::ids::{ALERTS, NO_CALL, PRESENCE};
use super::line::Line;
use super::logon::LogOn;
use super::presence::Presence;
use super::{
    Action, AlertAction, CallId, Channel, Context, Declaration, Device, Output, Particulars, Ticket, UrgencyAction,
};
use crate::client::media::Sender;
use crate::client::{AlertOptions, CallOptions, ClientError, EndReason, Event, Track};
use crate::keys::Keys;
use crate::security::digest::Secret;
use crate::sip::{self, Command, Hop, Leg, Routing, Transactions, Transmit};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

const MAX_TRANSACTIONS: usize = 1 << 16;

type Sources = SmallVec<[(Channel, SocketAddr); Channel::ALL.len()]>;

/// The SIP user agent of one device. It owns the registration, the calls and the pre-established sessions.
pub struct Agent {
    device: Device,
    authenticator: Authenticator,
    /// This field and the next two are `None` until first used, and while their procedure runs.
    log_on: Option<Box<LogOn>>,
    presence: Option<Box<Presence>>,
    alerts: Option<Box<Alerts>>,
    last_ticket: Ticket,
    random: StdRng,
    transactions: Transactions<CallId>,
    /// The on-demand calls.
    calls: HashMap<CallId, Box<Call>>,
    lines: BTreeMap<CallId, Box<Line>>,
    /// For each call on a pre-established session, the number of that session.
    on_lines: HashMap<CallId, CallId>,
    last_call: CallId,
    /// The next timer of each on-demand call and each pre-established session.
    deadlines: BTreeSet<(Moment, CallId)>,
    /// The call or session that owns each of the server's media addresses.
    by_source: HashMap<(Channel, SocketAddr), CallId>,
    early: VecDeque<EarlyDatagram>,
    commands: Vec<(Leg, Command)>,
    outputs: VecDeque<Output>,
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
        let ids = (0..ALERTS.0).rev().map(CallId);
        let lines = ids.zip(services).map(|(id, service)| (id, Line::new(id, service).into())).collect();
        Self {
            device,
            authenticator: Authenticator::default(),
            log_on: None,
            presence: None,
            alerts: None,
            last_ticket: Ticket(0),
            transactions: Transactions::new(MAX_TRANSACTIONS, &mut random),
            random,
            calls: HashMap::default(),
            lines,
            on_lines: HashMap::default(),
            last_call: NO_CALL,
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

    /// Registers, and keeps the device registered. A fixed position only checks that the server responds.
    pub fn log_on(&mut self, now: Moment) {
        self.log_on = Some(LogOn::start(&mut self.context(now, NO_CALL)).into());
        self.execute(now, NO_CALL);
    }

    pub fn renew_token(&mut self, now: Moment, token: Secret) {
        self.device.config.access_token = Some(token);
        self.step_log_on(now, LogOn::renew);
    }

    /// Updates the wall clock. Otherwise a device that sleeps, or whose clock is set, would put wrong times on its
    /// keys.
    pub fn follow_wall_clock(&mut self, unix_time_at_start: Duration) {
        self.device.unix_time_at_start = unix_time_at_start;
    }

    pub fn renew_keys(&mut self, now: Moment, keys: Keys) {
        self.device.config.keys = Some(keys);
        BTreeSet::from_iter(self.calls()).into_iter().for_each(|id| self.step_any(now, id, Call::renew_keys));
    }

    pub fn declare(&mut self, now: Moment, service: Service, declaration: Declaration) -> Ticket {
        if let Declaration::Location(place) = declaration {
            self.device.config.location = Some(place);
        }
        let ticket = self.next_ticket();
        self.step_presence(now, |presence, context| presence.declare(context, ticket, service, declaration));
        ticket
    }

    pub fn alert(&mut self, now: Moment, action: AlertAction, options: AlertOptions) -> Ticket {
        // An emergency request that is still being retried must stop, or it would arrive after its cancellation.
        if action == AlertAction::Cancel {
            for id in self.calls_with(&Counterpart::of(&options)) {
                let action = match options.cancels_emergency {
                    true if self.call(id).is_some_and(Call::is_raising) => UrgencyAction::Cancel { alert_of: None },
                    is_emergency_cancelled => UrgencyAction::Disown { is_emergency_cancelled },
                };
                let _ = self.act(now, id, Action::Urgency(action));
            }
        }
        let ticket = self.next_ticket();
        self.step_alerts(now, |alerts, context| alerts.ask(context, ticket, action, options));
        ticket
    }

    pub fn clear_emergency_state(&mut self, now: Moment) {
        self.context(now, NO_CALL).set_emergency_state(false);
    }

    /// Hangs up every call, releases the pre-established sessions, and deregisters.
    pub fn close(&mut self, now: Moment) {
        (self.device.config.max_calls, self.presence) = (0, None);
        self.step_all(now, |_, _| Some(EndReason::HungUp));
        self.step_lines(now, |line, context| line.close(context, EndReason::HungUp));
        self.lines.clear();
        self.alerts = None;
        self.step_log_on(now, LogOn::leave);
    }

    /// Whether any request that we have sent still awaits its response.
    pub fn is_awaiting(&self) -> bool {
        self.transactions.is_awaiting()
    }

    pub fn place(&mut self, now: Moment, options: &CallOptions) -> Result<(CallId, Particulars), ClientError> {
        let id = self.context(now, NO_CALL).next_call();
        if !self.place_on_line(now, id, options) {
            self.place_on_demand(now, id, options, None)?;
        }
        self.take_leftovers(now);
        Ok((id, Particulars::of(options)))
    }

    pub fn act(&mut self, now: Moment, id: CallId, action: Action) -> Result<(), ClientError> {
        let mut outcome = Err(ClientError::Ended);
        if let Some(&line) = self.on_lines.get(&id) {
            self.step_line(now, line, |line, context, _| outcome = line.act(context, action));
            return outcome;
        }
        self.step(now, id, |call, context| {
            let acted = call.act(context, action);
            let ending = acted.as_ref().ok().cloned().flatten();
            outcome = acted.map(drop);
            ending
        });
        outcome
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.transactions.handle_timeout(now);
        self.step_log_on(now, LogOn::handle_timeout);
        if self.alerts.is_some() {
            self.step_alerts(now, Alerts::handle_timeout);
        }
        if self.presence.is_some() {
            self.step_presence(now, Presence::handle_timeout);
        }
        while let Some(&(_, id)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.step(now, id, Call::handle_timeout);
            self.step_line(now, id, |line, context, _| line.handle_timeout(context));
        }
    }

    pub fn poll(&mut self, now: Moment) -> Option<Output> {
        while let Some(output) = self.transactions.poll() {
            match output {
                // Unlike a server, a client opens a new connection if the flow has gone.
                sip::Output::Transmit(Transmit { hop, bytes }) => {
                    return Some(Output::Sip(Transmit { hop: Hop { routing: Routing::Explicit, ..hop }, bytes }));
                }
                sip::Output::Request(request) => self.dispatch(now, request),
                sip::Output::Event(id, event) => self.deliver(now, id, event),
            }
        }
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Moment> {
        let log_on = self.log_on.as_ref().and_then(|log_on| log_on.deadline());
        earliest([
            self.transactions.deadline(),
            log_on,
            self.presence.as_ref().and_then(|presence| presence.deadline()),
            self.alerts.as_ref().and_then(|alerts| alerts.deadline()),
            self.deadlines.first().map(|(deadline, _)| *deadline),
        ])
    }

    pub fn calls(&self) -> impl Iterator<Item = CallId> {
        self.calls.keys().chain(self.on_lines.keys()).copied()
    }

    #[cfg(feature = "internals")]
    pub fn transactions(&self) -> &Transactions<CallId> {
        &self.transactions
    }

    pub fn group_of(&self, id: CallId) -> Option<&Identity> {
        self.call(id)?.focus.as_ref()?.group.as_ref()
    }

    /// The destination and the sender state of a call's RTP. The load generator uses them to make the packets itself.
    pub fn outlet(&self, id: CallId, track: Track) -> Result<(SocketAddr, &Sender), ClientError> {
        self.call(id).ok_or(ClientError::Ended)?.plane().ok_or(ClientError::NotConnected)?.outlet(track)
    }

    fn place_on_demand(
        &mut self,
        now: Moment,
        id: CallId,
        options: &CallOptions,
        former: Option<Raising>,
    ) -> Result<(), ClientError> {
        let call = Call::place(&mut self.context(now, id), options, former)?;
        self.deadlines.extend(call.deadline().map(|deadline| (deadline, id)));
        self.calls.insert(id, call.into());
        self.execute(now, id);
        Ok(())
    }

    /// Places an existing call again on demand. The call passed the checks of its rights before, or is an ordinary call
    /// and needs no rights. So an error is reported as a key that has expired since the first attempt.
    fn place_again(&mut self, now: Moment, id: CallId, options: &CallOptions, former: Option<Raising>) {
        if let Err(error) = self.place_on_demand(now, id, options, former) {
            self.outputs.push_back(Output::Event(id, Event::Ended(EndReason::NoKey(error.to_string()))));
        }
    }

    /// Does the emergency work that calls have left for the agent. Once no urgent call remains, also reminds the user
    /// of missed emergencies.
    fn take_leftovers(&mut self, now: Moment) {
        while let Some(leftover) = self.device.emergencies.leftovers.pop() {
            match leftover {
                Leftover::Raise(id, options, raising) => self.place_again(now, id, &options, Some(raising)),
                Leftover::Raised(about) if self.alerts.is_some() => {
                    self.step_alerts(now, |alerts, context| alerts.withdraw_cancellations(context, &about))
                }
                Leftover::Raised(_) => {}
                Leftover::Cancel(action, options, as_of) => {
                    self.step_alerts(now, |alerts, context| alerts.take_over(context, action, *options, as_of))
                }
            }
        }
        if !self.device.emergencies.missed.is_empty() && self.all_calls().all(|call| !call.rank().is_raised()) {
            self.context(now, NO_CALL).remind();
        }
    }

    /// Runs `step` on the registration, and passes the outcome of a finished cycle to everything that depends on it.
    fn step_log_on(&mut self, now: Moment, step: impl FnOnce(&mut LogOn, &mut Context<'_>)) {
        let Some(mut log_on) = self.log_on.take() else { return };
        step(&mut log_on, &mut self.context(now, NO_CALL));
        self.execute(now, NO_CALL);
        let news = log_on.take_news();
        self.log_on = Some(log_on);
        let Some(news) = news else { return };
        if !news.is_failure() && self.presence.is_some() {
            self.step_presence(now, Presence::repeat);
        }
        if self.alerts.is_some() {
            self.step_alerts(now, |alerts, context| alerts.follow_log_on(context, news));
        }
        self.step_lines(now, |line, context| line.follow_log_on(context, news));
        self.step_all(now, |call, context| call.follow_log_on(context, news));
    }

    fn step_presence(&mut self, now: Moment, step: impl FnOnce(&mut Presence, &mut Context<'_>)) {
        let mut presence = self.presence.take().unwrap_or_default();
        step(&mut presence, &mut self.context(now, PRESENCE));
        self.execute(now, PRESENCE);
        self.presence = Some(presence);
    }

    fn step_alerts(&mut self, now: Moment, step: impl FnOnce(&mut Alerts, &mut Context<'_>)) {
        let mut alerts = self.alerts.take().unwrap_or_default();
        step(&mut alerts, &mut self.context(now, ALERTS));
        self.execute(now, ALERTS);
        self.alerts = Some(alerts);
    }

    fn step_all(&mut self, now: Moment, step: impl Fn(&mut Call, &mut Context<'_>) -> Option<EndReason>) {
        BTreeSet::from_iter(self.calls()).into_iter().for_each(|id| self.step(now, id, &step));
    }

    /// Runs `step` on an on-demand call, and ends the call if `step` returns a reason. Updates the indexes afterwards.
    fn step(&mut self, now: Moment, id: CallId, step: impl FnOnce(&mut Call, &mut Context<'_>) -> Option<EndReason>) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        if let Some(deadline) = call.deadline() {
            self.deadlines.remove(&(deadline, id));
        }
        let sources = Sources::from_slice(&call.sources);
        let context = &mut Context { urgency: call.stake.urgency, ..self.context(now, id) };
        let ending = step(&mut call, context).or_else(|| call.ending());
        let has_ended = ending.is_some();
        if let Some(reason) = ending {
            call.end(context, reason);
        }
        self.execute(now, id);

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
            self.step_lines(now, |line, context| line.yield_if(context, &call_id));
        }
        self.take_leftovers(now);
    }

    /// Updates the index of media sources for one call or session. Returns whether the sources have changed.
    fn move_sources(
        &mut self,
        id: CallId,
        former: &[(Channel, SocketAddr)],
        current: &[(Channel, SocketAddr)],
    ) -> bool {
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
            if self.by_source.get(source).is_none_or(|owner| !self.lines.contains_key(owner)) {
                self.by_source.insert(*source, id);
            }
        }
        true
    }

    fn context(&mut self, now: Moment, call: CallId) -> Context<'_> {
        Context {
            now,
            call,
            urgency: Urgency::Normal,
            last_call: &mut self.last_call,
            device: &mut self.device,
            authenticator: &mut self.authenticator,
            random: &mut self.random,
            commands: &mut self.commands,
            outputs: &mut self.outputs,
        }
    }

    fn execute(&mut self, now: Moment, id: CallId) {
        self.commands.drain(..).for_each(|(_, command)| self.transactions.execute(now, Some(id), command));
    }

    fn next_ticket(&mut self) -> Ticket {
        self.last_ticket.0 += 1;
        self.last_ticket
    }
}
