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

use super::keep_alive::{FlowKeepAlive, FlowLost, seen_as};
use super::vault::Upload;
use super::{Context, LEG, Output};
use crate::client::{ClientError, Refusal};
use crate::sip::{Branch, Command, Dialog, Event};
use crate::time::{Moment, earliest};
use crate::wire::service::Service;
use crate::wire::sip::{Message, Name, Parameters, Status, seconds};
use crate::wire::warning::WarningCode;
use crate::wire::xml::extension::LogOff;

const WANTED_TIME: Duration = Duration::from_secs(600);
/// The wait for a response. It allows three retransmissions over UDP.
const PATIENCE: Duration = Duration::from_secs(5);
/// The wait for a response if there is another server to try. It allows two retransmissions over UDP.
const PATIENCE_WITH_FALLBACK: Duration = Duration::from_secs(2);
/// The most retries of one request after challenges and other responses that say how to correct the request.
const MAX_RETRIES: u8 = 4;
/// The most new registrations for one emergency or alert. A server that keeps restarting without a store loses our
/// registration each time.
pub const MAX_LOG_ONS: u8 = 8;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Keeps a device registered and authorised for its services, and fails over between servers.
pub struct LogOn {
    registration: Dialog,
    /// The SIP-ETag of the published service settings, indexed by [`Service::index`].
    entity_tags: [Option<String>; Service::ALL.len()],
    wanted_time: Duration,
    state: State,
    keep_alive: Option<FlowKeepAlive>,
    /// The state that was last reported to the user. `None` before the first report.
    is_on: Option<bool>,
    /// The number of consecutive cycles that have failed.
    failures: u32,
    has_new_flow: bool,
    news: Option<News>,
}

/// The outcome of a registration cycle, for the calls and alerts that depend on the registration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// The cycle has succeeded on the same flow.
    Renewed,
    /// The cycle has succeeded on a new flow, so our address may have changed.
    NewFlow,
    /// The server is busy or unreachable. Another cycle will follow.
    Delayed,
    /// The server has rejected the registration, or a key is missing.
    Failed,
}

impl News {
    /// The number of failed cycles that an imminent peril call waits through. They take about half a minute.
    const URGENT_PATIENCE: u8 = 4;

    pub fn is_failure(self) -> bool {
        matches!(self, Self::Delayed | Self::Failed)
    }

    /// Whether an imminent peril call should keep waiting for the registration. `delays` counts the failed cycles so
    /// far.
    pub fn is_worth_waiting(self, delays: &mut u8) -> bool {
        let is_worth = self == Self::Delayed && *delays < Self::URGENT_PATIENCE;
        *delays += u8::from(is_worth);
        is_worth
    }
}

enum State {
    Asking(Round),
    /// The next cycle starts at this time.
    RestingUntil(Moment),
    /// An operator has logged the device off. Only a call or an alert of the user starts another cycle.
    LoggedOff,
    Over,
}

/// One registration or deregistration in progress.
#[derive(Default)]
struct Round {
    /// The requests that remain. The first request is in progress.
    steps: VecDeque<Step>,
    is_leaving: bool,
    /// The transaction in progress. `None` during a pause that a Retry-After header has asked for.
    branch: Option<Branch>,
    deadline: Option<Moment>,
    retries: u8,
    shortest_grant: Option<Duration>,
    /// Whether any service has authorised us. One service is enough, because a user need not have both services.
    has_service: bool,
    refusal: Option<Refusal>,
    /// A new CSK for the server. Each PUBLISH of the cycle carries the key.
    upload: Option<Box<Upload>>,
}

/// One request of a cycle.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// The OPTIONS request with which a fixed position checks that the server is there.
    Probe,
    Register,
    Publish(Service),
}

impl LogOn {
    pub fn start(context: &mut Context<'_>) -> Self {
        let mut log_on = Self {
            registration: requests::registration(context),
            entity_tags: Default::default(),
            wanted_time: WANTED_TIME,
            state: State::RestingUntil(context.now),
            keep_alive: None,
            is_on: None,
            failures: 0,
            has_new_flow: false,
            news: None,
        };
        log_on.renew(context);
        log_on
    }

