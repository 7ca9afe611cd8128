//! Sends emergency alerts and their cancellations by MESSAGE (TS 24.281 11.2.1, TS 24.379 12.1.1).
//!
//! An alert is retried until the server has accepted or finally rejected the alert. Requests about one group or user
//! are sent one at a time, so that they arrive in order.

use super::{Counterpart, Due, Pending};
use crate::client::core::logon::{MAX_LOG_ONS, News};
use crate::client::core::messages::info_in;
use crate::client::core::{AlertAction, Context, LEG, MAX_CHALLENGES, Output, Ticket};
use crate::client::options::Target;
use crate::client::{AlertOptions, AlertState, ClientError, Delay, EmergencyStates, Refusal, Update};
use crate::sip::{Branch, Command, Event};
use crate::time::{Moment, earliest};
use crate::wire::rights::{Alarm, Scope};
use crate::wire::sip::{Message, Method, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::NO_SUCH_ALERT;
use crate::wire::xml::extension::{AsOf, Extension, RequestId};
use crate::wire::xml::info::{Info, SessionType};
use crate::wire::xml::resource_lists;

/// The most requests that may wait for the server. A further request fails.
const MAX_WAITING: usize = 256;

/// The queue of our alerts and cancellations that have no final outcome yet.
#[derive(Default)]
pub struct Alerts {
    /// The requests, in the order in which the user has made them.
    errands: Vec<Errand>,
    last: Option<Counterpart>,
}

/// One alert or cancellation, through all of its retries.
struct Errand {
    /// `None` for a cancellation that was taken over from a call which has ended.
    ticket: Option<Ticket>,
    action: AlertAction,
    options: AlertOptions,
    request_id: RequestId,
    /// The time at which the user made the request.
    asked_at: Moment,
    /// For a cancellation: tells the server when the user asked, so that a newer alert or emergency is not cancelled.
    as_of: Option<AsOf>,
    /// `None` while this request waits behind an earlier request about the same group or user.
    pending: Option<Pending>,
    /// The transaction of the MESSAGE that awaits its response.
    under_way: Option<Branch>,
    /// Whether an earlier MESSAGE with the same effect may have reached the server.
    is_retry: bool,
    challenges: u8,
    log_ons: u8,
    /// Set while we wait to register again. Holds the response which showed that the server had lost our registration.
    forgotten: Option<Refusal>,
}

impl Alerts {
    /// Checks a request of the user against the user profile, and queues the request.
    pub fn ask(&mut self, context: &mut Context<'_>, ticket: Ticket, action: AlertAction, options: AlertOptions) {
        let errand = Errand::new(context, Some(ticket), action, options);
        let has_room = if self.errands.len() < MAX_WAITING { Ok(()) } else { Err(ClientError::TooManyRequests) };
        if let Err(error) = errand.check(context).and(has_room) {
            return context.outputs.push_back(Output::Declared(ticket, Err(error)));
        }
        if errand.is_own(context) {
            context.set_emergency_state(action == AlertAction::Raise);
        }
        self.enqueue(context, errand);
    }

    /// Takes over the cancellation of our own emergency from a call that ended before the server accepted the
    /// cancellation. The MESSAGE is sent after a pause, so that the call's last request arrives first.
    pub fn take_over(&mut self, context: &mut Context<'_>, action: AlertAction, options: AlertOptions, as_of: AsOf) {
        let mut errand = Errand { is_retry: true, as_of: Some(as_of), ..Errand::new(context, None, action, options) };
        // The call has already told the user about the delay, so the result is not reported.
        errand.pending.insert(Pending::new(context.now)).fail(context, Delay::CallLost);
        self.enqueue(context, errand);
    }

    /// Withdraws our unfinished cancellations of an emergency. Such a cancellation must not end the emergency that the
    /// user is now raising again.
    pub fn withdraw_cancellations(&mut self, context: &mut Context<'_>, about: &Counterpart) {
        let is_outdated = |errand: &Errand| errand.cancels_emergency() && errand.counterpart() == *about;
        while let Some(index) = self.errands.iter().position(is_outdated) {
            let errand = &mut self.errands[index];
            if errand.action == AlertAction::CancelEmergency {
                self.conclude(context, index, Err(ClientError::Withdrawn));
                continue;
            }
            // The alert must still be cancelled, so only the emergency is taken out of the request.
            errand.options.cancels_emergency = false;
            if let Some(branch) = errand.under_way {
                context.commands.push((LEG, Command::Abandon(branch)));
                errand.is_retry = true;
                self.send(context, index);
            }
        }
    }

    /// The group or user to which the last MESSAGE was sent.
    pub fn last(&self) -> Option<&Counterpart> {
        self.last.as_ref()
    }

    pub fn awaits_log_on(&self) -> bool {
        self.errands.iter().any(|errand| errand.forgotten.is_some())
    }

    pub fn follow_log_on(&mut self, context: &mut Context<'_>, news: News) {
        for index in (0..self.errands.len()).rev() {
            let errand = &mut self.errands[index];
            match (news, errand.forgotten.clone()) {
                (News::Failed, Some(refusal)) => self.conclude(context, index, Err(ClientError::Refused(refusal))),
                (News::Failed | News::Delayed, _) => {}
                (News::Renewed | News::NewFlow, forgotten) => {
                    errand.log_ons += u8::from(forgotten.is_some());
                    if errand.pending.as_ref().is_some_and(Pending::awaits_retry) && errand.ticket.is_some() {
                        self.send(context, index);
                    }
                }
            }
        }
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, event: Event) {
        let position = |branch| self.errands.iter().position(|errand| errand.under_way == Some(branch));
        match event {
            Event::Response { branch, response, .. } if let Some(index) = position(branch) => {
                self.handle_response(context, index, &response)
            }
            Event::Failed { branch, .. } if let Some(index) = position(branch) => {
                self.fail(context, index, Delay::NoAnswer, ClientError::NoServer(context.device.hop.remote))
            }
            event => context.commands.extend(event.unwanted().map(|command| (LEG, command))),
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) {
        for index in 0..self.errands.len() {
            let errand = &mut self.errands[index];
            match errand.pending.as_mut().and_then(|pending| pending.poll(context, errand.under_way)) {
                Some(Due::Retry(delay)) => {
                    errand.tell(context, delay);
                    self.send(context, index);
                }
                Some(Due::Waiting(delay)) => errand.tell(context, delay),
                None => {}
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.errands.iter().map(|errand| errand.pending.as_ref()?.deadline()))
    }

    /// Queues a request. The user's latest request wins, so an opposite earlier request that is being retried is
    /// withdrawn.
    fn enqueue(&mut self, context: &mut Context<'_>, mut errand: Errand) {
        let about = errand.counterpart();
        let is_own = errand.is_own(context);
        let is_outdated = |earlier: &Errand, context: &Context<'_>| {
            let is_opposite = (earlier.action, errand.action) == (AlertAction::Raise, AlertAction::Cancel)
                || (earlier.action, errand.action) == (AlertAction::Cancel, AlertAction::Raise);
            // A new alert does not withdraw the cancellation of an emergency.
            is_opposite
                && is_own
                && earlier.is_own(context)
                && earlier.counterpart() == about
                && earlier.is_retry
                && !earlier.cancels_emergency()
        };
        let outdated = self.errands.iter().position(|earlier| is_outdated(earlier, context));
        if let Some(index) = outdated {
            errand.is_retry = true;
            self.conclude(context, index, Err(ClientError::Withdrawn));
        }
        match errand.action {
            AlertAction::Raise => _ = context.change(&about, |machines| machines.alert().raise()),
            AlertAction::Cancel if is_own => _ = context.change(&about, |machines| machines.alert().cancel()),
            AlertAction::Cancel | AlertAction::CancelEmergency => {}
        }
        let is_delayed = |earlier: &Errand| {
            earlier.counterpart() == about && earlier.pending.as_ref().is_some_and(Pending::is_delayed)
        };
        errand.tell(context, self.errands.iter().any(is_delayed).then_some(Delay::NoAnswer));
        self.errands.push(errand);
        self.start_next(context, &about);
    }

    fn start_next(&mut self, context: &mut Context<'_>, about: &Counterpart) {
        let first = self.errands.iter().position(|errand| errand.counterpart() == *about);
        if let Some(index) = first.filter(|index| self.errands[*index].pending.is_none()) {
            self.send(context, index);
        }
    }

    fn send(&mut self, context: &mut Context<'_>, index: usize) {
        let errand = &mut self.errands[index];
        errand.pending.get_or_insert_with(|| Pending::new(context.now)).note_sent(context.now);
        errand.forgotten = None;
        errand.under_way = Some(errand.request(context));
        self.last = Some(errand.counterpart());
    }

    fn handle_response(&mut self, context: &mut Context<'_>, index: usize, response: &Message) {
        let Some(status) = response.status().filter(|status| !status.is_provisional()) else { return };
        let (errand, refusal, config) = (&mut self.errands[index], Refusal::of(response), &context.device.config);
        errand.under_way = None;
        if status.is_success() {
            // After a retry, "no such alert" is not an error, because an earlier attempt may have cancelled the alert.
            let absence = refusal.warning_text().filter(|text| text.starts_with(NO_SUCH_ALERT) && !errand.is_retry);
            self.conclude(context, index, absence.map_or(Ok(()), |text| Err(ClientError::NoAlert(text.to_owned()))));
        } else if let Some(as_of) = errand.learn_time(context.now, response) {
            errand.as_of = Some(as_of);
            self.send(context, index);
        } else if errand.challenges < MAX_CHALLENGES && context.authenticator.learn(config, response) {
            errand.challenges += 1;
            self.send(context, index);
        } else if refusal.shows_us_forgotten() && config.logs_on() && errand.log_ons < MAX_LOG_ONS {
            (errand.forgotten, errand.challenges) = (Some(refusal), 0);
            errand.pending.iter_mut().for_each(|pending| pending.await_log_on(context.now));
        } else if refusal.may_pass() || status == Status::REQUEST_TIMEOUT {
            self.fail(context, index, Delay::Refused(refusal.clone()), ClientError::Refused(refusal));
        } else {
            self.conclude(context, index, Err(ClientError::Refused(refusal)));
        }
    }

    /// Handles a temporary failure. Our own request is retried later. The cancellation of another user's alert is not
    /// retried, because that user may have raised a new alert by then.
    fn fail(&mut self, context: &mut Context<'_>, index: usize, delay: Delay, error: ClientError) {
        let errand = &mut self.errands[index];
        if !errand.is_own(context) {
            return self.conclude(context, index, Err(error));
        }
        (errand.under_way, errand.is_retry, errand.challenges) = (None, true, 0);
        let delay = errand.pending.as_mut().and_then(|pending| pending.fail(context, delay));
        errand.tell(context, delay);
    }

    /// Removes a request, reports its outcome, and starts the next request. After an accepted cancellation, the alert
    /// state stays cancel-pending until the receipt arrives.
    fn conclude(&mut self, context: &mut Context<'_>, index: usize, outcome: Result<(), ClientError>) {
        let errand = self.errands.remove(index);
        context.commands.extend(errand.under_way.map(|branch| (LEG, Command::Abandon(branch))));
        let about = errand.counterpart();
        // A request that has waited behind a delayed request is as old as a retry, and is treated as a retry.
        let was_delayed = errand.pending.as_ref().is_some_and(Pending::is_delayed);
        for later in self.errands.iter_mut().filter(|later| was_delayed && later.counterpart() == about) {
            later.is_retry = true;
        }
        if errand.is_own(context) {
            context.change(&about, |machines| match (errand.action, *machines.alert(), &outcome) {
                (AlertAction::Raise, AlertState::ConfirmPending, _) => machines.alert().set(outcome.is_ok()),
                (AlertAction::Cancel, AlertState::CancelPending, Err(ClientError::NoAlert(_))) => {
                    machines.alert().set(false)
                }
                (AlertAction::Cancel, AlertState::CancelPending, Err(_)) => machines.alert().set(true),
                _ => {}
            });
        }
        match (errand.ticket, outcome) {
            (Some(ticket), outcome) => context.outputs.push_back(Output::Declared(ticket, outcome)),
            (None, outcome) => context.outputs.push_back(Output::Update(Update::CancellationSettled(outcome))),
        }
        self.start_next(context, &about);
    }
}

impl Errand {
    fn new(context: &mut Context<'_>, ticket: Option<Ticket>, action: AlertAction, options: AlertOptions) -> Self {
        Self {
            request_id: context.next_request_id(),
            asked_at: context.now,
            as_of: (action != AlertAction::Raise).then(|| as_of(context, &options)),
            ticket,
            action,
            options,
            pending: None,
            under_way: None,
            is_retry: false,
            challenges: 0,
            log_ons: 0,
            forgotten: None,
        }
    }

    /// Works out when the user asked, by the controlling function's clock. That function gives its time in a 412
    /// response to a cancellation with [`AsOf::Unknown`].
    fn learn_time(&self, now: Moment, response: &Message) -> Option<AsOf> {
        if self.as_of != Some(AsOf::Unknown) || response.status() != Some(Status::CONDITIONAL_REQUEST_FAILED) {
            return None;
        }
        let callout = info_in(response, self.options.service)?.callout;
        let answered = callout.stated_at.filter(|_| callout.request_id == Some(self.request_id))?;
        Some(AsOf::before(answered, now.since(self.asked_at)))
    }

    fn request(&self, context: &mut Context<'_>) -> Branch {
        let (options @ &AlertOptions { service, scope, .. }, is_raising) =
            (&self.options, self.action == AlertAction::Raise);
        let (alias, client_id) = (options.alias.clone(), Some(context.device.client_id.clone()));
        let originated_by = options.originated_by.clone().filter(|_| !self.is_own(context));
        // The session type is needed because a server cannot tell a user of another system from a group of that system.
        let session_type = (scope == Scope::Private).then_some(SessionType::Private);
        let callout = Extension { request_id: Some(self.request_id), as_of: self.as_of, ..Extension::default() };
        let mut info = Info { session_type, alias, client_id, originated_by, callout, ..Info::default() }
            .indicating(Alarm::Alert, scope, (self.action != AlertAction::CancelEmergency).then_some(is_raising))
            .indicating(Alarm::Emergency, scope, self.cancels_emergency().then_some(false));
        let mut list = None;
        match &options.target {
            Target::One(id) => info.request_uri = Some(id.clone()),
            Target::List(users) if is_raising => list = Some(resource_lists::to_part(users)),
            Target::Criteria(criteria) if is_raising => info.participants_criteria = Some(criteria.clone()),
            _ => {}
        }
        let priority = context.device.config.documents.priorities[service.index()].of(Urgency::Emergency);
        let content = context
            .device
            .identity()
            .headers(Name::AcceptContact, service.accept_contact())
            .header(Name::PPreferredService, service.names().icsi)
            .headers(Name::ResourcePriority, is_raising.then_some(priority))
            .parts([info.to_part(service)].into_iter().chain(list))
            .parts(context.location_for_emergency(service).filter(|_| is_raising));
        let target = context.device.service_identity(service);
        let mut dialog = context.outside_dialog(&target, &target);
        context.request(&mut dialog, Method::Message, content)
    }

    fn tell(&self, context: &mut Context<'_>, delay: Option<Delay>) {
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
    fn is_own(&self, context: &Context<'_>) -> bool {
        self.action == AlertAction::Raise
            || self.options.originated_by.as_ref().is_none_or(|owner| *owner == context.device.config.user)
    }

    fn check(&self, context: &Context<'_>) -> Result<(), ClientError> {
        let Counterpart { service, scope, id } = self.counterpart();
        context.device.config.documents.check(service, |rights| match self.action {
            AlertAction::Raise => rights.may_raise(Alarm::Alert, scope, &id),
            _ if self.cancels_emergency() => {
                rights.may_cancel(Alarm::Alert, scope).and(rights.may_cancel(Alarm::Emergency, scope))
            }
            _ => rights.may_cancel(Alarm::Alert, scope),
        })
    }
}

/// The time reference for a cancellation. If the client has neither raised nor been notified of anything, the user
/// knows of the alert by other means, such as the operator's console. The time is then unknown.
fn as_of(context: &Context<'_>, options: &AlertOptions) -> AsOf {
    let (about, heard) = (Counterpart::of(options), &context.device.emergencies.heard);
    let topics = about.topics(options.originated_by.as_ref().or(Some(&context.device.config.user)));
    let has_heard = topics.iter().any(|topic| heard.latest(topic).is_some_and(|latest| latest.urgency.is_raised()));
    let has_raised = context.states_of(&about) != EmergencyStates::default();
    if about.id.is_some() && (has_heard || has_raised) { heard.as_of(context.now, &topics) } else { AsOf::Unknown }
}
