//! The PUBLISH of service settings (TS 24.281 7.3.3 to 7.3.5, RFC 3903). With an access token, the PUBLISH is a service
//! authorisation. With an expiry of zero, the PUBLISH logs the device off.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::authentication::authenticate_sender;
use super::csk::{assign_key, check_key_for_binding};
use super::service_authorisation::{authorise, bind, bindings_to, multiple_devices};
use crate::directory::User;
use crate::procedure::{
    AcceptedRequest, Clause, Refusal, RequestContext, RequestResult, Sender, addressed_service, find_body, forbidden,
    read_info,
};
use crate::security::KeyId;
use crate::security::xml::key_named_in;
use crate::sip::IncomingRequest;
use crate::state::{Binding, BindingRoute, PublishedSettings};
use crate::wire::sip::{Content, Header, Status};
use crate::wire::xml::poc_settings::{self, PocSettings};
use crate::wire::{Identity, Info, Service, WarningCode, multipart};

const DEFAULT_EXPIRES: Duration = Duration::from_secs(3600);

/// The contents of a PUBLISH of service settings.
struct Publication<'a> {
    request: &'a IncomingRequest,
    service: Service,
    sender: Sender,
    public_identities: Vec<Identity>,
    info: Info,
    settings: Option<PocSettings>,
    expires: Duration,
}

pub fn publish_settings(request: &IncomingRequest, context: &mut RequestContext<'_>) -> RequestResult {
    let publication = Publication::read(request, context)?;
    let Publication { service, expires, .. } = publication;
    let mut changed_users = match publication.info.access_token.as_deref().filter(|_| !expires.is_zero()) {
        Some(token) => publication.bind_by_token(token, context)?,
        None => Vec::new(),
    };
    let (user, binding) = publication.find_binding(context)?;
    if !expires.is_zero() {
        assign_key(&user, service, &binding.client_id, publication.key(), context)?;
    }
    let former = binding.settings(context.now);
    let (answer_mode, profile_index) = match &publication.settings {
        Some(settings) => (settings.answer_mode, settings.profile_index),
        None => former.map(|former| (former.answer_mode, former.profile_index)).unwrap_or_default(),
    };
    let (entity_tag, expires_at) = (context.random.random(), context.now + expires);
    let published = PublishedSettings { answer_mode, profile_index, entity_tag, expires_at };
    let is_meant = |known: &Binding| known.is_of(service, &binding.client_id);
    context.state.bindings.change(&user.id, context.now, |bindings| match expires.is_zero() {
        true => bindings.retain(|known| !is_meant(known)),
        false => bindings.iter_mut().filter(|known| is_meant(known)).for_each(|known| {
            known.settings = Some(published);
            if let BindingRoute::Core { is_registered: false, .. } = known.route {
                known.set_expiry(published.expires_at);
            }
        }),
    });
    if !changed_users.contains(&user.id) {
        changed_users.push(user.id.clone());
    }

    // The client refreshes within the granted time, so that time must not outlast the token.
    let granted = binding.token_expires_at.map_or(expires, |expiry| expires.min(expiry.since(context.now)));
    let content = Content::new()
        .header(Header::SipETag, format_args!("{:x}", published.entity_tag))
        .header(Header::Expires, granted.as_secs())
        .parts(multiple_devices(service, &user, context));
    let log_message = format!("{} has logged {} for {service}", user.id, if expires.is_zero() { "off" } else { "on" });
    Ok(AcceptedRequest { changed_users, ..AcceptedRequest::new(content, log_message) })
}

impl<'a> Publication<'a> {
    fn read(request: &'a IncomingRequest, context: &mut RequestContext<'_>) -> Result<Self, Refusal> {
        let (message, service) = (&request.message, addressed_service(request, context)?);
        let sender = authenticate_sender(request, context)?;
        let parts = multipart::parts_of(message).map_err(Refusal::malformed)?;
        let settings = find_body(&parts, poc_settings::CONTENT_TYPE).map(PocSettings::parse).transpose();
        Ok(Self {
            request,
            service,
            public_identities: sender.public_identities(message),
            sender,
            info: read_info(&parts, service)?.unwrap_or_default(),
            settings: settings
                .map_err(|error| Refusal::malformed(format_args!("malformed poc-settings body: {error}")))?,
            expires: message.seconds_in(Header::Expires).unwrap_or(DEFAULT_EXPIRES),
        })
    }