    /// Starts a cycle, unless a cycle is in progress.
    pub fn renew(&mut self, context: &mut Context<'_>) {
        let (State::RestingUntil(_) | State::LoggedOff, config) = (&self.state, &context.device.config) else { return };
        let steps = match config.logs_on() {
            true => [Step::Register].into_iter().chain(config.services.iter().copied().map(Step::Publish)).collect(),
            false => [Step::Probe].into(),
        };
        self.begin(context, steps);
    }

    /// Handles the server's notification that the server has removed our binding.
    pub fn follow_log_off(&mut self, context: &mut Context<'_>, cause: LogOff) {
        match cause {
            // The rejection of the next cycle tells the user why. Later cycles find out when the bar is lifted.
            LogOff::Barred => self.renew(context),
            LogOff::ByOperator if context.device.config.logs_on() => {
                self.stop_asking(context);
                (self.state, self.keep_alive) = (State::LoggedOff, None);
                self.tell(context, Err(ClientError::LoggedOffByOperator));
            }
            LogOff::ByOperator => {}
        }
    }

    /// Removes the published service settings and the registration.
    pub fn leave(&mut self, context: &mut Context<'_>) {
        self.stop_asking(context);
        // We may be registered even though no service has authorised us.
        if self.keep_alive.take().is_some() {
            let published = Service::ALL.into_iter().filter(|service| self.entity_tags[service.index()].is_some());
            let steps = published.map(Step::Publish).chain([Step::Register]).collect();
            self.state = State::Asking(Round { steps, is_leaving: true, ..Round::default() });
            self.ask(context);
        }
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, event: Event) {
        let State::Asking(Round { branch: Some(awaited), .. }) = self.state else { return };
        match event {
            Event::Response { branch, response, .. } if branch == awaited => self.handle_response(context, &response),
            Event::Failed { branch, .. } if branch == awaited => self.lose_server(context, None),
            _ => {}
        }
    }

    pub fn handle_pong(&mut self, context: &mut Context<'_>, mapped: Option<SocketAddr>) {
        if let Some(Err(FlowLost)) = self.keep_alive.as_mut().map(|keep_alive| keep_alive.handle_pong(context, mapped))
        {
            self.replace_flow(context);
        }
    }

