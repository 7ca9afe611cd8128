//! Affiliation, functional aliases and location reports (TS 24.281 8.2.1, 20.2.1 and 18.3.4).
//!
//! The client publishes what the user wants, and subscribes to learn what the server has accepted. Requests are sent
//! one at a time, so that they arrive in order.

use std::collections::VecDeque;

use super::subscriber::{RETRY_INTERVAL, Subscriber, SubscriptionEvent};
use super::{Context, LEG, OperationId, Output, Publication};
use crate::client::{ClientError, Refusal, Update};
use crate::sip::{Branch, TransactionEvent};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Header, Message, Method};
use crate::wire::xml::location::LocationReport;
use crate::wire::xml::presence::{self, ClientMemberships, MembershipKind};
use crate::wire::{Identity, Info, Location, Part, Service};

/// Sends the user's publications, and sends them again after each registration.
#[derive(Default)]
pub struct Publisher {
    /// The queue of publications. The first publication is in progress.
    queue: VecDeque<PendingPublish>,
    in_flight: Option<Branch>,
    last_operation: u64,
    /// Set after a republication has failed. Until this retry, the server's NOTIFY requests are ignored, because they
    /// may show an incomplete state.
    retry_at: Option<Moment>,
    /// Indexed by [`Service::index`].
    services: [ServiceState; Service::ALL.len()],
}

/// A publication that is queued or in progress.
struct PendingPublish {
    /// `None` for a republication, whose outcome the user does not wait for.
    operation: Option<OperationId>,
    service: Service,
    publication: Publication,
    challenges: u8,
}

/// The affiliations, functional aliases and location of the user in one service.
#[derive(Default)]
struct ServiceState {
    /// For each topic, the list to publish again after a registration. `None` until the user has published a list.
    wanted: [Option<Vec<Identity>>; MembershipKind::ALL.len()],
    /// For each topic, the list that was last reported to the user.
    reported: [Option<Vec<Identity>>; MembershipKind::ALL.len()],
    location: Option<Location>,
    subscriber: Option<Subscriber>,
}

impl Publisher {
    pub fn publish(&mut self, context: &mut Context, service: Service, publication: Publication) -> OperationId {
        let operation = context.next_operation();
        self.last_operation = operation.0;
        self.queue.push_back(PendingPublish { operation: Some(operation), service, publication, challenges: 0 });
        self.send_next(context);
        operation
    }

    /// Publishes everything again, because the server may have lost its state.
    pub fn republish(&mut self, context: &mut Context) {
        // Nothing is added while an earlier republication is queued. The next registration cycle republishes anyway.
        let is_behind = self.queue.iter().any(|pending| pending.operation.is_none());
        for (service, state) in Service::ALL.into_iter().zip(&self.services).filter(|_| !is_behind) {
            let lists = MembershipKind::ALL
                .into_iter()
                .zip(state.wanted.clone())
                .filter_map(|(topic, ids)| Some(Publication::Presence { topic, ids: ids?, takes_over: false }));
            // A queued publication on the same topic is newer than the stored list.
            let is_replaced = |earlier: &Publication| self.queue.iter().any(|it| it.is_about(service, earlier.topic()));
            let stored = lists.chain(state.location.map(Publication::Location));
            let republications = Vec::from_iter(stored.filter(|publication| !is_replaced(publication)));
            for publication in republications {
                self.queue.push_back(PendingPublish { operation: None, service, publication, challenges: 0 });
            }
        }
        self.send_next(context);
    }

