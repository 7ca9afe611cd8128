//! Finds the targets at which a user is reached, and addresses an INVITE or a MESSAGE to a target (TS 24.281 6.3.2.2.3,
//! 6.3.2.2.5, 6.3.2.2.6).

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::call_request::Commencement;
use super::context::{DeviceScope, RequestContext};
use super::identifiers::CallIdentifiers;
use super::party::CallParty;
use crate::directory::{Contact, Directory, Function, Partner, User};
use crate::procedure::interconnect::exported_client;
use crate::procedure::registration::security_context_of;
use crate::security::SecurityContext;
use crate::sip::{Command, Dialog, DialogAddresses, Hop, LegId, ServerId};
use crate::state::{BarReason, Binding, BindingRoute, DroppedBinding, Registration};
use crate::time::Moment;
use crate::wire::sip::{AnswerMode, Content, Header, Method};
use crate::wire::xml::presence::MembershipKind;
use crate::wire::xml::{CalloutExtension, DeregistrationCause};
use crate::wire::{Identity, Info, Service};

/// One target of a request. A target is one device, or all devices that an IMS core knows by one public user identity,
/// or the function of another server that stands for the devices.
#[derive(Clone, Debug)]
pub struct ForkTarget {
    pub public_identity: Identity,
    pub client_id: Arc<str>,
    /// The client ID by which an IMS core or a partner is asked to ring only this device.
    instance: Option<Arc<str>>,
    /// The next hops, in the order in which to try them (RFC 3263).
    pub hops: VecDeque<Hop>,
    pub request_uri: String,
    routes: Vec<String>,
    security: SecurityContext,
    /// `None` for a server.
    pub answer_mode: Option<AnswerMode>,
    pub server: Option<ServerId>,
    pub function: Option<Function>,
    profile_index: Option<u8>,
    /// If set, the target is invited on demand. Its pre-established session has been tried already, or must not be
    /// used.
    pub is_on_demand: bool,
}

/// The addresses by which a request reaches a target.
struct Route {
    request_uri: String,
    route_set: Vec<String>,
    hops: Vec<Hop>,
}

/// The targets for a call that only one device of the user is to take. `is_wanted` selects devices by client ID.
pub fn private_call_targets(
    user: &User,
    service: Service,
    is_wanted: impl Fn(&str) -> bool,
    context: &RequestContext<'_>,
) -> Vec<ForkTarget> {
    let mut devices = Vec::<ForkTarget>::new();
    for device in all_devices(user, service, context).filter(|device| is_wanted(&device.client_id)) {
        // An IMS core itself forks to the devices that share a public user identity.
        if !devices.iter().any(|known| known.has_same_route(&device)) {
            devices.push(device);
        }
    }
    devices
}

/// One target for each device of the user, for a call that every device may take. With a group, only the devices that
/// are affiliated to the group are returned.
pub fn device_targets(
    user: &User,
    service: Service,
    group: Option<&Identity>,
    context: &RequestContext<'_>,
) -> Vec<ForkTarget> {
    let is_affiliated = |client: &str| {
        group.is_none_or(|group| context.holdings().holds(user, Some(client), service, MembershipKind::Groups, group))
    };
    if let Some(partner) = context.directory.partners.home_of(&user.id) {
        let mut known = context.state.bindings.of(&user.id, context.now);
        known.retain(|binding| group.is_some() || binding.route == BindingRoute::Partner { has_registered: true });
        // If we know of no device, the server of the user chooses among the devices.
        let any = (user.contact.is_some() || known.is_empty()).then(Binding::fixed_client);
        let known = known.into_iter().filter(|binding| binding.service == service);
        let mut clients = BTreeSet::from_iter(known.map(|binding| binding.client_id).chain(any));
        clients.retain(|client| is_affiliated(client));
        let device = |client: &Arc<str>| ForkTarget {
            client_id: client.clone(),
            instance: (clients.len() > 1).then(|| exported_client(&user.id, client).into()),
            ..ForkTarget::of_partner(partner, Function::Terminating, service, &user.public_identity, context)
        };
        return clients.iter().map(device).collect();
    }
    let mut devices = Vec::from_iter(all_devices(user, service, context));
    for index in 0..devices.len() {
        if devices[index].server.is_some() {
            devices[index].instance = Some(exported_client(&user.id, &devices[index].client_id).into());
        } else if devices.iter().filter(|other| other.has_same_route(&devices[index])).count() > 1 {
            devices[index].select_by_instance();
        }
    }
    devices.retain(|device| is_affiliated(&device.client_id));
    devices
}

