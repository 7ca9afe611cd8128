//! Affiliation, functional aliases and location reports (TS 24.281 8.2.1, 20.2.1 and 18.3.4).
//!
//! The client publishes what the user wants, and subscribes to learn what the server has accepted. Requests are sent
//! one at a time, so that they arrive in order.

use std::collections::VecDeque;

use super::subscriber::{Heard, RETRY_TIME, Subscriber, may_pass};
use super::{Context, Declaration, LEG, MAX_CHALLENGES, Output, Ticket};
use crate::client::{ClientError, Refusal, Update};
use crate::sip::{Branch, Event};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::multipart::Part;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Method, Name, Status};
use crate::wire::xml::info::Info;
use crate::wire::xml::location::Report;
use crate::wire::xml::presence::{self, Statement, Topic};

/// Sends the user's publications, and sends them again after each registration.
#[derive(Default)]
pub struct Presence {
    /// The queue of publications. The first publication is in progress.
    errands: VecDeque<Errand>,
    under_way: Option<Branch>,
    last_ticket: u64,
    /// Set after a republication has failed. Until this retry, the server's NOTIFY requests are ignored, because they
    /// may show an incomplete state.
    retry_at: Option<Moment>,
    /// Indexed by [`Service::index`].
    services: [Standing; Service::ALL.len()],
}

/// A publication that is queued or in progress.
struct Errand {
    /// `None` for a republication, whose outcome the user does not wait for.
    ticket: Option<Ticket>,
    service: Service,
    declaration: Declaration,
    challenges: u8,
}

/// The affiliations, functional aliases and location of the user in one service.
#[derive(Default)]
struct Standing {
    /// For each topic, the list to publish again after a registration. `None` until the user has published a list.
    wanted: [Option<Vec<Identity>>; Topic::ALL.len()],
    /// For each topic, the list that was last reported to the user.
    told: [Option<Vec<Identity>>; Topic::ALL.len()],
    location: Option<Location>,
    subscriber: Option<Subscriber>,
}

impl Presence {
    pub fn declare(&mut self, context: &mut Context<'_>, ticket: Ticket, service: Service, declaration: Declaration) {
        self.last_ticket = ticket.0;
        self.errands.push_back(Errand { ticket: Some(ticket), service, declaration, challenges: 0 });
        self.send_next(context);
    }

    /// Publishes everything again, because the server may have lost its state.
    pub fn repeat(&mut self, context: &mut Context<'_>) {
        // Nothing is added while an earlier republication is queued. The next registration cycle republishes anyway.
        let is_behind = self.errands.iter().any(|errand| errand.ticket.is_none());
        for (service, standing) in Service::ALL.into_iter().zip(&self.services).filter(|_| !is_behind) {
            let holdings = Topic::ALL
                .into_iter()
                .zip(standing.wanted.clone())
                .filter_map(|(topic, ids)| Some(Declaration::Holdings { topic, ids: ids?, takes_over: false }));
            // A queued publication on the same topic is newer than the stored list.
            let is_replaced =
                |earlier: &Declaration| self.errands.iter().any(|it| it.is_about(service, earlier.topic()));
            let stored = holdings.chain(standing.location.map(Declaration::Location));
            let repeats = Vec::from_iter(stored.filter(|declaration| !is_replaced(declaration)));
            for declaration in repeats {
                self.errands.push_back(Errand { ticket: None, service, declaration, challenges: 0 });
            }
        }
        self.send_next(context);
    }

