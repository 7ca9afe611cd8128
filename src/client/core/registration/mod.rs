//! Registration and service authorisation, which the public API calls logging on (7.2.1 and 7.2.2 of TS 24.281 and of
//! TS 24.379).
//!
//! One cycle is a REGISTER followed by a PUBLISH for each service. A cycle runs at the start, before each expiry, and
//! whenever the flow or the binding has been lost.

mod requests;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;

use super::csk::Upload;
use super::keep_alive::{FlowKeepAlive, FlowLost};
use super::{Context, LEG, Output};
use crate::client::{ClientError, Refusal};
use crate::sip::{Branch, Command, Dialog, TransactionEvent};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Header, Message, Parameters, Status, seconds};
use crate::wire::xml::DeregistrationCause;
use crate::wire::{Service, WarningCode};

const DEFAULT_EXPIRES: Duration = Duration::from_secs(600);
/// The wait for a response. It allows three retransmissions over UDP.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);
/// The wait for a response if there is another server to try. It allows two retransmissions over UDP.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(2);
/// The most retries of one request after challenges and other responses that say how to correct the request.
const MAX_RETRIES: u8 = 4;
/// The most new registrations for one emergency or alert. A server that keeps restarting without a store loses our
/// registration each time.
pub const MAX_REGISTRATIONS: u8 = 8;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Keeps a device registered and authorised for its services, and fails over between servers.
pub struct Registration {
    register_dialog: Dialog,
    /// The SIP-ETag of the published service settings, indexed by [`Service::index`].
    entity_tags: [Option<String>; Service::ALL.len()],
    expires: Duration,
    state: State,
    keep_alive: Option<FlowKeepAlive>,
    /// The state that was last reported to the user. `None` before the first report.
    is_registered: Option<bool>,
    /// The number of consecutive cycles that have failed.
    failures: u32,
    has_new_flow: bool,
    /// The outcome of the latest cycle, until the agent has passed the outcome on.
    pub event: Option<RegistrationEvent>,
}

/// The outcome of a registration cycle, for the calls and alerts that depend on the registration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistrationEvent {
    /// The cycle has succeeded on the same flow.
    Renewed,
    /// The cycle has succeeded on a new flow, so our address may have changed.
    NewFlow,
    /// The server is busy or unreachable. Another cycle will follow.
    Delayed,
    /// The server has rejected the registration, or a key is missing.
    Failed,
}

impl RegistrationEvent {
    /// The number of failed cycles that an imminent peril call waits through. They take about half a minute.
    const MAX_URGENT_WAITS: u8 = 4;

    pub fn is_failure(self) -> bool {
        matches!(self, Self::Delayed | Self::Failed)
    }

    /// Whether an imminent peril call should keep waiting for the registration. `delays` counts the failed cycles so
    /// far.
    pub fn is_worth_waiting(self, delays: &mut u8) -> bool {
        let is_worth = self == Self::Delayed && *delays < Self::MAX_URGENT_WAITS;
        *delays += u8::from(is_worth);
        is_worth
    }
}

enum State {
    InProgress(Cycle),
    /// The next cycle starts at this time.
    WaitingUntil(Moment),
    /// An operator has logged the device off. Only a call or an alert of the user starts another cycle.
    LoggedOff,
    Stopped,
}

/// One registration or deregistration in progress.
#[derive(Default)]
struct Cycle {
    /// The requests that remain. The first request is in progress.
    steps: VecDeque<CycleStep>,
    is_deregistering: bool,
    /// The transaction in progress. `None` during a pause that a Retry-After header has asked for.
    branch: Option<Branch>,
    deadline: Option<Moment>,
    retries: u8,
    shortest_expires: Option<Duration>,
    /// Whether any service has authorised us. One service is enough, because a user need not have both services.
    has_service: bool,
    refusal: Option<Refusal>,
    /// A new CSK for the server. Each PUBLISH of the cycle carries the key.
    upload: Option<Box<Upload>>,
}

/// One request of a cycle.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CycleStep {
    /// The OPTIONS request with which a fixed position checks that the server is there.
    Probe,
    Register,
    Publish(Service),
}

impl Registration {
    pub fn start(context: &mut Context) -> Self {
        let mut registration = Self {
            register_dialog: requests::register_dialog(context),
            entity_tags: Default::default(),
            expires: DEFAULT_EXPIRES,
            state: State::WaitingUntil(context.now),
            keep_alive: None,
            is_registered: None,
            failures: 0,
            has_new_flow: false,
            event: None,
        };
        registration.renew(context);
        registration
    }

