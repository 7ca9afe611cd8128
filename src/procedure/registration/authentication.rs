//! Authenticates the sender of a request, by the identity that a trusted address asserts or else by digest (RFC 3261
//! 22.4).

use std::sync::Arc;

use rand::RngExt;

use super::service_authorisation::address_of_record;
use crate::directory::User;
use crate::procedure::{Clause, Refusal, RequestContext, Sender};
use crate::security::digest::{Challenge, Credentials};
use crate::security::{Account, DigestError};
use crate::sip::{IncomingRequest, Rejection};
use crate::wire::Identity;
use crate::wire::sip::{Header, Status};

/// Why a request is challenged.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ChallengeCause {
    Missing,
    Stale,
}

/// Authenticates the sender of a request from a client.
pub fn authenticate_sender(request: &IncomingRequest, context: &mut RequestContext<'_>) -> Result<Sender, Refusal> {
    if let Some(sender) = &context.readmitted_sender {
        return Ok(sender.clone());
    }
    let (message, is_trusted) = (&request.message, context.settings.trusts(request.source.remote.ip()));
    if is_trusted && message.header(Header::PAssertedIdentity).is_some() {
        return Ok(Sender::Asserted);
    }
    let claimed = message.uri_in(Header::From).and_then(|uri| user_with_password(&uri.parse().ok()?, context));
    if is_trusted && claimed.is_none() {
        return Ok(Sender::Asserted);
    }
    authenticate(request, claimed, context).map(Sender::Authenticated)
}

/// Authenticates the user whom a client's REGISTER names in To.
pub fn authenticate_register(
    request: &IncomingRequest,
    context: &mut RequestContext<'_>,
) -> Result<Arc<User>, Refusal> {
    authenticate(request, user_with_password(&address_of_record(&request.message)?, context), context)
}

/// Finds the user of this server who has a password and whose public user identity or MC ID is `identity`.
fn user_with_password(identity: &Identity, context: &RequestContext<'_>) -> Option<Arc<User>> {
    let directory = context.directory;
    let enabled = directory.owner_of(identity).or(directory.user(identity));
    let user = enabled.or_else(|| directory.disabled_owner_of(identity).or(directory.disabled_user(identity)))?;
    (user.password.is_some() && directory.partners.home_of(&user.id).is_none()).then(|| user.clone())
}

/// Verifies the digest of a request. An unknown user is challenged and refused in the same way as a known user.
fn authenticate(
    request: &IncomingRequest,
    claimed: Option<Arc<User>>,
    context: &mut RequestContext<'_>,
) -> Result<Arc<User>, Refusal> {
    let (message, source, clause) = (&request.message, request.source.remote.ip(), Clause::sip("22.4"));
    let proven = claimed.as_ref().filter(|user| context.authenticated_user.as_ref() == Some(&user.id));
    if let Some(user) = proven.filter(|user| context.directory.user(&user.id).is_some()) {
        return Ok(user.clone());
    }
    if !context.directory.has_passwords() {
        let rejection = Rejection::because(Status::FORBIDDEN, "identities are not accepted from this address");
        let reason = format!("{source} is not in sip.trusted, and no user has a password");
        return Err(Refusal::new(rejection, Clause::sip("21.4.4"), reason));
    }
    let is_for_us = |credentials: &Credentials| {
        credentials.challenge.realm == context.settings.domain
            && context.settings.digest_algorithms.contains(&credentials.challenge.algorithm)
    };
    let Some(credentials) = message.headers(Header::Authorization).filter_map(Credentials::parse).find(is_for_us)
    else {
        return Err(Refusal::routine(challenge(request, ChallengeCause::Missing, context), clause));
    };
    let user = claimed.filter(|user| is_name_of(user, &credentials.username));
    let known = user.as_ref().and_then(|user| Some(Account { id: &user.id, password: user.password.as_ref()? }));
    // The name always has a domain, so that a log which hides identities recognises the name as an identity.
    let name = std::fmt::from_fn(|f| match credentials.username.contains('@') {
        true => f.write_str(&credentials.username),
        false => write!(f, "{}@{}", credentials.username, context.settings.domain),
    });
    let verified = context.state.digest_verifier.verify(context.now, source, message.method(), &credentials, known);
    let (rejection, reason) = match (verified, user) {
        // Only a sender who knows the password learns that the user is disabled.
        (Ok(()), Some(user)) if context.directory.disabled_user(&user.id).is_some() => {
            let rejection = Rejection::because(Status::FORBIDDEN, "an operator has disabled this user");
            (rejection, format!("{} is disabled", user.id))
        }
        (Ok(()), Some(user)) => {
            context.authenticated_user = Some(user.id.clone());
            return Ok(user);
        }
        (Err(DigestError::StaleNonce), _) => {
            return Err(Refusal::routine(challenge(request, ChallengeCause::Stale, context), clause));
        }
        (Err(DigestError::Replayed), _) => {
            (challenge(request, ChallengeCause::Stale, context), format!("the digest of {name} has been used before"))
        }
        (Err(DigestError::BackOff(time)), _) => {
            let rejection = Rejection::because(Status::SERVICE_UNAVAILABLE, "too many wrong passwords");
            let reason = format!("there have been too many wrong passwords for {name}");
            (rejection.header(Header::RetryAfter, time.as_secs() + 1), reason)
        }
        (_, user) => {
            let reason = if user.is_some() { "has given a wrong password" } else { "is not a user with a password" };
            (Rejection::because(Status::FORBIDDEN, "wrong user or password"), format!("{name} {reason}"))
        }
    };
    Err(Refusal::new(rejection, clause, reason))
}

fn challenge(request: &IncomingRequest, cause: ChallengeCause, context: &mut RequestContext<'_>) -> Rejection {
    let nonce =
        context.state.digest_verifier.issue_nonce(context.now, context.random.random(), request.source.remote.ip());
    let challenge = |algorithm| Challenge {
        realm: context.settings.domain.clone(),
        nonce: nonce.clone(),
        opaque: None,
        algorithm,
        has_qop: true,
        is_stale: cause == ChallengeCause::Stale,
    };
    Rejection::new(Status::UNAUTHORIZED)
        .headers(Header::WwwAuthenticate, context.settings.digest_algorithms.iter().copied().map(challenge))
}

/// Whether a digest user name means this user: `alice`, or `alice@ims.example.org` as IMS devices write it.
fn is_name_of(user: &User, name: &str) -> bool {
    [&user.public_identity, &user.id].into_iter().any(|identity| {
        identity.name() == name || identity.as_str().split_once(':').is_some_and(|(_, whole)| whole == name)
    })
}
