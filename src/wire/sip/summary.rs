//! The few facts about a message that tell what the message is and which call it belongs to.

use super::{Message, Method, Status};

/// The method, status, Call-ID and local tag of a message that we have received or sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageSummary<'a> {
    pub method: Method,
    /// `None` for a request.
    pub status: Option<Status>,
    pub call_id: &'a str,
    /// The tag of our end of the dialog, if the message has that tag.
    pub local_tag: Option<&'a str>,
}

impl<'a> MessageSummary<'a> {
    pub fn of_received(message: &'a Message) -> Self {
        let (method, status, call_id) = (message.method(), message.status(), message.call_id());
        let local_tag = if status.is_none() { message.tag_of_to() } else { Some(message.tag_of_from()) };
        Self { method, status, call_id, local_tag }
    }
}