    /// 7.3.3 steps 2 to 4: verifies the token, and creates the binding. Returns the users with changed bindings.
    fn bind_by_token(&self, token: &str, context: &RequestContext<'_>) -> Result<Vec<Identity>, Refusal> {
        let (service, source) = (self.service, self.request.source);
        let failed = |reason| forbidden(WarningCode::AUTHORISATION_FAILED, clause(service), reason);
        let authorised = authorise(service, token, clause(service), context)?;
        check_key_for_binding(&authorised.user, service, self.key(), context)?;
        let public_identity = match (&self.sender, self.public_identities.first()) {
            // The registration with the built-in registrar has created the binding already.
            (Sender::Authenticated(user), _) if user.id == authorised.user.id => return Ok(Vec::new()),
            (Sender::Authenticated(_), _) => return Err(failed("the token is another user's than the password")),
            (_, identity) => identity.ok_or_else(|| failed("the request has no P-Asserted-Identity"))?,
        };
        let client_id = self.client_id().unwrap_or(public_identity.as_str());
        // A third-party REGISTER knows better than a PUBLISH where the IMS core takes requests, and for how long.
        let mut known = bindings_to(service, public_identity, context).into_iter().flat_map(|(_, bindings)| bindings);
        let is_registered = |known: &Binding| matches!(known.route, BindingRoute::Core { is_registered: true, .. });
        let (route, until) = match known.find(|known| &*known.client_id == client_id && is_registered(known)) {
            Some(known) => (known.route, known.expires_at),
            None => {
                let hop = source.for_responses(&self.request.message);
                (BindingRoute::Core { hop, is_registered: false }, context.now + self.expires)
            }
        };
        let binding =
            Binding::new(service, client_id.into(), public_identity.clone(), route, until.min(authorised.until));
        let binding = Binding { token_expires_at: Some(authorised.until), ..binding };
        bind(&authorised.user, binding, clause(service), context)
    }

    /// Finds the binding that the PUBLISH is about, by the entity tag, the client ID or the source address.
    fn find_binding(&self, context: &RequestContext<'_>) -> Result<(Arc<User>, Binding), Refusal> {
        let (service, request) = (self.service, self.request);
        let is_the_sender = |(user, _): &(&Arc<User>, _)| {
            self.sender.may_be(user) && self.info.request_uri.as_ref().is_none_or(|named| *named == user.id)
        };
        let identities = self.public_identities.iter();
        let found = identities.filter_map(|identity| bindings_to(service, identity, context)).find(is_the_sender);
        let has_same_source = |binding: &Binding| binding.registered_source() == Some(request.source.remote);
        let (entity_tag, client_id) = (request.message.header(Header::SipIfMatch), self.client_id());
        let is_meant = |binding: &Binding| match entity_tag {
            Some(tag) => {
                binding.settings(context.now).is_some_and(|it| u64::from_str_radix(tag, 16) == Ok(it.entity_tag))
            }
            None => has_same_source(binding) || client_id.is_none_or(|client_id| client_id == &*binding.client_id),
        };
        let rank = |binding: &Binding| (client_id == Some(&binding.client_id), has_same_source(binding));
        let best = |bindings: Vec<Binding>| bindings.into_iter().filter(is_meant).max_by_key(rank);
        let publisher = found.and_then(|(user, bindings)| Some((user.clone(), best(bindings)?)));
        let status = if entity_tag.is_some() { Status::CONDITIONAL_REQUEST_FAILED } else { Status::NOT_FOUND };
        let reason = "the settings are for no binding that we have";
        publisher.ok_or_else(|| Refusal::with_status(status, clause(service), reason))
    }

    fn key(&self) -> Option<KeyId> {
        key_named_in(self.request.message.body())
    }

    fn client_id(&self) -> Option<&str> {
        self.info.client_id.as_deref().or(self.settings.as_ref().and_then(|settings| settings.client_id.as_deref()))
    }
}

fn clause(service: Service) -> Clause {
    Clause::of(service, "7.3.3", "7.3.3")
}