    /// Starts a cycle, unless a cycle is in progress.
    pub fn renew(&mut self, context: &mut Context) {
        let (State::WaitingUntil(_) | State::LoggedOff) = self.state else { return };
        let config = &context.device.config;
        let publishes = config.services.iter().copied().map(CycleStep::Publish);
        let steps = match config.registers() {
            true => [CycleStep::Register].into_iter().chain(publishes).collect(),
            false => [CycleStep::Probe].into(),
        };
        self.start_cycle(context, steps);
    }

    /// Handles the server's notification that the server has removed our binding.
    pub fn handle_log_off(&mut self, context: &mut Context, cause: DeregistrationCause) {
        match cause {
            // The rejection of the next cycle tells the user why. Later cycles find out when the bar is lifted.
            DeregistrationCause::Barred => self.renew(context),
            DeregistrationCause::ByOperator if context.device.config.registers() => {
                self.abandon_cycle(context);
                (self.state, self.keep_alive) = (State::LoggedOff, None);
                self.report_state(context, Err(ClientError::LoggedOffByOperator));
            }
            DeregistrationCause::ByOperator => {}
        }
    }

    /// Removes the published service settings and the registration.
    pub fn deregister(&mut self, context: &mut Context) {
        self.abandon_cycle(context);
        // We may be registered even though no service has authorised us.
        if self.keep_alive.take().is_some() {
            let published = Service::ALL.into_iter().filter(|service| self.entity_tags[service.index()].is_some());
            let steps = published.map(CycleStep::Publish).chain([CycleStep::Register]).collect();
            self.state = State::InProgress(Cycle { steps, is_deregistering: true, ..Cycle::default() });
            self.send_next(context);
        }
    }

    pub fn handle_event(&mut self, context: &mut Context, event: TransactionEvent) {
        let State::InProgress(Cycle { branch: Some(awaited), .. }) = self.state else { return };
        match event {
            TransactionEvent::Response { branch, response, .. } if branch == awaited => {
                self.handle_response(context, &response)
            }
            TransactionEvent::Failed { branch, .. } if branch == awaited => self.handle_server_lost(context, None),
            _ => {}
        }
    }

    pub fn handle_pong(&mut self, context: &mut Context, mapped: Option<SocketAddr>) {
        if let Some(Err(FlowLost)) = self.keep_alive.as_mut().map(|keep_alive| keep_alive.handle_pong(context, mapped))
        {
            self.replace_flow(context);
        }
    }

