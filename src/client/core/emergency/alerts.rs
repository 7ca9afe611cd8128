//! Alerts by MESSAGE: ours, their receipts, and what we hear of others' (TS 24.281 11.2.1, TS 24.379 12.1.1).
//! Ours go one at a time, so that a cancellation never overtakes its alert.

use std::collections::VecDeque;

use super::{Counterpart, location_among};
use crate::client::core::logon::News;
use crate::client::core::{Context, LEG, MAX_CHALLENGES, Output, Ticket};
use crate::client::options::Target;
use crate::client::{AlertOptions, AlertState, ClientError, Refusal, Update};
use crate::sip::{Branch, Event, Rejection};
use crate::wire::multipart;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;
use crate::wire::sip::{Message, Method, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::{Info, SessionType};
use crate::wire::xml::resource_lists;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AlertAction {
    Raise,
    Cancel,
}

#[derive(Default)]
pub struct Alerts {
    /// The first is under way.
    errands: VecDeque<Errand>,
    under_way: Option<Branch>,
    /// For a receipt that does not say which alert it means.
    last: Option<Counterpart>,
}

struct Errand {
    ticket: Ticket,
    action: AlertAction,
    options: AlertOptions,
    challenges: u8,
    /// The server had forgotten us, and gets one more try once we have logged on again.
    forgotten: Option<Refusal>,
    delays: u8,
}

impl Alerts {
    pub fn ask(&mut self, context: &mut Context<'_>, ticket: Ticket, action: AlertAction, options: AlertOptions) {
        let errand = Errand { ticket, action, options, challenges: 0, forgotten: None, delays: 0 };
        if let Err(error) = errand.check(context) {
            return context.outputs.push_back(Output::Declared(ticket, Err(error)));
        }
        if errand.is_own(context) {
            context.set_emergency_state(action == AlertAction::Raise);
            let step = if action == AlertAction::Raise { AlertState::raise } else { AlertState::cancel };
            context.change(&errand.counterpart(), |machines| step(machines.alert()));
        }
        self.errands.push_back(errand);
        if self.errands.len() == 1 {
            self.send_first(context);
        }
    }

    pub fn awaits_log_on(&self) -> bool {
        self.under_way.is_none() && !self.errands.is_empty()
    }

    pub fn follow_log_on(&mut self, context: &mut Context<'_>, news: News) {
        let Some(errand) = self.errands.front_mut().filter(|_| self.under_way.is_none()) else { return };
        match errand.forgotten.clone() {
            Some(_) if news.is_worth_waiting(&mut errand.delays) => {}
            Some(refusal) if news.is_failure() => self.conclude(context, Err(ClientError::Refused(refusal))),
            Some(_) => self.send_first(context),
            None => {}
        }
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, event: Event) {
        match event {
            Event::Response { branch, response, .. } if self.under_way == Some(branch) => {
                self.handle_response(context, &response)
            }
            Event::Failed { branch, .. } if self.under_way == Some(branch) => {
                self.conclude(context, Err(ClientError::NoServer(context.device.hop.remote)))
            }
            event => context.commands.extend(event.unwanted().map(|command| (LEG, command))),
        }
    }

    /// `in_call` are those with whom we have a call. Its re-INVITEs decide their state, since a MESSAGE may be late.
    pub fn receive(
        &mut self,
        context: &mut Context<'_>,
        message: &Message,
        in_call: &[Counterpart],
    ) -> Result<(), Rejection> {
        let malformed = |cause: String| Rejection::because(Status::BAD_REQUEST, cause);
        let parts = multipart::parts_of(message).map_err(|error| malformed(error.to_string()))?;
        let info_of = |service| Some((service, Info::among(&parts, service).transpose()?));
        let (service, info) =
            Service::ALL.into_iter().find_map(info_of).ok_or_else(|| malformed("there is no info body".into()))?;
        let mut info = info.map_err(|error| malformed(format!("malformed info body: {error}")))?;
        let about = self.subject_of(service, &info);
        if is_receipt(&info) {
            info.calling_user = Some(context.device.config.user.clone());
            if about.scope == Scope::Adhoc {
                context.change(&Counterpart { id: None, ..about.clone() }, |machines| machines.alert().set(false));
            }
        }
        let former = context.states_of(&about).urgency();
        let is_in_call = in_call.iter().any(|other| (other.service, &other.id) == (service, &about.id));
        if let Some(urgency) = info.urgency_stated(former).filter(|urgency| !is_in_call || *urgency == former) {
            context.change(&about, |machines| machines.follow(urgency));
            // Each further user who raises a group is news.
            let is_news = urgency != former || (urgency != Urgency::Normal && !is_receipt(&info));
            if let Some(group) = &about.id
                && about.scope != Scope::Private
                && is_news
            {
                let (group, by) = (group.clone(), info.calling_user.clone());
                context.outputs.push_back(Output::Update(Update::GroupUrgency { service, group, urgency, by }));
            }
        }
        if is_receipt(&info) {
            // It says how the alert stands, whatever else does and whoever has raised it.
            let owner = info.originated_by.clone().filter(|_| info.indication(Alarm::Alert) == Some(true));
            info = Info {
                calling_user: owner.or(info.calling_user),
                emergency: None,
                adhoc_emergency: None,
                imminent_peril: None,
                ..info
            };
        }
        context.hear_alert(&about, &info, location_among(&parts, service));
        Ok(())
    }

    fn subject_of(&self, service: Service, info: &Info) -> Counterpart {
        let is_adhoc = [info.adhoc_alert, info.adhoc_alert_received, info.adhoc_emergency].iter().any(Option::is_some);
        let is_meant = |last: &&Counterpart| {
            last.service == service && (info.calling_group.is_none() || info.calling_group == last.id)
        };
        match (self.last.as_ref().filter(is_meant).filter(|_| is_receipt(info)), info.calling_group.clone()) {
            (Some(last), _) => last.clone(),
            (None, None) => Counterpart { service, scope: Scope::Private, id: info.calling_user.clone() },
            (None, id) if info.session_type == Some(SessionType::Private) => {
                Counterpart { service, scope: Scope::Private, id }
            }
            (None, id) => Counterpart { service, scope: if is_adhoc { Scope::Adhoc } else { Scope::Group }, id },
        }
    }

    fn send_first(&mut self, context: &mut Context<'_>) {
        let Some(errand @ Errand { action, options, .. }) = self.errands.front() else { return };
        let (&AlertOptions { service, scope, .. }, is_raising) = (options, *action == AlertAction::Raise);
        let (alias, client_id) = (options.alias.clone(), Some(context.device.client_id.clone()));
        let originated_by = options.originated_by.clone().filter(|_| !errand.is_own(context));
        // A server cannot tell another system's user from its group.
        let session_type = (scope == Scope::Private).then_some(SessionType::Private);
        let mut info = Info { session_type, alias, client_id, originated_by, ..Info::default() }
            .indicating(Alarm::Alert, scope, is_raising)
            .indicating(Alarm::Emergency, scope, (options.cancels_emergency && !is_raising).then_some(false));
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
        self.last = Some(errand.counterpart());
        self.under_way = Some(context.request(&mut dialog, Method::Message, content));
    }

    fn handle_response(&mut self, context: &mut Context<'_>, response: &Message) {
        let (Some(errand), Some(status)) =
            (self.errands.front_mut(), response.status().filter(|status| !status.is_provisional()))
        else {
            return;
        };
        let (refusal, config) = (Refusal::of(response), &context.device.config);
        if status.is_success() {
            self.conclude(context, Ok(()));
        } else if errand.challenges < MAX_CHALLENGES && context.authenticator.learn(config, response) {
            errand.challenges += 1;
            self.send_first(context);
        } else if refusal.shows_us_forgotten() && config.logs_on() && errand.forgotten.is_none() {
            (errand.forgotten, errand.challenges, self.under_way) = (Some(refusal), 0, None);
        } else {
            self.conclude(context, Err(ClientError::Refused(refusal)));
        }
    }

    /// A cancellation that is accepted stays pending until its receipt.
    fn conclude(&mut self, context: &mut Context<'_>, outcome: Result<(), ClientError>) {
        self.under_way = None;
        let Some(errand) = self.errands.pop_front() else { return };
        if errand.is_own(context) {
            context.change(&errand.counterpart(), |machines| match (errand.action, *machines.alert()) {
                (AlertAction::Raise, AlertState::ConfirmPending) => machines.alert().set(outcome.is_ok()),
                (AlertAction::Cancel, AlertState::CancelPending) if outcome.is_err() => machines.alert().set(true),
                _ => {}
            });
        }
        context.outputs.push_back(Output::Declared(errand.ticket, outcome));
        self.send_first(context);
    }
}

impl Errand {
    fn counterpart(&self) -> Counterpart {
        let id = if let Target::One(id) = &self.options.target { Some(id.clone()) } else { None };
        Counterpart { service: self.options.service, scope: self.options.scope, id }
    }

    fn is_own(&self, context: &Context<'_>) -> bool {
        self.action == AlertAction::Raise
            || self.options.originated_by.as_ref().is_none_or(|owner| *owner == context.device.config.user)
    }

    fn check(&self, context: &Context<'_>) -> Result<(), ClientError> {
        let Counterpart { service, scope, id } = self.counterpart();
        context.device.config.documents.check(service, |rights| match self.action {
            AlertAction::Raise => rights.may_raise(Alarm::Alert, scope, &id),
            AlertAction::Cancel if self.options.cancels_emergency => {
                rights.may_cancel(Alarm::Alert, scope).and(rights.may_cancel(Alarm::Emergency, scope))
            }
            AlertAction::Cancel => rights.may_cancel(Alarm::Alert, scope),
        })
    }
}

pub(super) fn is_receipt(info: &Info) -> bool {
    info.alert_received.max(info.adhoc_alert_received) == Some(true)
}
