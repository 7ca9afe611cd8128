//! The client side of digest authentication (RFC 3261 22, RFC 8760).
//!
//! The last nonce is reused, so that a call needs no extra round trip for a challenge.

use rand::RngExt;
use rand::rngs::StdRng;

use crate::client::ClientConfig;
use crate::security::digest::{Challenge, Credentials, Password};
use crate::wire::sip::{Content, Header, Message, Method, Status};

/// The most digest challenges for one request: one from an IMS core, one from the server, and one for a stale nonce.
pub const MAX_CHALLENGES: u8 = 3;

/// The digest state of a client.
#[derive(Default)]
pub struct Authenticator {
    /// The last challenge in a 401 response.
    server: Option<LastChallenge>,
    /// The last challenge in a 407 response.
    proxy: Option<LastChallenge>,
}

struct LastChallenge {
    challenge: Challenge,
    nonce_count: u32,
}

impl Authenticator {
    /// Stores the challenge of a 401 or 407 response. Returns whether we can respond to the challenge. If there are
    /// several challenges, the first supported challenge is used (RFC 8760 2.4).
    pub fn accept_challenge(&mut self, config: &ClientConfig, response: &Message) -> bool {
        let (last, header) = match response.status().filter(|_| config.password.is_some()) {
            Some(Status::UNAUTHORIZED) => (&mut self.server, Header::WwwAuthenticate),
            Some(Status::PROXY_AUTHENTICATION_REQUIRED) => (&mut self.proxy, Header::ProxyAuthenticate),
            _ => return false,
        };
        let challenge = response.headers(header).find_map(Challenge::parse);
        *last = challenge.map(|challenge| LastChallenge { challenge, nonce_count: 0 });
        last.is_some()
    }

    /// Adds an Authorization or Proxy-Authorization header for each stored challenge.
    pub fn add_credentials(
        &mut self,
        config: &ClientConfig,
        method: Method,
        uri: &str,
        mut content: Content,
        random: &mut StdRng,
    ) -> Content {
        for (header, last) in [(Header::Authorization, &mut self.server), (Header::ProxyAuthorization, &mut self.proxy)]
        {
            let Some((last, password)) = last.as_mut().zip(config.password.clone()) else { continue };
            last.nonce_count = last.nonce_count.wrapping_add(1);
            let mut credentials = Credentials {
                challenge: last.challenge.clone(),
                username: config.public_identity.name().into(),
                uri: uri.into(),
                nonce_count: last.nonce_count,
                client_nonce: format!("{:016x}", random.random::<u64>()),
                response: String::new(),
            };
            credentials.response =
                credentials.expected_response(method, &Password::Clear(password)).unwrap_or_default();
            content = content.header(header, credentials);
        }
        content
    }
}
