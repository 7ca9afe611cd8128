//! Digest authentication with `qop=auth` (RFC 3261 22.4, RFC 8760), for both the client and the server.

use std::fmt;

use md5::{Digest, Md5};

use super::key::sha256;
use crate::wire::sip::{Method, split_list};

/// The hash function of a digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sha256,
    Md5,
}

impl Algorithm {
    /// The strongest algorithm comes first.
    pub const ALL: [Self; 2] = [Self::Sha256, Self::Md5];

    pub fn name(self) -> &'static str {
        if self == Self::Sha256 { "SHA-256" } else { "MD5" }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    /// The hash of the pieces joined by colons, in hex.
    pub fn hash(self, pieces: &[&str]) -> String {
        let text = pieces.join(":");
        match self {
            Self::Sha256 => hex::encode(sha256(&[text.as_bytes()])),
            Self::Md5 => hex::encode(Md5::digest(text)),
        }
    }
}

/// A password or a token, made from text with `into`. The text does not show in `Debug` output.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub(crate) String);

impl<T: Into<String>> From<T> for Secret {
    fn from(text: T) -> Self {
        Self(text.into())
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.0);
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

/// A user's password, in clear or already hashed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Password {
    Clear(Secret),
    /// The hash of `username:realm:password`, for each algorithm that may be used.
    Hashed(Vec<(Algorithm, Secret)>),
}

impl Password {
    /// H(A1), the hash of `username:realm:password`. `None` if the password is only stored for other algorithms.
    pub fn ha1(&self, algorithm: Algorithm, username: &str, realm: &str) -> Option<String> {
        match self {
            Self::Clear(Secret(password)) => Some(algorithm.hash(&[username, realm, password])),
            Self::Hashed(hashes) => {
                hashes.iter().find(|(known, _)| *known == algorithm).map(|(_, hash)| hash.0.clone())
            }
        }
    }
}

/// A short hash that reveals whether a password has changed, and that cannot be used to authenticate.
///
/// It has a value for each of [`Algorithm::ALL`], so that a clear password matches its hashed form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PasswordFingerprint(pub [Option<u32>; 2]);

impl PasswordFingerprint {
    pub fn of(password: &Password, username: &str, realm: &str, salt: &str) -> Self {
        Self(Algorithm::ALL.map(|algorithm| {
            let hash = Secret(password.ha1(algorithm, username, realm)?);
            let [a, b, c, d, ..] = sha256(&[hash.0.as_bytes(), salt.as_bytes()]);
            Some(u32::from_be_bytes([a, b, c, d]))
        }))
    }

    pub fn matches(self, other: Self) -> bool {
        self.0.into_iter().zip(other.0).any(|(ours, theirs)| ours.is_some() && ours == theirs)
    }
}

/// The value of WWW-Authenticate or Proxy-Authenticate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge {
    pub realm: String,
    pub nonce: String,
    pub opaque: Option<String>,
    pub algorithm: Algorithm,
    /// Whether `qop=auth` is offered. Some IMS cores still challenge without it, as RFC 2069 did.
    pub has_qop: bool,
    /// The last credentials were correct, but their nonce had expired.
    pub is_stale: bool,
}

/// The value of Authorization or Proxy-Authorization.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub challenge: Challenge,
    pub username: String,
    pub uri: String,
    /// The `nc` parameter: the number of requests that have used the nonce, including this request.
    pub nonce_count: u32,
    pub client_nonce: String,
    pub response: String,
}

impl Challenge {
    pub fn parse(value: &str) -> Option<Self> {
        let get = |name| parameter(value, name);
        Some(Self {
            realm: get("realm")?,
            nonce: get("nonce")?,
            opaque: get("opaque"),
            algorithm: get("algorithm").map_or(Some(Algorithm::Md5), |name| Algorithm::from_name(&name))?,
            has_qop: get("qop").is_some_and(|options| options.split(',').any(|option| option.trim() == "auth")),
            is_stale: get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
        })
    }

    fn write_common(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (realm, nonce) = (Quoted(&self.realm), Quoted(&self.nonce));
        write!(f, "Digest realm={realm}, nonce={nonce}, algorithm={}", self.algorithm.name())?;
        self.opaque.iter().try_for_each(|opaque| write!(f, ", opaque={}", Quoted(opaque)))
    }
}

impl fmt::Display for Challenge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_common(f)?;
        write!(f, ", qop=\"auth\"{}", if self.is_stale { ", stale=true" } else { "" })
    }
}

impl Credentials {
    pub fn parse(value: &str) -> Option<Self> {
        let get = |name| parameter(value, name);
        Some(Self {
            challenge: Challenge::parse(value)?,
            username: get("username")?,
            uri: get("uri")?,
            nonce_count: get("nc").map_or(Ok(0), |count| u32::from_str_radix(&count, 16)).ok()?,
            client_nonce: get("cnonce").unwrap_or_default(),
            response: get("response")?.to_ascii_lowercase(),
        })
    }

    /// The value that `response` has if the sender knows `password`.
    pub fn expected_response(&self, method: Method, password: &Password) -> Option<String> {
        let Challenge { realm, nonce, algorithm, has_qop, .. } = &self.challenge;
        let secret = password.ha1(*algorithm, &self.username, realm)?;
        let request = algorithm.hash(&[method.as_str(), &self.uri]);
        if !has_qop {
            return Some(algorithm.hash(&[&secret, nonce, &request]));
        }
        let nonce_count = format!("{:08x}", self.nonce_count);
        Some(algorithm.hash(&[&secret, nonce, &nonce_count, &self.client_nonce, "auth", &request]))
    }
}

impl fmt::Display for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.challenge.write_common(f)?;
        let (username, uri, response) = (Quoted(&self.username), Quoted(&self.uri), Quoted(&self.response));
        write!(f, ", username={username}, uri={uri}, response={response}")?;
        if self.challenge.has_qop {
            write!(f, ", qop=auth, nc={:08x}, cnonce={}", self.nonce_count, Quoted(&self.client_nonce))?;
        }
        Ok(())
    }
}

struct Quoted<'a>(&'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.replace('\\', "\\\\").replace('"', "\\\""))
    }
}

fn parameter(header: &str, wanted: &str) -> Option<String> {
    let (_, parameters) = header.split_once([' ', '\t']).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Digest"))?;
    let mut pairs = split_list(parameters, b',').filter_map(|item| item.split_once('='));
    let value = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?.1.trim();
    let quoted = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    Some(quoted.map_or_else(|| value.to_owned(), |quoted| quoted.replace("\\\"", "\"").replace("\\\\", "\\")))
}
