//! Answering digest challenges. The last nonce is used again, so a call costs no extra round trip.

use rand::RngExt;
use rand::rngs::StdRng;

use crate::client::ClientConfig;
use crate::security::digest::{Challenge, Credentials, Password};
use crate::wire::sip::{Content, Message, Method, Name, Status};

/// A response, the header with its challenge, and the header that answers it.
const KINDS: [(Status, Name, Name); 2] = [
    (Status::UNAUTHORIZED, Name::WwwAuthenticate, Name::Authorization),
    (Status::PROXY_AUTHENTICATION_REQUIRED, Name::ProxyAuthenticate, Name::ProxyAuthorization),
];

/// For each kind, the last challenge and how often it has been answered.
#[derive(Default)]
pub struct Authenticator([Option<(Challenge, u32)>; KINDS.len()]);

impl Authenticator {
    /// Says whether the response is a challenge that we can answer. RFC 8760 2.4: we take the first.
    pub fn learn(&mut self, config: &ClientConfig, response: &Message) -> bool {
        let Some(kind) =
            KINDS.iter().position(|(status, ..)| response.status() == Some(*status) && config.password.is_some())
        else {
            return false;
        };
        self.0[kind] = response.headers(KINDS[kind].1).find_map(Challenge::parse).map(|challenge| (challenge, 0));
        self.0[kind].is_some()
    }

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
