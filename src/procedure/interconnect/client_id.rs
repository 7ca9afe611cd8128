//! Client IDs in the form in which servers exchange them.

use std::sync::Arc;

use crate::security::sha256;
use crate::state::Binding;
use crate::wire::Identity;

/// The client ID that other servers are told. An ID that is not a URN may be a Contact, which reveals an address, so
/// such an ID is replaced by a hash.
pub fn exported_client(user: &Identity, client: &str) -> String {
    if client.starts_with("urn:") {
        return client.to_owned();
    }
    let digits = hex::encode(sha256(&[user.as_str().as_bytes(), b" ", client.as_bytes()]));
    // The hash is written as a UUID of version 8 (RFC 9562).
    let [a, b, c, d, e] = [0..8, 8..12, 13..16, 17..20, 20..32].map(|part| &digits[part]);
    format!("urn:uuid:{a}-{b}-8{c}-8{d}-{e}")
}

/// The local form of a client ID from another server. A fixed position is recognised as one, if both servers have it in
/// their configurations.
pub fn imported_client(user: &Identity, client: &str) -> Arc<str> {
    if client == exported_client(user, Binding::FIXED_CLIENT) { Binding::fixed_client() } else { client.into() }
}