/// The devices whose answer mode is known, and that have a CSK if they need one. A node checks these conditions only
/// for its own devices.
fn all_devices(user: &User, service: Service, context: &RequestContext<'_>) -> impl Iterator<Item = ForkTarget> {
    let reaches_all = context.device_scope == DeviceScope::Cluster;
    let at = move |node: &Partner, public_identity: &Identity| {
        reaches_all.then(|| ForkTarget::of_partner(node, Function::Terminating, service, public_identity, context))
    };
    let bound = context.bindings_of(&user.id, service).into_iter().filter_map(move |binding| {
        let Some(holder) = context.directory.holder_of(&binding) else {
            return (reaches_all || binding.node.is_none()).then(|| ForkTarget::bound(user, binding, context))?;
        };
        let profile_index = binding.settings(context.now).and_then(|settings| settings.profile_index);
        Some(ForkTarget { client_id: binding.client_id, profile_index, ..at(holder, &binding.public_identity)? })
    });
    let fixed =
        user.contact.iter().filter_map(move |contact| match context.directory.partners.node_of_fixed_position(user) {
            Some(node) => at(node, &user.public_identity),
            None => (reaches_all || user.node.is_some()).then(|| ForkTarget::fixed(user, contact, context))?,
        });
    fixed.chain(bound)
}

/// The MESSAGE that tells a device that its binding has been removed. Without the MESSAGE, the device would learn that
/// only at its next refresh.
pub fn deregistration_message(
    DroppedBinding { user, binding, reason }: &DroppedBinding,
    identifiers: &dyn CallIdentifiers,
    context: &mut RequestContext<'_>,
) -> Option<Command> {
    let cause =
        if *reason == BarReason::Deregistered { DeregistrationCause::ByOperator } else { DeregistrationCause::Barred };
    let info = Info::from(CalloutExtension { deregistration: Some(cause), ..CalloutExtension::default() });
    let mut device = ForkTarget::bound(user, binding.clone(), context)?;
    if matches!(binding.route, BindingRoute::Core { .. }) {
        device.select_by_instance();
    }
    device.message(binding.service, Content::new().parts([info.to_part(binding.service)]), identifiers, context)
}

impl ForkTarget {
    /// The target for a function of a partner, in a request that concerns `user`.
    pub fn of_partner(
        partner: &Partner,
        function: Function,
        service: Service,
        user: &Identity,
        context: &RequestContext<'_>,
    ) -> Self {
        let request_uri = partner.identity_of(function, service).to_owned();
        Self { function: Some(function), request_uri, ..Self::at(partner.server, user.clone(), context) }
    }

    /// The target for the server itself, whatever functions the server has.
    pub fn of_server(server: ServerId, context: &RequestContext<'_>) -> Option<Self> {
        let device = Self::at(server, context.settings.protection.identity.parse().ok()?, context);
        Some(Self { routes: Vec::new(), ..device })
    }

    /// Whether another node of the cluster can take the place of this target if the target does not respond.
    pub fn has_standby_node(&self, directory: &Directory) -> bool {
        self.function == Some(Function::Controlling)
            && self.server.is_some_and(|server| directory.partners.server(server).node.is_some())
    }

    /// Adds the header that tells another node when we give the request up. A node that has stalled, or that has been
    /// cut off, receives the request late.
    pub fn with_deadline(&self, directory: &Directory, until: Moment, content: Content) -> Content {
        let deadline = self.server.and_then(|server| directory.partners.server(server).health.time_at(until));
        content.headers(Header::CalloutDeadline, deadline)
    }

    /// Makes requests name the client ID, so that an IMS core delivers them only to this device.
    pub fn select_by_instance(&mut self) {
        self.instance = Some(self.client_id.clone());
    }

    /// `None` if the user has no profile for the service.
    pub fn party(&self, user: &Arc<User>, service: Service) -> Option<CallParty> {
        let profile = user.profile(service, self.profile_index)?.clone();
        Some(CallParty::new(user.clone(), profile, self.public_identity.clone(), self.client_id.clone()))
    }

    /// The headers and bodies of an INVITE to this target, except for the SDP.
    pub fn invite_content(
        &self,
        service: Service,
        commencement: Commencement,
        info: &Info,
        passed_on: Content,
    ) -> Content {
        let (privileged, ordinary) = match commencement {
            Commencement::Forced => (Some(AnswerMode::Automatic), None),
            Commencement::ForcedManual(mode) => (Some(AnswerMode::Manual), mode),
            Commencement::Requested(mode) => (None, Some(mode)),
            Commencement::Unspecified => (None, self.answer_mode),
        };
        self.add_target_headers(service, passed_on)
            .headers(Header::PrivAnswerMode, privileged.map(AnswerMode::header_value))
            .headers(Header::AnswerMode, ordinary.map(AnswerMode::header_value))
            .prepend_part(info.to_part(service))
    }

    /// A new dialog for a request other than INVITE, over the first hop. Returns `None` if the target has no hop.
    pub fn dialog(
        &self,
        service: Service,
        leg: LegId,
        identifiers: &dyn CallIdentifiers,
        context: &mut RequestContext<'_>,
    ) -> Option<Dialog> {
        let (from, tag) = (service.participating_psi(&context.settings.domain), identifiers.tag(leg, context.random));
        let call_id = identifiers.call_id(context.random);
        Some(Dialog::before_response(self.dialog_addresses(call_id, &from, &tag, *self.hops.front()?)))
    }