    /// Handles a transaction event. A NOTIFY is ignored while `is_registering`, because it may describe a new binding
    /// whose groups have not been published again yet.
    pub fn handle_event(&mut self, context: &mut Context, event: TransactionEvent, is_registering: bool) {
        let subscribers = Service::ALL.into_iter().zip(&mut self.services);
        let mut subscribers = subscribers.filter_map(|(service, state)| Some((service, state.subscriber.as_mut()?)));
        match (subscribers.find(|(_, subscriber)| subscriber.owns(&event)), event) {
            (Some((service, subscriber)), event) => {
                let received = subscriber.handle_event(context, event);
                let is_trusted = !is_registering && self.retry_at.is_none();
                if is_trusted && let Some(SubscriptionEvent::Notify(parts)) = received {
                    self.handle_notify(context, service, &parts);
                }
            }
            (None, TransactionEvent::Response { branch, response, .. }) if self.in_flight == Some(branch) => {
                self.handle_response(context, &response)
            }
            (None, TransactionEvent::Failed { branch, .. }) if self.in_flight == Some(branch) => {
                self.complete(context, Err(ClientError::NoServer(context.device.hop.remote)))
            }
            (None, event) => context.commands.extend(event.default_command().map(|command| (LEG, command))),
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        for subscriber in self.services.iter_mut().flat_map(|state| &mut state.subscriber) {
            subscriber.handle_timeout(context);
        }
        if self.queue.is_empty() && context.now.take_if_expired(&mut self.retry_at) {
            self.republish(context);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        let refreshes = self.services.iter().flat_map(|state| &state.subscriber).map(Subscriber::deadline);
        earliest(refreshes.chain([self.retry_at.filter(|_| self.queue.is_empty())]))
    }

    fn send_next(&mut self, context: &mut Context) {
        let next = self.queue.front().filter(|_| self.in_flight.is_none());
        let Some(PendingPublish { service, publication, .. }) = next else { return };
        let (device, target) = (&context.device, context.device.service_identity(*service));
        let content = device.identity_header().header(Header::PPreferredService, service.names().icsi);
        let content = content.parts([own_info_body(context, *service)]);
        let (method, content) = match publication {
            Publication::Location(location) => {
                let content = content.headers(Header::AcceptContact, service.accept_contact());
                (Method::Message, content.parts([LocationReport::of(*service, *location).body]))
            }
            Publication::Presence { topic, ids, takes_over } => {
                let statement = ClientMemberships {
                    clients: vec![(device.client_id.clone(), ids.clone())],
                    id: Some(self.last_operation.to_string()),
                    takes_over: *takes_over,
                    pending: Vec::new(),
                };
                let statements = MembershipKind::ALL.map(|other| (other == *topic).then(|| statement.clone()));
                let document =
                    presence::to_part(*service, &device.config.user, &statements, presence::Purpose::Publish);
                let content = content.header(Header::Event, presence::EVENT).header(Header::Expires, u32::MAX);
                (Method::Publish, content.parts([document]))
            }
        };
        self.in_flight = Some(context.send_outside_dialog(&target, method, content));
    }

    fn handle_response(&mut self, context: &mut Context, response: &Message) {
        let Some(status) = response.status().filter(|status| !status.is_provisional()) else { return };
        let Some(pending) = self.queue.front_mut() else { return };
        if context.accept_challenge(response, &mut pending.challenges) {
            self.in_flight = None;
            return self.send_next(context);
        }
        let outcome = if status.is_success() { Ok(()) } else { Err(ClientError::Refused(Refusal::of(response))) };
        self.complete(context, outcome);
    }

    fn complete(&mut self, context: &mut Context, outcome: Result<(), ClientError>) {
        self.in_flight = None;
        let Some(PendingPublish { operation, service, publication, .. }) = self.queue.pop_front() else { return };
        let is_final = matches!(&outcome, Err(ClientError::Refused(it)) if !it.is_temporary_or_timeout());
        if operation.is_none() && outcome.is_err() && !is_final {
            self.retry_at = Some(context.now + RETRY_INTERVAL);
        }
        let state = &mut self.services[service.index()];
        match publication {
            Publication::Location(location) => state.location = Some(location),
            Publication::Presence { topic, ids, .. } => {
                if outcome.is_ok() {
                    state.wanted[topic.index()] = Some(ids);
                    // The user must be told the result of the request, even if the list has not changed.
                    if operation.is_some() {
                        state.reported[topic.index()] = None;
                    }
                }
                match &mut state.subscriber {
                    Some(subscriber) => subscriber.refresh(context),
                    None => {
                        let content = context.device.identity_header().header(Header::Accept, presence::CONTENT_TYPE);
                        let content = content.parts([own_info_body(context, service)]);
                        let target = context.device.service_identity(service);
                        state.subscriber = Some(Subscriber::start(context, target, presence::EVENT, content));
                    }
                }
            }
        }
        context.outputs.extend(operation.map(|operation| Output::Completed(operation, outcome)));
        self.send_next(context);
    }

    /// Applies the presence document of a NOTIFY, and tells the user about changes.
    fn handle_notify(&mut self, context: &mut Context, service: Service, parts: &[Part]) {
        let body = parts.iter().find(|part| part.has_type(presence::CONTENT_TYPE));
        let Some(Ok(document)) = body.map(|body| presence::parse(&body.content)) else { return };
        let (state, device) = (&mut self.services[service.index()], &context.device);
        for (topic, statement) in MembershipKind::ALL.into_iter().zip(document) {
            let Some(statement) = statement else { continue };
            let is_superseded = self.queue.iter().any(|pending| pending.is_about(service, Some(topic)));
            let Some(wanted) = state.wanted[topic.index()].as_mut().filter(|_| !is_superseded) else { continue };
            // The server does not know the client ID of a fixed position, so all entries count as ours.
            let is_own = |client: &String| *client == device.client_id || !device.config.registers();
            let own = statement.clients.into_iter().filter(|(client, _)| is_own(client));
            let mut refused = std::mem::replace(wanted, own.flat_map(|(_, ids)| ids).collect());
            refused.retain(|id| !wanted.contains(id));
            if topic == MembershipKind::Groups && !refused.is_empty() {
                context.outputs.push_back(Output::Update(Update::AffiliationsRefused(service, refused)));
            }
            let active = Vec::from_iter(wanted.iter().filter(|id| !statement.pending.contains(id)).cloned());
            if state.reported[topic.index()].replace(active.clone()).as_ref() != Some(&active) {
                let update = if topic == MembershipKind::Groups { Update::Affiliations } else { Update::Aliases };
                context.outputs.push_back(Output::Update(update(service, active)));
            }
        }
    }
}

impl PendingPublish {
    fn is_about(&self, service: Service, topic: Option<MembershipKind>) -> bool {
        self.service == service && self.publication.topic() == topic
    }
}

impl Publication {
    /// `None` for a location report.
    fn topic(&self) -> Option<MembershipKind> {
        if let Self::Presence { topic, .. } = self { Some(*topic) } else { None }
    }
}

fn own_info_body(context: &Context, service: Service) -> Part {
    let (request_uri, client_id) = (Some(context.device.config.user.clone()), Some(context.device.client_id.clone()));
    Info { request_uri, client_id, ..Info::default() }.to_part(service)
}
