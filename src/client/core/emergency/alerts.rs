//! Sends emergency alerts and their cancellations by MESSAGE (TS 24.281 11.2.1, TS 24.379 12.1.1).
//!
//! An alert is retried until the server has accepted or finally rejected the alert. Requests about one group or user
//! are sent one at a time, so that they arrive in order.

use super::{Counterpart, RetryAction, RetryTimer, UnfinishedCancellation};
use crate::client::call_options::Target;
use crate::client::core::headers_and_bodies::info_in;
use crate::client::core::registration::{MAX_REGISTRATIONS, RegistrationEvent};
use crate::client::core::{AlertAction, Context, LEG, OperationId, Output};
use crate::client::{AlertOptions, AlertState, ClientError, Delay, EmergencyStates, Refusal, Update};
use crate::sip::{Branch, Command, TransactionEvent};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Header, Message, Method, Status};
use crate::wire::xml::{CalloutExtension, CancellationTime, RequestId, resource_lists};
use crate::wire::{EmergencyKind, EmergencyScope, Info, NO_SUCH_ALERT, SessionType, Urgency};

/// The most requests that may wait for the server. A further request fails.
const MAX_WAITING: usize = 256;

/// The queue of our alerts and cancellations that have no final outcome yet.
#[derive(Default)]
pub struct Alerts {
    /// The requests, in the order in which the user has made them.
    requests: Vec<PendingAlert>,
    /// The group or user to which the last MESSAGE was sent.
    pub last_target: Option<Counterpart>,
}

/// One alert or cancellation, through all of its retries.
struct PendingAlert {
    /// `None` for a cancellation that continues from a call which has ended.
    operation: Option<OperationId>,
    action: AlertAction,
    options: AlertOptions,
    request_id: RequestId,
    /// The time at which the user made the request.
    requested_at: Moment,
    /// For a cancellation: tells the server when the user asked, so that a newer alert or emergency is not cancelled.
    cancellation_time: Option<CancellationTime>,
    /// `None` while this request waits behind an earlier request about the same group or user.
    retry: Option<RetryTimer>,
    /// The transaction of the MESSAGE that awaits its response.
    in_flight: Option<Branch>,
    /// Whether an earlier MESSAGE with the same effect may have reached the server.
    is_retry: bool,
    challenges: u8,
    registrations: u8,
    /// Set while we wait to register again. Holds the response which showed that the server had lost our registration.
    lost_registration: Option<Refusal>,
}

impl Alerts {
    /// Checks a request of the user against the user profile, and queues the request.
    pub fn submit(&mut self, context: &mut Context, action: AlertAction, options: AlertOptions) -> OperationId {
        let operation = context.next_operation();
        let request = PendingAlert::new(context, Some(operation), action, options);
        let has_capacity = if self.requests.len() < MAX_WAITING { Ok(()) } else { Err(ClientError::TooManyRequests) };
        if let Err(error) = request.check_rights(context).and(has_capacity) {
            context.outputs.push_back(Output::Completed(operation, Err(error)));
            return operation;
        }
        if request.is_own(context) {
            context.set_emergency_state(action == AlertAction::Raise);
        }
        self.enqueue(context, request);
        operation
    }

    /// Continues the cancellation of our own emergency by MESSAGE, after its call has ended. The MESSAGE is sent after
    /// a pause, so that the call's last request arrives first.
    pub fn resume_cancellation(&mut self, context: &mut Context, cancellation: UnfinishedCancellation) {
        let UnfinishedCancellation { action, options, cancellation_time } = cancellation;
        let mut request = PendingAlert::new(context, None, action, options);
        (request.is_retry, request.cancellation_time) = (true, Some(cancellation_time));
        // The call has already told the user about the delay, so the result is not reported.
        request.retry.insert(RetryTimer::new(context.now)).schedule_retry(context, Delay::CallLost);
        self.enqueue(context, request);
    }

    /// Withdraws our unfinished cancellations of an emergency. Such a cancellation must not end the emergency that the
    /// user is now raising again.
    pub fn withdraw_cancellations(&mut self, context: &mut Context, about: &Counterpart) {
        let is_outdated = |request: &PendingAlert| request.cancels_emergency() && request.counterpart() == *about;
        while let Some(index) = self.requests.iter().position(is_outdated) {
            let request = &mut self.requests[index];
            if request.action == AlertAction::CancelEmergency {
                self.complete(context, index, Err(ClientError::Withdrawn));
                continue;
            }
            // The alert must still be cancelled, so only the emergency is taken out of the request.
            request.options.cancels_emergency = false;
            if let Some(branch) = request.in_flight {
                context.commands.push((LEG, Command::Abandon(branch)));
                request.is_retry = true;
                self.send(context, index);
            }
        }
    }