    pub fn handle_closed(&mut self, context: &mut Context<'_>, cause: String) {
        match self.state {
            State::Asking(_) => self.lose_server(context, Some(cause)),
            _ if self.keep_alive.is_some() => self.replace_flow(context),
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) {
        match &self.state {
            State::RestingUntil(due) if *due <= context.now => self.renew(context),
            State::Asking(round) if round.deadline.is_some_and(|deadline| deadline <= context.now) => {
                match round.branch {
                    Some(_) => self.lose_server(context, None),
                    None => self.ask(context),
                }
            }
            _ => {}
        }
        if let Some(Err(FlowLost)) = self.keep_alive.as_mut().map(|keep_alive| keep_alive.handle_timeout(context)) {
            context.outputs.push_back(Output::Disconnect);
            (self.keep_alive, self.has_new_flow) = (None, true);
            // The next cycle starts after the driver has closed the old connection.
            self.rest(context, Duration::ZERO);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        let own = match &self.state {
            State::Asking(round) => round.deadline,
            State::RestingUntil(due) => Some(*due),
            State::LoggedOff | State::Over => None,
        };
        earliest([own, self.keep_alive.as_ref().map(FlowKeepAlive::deadline)])
    }

    pub fn is_asking(&self) -> bool {
        matches!(self.state, State::Asking(_))
    }

    pub fn take_news(&mut self) -> Option<News> {
        self.news.take()
    }

    fn begin(&mut self, context: &mut Context<'_>, steps: VecDeque<Step>) {
        let (unix_time, device) = (context.unix_time(), &mut *context.device);
        let upload = match device.vault.upload_if_due(&device.config, context.now, unix_time, context.random) {
            Ok(upload) => upload.map(Box::new),
            Err(error) => return self.fail(context, error, None),
        };
        self.state = State::Asking(Round { steps, upload, ..Round::default() });
        self.ask(context);
    }

    /// Sends the cycle's next request, or completes the cycle if no request remains.
    fn ask(&mut self, context: &mut Context<'_>) {
        let State::Asking(round) = &mut self.state else { return };
        let time = if round.is_leaving { Duration::ZERO } else { self.wanted_time };
        round.branch = Some(match round.steps.front() {
            Some(Step::Probe) => requests::probe(context),
            Some(Step::Register) => requests::register(context, &mut self.registration, time),
            Some(&Step::Publish(service)) => {
                // An upload goes without SIP-If-Match. A restarted server would respond 412, and use up the I_MESSAGE.
                let entity_tag = self.entity_tags[service.index()].as_deref().filter(|_| round.upload.is_none());
                requests::publish(context, service, entity_tag, round.upload.as_deref(), time)
            }
            None => return self.conclude(context),
        });
        let has_fallback = !context.device.config.fallback_servers.is_empty();
        round.deadline = Some(context.now + if has_fallback { PATIENCE_WITH_FALLBACK } else { PATIENCE });
    }

    fn handle_response(&mut self, context: &mut Context<'_>, response: &Message) {
        let (State::Asking(round), Some(status)) = (&mut self.state, response.status()) else { return };
        let Some(&step) = round.steps.front().filter(|_| !status.is_provisional()) else { return };
        context.device.is_behind_nat = seen_as(response).is_some_and(|seen| seen.ip() != context.device.hop.local.ip());
        round.retries += 1;
        let may_retry = round.retries <= MAX_RETRIES;
        match (step, status) {
            (Step::Probe, _) => round.has_service = true,
            (Step::Register, _) if status.is_success() && !round.is_leaving => {
                context.device.routes = response.list(Name::ServiceRoute).map(str::to_owned).collect();
                self.keep_alive = Some(FlowKeepAlive::new(context, response));
            }
            (Step::Publish(service), _) if status.is_success() => {
                round.has_service = true;
                self.entity_tags[service.index()] = response.header(Name::SipETag).map(str::to_owned);
            }
            _ if status.is_success() => {}
            _ if may_retry && context.authenticator.learn(&context.device.config, response) => {
                return self.ask(context);
            }
            (Step::Publish(service), Status::CONDITIONAL_REQUEST_FAILED)
                if self.entity_tags[service.index()].take().is_some() =>
            {
                return self.ask(context);
            }
            (_, Status::INTERVAL_TOO_BRIEF) if may_retry => {
                self.wanted_time = self.wanted_time.max(response.seconds_in(Name::MinExpires).unwrap_or_default());
                return self.ask(context);
            }
            (_, Status::SERVICE_UNAVAILABLE)
                if may_retry && retry_after(response).is_some_and(|pause| pause <= SHORTEST_PAUSE) =>
            {
                (round.branch, round.deadline) = (None, Some(context.now + SHORTEST_PAUSE));
                return;
            }
            // The server has lost our CSK. Publish again for all services, with a new CSK.
            (Step::Publish(_), _)
                if round.upload.is_none()
                    && !round.is_leaving
                    && Refusal::of(response).shows_us_forgotten()
                    && context.device.vault.forget() =>
            {
                let steps = context.device.config.services.iter().copied().map(Step::Publish).collect();
                return self.begin(context, steps);
            }
            // The server may lack the keys of this key period. The old CSK stays in use meanwhile.
            (Step::Publish(_), Status::FORBIDDEN)
                if Refusal::of(response).warning_code() == Some(WarningCode::KEY_MESSAGE_REFUSED.0)
                    && context.device.vault.is_known_to_server()
                    && round.upload.take().is_some() =>
            {
                return self.ask(context);
            }
            // The whole cycle fails, because otherwise one service would be left with the old CSK.
            (Step::Publish(_), Status::SERVICE_UNAVAILABLE) if round.upload.is_some() => {
                return self.fail(context, ClientError::Refused(Refusal::of(response)), retry_after(response));
            }
            (Step::Register, _) => {
                return self.fail(context, ClientError::Refused(Refusal::of(response)), retry_after(response));
            }
            (Step::Publish(_), _) => drop(round.refusal.get_or_insert_with(|| Refusal::of(response))),
        }
        let granted = requests::granted_time(context.device, response).filter(|_| status.is_success());
        round.shortest_grant = round.shortest_grant.into_iter().chain(granted).min();
        round.retries = 0;
        round.steps.pop_front();
        self.ask(context);
    }

    fn conclude(&mut self, context: &mut Context<'_>) {
        let State::Asking(round) = &mut self.state else { return };
        if let Some(refusal) = round.refusal.take().filter(|_| !round.has_service) {
            return self.fail(context, ClientError::Refused(refusal), None);
        }
        if round.is_leaving {
            self.state = State::Over;
            return;
        }
        if let Some(upload) = round.upload.take() {
            context.device.vault.accept(context.now, *upload);
        }
        let pause = (round.shortest_grant.unwrap_or(self.wanted_time) / 2).max(SHORTEST_PAUSE);
        self.state =
            if context.device.config.logs_on() { State::RestingUntil(context.now + pause) } else { State::Over };
        self.failures = 0;
        context.device.config.starts_in_emergency = false;
        self.news = Some(if std::mem::take(&mut self.has_new_flow) { News::NewFlow } else { News::Renewed });
        self.tell(context, Ok(()));
    }

    /// Registers again over a new flow. The short pause prevents a busy loop if the server closes every connection.
    fn replace_flow(&mut self, context: &mut Context<'_>) {
        (self.keep_alive, self.has_new_flow) = (None, true);
        let pause = Duration::from_millis(context.random.random_range(50..250));
        self.rest(context, pause);
    }

    fn lose_server(&mut self, context: &mut Context<'_>, cause: Option<String>) {
        context.outputs.push_back(Output::Disconnect);
        (self.keep_alive, self.has_new_flow) = (None, self.is_on.is_some());
        let server = context.device.hop.remote;
        let error = cause.map_or(ClientError::NoServer(server), |cause| ClientError::Connection(server, cause));
        self.fail(context, error, None);
    }

    /// Handles a failed cycle. The next server is tried at once. Once all servers have failed, the pause between
    /// attempts grows exponentially.
    fn fail(&mut self, context: &mut Context<'_>, error: ClientError, retry_after: Option<Duration>) {
        if matches!(self.state, State::Asking(Round { is_leaving: true, .. })) {
            return self.stop_asking(context);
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
            return self.rest(context, Duration::ZERO);
        }
        let pause =
            (SHORTEST_PAUSE * (1 << passes.min(6))).min(LONGEST_PAUSE).mul_f64(context.random.random_range(0.5..1.0));
        self.rest(context, pause.max(retry_after.unwrap_or_default().min(WANTED_TIME)));
        self.news = Some(if is_the_servers_fault { News::Delayed } else { News::Failed });
        self.tell(context, Err(error));
    }

    /// Schedules the next cycle. The pause lasts at least one millisecond, so that the driver handles the queued
    /// outputs first.
    fn rest(&mut self, context: &mut Context<'_>, pause: Duration) {
        self.stop_asking(context);
        self.state = State::RestingUntil(context.now + pause.max(Duration::from_millis(1)));
    }

    fn stop_asking(&mut self, context: &mut Context<'_>) {
        if let State::Asking(Round { branch: Some(branch), .. }) = std::mem::replace(&mut self.state, State::Over) {
            context.commands.push((LEG, Command::Abandon(branch)));
        }
    }

    fn tell(&mut self, context: &mut Context<'_>, outcome: Result<(), ClientError>) {
        if self.is_on.replace(outcome.is_ok()) != Some(outcome.is_ok()) {
            context.outputs.push_back(Output::LogOn(outcome));
        }
    }
}

fn retry_after(response: &Message) -> Option<Duration> {
    seconds(Parameters::split_off(response.header(Name::RetryAfter)?).0.split('(').next()?.trim())
}
