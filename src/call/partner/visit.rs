//! A request from another server. The functions that it is for take its identities on trust, so here it is checked
//! who has sent it, for whom that one may speak, and what it is allowed.

use std::sync::Arc;

use super::routing::{check_policy, clause, no_such_function};
use super::{imported_client, traffic_of};
use crate::call::desk::{Admitted, Subscription, event_of};
use crate::call::group::Watcher;
use crate::call::logon::{MAX_CLIENT_ID_LENGTH, Sender};
use crate::call::request::{Request, addressed_function, bodies_of, check_hops, partners_only, session_in};
use crate::call::{Accepted, Ambit, Capacity, Desk, Refusal, Tidings};
use crate::directory::{Binding, Function, Partner, Reach, Role, Traffic};
use crate::sip::{Incoming, Rejection, ServerId};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rights::Alarm;
use crate::wire::service::Service;
use crate::wire::sip::{Method, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::Info;
use crate::wire::xml::{conference, presence};

pub struct Visit<'a> {
    pub request: &'a Incoming,
    pub partner: Arc<Partner>,
    pub service: Service,
    pub function: Function,
    pub traffic: Option<Traffic>,
    pub info: Info,
    pub other_parts: Vec<Part>,
}

impl Desk<'_> {
    /// `None` for a request that is for none of the functions that servers address.
    pub(in crate::call) fn partner_function(&self, request: &Incoming) -> Option<(Service, Function)> {
        match self.directory.partners.own_role {
            _ if self.directory.partners.servers.is_empty() => None,
            Role::Gateway => self.function_beyond(&request.message),
            _ => match addressed_function(request, self.settings)? {
                (service, Some(name)) => Some((service, Function::named(name)?)),
                (service, None) => {
                    request.source.server.and(session_in(&request.message)).map(|_| (service, Function::Controlling))
                }
            },
        }
    }

    pub(in crate::call) fn receive<'a>(&mut self, request: &'a Incoming) -> Result<Option<Visit<'a>>, Refusal> {
        let Some((service, function)) = self.partner_function(request) else { return Ok(None) };
        let (server, role) = (request.source.server.ok_or_else(partners_only)?, self.directory.partners.own_role);
        check_hops(&request.message)?;
        if role != Role::Gateway && !role.has(function) {
            return Err(no_such_function(clause(service), format_args!("the role of this node is {}", role.name())));
        }
        let (info, other_parts) = bodies_of(&request.message, service)?;
        let traffic = match request.message.method() {
            Method::Invite => Some(traffic_of(&info)),
            Method::Message => Alarm::ALL.iter().find_map(|alarm| info.indication(*alarm)).map(|_| Traffic::Alerts),
            _ => None,
        };
        let partner = match self.directory.partners.node_at(request.source) {
            Some(node) => node.clone(),
            None => self.spokesman(server, (service, function), &info, traffic)?,
        };
        if partner.node.is_some() && function == Function::Terminating {
            self.ambit = Ambit::Node;
        }
        check_policy(&partner, (service, traffic), WarningCode::NOT_AUTHORISED_BY_PARTNER)?;
        Ok(Some(Visit { request, partner, service, function, traffic, info, other_parts }))
    }

    pub(in crate::call) fn admit_visit(
        &mut self,
        visit: Visit<'_>,
        capacity: Capacity,
        tidings: &mut Tidings,
    ) -> Result<Admitted, Refusal> {
        match (self.directory.partners.own_role, visit.function) {
            (Role::Gateway, _) => self.pass_invitation(visit).map(Admitted::from),
            (_, Function::Terminating) => self.terminate_for_partner(visit).map(Admitted::from),
            (_, Function::Controlling) => {
                let (sender, way_back) = (self.sender_of(&visit)?, visit.request.source);
                self.admit_request(visit.into_request(sender, self)?, way_back, capacity, tidings)
            }
        }
    }

    /// For PUBLISH and MESSAGE.
    pub(in crate::call) fn take_visit(&mut self, visit: Visit<'_>) -> Result<Accepted, Refusal> {
        let message = &visit.request.message;
        match (self.directory.partners.own_role, visit.function, message.method()) {
            (Role::Gateway, ..) => Ok(Accepted::forwarding(self.pass_request(visit)?)),
            (_, Function::Terminating, Method::Message) => self.deliver_for_partner(visit),
            (_, Function::Controlling, Method::Message) => {
                let sender = self.sender_of(&visit)?;
                if visit.partner.node.is_some() && visit.info.callout.asks_for_reentry {
                    return self.take_reentry(&visit, sender);
                }
                self.take_bodies((visit.service, message), &sender, Some(visit.info), visit.other_parts)
            }
            (_, Function::Controlling, _) if event_of(message) == presence::EVENT => self.take_standing(visit),
            _ => Err(unknown_event(&visit)),
        }
    }

    pub(in crate::call) fn subscribe_visitor(&mut self, visit: Visit<'_>) -> Result<Subscription, Refusal> {
        match (self.directory.partners.own_role, visit.function) {
            (Role::Gateway, _) => {
                let way_back = visit.request.source;
                Ok(Subscription::Forwarded(self.pass_request(visit)?.into(), way_back))
            }
            (_, Function::Controlling) if event_of(&visit.request.message) == conference::EVENT => {
                let watcher = Watcher::admit(visit.service, visit.request, &self.sender_of(&visit)?, self)?;
                self.route_watcher(watcher, |session| session.partner.node.is_some())
            }
            _ => Err(unknown_event(&visit)),
        }
    }

    /// Of the partners behind a server, the one that has the sending function: that of the user, or of the group
    /// whose call or alert it is.
    fn spokesman(
        &self,
        server: ServerId,
        (service, function): (Service, Function),
        info: &Info,
        traffic: Option<Traffic>,
    ) -> Result<Arc<Partner>, Refusal> {
        let (user, group) = (info.calling_user.as_ref(), info.calling_group.as_ref());
        let (sender, subjects) = match (function, traffic) {
            (Function::Controlling, _) => (Function::Terminating, [user, None]),
            (Function::Terminating, Some(Traffic::PrivateCalls)) => (Function::Controlling, [user, None]),
            (Function::Terminating, Some(Traffic::GroupCalls | Traffic::AdhocCalls)) => {
                (Function::Controlling, [group, None])
            }
            // That of a private alert names the other party as its group.
            (Function::Terminating, _) if group.is_some_and(|group| self.directory.user(group).is_none()) => {
                (Function::Controlling, [group, None])
            }
            (Function::Terminating, _) => (Function::Controlling, [user, group]),
        };
        let partners = &self.directory.partners;
        let owners = subjects.into_iter().flatten().filter_map(|id| partners.with(sender, id));
        // A gateway's own servers host calls for the users of any system.
        let found =
            owners.chain(partners.all.iter().filter(|own| own.is_inside)).find(|partner| partner.server == server);
        found.cloned().ok_or_else(|| {
            let subject = subjects.into_iter().flatten().next().map_or("a request that names nobody", Identity::as_str);
            let rejection = Rejection::because(Status::FORBIDDEN, "a partner may speak only for its own domains");
            let reason = format_args!("{} has spoken for {subject}", partners.server(server));
            Refusal::new(rejection, clause(service), reason)
        })
    }

    /// Devices are told apart only where we hear of all of them: by their affiliation to a group, or as they log on.
    fn sender_of(&self, Visit { service, info, partner, .. }: &Visit<'_>) -> Result<Sender, Refusal> {
        let user = info.calling_user.clone().ok_or_else(partners_only)?;
        let claimed = info.client_id.as_deref().filter(|client| client.len() <= MAX_CLIENT_ID_LENGTH);
        if let Some(node) = &partner.node {
            return Ok(Sender::Partner { client: self.client_at(node, (*service, &user), claimed), user });
        }
        let is_for_group = info.request_uri.as_ref().is_some_and(|target| self.directory.group(target).is_some());
        let is_logged_on = |client: &Arc<str>| {
            let is_it = |binding: &Binding| (binding.service, &binding.client_id) == (*service, client);
            let bindings = self.directory.bindings.of(&user, self.now);
            bindings.iter().any(|binding| is_it(binding) && binding.reach == Reach::Partner { is_logged_on: true })
        };
        let client =
            claimed.map(|client| imported_client(&user, client)).filter(|client| is_for_group || is_logged_on(client));
        Ok(Sender::Partner { client: client.unwrap_or_else(Binding::fixed_client), user })
    }
}

impl<'a> Visit<'a> {
    pub(super) fn into_request(self, sender: Sender, desk: &Desk<'_>) -> Result<Request<'a>, Refusal> {
        Request::of(&self.request.message, self.service, sender, (self.info, self.other_parts), desk.settings)
    }
}

fn unknown_event(visit: &Visit<'_>) -> Refusal {
    let reason = format_args!("the {} function has no such event", visit.function.name());
    Refusal::new(Rejection::new(Status::BAD_EVENT), clause(visit.service), reason)
}
