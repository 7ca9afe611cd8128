//! Verifies access tokens (TS 33.180 annex B). A token is a JWT, and another thread keeps the issuer's keys up to date.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::Value;

use crate::wire::{Identity, Service};

/// The allowance for the difference between the issuer's clock and ours.
const LEEWAY: Duration = Duration::from_secs(30);
/// The scope that Release 13 clients ask for.
const RELEASE_13_PTT_SCOPE: &str = "3gpp:mcptt:ptt_server";

/// The issuer and the audience that a token must have. Each is checked only if the operator has configured it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExpectedClaims {
    pub issuer: Option<String>,
    pub audience: Option<String>,
}

/// The result of verifying a token: its user, and its remaining lifetime.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifiedToken {
    pub user: Identity,
    pub time_left: Duration,
}

/// The reason why an access token is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("it is not a signed JWT")]
    Malformed,
    #[error("no key of ours has its ID")]
    UnknownKey,
    #[error("its signature is not by a key of ours")]
    Signature,
    #[error("it has expired")]
    Expired,
    #[error("it is not valid yet")]
    NotYetValid,
    #[error("its claim {0} is missing or wrong")]
    Claim(&'static str),
}

/// The issuer's public keys.
#[derive(Default)]
pub struct JwkSet(Vec<VerificationKey>);

struct VerificationKey {
    id: Option<String>,
    /// The algorithm comes from the key. A token is never allowed to choose the algorithm.
    algorithm: Algorithm,
    key: DecodingKey,
}

/// The issuer's present keys, shared with the thread that refreshes them.
#[derive(Default)]
pub struct JwksCache {
    keys: ArcSwap<JwkSet>,
    /// The refreshing thread would fetch the keys now if it were asked.
    pub can_refresh: AtomicBool,
    pub refresh_requested: AtomicBool,
}

impl JwkSet {
    /// Parses a JWK Set (RFC 7517). Keys that are not public keys for signatures are skipped.
    pub fn parse(json: &str) -> Result<Self, String> {
        let document: Value = serde_json::from_str(json).map_err(|error| format!("it is not JSON: {error}"))?;
        let keys: Vec<_> = document["keys"].as_array().into_iter().flatten().filter_map(VerificationKey::of).collect();
        if keys.is_empty() {
            return Err("it has no RSA, P-256 or P-384 signing key under \"keys\"".into());
        }
        Ok(Self(keys))
    }

    /// Verifies a token's signature and claims. `now` is Unix time.
    pub fn verify(
        &self,
        token: &str,
        service: Service,
        expected: &ExpectedClaims,
        now: Duration,
    ) -> Result<VerifiedToken, TokenError> {
        let claims = self.verify_signature(token)?;
        let time = |name: &str| claims[name].as_f64().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let expiry = time("exp").ok_or(TokenError::Claim("exp"))?.saturating_add(LEEWAY);
        let time_left = expiry.checked_sub(now).ok_or(TokenError::Expired)?;
        if time("nbf").is_some_and(|start| start > now + LEEWAY) {
            return Err(TokenError::NotYetValid);
        }
        // A claim may be one string or a list of strings. A string in the scope may hold several words.
        let texts = |name: &str| {
            let values = claims[name].as_array().map_or(std::slice::from_ref(&claims[name]), Vec::as_slice);
            values.iter().filter_map(Value::as_str)
        };
        let is_our_scope =
            |scope| scope == service.names().scope || (service == Service::McPtt && scope == RELEASE_13_PTT_SCOPE);
        let checks = [
            ("iss", expected.issuer.as_deref().is_none_or(|issuer| claims["iss"] == issuer)),
            ("aud", expected.audience.as_deref().is_none_or(|audience| texts("aud").any(|found| found == audience))),
            ("scope", texts("scope").flat_map(str::split_whitespace).any(is_our_scope)),
            // TS 33.180 annex B has client_id. Keycloak, Entra ID and Auth0 name the client in OpenID Connect's azp.
            ("client_id", claims["client_id"].is_string() || claims["azp"].is_string()),
        ];
        if let Some((name, _)) = checks.into_iter().find(|(_, holds)| !holds) {
            return Err(TokenError::Claim(name));
        }
        let user = claims[service.names().id_claim].as_str().and_then(|id| Identity::parse_loosely(id).ok());
        Ok(VerifiedToken { user: user.ok_or(TokenError::Claim(service.names().id_claim))?, time_left })
    }

    fn verify_signature(&self, token: &str) -> Result<Value, TokenError> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| TokenError::Malformed)?;
        let is_candidate = |key: &&VerificationKey| header.kid.is_none() || key.id.is_none() || key.id == header.kid;
        let mut candidates = self.0.iter().filter(is_candidate).peekable();
        candidates.peek().ok_or(TokenError::UnknownKey)?;
        let verified = |key: &VerificationKey| {
            // `verify` checks the claims itself, because it must use the time that it is given and not the system
            // clock.
            let mut validation = Validation::new(key.algorithm);
            validation.required_spec_claims.clear();
            (validation.validate_exp, validation.validate_aud) = (false, false);
            jsonwebtoken::decode(token, &key.key, &validation).ok()
        };
        candidates.find_map(verified).map(|data| data.claims).ok_or(TokenError::Signature)
    }
}

impl VerificationKey {
    fn of(json: &Value) -> Option<Self> {
        let jwk: Jwk = serde_json::from_value(json.clone()).ok()?;
        let default = match &jwk.algorithm {
            AlgorithmParameters::RSA(_) => Algorithm::RS256,
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => Algorithm::ES256,
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P384 => Algorithm::ES384,
            _ => return None,
        };
        let algorithm = json["alg"].as_str().map_or(Some(default), |name| name.parse().ok())?;
        let key =
            DecodingKey::from_jwk(&jwk).ok().filter(|_| jwk.common.public_key_use != Some(PublicKeyUse::Encryption))?;
        Some(Self { id: jwk.common.key_id, algorithm, key })
    }
}

impl JwksCache {
    pub fn replace(&self, keys: JwkSet) {
        self.keys.store(keys.into());
    }

    pub fn current(&self) -> Arc<JwkSet> {
        self.keys.load_full()
    }

    /// Asks the refreshing thread to fetch the keys, and returns whether the thread will do so.
    pub fn request_refresh(&self) -> bool {
        let can_refresh = self.can_refresh.load(Relaxed);
        self.refresh_requested.fetch_or(can_refresh, Relaxed);
        can_refresh
    }
}
