//! The result of a REGISTER, PUBLISH or MESSAGE that the server accepts.

use super::refusal::Refusal;
use crate::procedure::interconnect::RequestToForward;
use crate::procedure::{EmergencyEffects, EmergencyNotification};
use crate::wire::Identity;
use crate::wire::sip::Content;

/// The result of handling a REGISTER, a PUBLISH or a MESSAGE.
pub type RequestResult = Result<AcceptedRequest, Refusal>;

/// An accepted request. The server answers with 200 after it has stored the changes.
#[derive(Default)]
pub struct AcceptedRequest {
    /// The headers and bodies of the 200.
    pub content: Content,
    /// The users whose bindings have changed.
    pub changed_users: Vec<Identity>,
    /// The user whose location has changed. A location is not stored.
    pub located_user: Option<Identity>,
    /// A description of the request, for the log.
    pub log_message: String,
    /// Refusals that are logged, but that the response does not mention.
    pub suppressed_refusals: Vec<Refusal>,
    /// The server applies these effects without waiting for the store.
    pub effects: EmergencyEffects,
    /// The receipt of an alert, which the server sends after the 200.
    pub receipt: Option<EmergencyNotification>,
    /// If set, the request goes on to another server, whose response takes the place of the 200.
    pub forward: Option<Box<RequestToForward>>,
    /// If set, this notification goes to local devices, whose response takes the place of the 200.
    pub relayed_notification: Option<Box<EmergencyNotification>>,
}

impl AcceptedRequest {
    pub fn new(content: Content, log_message: String) -> Self {
        Self { content, log_message, ..Self::default() }
    }

    pub fn forwarding(forward: RequestToForward) -> Self {
        let log_message = format!("a request goes on to {}", forward.target.request_uri);
        Self { log_message, forward: Some(forward.into()), ..Self::default() }
    }
}