    pub fn awaits_registration(&self) -> bool {
        self.requests.iter().any(|request| request.lost_registration.is_some())
    }

    pub fn handle_registration(&mut self, context: &mut Context, event: RegistrationEvent) {
        for index in (0..self.requests.len()).rev() {
            let request = &mut self.requests[index];
            match (event, request.lost_registration.clone()) {
                (RegistrationEvent::Failed, Some(refusal)) => {
                    self.complete(context, index, Err(ClientError::Refused(refusal)))
                }
                (RegistrationEvent::Failed | RegistrationEvent::Delayed, _) => {}
                (RegistrationEvent::Renewed | RegistrationEvent::NewFlow, lost_registration) => {
                    request.registrations += u8::from(lost_registration.is_some());
                    if request.retry.as_ref().is_some_and(RetryTimer::awaits_retry) && request.operation.is_some() {
                        self.send(context, index);
                    }
                }
            }
        }
    }

    pub fn handle_event(&mut self, context: &mut Context, event: TransactionEvent) {
        let position = |branch| self.requests.iter().position(|request| request.in_flight == Some(branch));
        match event {
            TransactionEvent::Response { branch, response, .. } if let Some(index) = position(branch) => {
                self.handle_response(context, index, &response)
            }
            TransactionEvent::Failed { branch, .. } if let Some(index) = position(branch) => {
                self.handle_failure(context, index, Delay::NoAnswer, ClientError::NoServer(context.device.hop.remote))
            }
            event => context.commands.extend(event.default_command().map(|command| (LEG, command))),
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        for index in 0..self.requests.len() {
            let request = &mut self.requests[index];
            match request.retry.as_mut().and_then(|retry| retry.poll(context, request.in_flight)) {
                Some(RetryAction::Retry(delay)) => {
                    request.report_delay(context, delay);
                    self.send(context, index);
                }
                Some(RetryAction::Retransmitted(delay)) => request.report_delay(context, delay),
                None => {}
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.requests.iter().map(|request| request.retry.as_ref()?.deadline()))
    }

    /// Queues a request. The user's latest request wins, so an opposite earlier request that is being retried is
    /// withdrawn.
    fn enqueue(&mut self, context: &mut Context, mut request: PendingAlert) {
        let about = request.counterpart();
        let is_own = request.is_own(context);
        let is_outdated = |earlier: &PendingAlert| {
            let is_same_alert = is_own && earlier.is_own(context) && earlier.counterpart() == about;
            let is_opposite = (earlier.action, request.action) == (AlertAction::Raise, AlertAction::Cancel)
                || (earlier.action, request.action) == (AlertAction::Cancel, AlertAction::Raise);
            // A new alert does not withdraw the cancellation of an emergency.
            is_same_alert && is_opposite && earlier.is_retry && !earlier.cancels_emergency()
        };
        if let Some(index) = self.requests.iter().position(is_outdated) {
            request.is_retry = true;
            self.complete(context, index, Err(ClientError::Withdrawn));
        }
        match request.action {
            AlertAction::Raise => _ = context.update_states(&about, |machines| machines.alert().raise()),
            AlertAction::Cancel if is_own => _ = context.update_states(&about, |machines| machines.alert().cancel()),
            AlertAction::Cancel | AlertAction::CancelEmergency => {}
        }
        let is_delayed = |earlier: &PendingAlert| {
            earlier.counterpart() == about && earlier.retry.as_ref().is_some_and(RetryTimer::is_delayed)
        };
        request.report_delay(context, self.requests.iter().any(is_delayed).then_some(Delay::NoAnswer));
        self.requests.push(request);
        self.start_next(context, &about);
    }

    fn start_next(&mut self, context: &mut Context, about: &Counterpart) {
        let first = self.requests.iter().position(|request| request.counterpart() == *about);
        if let Some(index) = first.filter(|index| self.requests[*index].retry.is_none()) {
            self.send(context, index);
        }
    }

    fn send(&mut self, context: &mut Context, index: usize) {
        let request = &mut self.requests[index];
        request.retry.get_or_insert_with(|| RetryTimer::new(context.now)).record_sent(context.now);
        request.lost_registration = None;
        request.in_flight = Some(request.send_message(context));
        self.last_target = Some(request.counterpart());
    }

    fn handle_response(&mut self, context: &mut Context, index: usize, response: &Message) {
        let Some(status) = response.status().filter(|status| !status.is_provisional()) else { return };
        let (request, refusal) = (&mut self.requests[index], Refusal::of(response));
        let needs_registration = refusal.needs_registration() && context.device.config.registers();
        request.in_flight = None;
        if status.is_success() {
            // After a retry, "no such alert" is not an error, because an earlier attempt may have cancelled the alert.
            let absence = refusal.warning_text().filter(|text| text.starts_with(NO_SUCH_ALERT) && !request.is_retry);
            self.complete(context, index, absence.map_or(Ok(()), |text| Err(ClientError::NoAlert(text.to_owned()))));
        } else if let Some(cancellation_time) = request.learn_time(context.now, response) {
            request.cancellation_time = Some(cancellation_time);
            self.send(context, index);
        } else if context.accept_challenge(response, &mut request.challenges) {
            self.send(context, index);
        } else if needs_registration && request.registrations < MAX_REGISTRATIONS {
            (request.lost_registration, request.challenges) = (Some(refusal), 0);
            request.retry.iter_mut().for_each(|retry| retry.await_registration(context.now));
        } else if refusal.is_temporary_or_timeout() {
            self.handle_failure(context, index, Delay::Refused(refusal.clone()), ClientError::Refused(refusal));
        } else {
            self.complete(context, index, Err(ClientError::Refused(refusal)));
        }
    }

    /// Handles a temporary failure. Our own request is retried later. The cancellation of another user's alert is not
    /// retried, because that user may have raised a new alert by then.
    fn handle_failure(&mut self, context: &mut Context, index: usize, delay: Delay, error: ClientError) {
        let request = &mut self.requests[index];
        if !request.is_own(context) {
            return self.complete(context, index, Err(error));
        }
        (request.in_flight, request.is_retry, request.challenges) = (None, true, 0);
        let delay = request.retry.as_mut().and_then(|retry| retry.schedule_retry(context, delay));
        request.report_delay(context, delay);
    }

    /// Removes a request, reports its outcome, and starts the next request. After an accepted cancellation, the alert
    /// state stays cancel-pending until the receipt arrives.
    fn complete(&mut self, context: &mut Context, index: usize, outcome: Result<(), ClientError>) {
        let request = self.requests.remove(index);
        context.commands.extend(request.in_flight.map(|branch| (LEG, Command::Abandon(branch))));
        let about = request.counterpart();
        // A request that has waited behind a delayed request is as old as a retry, and is treated as a retry.
        let was_delayed = request.retry.as_ref().is_some_and(RetryTimer::is_delayed);
        for later in self.requests.iter_mut().filter(|later| was_delayed && later.counterpart() == about) {
            later.is_retry = true;
        }
        if request.is_own(context) {
            context.update_states(&about, |machines| match (request.action, machines.alert(), &outcome) {
                (AlertAction::Raise, alert @ AlertState::ConfirmPending, _) => alert.set_outstanding(outcome.is_ok()),
                (AlertAction::Cancel, alert @ AlertState::CancelPending, Err(error)) => {
                    alert.set_outstanding(!matches!(error, ClientError::NoAlert(_)))
                }
                _ => {}
            });
        }
        match (request.operation, outcome) {
            (Some(operation), outcome) => context.outputs.push_back(Output::Completed(operation, outcome)),
            (None, outcome) => context.report(Update::CancellationSettled(outcome)),
        }
        self.start_next(context, &about);
    }
}

impl PendingAlert {
    fn new(context: &mut Context, operation: Option<OperationId>, action: AlertAction, options: AlertOptions) -> Self {
        Self {
            request_id: context.next_request_id(),
            requested_at: context.now,
            cancellation_time: (action != AlertAction::Raise).then(|| cancellation_time(context, &options)),
            operation,
            action,
            options,
            retry: None,
            in_flight: None,
            is_retry: false,
            challenges: 0,
            registrations: 0,
            lost_registration: None,
        }
    }

    /// Works out when the user asked, by the controlling function's clock. That function gives its time in a 412
    /// response to a cancellation with [`CancellationTime::Unknown`].
    fn learn_time(&self, now: Moment, response: &Message) -> Option<CancellationTime> {
        let is_unknown = self.cancellation_time == Some(CancellationTime::Unknown);
        if !is_unknown || response.status() != Some(Status::CONDITIONAL_REQUEST_FAILED) {
            return None;
        }
        let callout = info_in(response, self.options.service)?.callout;
        let answered = callout.stated_at.filter(|_| callout.request_id == Some(self.request_id))?;
        Some(CancellationTime::before(answered, now.since(self.requested_at)))
    }

    fn send_message(&self, context: &mut Context) -> Branch {
        let (options @ &AlertOptions { service, scope, .. }, is_raising) =
            (&self.options, self.action == AlertAction::Raise);
        let (alias, client_id) = (options.alias.clone(), Some(context.device.client_id.clone()));
        let originated_by = options.originated_by.clone().filter(|_| !self.is_own(context));
        // The session type is needed because a server cannot tell a user of another system from a group of that system.
        let session_type = (scope == EmergencyScope::Private).then_some(SessionType::Private);
        let (request_id, cancellation_time) = (Some(self.request_id), self.cancellation_time);
        let alert = (self.action != AlertAction::CancelEmergency).then_some(is_raising);
        let callout = CalloutExtension { request_id, cancellation_time, ..CalloutExtension::default() };
        let mut info = Info { session_type, alias, client_id, originated_by, callout, ..Info::default() }
            .with_indication(EmergencyKind::Alert, scope, alert)
            .with_indication(EmergencyKind::Emergency, scope, self.cancels_emergency().then_some(false));
        let mut list = None;
        match &options.target {
            Target::One(id) => info.request_uri = Some(id.clone()),
            Target::List(users) if is_raising => list = Some(resource_lists::to_part(users)),
            Target::Criteria(criteria) if is_raising => info.participants_criteria = Some(criteria.clone()),
            _ => {}
        }
        let priority = context.device.config.resource_priority(service, Urgency::Emergency);
        let content = context
            .device
            .service_headers(service)
            .headers(Header::ResourcePriority, is_raising.then_some(priority))
            .parts([info.to_part(service)].into_iter().chain(list))
            .parts(context.location_for_emergency(service).filter(|_| is_raising));
        context.send_outside_dialog(&context.device.service_identity(service), Method::Message, content)
    }

    fn report_delay(&self, context: &mut Context, delay: Option<Delay>) {
        let (Counterpart { service, id: to, .. }, is_cancellation) =
            (self.counterpart(), self.action != AlertAction::Raise);
        let update = delay.map(|delay| Update::AlertDelayed { service, to, is_cancellation, delay });
        context.outputs.extend(update.map(Output::Update));
    }

    fn counterpart(&self) -> Counterpart {
        Counterpart::of(&self.options)
    }

    fn cancels_emergency(&self) -> bool {
        self.action == AlertAction::CancelEmergency
            || (self.action == AlertAction::Cancel && self.options.cancels_emergency)
    }

    /// Whether the request is about our own user's alert or emergency.
    fn is_own(&self, context: &Context) -> bool {
        self.action == AlertAction::Raise
            || self.options.originated_by.as_ref().is_none_or(|owner| *owner == context.device.config.user)
    }

    fn check_rights(&self, context: &Context) -> Result<(), ClientError> {
        let Counterpart { service, scope, id } = self.counterpart();
        context.device.config.documents.check(service, |rights| match self.action {
            AlertAction::Raise => rights.may_raise(EmergencyKind::Alert, scope, &id),
            _ if self.cancels_emergency() => {
                rights.may_cancel(EmergencyKind::Alert, scope).and(rights.may_cancel(EmergencyKind::Emergency, scope))
            }
            _ => rights.may_cancel(EmergencyKind::Alert, scope),
        })
    }
}

/// The time reference for a cancellation. If the client has neither raised nor been notified of anything, the user
/// knows of the alert by other means, such as the operator's console. The time is then unknown.
fn cancellation_time(context: &Context, options: &AlertOptions) -> CancellationTime {
    let (about, statements) = (Counterpart::of(options), &context.device.emergencies.statements);
    let keys = about.cancellation_keys(options.originated_by.as_ref().or(Some(&context.device.config.user)));
    let was_notified = keys.iter().any(|key| statements.latest(key).is_some_and(|latest| latest.urgency.is_raised()));
    let has_raised = context.states_of(&about) != EmergencyStates::default();
    let is_known = about.id.is_some() && (was_notified || has_raised);
    if is_known { statements.cancellation_time(context.now, &keys) } else { CancellationTime::Unknown }
}