    /// Handles a transaction event. A NOTIFY is ignored while `is_registering`, because it may describe a new binding
    /// whose groups have not been published again yet.
    pub fn handle_event(&mut self, context: &mut Context<'_>, event: Event, is_logging_on: bool) {
        let owner = Service::ALL.into_iter().find(|service| {
            self.services[service.index()].subscriber.as_ref().is_some_and(|subscriber| subscriber.owns(&event))
        });
        match (owner, event) {
            (Some(service), event) => {
                let subscriber = self.services[service.index()].subscriber.as_mut();
                let heard = subscriber.and_then(|subscriber| subscriber.handle_event(context, event));
                let is_believed = !is_logging_on && self.retry_at.is_none();
                if is_believed && let Some(Heard::Notice(parts)) = heard {
                    self.follow(context, service, &parts);
                }
            }
            (None, Event::Response { branch, response, .. }) if self.under_way == Some(branch) => {
                self.handle_response(context, &response)
            }
            (None, Event::Failed { branch, .. }) if self.under_way == Some(branch) => {
                self.conclude(context, Err(ClientError::NoServer(context.device.hop.remote)))
            }
            (None, event) => context.commands.extend(event.unwanted().map(|command| (LEG, command))),
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) {
        for subscriber in self.services.iter_mut().flat_map(|standing| &mut standing.subscriber) {
            subscriber.handle_timeout(context);
        }
        if self.errands.is_empty() && context.now.expires(&mut self.retry_at) {
            self.repeat(context);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        let refreshes = self.services.iter().flat_map(|standing| &standing.subscriber).map(Subscriber::deadline);
        earliest(refreshes.chain([self.retry_at.filter(|_| self.errands.is_empty())]))
    }

    fn send_next(&mut self, context: &mut Context<'_>) {
        let next = self.errands.front().filter(|_| self.under_way.is_none());
        let Some(Errand { service, declaration, .. }) = next else { return };
        let (device, target) = (&*context.device, context.device.service_identity(*service));
        let content = device
            .identity()
            .header(Name::PPreferredService, service.names().icsi)
            .parts([about_us(context, *service)]);
        let (method, content) = match declaration {
            Declaration::Location(place) => {
                let content = content.headers(Name::AcceptContact, service.accept_contact());
                (Method::Message, content.parts([Report::of(*service, *place).body]))
            }
            Declaration::Holdings { topic, ids, takes_over } => {
                let statement = Statement {
                    clients: vec![(device.client_id.clone(), ids.clone())],
                    id: Some(self.last_ticket.to_string()),
                    takes_over: *takes_over,
                    unsettled: Vec::new(),
                };
                let statements = Topic::ALL.map(|other| (other == *topic).then(|| statement.clone()));
                let document = presence::to_part(*service, &device.config.user, &statements, false);
                let content = content.header(Name::Event, presence::EVENT).header(Name::Expires, u32::MAX);
                (Method::Publish, content.parts([document]))
            }
        };
        let mut dialog = context.outside_dialog(&target, &target);
        self.under_way = Some(context.request(&mut dialog, method, content));
    }

    fn handle_response(&mut self, context: &mut Context<'_>, response: &Message) {
        let Some(status) = response.status().filter(|status| !status.is_provisional()) else { return };
        let Some(errand) = self.errands.front_mut() else { return };
        errand.challenges += 1;
        if errand.challenges <= MAX_CHALLENGES && context.authenticator.learn(&context.device.config, response) {
            self.under_way = None;
            return self.send_next(context);
        }
        let outcome = if status.is_success() { Ok(()) } else { Err(ClientError::Refused(Refusal::of(response))) };
        self.conclude(context, outcome);
    }

    fn conclude(&mut self, context: &mut Context<'_>, outcome: Result<(), ClientError>) {
        self.under_way = None;
        let Some(Errand { ticket, service, declaration, .. }) = self.errands.pop_front() else { return };
        let is_final =
            |error: &ClientError| matches!(error, ClientError::Refused(refusal) if !may_pass(Status(refusal.status())));
        if ticket.is_none() && outcome.as_ref().is_err_and(|error| !is_final(error)) {
            self.retry_at = Some(context.now + RETRY_TIME);
        }
        let standing = &mut self.services[service.index()];
        match declaration {
            Declaration::Location(place) => standing.location = Some(place),
            Declaration::Holdings { topic, ids, .. } => {
                if outcome.is_ok() {
                    standing.wanted[topic.index()] = Some(ids);
                    // The user must be told the result of the request, even if the list has not changed.
                    if ticket.is_some() {
                        standing.told[topic.index()] = None;
                    }
                }
                match &mut standing.subscriber {
                    Some(subscriber) => subscriber.refresh(context),
                    None => {
                        let content = context.device.identity().header(Name::Accept, presence::CONTENT_TYPE);
                        let content = content.parts([about_us(context, service)]);
                        let target = context.device.service_identity(service);
                        standing.subscriber = Some(Subscriber::start(context, target, presence::EVENT, content));
                    }
                }
            }
        }
        context.outputs.extend(ticket.map(|ticket| Output::Declared(ticket, outcome)));
        self.send_next(context);
    }

    /// Applies the presence document of a NOTIFY, and tells the user about changes.
    fn follow(&mut self, context: &mut Context<'_>, service: Service, parts: &[Part]) {
        let body = parts.iter().find(|part| part.is(presence::CONTENT_TYPE));
        let Some(Ok(document)) = body.map(|body| presence::parse(&body.content)) else { return };
        let (standing, device) = (&mut self.services[service.index()], &*context.device);
        for (topic, statement) in Topic::ALL.into_iter().zip(document) {
            let Some(statement) = statement else { continue };
            let is_overtaken = self.errands.iter().any(|errand| errand.is_about(service, Some(topic)));
            let Some(wanted) = standing.wanted[topic.index()].as_mut().filter(|_| !is_overtaken) else { continue };
            // The server does not know the client ID of a fixed position, so all entries count as ours.
            let is_own = |client: &String| *client == device.client_id || !device.config.logs_on();
            let own = statement.clients.into_iter().filter(|(client, _)| is_own(client));
            let mut refused = std::mem::replace(wanted, own.flat_map(|(_, ids)| ids).collect());
            refused.retain(|id| !wanted.contains(id));
            if topic == Topic::Groups && !refused.is_empty() {
                context.outputs.push_back(Output::Update(Update::AffiliationsRefused(service, refused)));
            }
            let held = Vec::from_iter(wanted.iter().filter(|id| !statement.unsettled.contains(id)).cloned());
            if standing.told[topic.index()].replace(held.clone()).as_ref() != Some(&held) {
                context.outputs.push_back(Output::Holdings(service, topic, held));
            }
        }
    }
}

impl Errand {
    fn is_about(&self, service: Service, topic: Option<Topic>) -> bool {
        self.service == service && self.declaration.topic() == topic
    }
}

impl Declaration {
    /// `None` for a location report.
    fn topic(&self) -> Option<Topic> {
        if let Self::Holdings { topic, .. } = self { Some(*topic) } else { None }
    }
}

fn about_us(context: &Context<'_>, service: Service) -> Part {
    let (request_uri, client_id) = (Some(context.device.config.user.clone()), Some(context.device.client_id.clone()));
    Info { request_uri, client_id, ..Info::default() }.to_part(service)
}
