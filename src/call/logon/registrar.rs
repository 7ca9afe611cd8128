//! The built-in registrar (RFC 3261 10.3, with RFC 3327 and RFC 5626). The password shows who the user
//! is, so registering here authorises the services too.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::shields::key_of_info;
use super::{Accepted, address_of_record};
use crate::call::{Clause, Desk, Refusal};
use crate::directory::{Binding, Reach, Registration, User};
use crate::sip::{Incoming, Rejection, Transport};
use crate::wire::identity::Identity;
use crate::wire::multipart;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Name, NameAddr, Status, Uri, seconds};

const SHORTEST: Duration = Duration::from_secs(60);
const LONGEST: Duration = Duration::from_secs(3600);
/// Of Contact and Path together.
const MAX_ADDRESS_SIZE: usize = 4096;
const CLAUSE: Clause = Clause::sip("10.3");

impl Desk<'_> {
    pub(super) fn register(&mut self, request: &Incoming) -> Result<Accepted, Refusal> {
        let message = &request.message;
        let claimed = self.claimant(&address_of_record(request)?);
        let user = self.authenticate(request, claimed)?;
        if message.headers(Name::Contact).chain(message.headers(Name::Path)).map(str::len).sum::<usize>()
            > MAX_ADDRESS_SIZE
        {
            return Err(Refusal::malformed(format_args!("Contact and Path are longer than {MAX_ADDRESS_SIZE} bytes")));
        }
        let wanted = message.seconds_in(Name::Expires);
        let mut changed = vec![user.id.clone()];
        let mut is_outbound = false;
        let mut what = "has asked for its registrations";
        for value in message.list(Name::Contact) {
            if value == "*" && wanted == Some(Duration::ZERO) {
                self.unregister(&user, |_, _| true);
                what = "has logged all its devices off";
                continue;
            }
            let contact = NameAddr::parse(value).filter(|contact| Uri::parse(contact.uri).is_some());
            let contact = contact.ok_or_else(|| Refusal::malformed("the Contact header is malformed"))?;
            let time = contact.parameters.get("expires").and_then(seconds).or(wanted).unwrap_or(LONGEST).min(LONGEST);
            is_outbound |= contact.parameters.get("reg-id").is_some() && message.lists(Name::Supported, "outbound");
            changed.extend(self.register_contact(request, &user, contact, time)?);
            what = if time.is_zero() { "has logged off" } else { "has registered" };
        }
        changed.dedup();

        let keep_alive_seconds = if request.source.transport == Transport::Udp { 25 } else { 90 };
        let content = Content::new()
            .headers(Name::Contact, self.contacts_of(&user))
            .headers(Name::Path, message.headers(Name::Path).filter(|_| message.lists(Name::Supported, "path")))
            .headers(Name::Require, is_outbound.then_some("outbound"))
            .headers(Name::FlowTimer, is_outbound.then_some(keep_alive_seconds));
        Ok(Accepted { changed, what: format!("{} {what}", user.id), ..Accepted::new(content) })
    }

    fn register_contact(
        &self,
        request: &Incoming,
        user: &User,
        contact: NameAddr<'_>,
        time: Duration,
    ) -> Result<Vec<Identity>, Refusal> {
        // A device that has an instance ID stays itself when its address changes.
        let client_id: Arc<str> =
            contact.parameters.get("+sip.instance").map_or(contact.uri, |id| id.trim_matches(['<', '>'])).into();
        if time.is_zero() {
            self.unregister(user, |binding, registration| {
                binding.client_id == client_id || registration.contact == contact.uri
            });
            return Ok(Vec::new());
        }
        if time < SHORTEST {
            let rejection = Rejection::new(Status::INTERVAL_TOO_BRIEF).header(Name::MinExpires, SHORTEST.as_secs());
            return Err(Refusal::new(rejection, CLAUSE, format_args!("{} has asked for less than a minute", user.id)));
        }
        let path: Vec<_> = request.message.list(Name::Path).map(str::to_owned).collect();
        let hop = match path.first().and_then(|route| NameAddr::parse(route)) {
            Some(proxy) if self.settings.trusts(request.source.remote.ip()) => request.source.towards(proxy.uri),
            // Anyone else could make us send calls to a third party.
            _ => request.source.as_flow(),
        };
        let registration = Arc::new(Registration { contact: contact.uri.to_owned(), path, hop });
        // One that has started again on the same address has no other use for its former self.
        self.unregister(user, |binding, former| {
            binding.client_id != client_id
                && (&former.contact, former.hop.remote) == (&registration.contact, hop.remote)
        });

        let names = |service: &Service| contact.parameters.get(service.names().feature_tag).is_some();
        let names_none = !Service::ALL.iter().any(names);
        let parts = multipart::parts_of(&request.message).ok().filter(|_| !self.uploads.is_empty());
        let opened = parts.map(|parts| self.open_registered(request, parts)).transpose()?.unwrap_or_default();
        let is_wanted = |service: &Service| (names_none || names(service)) && user.profile(*service, None).is_some();
        let services = Service::ALL.into_iter().filter(is_wanted);
        // A device that is refused for one service must not be left bound for the other.
        let known = self.directory.bindings.of(&user.id, self.now);
        for service in services.clone() {
            self.key_for(user, service, key_of_info(&opened, service))?;
            self.check_room(user, &known, (service, &client_id), CLAUSE)?;
        }
        let mut changed = Vec::new();
        for service in services {
            let binding = Binding::new(
                service,
                client_id.clone(),
                user.public_identity.clone(),
                Reach::Registered(registration.clone()),
                self.now + time,
            );
            changed.extend(self.bind(user, binding, CLAUSE)?);
            self.take_key(user, (service, &client_id), key_of_info(&opened, service))?;
        }
        Ok(changed)
    }

    fn unregister(&self, user: &User, goes: impl Fn(&Binding, &Registration) -> bool) {
        let stays = |binding: &Binding| match &binding.reach {
            Reach::Registered(registration) => !goes(binding, registration),
            _ => true,
        };
        self.directory.bindings.change(&user.id, self.now, |bindings| bindings.retain(stays));
    }

    fn contacts_of(&self, user: &User) -> BTreeSet<String> {
        let contact = |binding: Binding| {
            let Reach::Registered(registration) = binding.reach else { return None };
            Some(format!("<{}>;expires={}", registration.contact, binding.expires_at.since(self.now).as_secs()))
        };
        self.directory.bindings.of(&user.id, self.now).into_iter().filter_map(contact).collect()
    }
}
