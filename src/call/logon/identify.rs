//! Who has sent a request: the identity that a trusted address asserts, or else the one that digest proves.

use std::sync::Arc;

use rand::RngExt;

use crate::call::{Clause, Desk, Refusal};
use crate::directory::User;
use crate::security::digest::{Challenge, Credentials};
use crate::security::guard::Denial;
use crate::sip::{Hop, Incoming, Rejection};
use crate::wire::identity::Identity;
use crate::wire::sip::{Message, Name, NameAddr, Status};

#[derive(Clone, Debug)]
pub enum Sender {
    /// Its P-Asserted-Identity is believed.
    Asserted,
    Authenticated(Arc<User>),
    /// Its participating function has named it, and may speak for it.
    Partner {
        user: Identity,
        client: Arc<str>,
    },
}

/// Why a request is challenged.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Nonce {
    Missing,
    Stale,
}

impl Sender {
    pub fn public_identities(&self, request: &Message) -> Vec<Identity> {
        match self {
            Self::Asserted => request
                .list(Name::PAssertedIdentity)
                .filter_map(|value| NameAddr::parse(value)?.uri.parse().ok())
                .collect(),
            Self::Authenticated(user) => vec![user.public_identity.clone()],
            Self::Partner { .. } => Vec::new(),
        }
    }

    /// A password proves one user, whoever else may be bound to the same public identity.
    pub fn may_be(&self, user: &User) -> bool {
        !matches!(self, Self::Authenticated(proven) if proven.id != user.id)
    }

    /// A device that talks to us directly may be behind a NAT, so it is reached the way that it came.
    pub fn way_back(&self, request: &Incoming) -> Hop {
        let is_direct = matches!(self, Self::Authenticated(_)) && request.message.list(Name::Via).nth(1).is_none();
        if is_direct { request.source.as_flow() } else { request.source }
    }
}

impl Desk<'_> {
    pub(in crate::call) fn identify(&mut self, request: &Incoming) -> Result<Sender, Refusal> {
        if let Some(sender) = &self.readmitted {
            return Ok(sender.clone());
        }
        let (message, is_trusted) = (&request.message, self.settings.trusts(request.source.remote.ip()));
        if is_trusted && message.header(Name::PAssertedIdentity).is_some() {
            return Ok(Sender::Asserted);
        }
        let claimed = message.uri_in(Name::From).and_then(|uri| self.claimant(&uri.parse().ok()?));
        if is_trusted && claimed.is_none() {
            return Ok(Sender::Asserted);
        }
        self.authenticate(request, claimed).map(Sender::Authenticated)
    }

    /// The user with a password who is meant, by its public identity or its MC ID.
    pub(super) fn claimant(&self, identity: &Identity) -> Option<Arc<User>> {
        self.directory
            .owner_of(identity)
            .or(self.directory.user(identity))
            .or_else(|| self.directory.disabled_owner_of(identity).or(self.directory.disabled_user(identity)))
            .filter(|user| user.password.is_some() && self.directory.partners.home_of(&user.id).is_none())
            .cloned()
    }

    /// A user that does not exist is challenged and refused like any other.
    pub(super) fn authenticate(
        &mut self,
        request: &Incoming,
        claimed: Option<Arc<User>>,
    ) -> Result<Arc<User>, Refusal> {
        let (message, source, clause) = (&request.message, request.source.remote.ip(), Clause::sip("22.4"));
        if let Some(user) = claimed
            .as_ref()
            .filter(|user| self.proven.as_ref() == Some(&user.id) && self.directory.user(&user.id).is_some())
        {
            return Ok(user.clone());
        }
        if !self.directory.has_passwords() {
            let rejection = Rejection::because(Status::FORBIDDEN, "identities are not accepted from this address");
            return Err(Refusal::new(
                rejection,
                Clause::sip("21.4.4"),
                format!("{source} is not in sip.trusted, and no user has a password"),
            ));
        }
        let is_for_us = |credentials: &Credentials| {
            credentials.challenge.realm == self.settings.domain
                && self.settings.digest_algorithms.contains(&credentials.challenge.algorithm)
        };
        let Some(credentials) = message.headers(Name::Authorization).filter_map(Credentials::parse).find(is_for_us)
        else {
            return Err(Refusal::new(self.challenge(request, Nonce::Missing), clause, ""));
        };
        let user = claimed.filter(|user| is_name_of(user, &credentials.name));
        let known = user.as_ref().and_then(|user| Some((&user.id, user.password.as_ref()?)));
        // With a domain, so that a log that hides identities knows it for one.
        let name = std::fmt::from_fn(|f| match credentials.name.contains('@') {
            true => f.write_str(&credentials.name),
            false => write!(f, "{}@{}", credentials.name, self.settings.domain),
        });
        let (rejection, reason) =
            match (self.directory.guard.check(self.now, source, message.method(), &credentials, known), user) {
                // Only one who knows the password learns of it.
                (Ok(()), Some(user)) if self.directory.disabled_user(&user.id).is_some() => (
                    Rejection::because(Status::FORBIDDEN, "an operator has disabled this user"),
                    format!("{} is disabled", user.id),
                ),
                (Ok(()), Some(user)) => {
                    self.proven = Some(user.id.clone());
                    return Ok(user);
                }
                (Err(Denial::Stale), _) => (self.challenge(request, Nonce::Stale), String::new()),
                (Err(Denial::Replayed), _) => {
                    (self.challenge(request, Nonce::Stale), format!("the digest of {name} has been used before"))
                }
                (Err(Denial::Wait(time)), _) => {
                    let rejection = Rejection::because(Status::SERVICE_UNAVAILABLE, "too many wrong passwords");
                    (
                        rejection.header(Name::RetryAfter, time.as_secs() + 1),
                        format!("there have been too many wrong passwords for {name}"),
                    )
                }
                (_, user) => {
                    let reason =
                        if user.is_some() { "has given a wrong password" } else { "is not a user with a password" };
                    (Rejection::because(Status::FORBIDDEN, "wrong user or password"), format!("{name} {reason}"))
                }
            };
        Err(Refusal::new(rejection, clause, reason))
    }

    fn challenge(&mut self, request: &Incoming, theirs: Nonce) -> Rejection {
        let nonce = self.directory.guard.nonce(self.now, self.random.random(), request.source.remote.ip());
        let challenge = |algorithm| Challenge {
            realm: self.settings.domain.clone(),
            nonce: nonce.clone(),
            opaque: None,
            algorithm,
            has_qop: true,
            is_stale: theirs == Nonce::Stale,
        };
        Rejection::new(Status::UNAUTHORIZED)
            .headers(Name::WwwAuthenticate, self.settings.digest_algorithms.iter().copied().map(challenge))
    }
}

/// `alice`, or `alice@ims.example.org` as IMS devices have it.
fn is_name_of(user: &User, name: &str) -> bool {
    [&user.public_identity, &user.id].into_iter().any(|identity| {
        identity.name() == name || identity.as_str().split_once(':').is_some_and(|(_, whole)| whole == name)
    })
}