    pub fn handle_closed(&mut self, context: &mut Context, cause: String) {
        match self.state {
            State::InProgress(_) => self.handle_server_lost(context, Some(cause)),
            _ if self.keep_alive.is_some() => self.replace_flow(context),
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        match &self.state {
            State::WaitingUntil(due) if *due <= context.now => self.renew(context),
            State::InProgress(Cycle { deadline: Some(due), branch, .. }) if *due <= context.now => match branch {
                Some(_) => self.handle_server_lost(context, None),
                None => self.send_next(context),
            },
            _ => {}
        }
        if let Some(Err(FlowLost)) = self.keep_alive.as_mut().map(|keep_alive| keep_alive.handle_timeout(context)) {
            context.outputs.push_back(Output::Disconnect);
            (self.keep_alive, self.has_new_flow) = (None, true);
            // The next cycle starts after the driver has closed the old connection.
            self.schedule_cycle(context, Duration::ZERO);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        let own = match &self.state {
            State::InProgress(cycle) => cycle.deadline,
            State::WaitingUntil(due) => Some(*due),
            State::LoggedOff | State::Stopped => None,
        };
        earliest([own, self.keep_alive.as_ref().map(FlowKeepAlive::deadline)])
    }

    pub fn is_in_progress(&self) -> bool {
        matches!(self.state, State::InProgress(_))
    }

    fn start_cycle(&mut self, context: &mut Context, steps: VecDeque<CycleStep>) {
        let (unix_time, device) = (context.unix_time(), &mut context.device);
        let upload = match device.csk.upload_if_due(&device.config, context.now, unix_time, &mut context.random) {
            Ok(upload) => upload.map(Box::new),
            Err(error) => return self.handle_failure(context, error, None),
        };
        self.state = State::InProgress(Cycle { steps, upload, ..Cycle::default() });
        self.send_next(context);
    }

    /// Sends the cycle's next request, or completes the cycle if no request remains.
    fn send_next(&mut self, context: &mut Context) {
        let State::InProgress(cycle) = &mut self.state else { return };
        let expires = if cycle.is_deregistering { Duration::ZERO } else { self.expires };
        cycle.branch = Some(match cycle.steps.front() {
            Some(CycleStep::Probe) => requests::probe(context),
            Some(CycleStep::Register) => requests::register(context, &mut self.register_dialog, expires),
            Some(&CycleStep::Publish(service)) => {
                // An upload goes without SIP-If-Match. A restarted server would respond 412, and use up the I_MESSAGE.
                let entity_tag = self.entity_tags[service.index()].as_deref().filter(|_| cycle.upload.is_none());
                requests::publish(context, service, entity_tag, cycle.upload.as_deref(), expires)
            }
            None => return self.complete_cycle(context),
        });
        let has_fallback = !context.device.config.fallback_servers.is_empty();
        cycle.deadline = Some(context.now + if has_fallback { FAILOVER_TIMEOUT } else { RESPONSE_TIMEOUT });
    }

    fn handle_response(&mut self, context: &mut Context, response: &Message) {
        let (State::InProgress(cycle), Some(status)) = (&mut self.state, response.status()) else { return };
        let Some(&step) = cycle.steps.front().filter(|_| !status.is_provisional()) else { return };
        cycle.retries += 1;
        let may_retry = cycle.retries <= MAX_RETRIES;
        match (step, status) {
            (CycleStep::Probe, _) => cycle.has_service = true,
            (CycleStep::Register, _) if status.is_success() && !cycle.is_deregistering => {
                context.device.routes = response.list(Header::ServiceRoute).map(str::to_owned).collect();
                self.keep_alive = Some(FlowKeepAlive::new(context, response));
            }
            (CycleStep::Publish(service), _) if status.is_success() => {
                cycle.has_service = true;
                self.entity_tags[service.index()] = response.header(Header::SipETag).map(str::to_owned);
            }
            _ if status.is_success() => {}
            _ if may_retry && context.authenticator.accept_challenge(&context.device.config, response) => {
                return self.send_next(context);
            }
            (CycleStep::Publish(service), Status::CONDITIONAL_REQUEST_FAILED)
                if self.entity_tags[service.index()].take().is_some() =>
            {
                return self.send_next(context);
            }
            (_, Status::INTERVAL_TOO_BRIEF) if may_retry => {
                self.expires = self.expires.max(response.seconds_in(Header::MinExpires).unwrap_or_default());
                return self.send_next(context);
            }
            (_, Status::SERVICE_UNAVAILABLE)
                if may_retry && retry_after(response).is_some_and(|pause| pause <= SHORTEST_PAUSE) =>
            {
                (cycle.branch, cycle.deadline) = (None, Some(context.now + SHORTEST_PAUSE));
                return;
            }
            // The server has lost our CSK. Publish again for all services, with a new CSK.
            (CycleStep::Publish(_), _)
                if cycle.upload.is_none()
                    && !cycle.is_deregistering
                    && Refusal::of(response).needs_registration()
                    && context.device.csk.mark_lost() =>
            {
                let steps = context.device.config.services.iter().copied().map(CycleStep::Publish).collect();
                return self.start_cycle(context, steps);
            }
            // The server may lack the keys of this key period. The old CSK stays in use meanwhile.
            (CycleStep::Publish(_), Status::FORBIDDEN)
                if Refusal::of(response).warning_code() == Some(WarningCode::KEY_MESSAGE_REFUSED.0)
                    && context.device.csk.is_known_to_server()
                    && cycle.upload.take().is_some() =>
            {
                return self.send_next(context);
            }
            // The cycle goes on without a service that rejects us. But a 503 during an upload fails the whole cycle,
            // because that service would otherwise be left with the old CSK.
            (CycleStep::Publish(_), _) if status != Status::SERVICE_UNAVAILABLE || cycle.upload.is_none() => {
                cycle.refusal.get_or_insert_with(|| Refusal::of(response));
            }
            (CycleStep::Register | CycleStep::Publish(_), _) => {
                let error = ClientError::Refused(Refusal::of(response));
                return self.handle_failure(context, error, retry_after(response));
            }
        }
        let granted = requests::granted_expires(&context.device, response).filter(|_| status.is_success());
        cycle.shortest_expires = cycle.shortest_expires.into_iter().chain(granted).min();
        cycle.retries = 0;
        cycle.steps.pop_front();
        self.send_next(context);
    }

    fn complete_cycle(&mut self, context: &mut Context) {
        let State::InProgress(cycle) = &mut self.state else { return };
        if let Some(refusal) = cycle.refusal.take().filter(|_| !cycle.has_service) {
            return self.handle_failure(context, ClientError::Refused(refusal), None);
        }
        if cycle.is_deregistering {
            self.state = State::Stopped;
            return;
        }
        if let Some(upload) = cycle.upload.take() {
            context.device.csk.accept_upload(context.now, *upload);
        }
        let pause = (cycle.shortest_expires.unwrap_or(self.expires) / 2).max(SHORTEST_PAUSE);
        self.state =
            if context.device.config.registers() { State::WaitingUntil(context.now + pause) } else { State::Stopped };
        self.failures = 0;
        context.device.config.starts_in_emergency = false;
        let has_new_flow = std::mem::take(&mut self.has_new_flow);
        self.event = Some(if has_new_flow { RegistrationEvent::NewFlow } else { RegistrationEvent::Renewed });
        self.report_state(context, Ok(()));
    }

    /// Registers again over a new flow. The short pause prevents a busy loop if the server closes every connection.
    fn replace_flow(&mut self, context: &mut Context) {
        (self.keep_alive, self.has_new_flow) = (None, true);
        let pause = Duration::from_millis(context.random.random_range(50..250));
        self.schedule_cycle(context, pause);
    }

    fn handle_server_lost(&mut self, context: &mut Context, cause: Option<String>) {
        context.outputs.push_back(Output::Disconnect);
        (self.keep_alive, self.has_new_flow) = (None, self.is_registered.is_some());
        let server = context.device.hop.remote;
        let error = cause.map_or(ClientError::NoServer(server), |cause| ClientError::Connection(server, cause));
        self.handle_failure(context, error, None);
    }

    /// Handles a failed cycle. The next server is tried at once. Once all servers have failed, the pause between
    /// attempts grows exponentially.
    fn handle_failure(&mut self, context: &mut Context, error: ClientError, retry_after: Option<Duration>) {
        if matches!(self.state, State::InProgress(Cycle { is_deregistering: true, .. })) {
            return self.abandon_cycle(context);
        }
        let (config, hop) = (&context.device.config, &mut context.device.hop);
        let is_the_servers_fault = match &error {
            ClientError::Refused(refusal) => refusal.status() >= 500,
            other => !matches!(other, ClientError::NoKey(_)),
        };
        let is_usable = |other: &&SocketAddr| is_the_servers_fault && other.is_ipv4() == config.server.is_ipv4();
        let fallbacks = config.fallback_servers.iter().filter(is_usable);
        let servers = Vec::from_iter([&config.server].into_iter().chain(fallbacks));
        if is_the_servers_fault {
            let current = servers.iter().position(|server| **server == hop.remote);
            hop.remote = *servers[current.map_or(0, |index| (index + 1) % servers.len())];
        }
        self.failures += 1;
        let (passes, untried) = (self.failures / servers.len() as u32, self.failures % servers.len() as u32);
        if untried > 0 {
            return self.schedule_cycle(context, Duration::ZERO);
        }
        let pause =
            (SHORTEST_PAUSE * (1 << passes.min(6))).min(LONGEST_PAUSE).mul_f64(context.random.random_range(0.5..1.0));
        self.schedule_cycle(context, pause.max(retry_after.unwrap_or_default().min(DEFAULT_EXPIRES)));
        self.event = Some(if is_the_servers_fault { RegistrationEvent::Delayed } else { RegistrationEvent::Failed });
        self.report_state(context, Err(error));
    }

    /// Schedules the next cycle. The pause lasts at least one millisecond, so that the driver handles the queued
    /// outputs first.
    fn schedule_cycle(&mut self, context: &mut Context, pause: Duration) {
        self.abandon_cycle(context);
        self.state = State::WaitingUntil(context.now + pause.max(Duration::from_millis(1)));
    }

    fn abandon_cycle(&mut self, context: &mut Context) {
        let former = std::mem::replace(&mut self.state, State::Stopped);
        if let State::InProgress(Cycle { branch: Some(branch), .. }) = former {
            context.commands.push((LEG, Command::Abandon(branch)));
        }
    }

    fn report_state(&mut self, context: &mut Context, outcome: Result<(), ClientError>) {
        if self.is_registered.replace(outcome.is_ok()) != Some(outcome.is_ok()) {
            context.outputs.push_back(Output::Registration(outcome));
        }
    }
}

fn retry_after(response: &Message) -> Option<Duration> {
    seconds(Parameters::split_off(response.header(Header::RetryAfter)?).0.split('(').next()?.trim())
}