    pub fn message(
        &self,
        service: Service,
        content: Content,
        identifiers: &dyn CallIdentifiers,
        context: &mut RequestContext<'_>,
    ) -> Option<Command> {
        let content = self.add_target_headers(service, with_asserted_identity(service, content, context));
        let mut dialog = self.dialog(service, LegId(0), identifiers, context)?;
        Some(dialog.request_command(Method::Message, &content, context.random).1)
    }

    /// Adds P-Asserted-Service, and the Accept-Contact that selects one device if that is needed.
    pub fn add_target_headers(&self, service: Service, content: Content) -> Content {
        let instance = self.instance.as_ref().map(|client| format!("*;+sip.instance=\"<{client}>\";require;explicit"));
        content.header(Header::PAssertedService, service.names().icsi).headers(Header::AcceptContact, instance)
    }

    fn new(public_identity: Identity, client_id: Arc<str>, route: Route, security: SecurityContext) -> Self {
        Self {
            public_identity,
            client_id,
            instance: None,
            hops: route.hops.into(),
            request_uri: route.request_uri,
            routes: route.route_set,
            security,
            answer_mode: None,
            server: None,
            function: None,
            profile_index: None,
            is_on_demand: false,
        }
    }

    fn at(id: ServerId, public_identity: Identity, context: &RequestContext<'_>) -> Self {
        let server = context.directory.partners.server(id);
        let hops = context.state.hops_to_server(&context.directory.partners, id, &context.settings.listeners);
        let route =
            Route { request_uri: server.route.uri.clone(), route_set: vec![format!("<{}>", server.route.uri)], hops };
        let target = Self::new(public_identity, Binding::fixed_client(), route, server.security.clone());
        Self { server: Some(id), is_on_demand: true, ..target }
    }

    pub fn dialog_addresses<'a>(
        &'a self,
        call_id: String,
        from: &'a str,
        tag: &'a str,
        hop: Hop,
    ) -> DialogAddresses<'a> {
        DialogAddresses {
            call_id,
            from,
            tag,
            // Between servers, an MC ID appears only in the protected bodies.
            to: if self.server.is_some() { &self.request_uri } else { self.public_identity.as_str() },
            target: &self.request_uri,
            routes: &self.routes,
            security: self.security.clone(),
            hop,
        }
    }

    fn has_same_route(&self, other: &Self) -> bool {
        self.request_uri == other.request_uri && self.hops == other.hops
    }

    fn fixed(user: &User, contact: &Contact, context: &RequestContext<'_>) -> Option<Self> {
        let direct_hops = || context.state.hops_to(&contact.target, &context.settings.listeners);
        let route = Route::by_outbound_proxy_or(direct_hops, contact.uri.clone(), context);
        let security = security_context_of(user, None, context)?;
        let target = Self::new(user.public_identity.clone(), Binding::fixed_client(), route, security);
        Some(Self { answer_mode: user.answer_mode.or(Some(AnswerMode::Manual)), ..target })
    }

    fn bound(user: &User, binding: Binding, context: &RequestContext<'_>) -> Option<Self> {
        let settings = binding.settings(context.now);
        let route = match &binding.route {
            // The node of the binding is no longer in the configuration.
            BindingRoute::Registered(_) if binding.node.is_some() => return None,
            BindingRoute::Registered(registration) => {
                let Registration { contact, path, hop, .. } = &**registration;
                Route { request_uri: contact.clone(), route_set: path.clone(), hops: vec![*hop] }
            }
            BindingRoute::Core { hop, .. } => {
                Route::by_outbound_proxy_or(|| vec![*hop], binding.public_identity.to_string(), context)
            }
            BindingRoute::Fixed | BindingRoute::Partner { .. } => return None,
        };
        let security = security_context_of(user, Some(&binding), context)?;
        Some(Self {
            answer_mode: Some(settings.and_then(|settings| settings.answer_mode).or(user.answer_mode)?),
            profile_index: settings.and_then(|settings| settings.profile_index),
            ..Self::new(binding.public_identity, binding.client_id, route, security)
        })
    }
}

impl Route {
    /// The route through the outbound proxy if one is configured, and otherwise over the `direct` hops.
    fn by_outbound_proxy_or(direct: impl Fn() -> Vec<Hop>, request_uri: String, context: &RequestContext<'_>) -> Self {
        let proxy = context.settings.outbound_proxy.as_ref();
        let hops = proxy.map_or_else(direct, |proxy| context.state.hops_to(&proxy.target, &context.settings.listeners));
        Self { request_uri, route_set: Vec::from_iter(proxy.map(|proxy| format!("<{}>", proxy.uri))), hops }
    }
}

/// Adds our public service identity and the feature tags to a request of our own, other than an INVITE.
pub fn with_asserted_identity(service: Service, content: Content, context: &RequestContext<'_>) -> Content {
    content
        .header(Header::PAssertedIdentity, format_args!("<{}>", service.participating_psi(&context.settings.domain)))
        .headers(Header::AcceptContact, service.accept_contact())
}
