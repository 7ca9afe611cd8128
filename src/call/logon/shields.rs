//! Which key protects a device's hop: finding it for a request, and giving it to a binding.

use std::sync::{Arc, PoisonError};

use super::upload::refused_key;
use crate::call::request::{addressed_function, check_role, partners_only};
use crate::call::{Clause, Desk, Refusal};
use crate::directory::{Binding, Reach, User};
use crate::security::hop::{HopKey, Shield};
use crate::security::key::KeyId;
use crate::security::mikey::MikeyError;
use crate::security::xml::{Breach, Opened, key_named_in};
use crate::sip::Incoming;
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::service::Service;
use crate::wire::sip::{Method, Name, NameAddr, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::Info;

impl Desk<'_> {
    /// Verifies and decrypts a request that belongs to no session. Who has sent it is checked after.
    pub fn open(&self, request: &mut Incoming) -> Result<(), Refusal> {
        if self.partner_function(request).is_some() {
            request.shield =
                self.directory.partners.server(request.source.server.ok_or_else(partners_only)?).shield.clone();
            return request.shield.open(&mut request.message).map_err(|breach| breached(request, &breach));
        }
        check_role(self)?;
        let switches = self.settings.protection.switches;
        request.shield = self.shield_for(request);
        request.shield.open_demanding(&mut request.message, switches).map_err(|breach| breached(request, &breach))?;
        match switches.any() && request.shield == Shield::default() {
            true => Err(Refusal::coded(
                Status::NOT_FOUND,
                WarningCode::USER_UNKNOWN,
                clause(request),
                "its sender has no key here",
            )),
            false => Ok(()),
        }
    }

    /// A REGISTER's bodies are opened by its procedure, since a core puts them within another message.
    pub fn open_notice(&self, request: &mut Incoming) -> Result<(), Refusal> {
        if request.message.method() != Method::Register {
            return self.open(request);
        }
        request.shield = self.shield_for(request);
        Ok(())
    }

    /// `None` if nothing may be sent to that device, since it has no key.
    pub(in crate::call) fn shield_of(&self, user: &User, binding: Option<&Binding>) -> Option<Shield> {
        if !self.settings.protection.has_keys {
            return Some(Shield::default());
        }
        let uploaded = binding.map(|binding| binding.shield.clone()).filter(|shield| *shield != Shield::default());
        let shield = uploaded.or_else(|| self.directory.shields.get(&user.id).map(|shield| shield.clone()));
        shield.or((!self.settings.protection.switches.any()).then(Shield::default))
    }

    /// Those of a client's REGISTER, which may be under a key for each service.
    pub(super) fn open_registered(&self, request: &Incoming, parts: Vec<Part>) -> Result<Vec<Opened>, Refusal> {
        let shield = match &self.uploads[..] {
            [] => {
                let keys = self.shields_of_sender(request).into_iter().filter_map(|(shield, _)| shield.key());
                let is_named = |key: &Arc<HopKey>| parts.iter().any(|part| key.is_named_in(&part.content));
                self.shield_over(keys.filter(is_named))
            }
            uploads => self.shield_over(uploads.iter().map(|upload| upload.key.clone())),
        };
        shield.open_parts(parts, self.settings.protection.switches).map_err(|breach| breached(request, &breach))
    }

    /// The key that a user's binding is to have after a request under the key `named`. `None` leaves it as it is.
    pub(super) fn key_for(
        &self,
        user: &User,
        service: Service,
        named: Option<KeyId>,
    ) -> Result<Option<Arc<HopKey>>, Refusal> {
        if let Some(upload) = self.upload_named(named) {
            let used = self.directory.used_uploads.lock().unwrap_or_else(PoisonError::into_inner);
            let checked = if upload.user == user.id {
                used.check(upload.fingerprint, service)
            } else {
                Err(MikeyError::Initiator)
            };
            return checked.map(|()| Some(upload.key.clone())).map_err(refused_key);
        }
        let Some(named) = named.filter(|_| !self.directory.shields.contains_key(&user.id)) else { return Ok(None) };
        let own = self.directory.bindings.of(&user.id, self.now);
        let key = own.iter().find_map(|binding| binding.shield.key_named(named));
        let key = key.filter(|key| !key.indexes.are_running_out()).ok_or_else(|| {
            let (clause, reason) =
                (Clause::of(service, "6.6.3.2", "6.6.3.2"), "its key is another user's, or nearly used up");
            Refusal::coded(Status::FORBIDDEN, WarningCode::INTEGRITY_CHECK_FAILED, clause, reason)
        })?;
        Ok(Some(key))
    }

    /// Calls in progress follow the change.
    pub(super) fn take_key(
        &self,
        user: &User,
        (service, client): (Service, &str),
        named: Option<KeyId>,
    ) -> Result<(), Refusal> {
        let Some(key) = self.key_for(user, service, named)? else { return Ok(()) };
        let upload = self.upload_named(named);
        if let Some(upload) = upload {
            let mut used = self.directory.used_uploads.lock().unwrap_or_else(PoisonError::into_inner);
            used.record(upload.fingerprint, service, self.unix_time).map_err(refused_key)?;
        }
        self.directory.bindings.change(&user.id, self.now, |bindings| {
            // Two shards may have opened one key at once, and it must have one count of indexes.
            let mut held = bindings.iter().filter_map(|binding| binding.shield.key_named(key.key.id));
            let key = held.find(|held| held.key == key.key).unwrap_or(key);
            for binding in
                bindings.iter_mut().filter(|binding| (binding.service, &*binding.client_id) == (service, client))
            {
                match binding.shield.key() {
                    None => binding.shield = self.shield_for_binding(user, (service, client), key.clone()),
                    // A late request under its former key.
                    Some(_) if upload.is_none() && binding.shield.key_named(key.key.id).is_some() => {}
                    Some(_) => binding.shield.switch_to(key.clone()),
                }
            }
        });
        Ok(())
    }

    fn shield_for_binding(&self, user: &User, device: (Service, &str), key: Arc<HopKey>) -> Shield {
        let mut in_use = self.directory.shields_in_use.entry(user.id.clone()).or_default();
        in_use.retain(|(.., shield)| shield.upgrade().is_some());
        let former = in_use.iter().find(|(service, client, _)| (*service, &**client) == device);
        if let Some(shield) = former.and_then(|(.., shield)| shield.upgrade()) {
            shield.switch_to(shield.key_named(key.key.id).filter(|held| held.key == key.key).unwrap_or(key));
            return shield;
        }
        let shield = Shield::new(self.settings.protection.switches, key);
        in_use.push((device.0, device.1.into(), shield.downgrade()));
        shield
    }

    /// Those that a request claims to be from.
    pub(super) fn claimed_identities(&self, request: &Incoming) -> Vec<Identity> {
        let message = &request.message;
        let name = if message.method() == Method::Register {
            Name::To
        } else if self.settings.trusts(request.source.remote.ip()) && message.header(Name::PAssertedIdentity).is_some()
        {
            Name::PAssertedIdentity
        } else {
            Name::From
        };
        message.list(name).filter_map(|value| NameAddr::parse(value)?.uri.parse().ok()).take(2).collect()
    }

    pub(super) fn claimed_users(&self, request: &Incoming) -> Vec<&Arc<User>> {
        let (directory, mut users) = (self.directory, Vec::<&Arc<User>>::new());
        for identity in self.claimed_identities(request) {
            let bound = Service::ALL.map(|service| directory.user(&directory.bindings.user_of(service, &identity)?));
            for user in [directory.owner_of(&identity).or(directory.user(&identity))].into_iter().chain(bound).flatten()
            {
                if !users.iter().any(|known| Arc::ptr_eq(known, user)) {
                    users.push(user);
                }
            }
        }
        users
    }

    /// Clients choose their own key IDs, so a key is looked for among those of its sender alone.
    fn shield_for(&self, request: &Incoming) -> Shield {
        if !self.uploads.is_empty() || !self.settings.protection.has_keys {
            return self.shield_over(self.uploads.iter().map(|upload| upload.key.clone()));
        }
        let named = key_named_in(request.message.body());
        let service = addressed_function(request, self.settings).map(|(service, _)| service);
        let fit = |(shield, binding): &(Shield, Option<Binding>)| {
            let hop = match binding.as_ref().map(|binding| &binding.reach) {
                Some(Reach::Registered(registration)) => Some(registration.hop.remote),
                _ => None,
            };
            let is_named = named.is_some_and(|id| shield.key_named(id).is_some());
            let is_for_service = binding.as_ref().is_none_or(|binding| Some(binding.service) == service);
            (is_named, is_for_service, hop == Some(request.source.remote))
        };
        self.shields_of_sender(request).into_iter().max_by_key(fit).map(|(shield, _)| shield).unwrap_or_default()
    }

    fn shields_of_sender(&self, request: &Incoming) -> Vec<(Shield, Option<Binding>)> {
        let mut shields = Vec::new();
        for user in self.claimed_users(request) {
            shields.extend(self.directory.shields.get(&user.id).map(|shield| (shield.clone(), None)));
            let bindings = self.directory.bindings.of(&user.id, self.now).into_iter();
            let with_keys = bindings.filter(|binding| binding.shield != Shield::default());
            shields.extend(with_keys.map(|binding| (binding.shield.clone(), Some(binding))));
        }
        shields
    }

    /// For one request, with up to two keys.
    fn shield_over(&self, mut keys: impl Iterator<Item = Arc<HopKey>>) -> Shield {
        let Some(first) = keys.next() else { return Shield::default() };
        let shield = Shield::new(self.settings.protection.switches, first.clone());
        if let Some(second) = keys.find(|other| !Arc::ptr_eq(other, &first)) {
            shield.expect(second);
        }
        shield
    }

    /// Or else the first, whatever its name.
    fn upload_named(&self, named: Option<KeyId>) -> Option<&super::Uploaded> {
        self.uploads.iter().find(|upload| Some(upload.key.key.id) == named).or(self.uploads.first())
    }
}

fn breached(request: &Incoming, breach: &Breach) -> Refusal {
    Refusal::coded(Status::FORBIDDEN, breach.code(), clause(request), breach)
}

/// The key under which a service's info body has come.
pub(super) fn key_of_info(bodies: &[Opened], service: Service) -> Option<KeyId> {
    bodies.iter().find(|opened| Info::is_in(&opened.part, service))?.key
}

fn clause(request: &Incoming) -> Clause {
    let is_video = request.message.request_uri().contains(Service::McVideo.names().prefix);
    Clause::of(if is_video { Service::McVideo } else { Service::McPtt }, "6.6", "6.6")
}
