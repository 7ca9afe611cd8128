//! The client side of digest authentication (RFC 3261 22, RFC 8760).
//!
//! The last nonce is reused, so that a call needs no extra round trip for a challenge.

use rand::RngExt;
use rand::rngs::StdRng;

use crate::client::ClientConfig;
use crate::security::digest::{Challenge, Credentials, Password};
use crate::wire::sip::{Content, Message, Method, Name, Status};

/// For 401 and for 407: the status, the header that carries the challenge, and the header for the credentials.
const KINDS: [(Status, Name, Name); 2] = [
    (Status::UNAUTHORIZED, Name::WwwAuthenticate, Name::Authorization),
    (Status::PROXY_AUTHENTICATION_REQUIRED, Name::ProxyAuthenticate, Name::ProxyAuthorization),
];

/// The digest state of a client. For each of [`KINDS`], holds the last challenge and its nonce count.
#[derive(Default)]
pub struct Authenticator([Option<(Challenge, u32)>; KINDS.len()]);

impl Authenticator {
    /// Stores the challenge of a 401 or 407 response. Returns whether we can respond to the challenge. If there are
    /// several challenges, the first supported challenge is used (RFC 8760 2.4).
    pub fn learn(&mut self, config: &ClientConfig, response: &Message) -> bool {
        let Some(kind) =
            KINDS.iter().position(|(status, ..)| response.status() == Some(*status) && config.password.is_some())
        else {
            return false;
        };
        self.0[kind] = response.headers(KINDS[kind].1).find_map(Challenge::parse).map(|challenge| (challenge, 0));
        self.0[kind].is_some()
    }

    /// Adds an Authorization or Proxy-Authorization header for each stored challenge.
    pub fn sign(
        &mut self,
        config: &ClientConfig,
        method: Method,
        uri: &str,
        mut content: Content,
        random: &mut StdRng,
    ) -> Content {
        for ((.., header), known) in KINDS.into_iter().zip(&mut self.0) {
            let Some(((challenge, count), password)) = known.as_mut().zip(config.password.clone()) else { continue };
            *count = count.wrapping_add(1);
            let mut credentials = Credentials {
                challenge: challenge.clone(),
                name: config.public_identity.name().into(),
                uri: uri.into(),
                count: *count,
                client_nonce: format!("{:016x}", random.random::<u64>()),
                response: String::new(),
            };
            credentials.response = credentials.expected(method, &Password::Clear(password)).unwrap_or_default();
            content = content.header(header, credentials);
        }
        content
    }
}
