//! Maps the session identity of a controlling function in another server to a session identity of our own.

use std::sync::Arc;

use crate::directory::Partner;
use crate::state::{MappedSession, RuntimeState};
use crate::wire::Identity;
use crate::wire::sip::{Header, Message};

/// The controlling function of a call in another server, and the session identity that stands for it here.
pub struct RemoteFocus {
    pub partner: Arc<Partner>,
    /// The opaque part of our session identity. Set after the partner has named its own session identity.
    pub session_token: Option<String>,
    /// The entry that maps later requests to the partner. Only a group call has one, for rejoins and subscriptions.
    pub mapping: Option<Arc<MappedSession>>,
}

impl RemoteFocus {
    pub fn unknown(partner: Arc<Partner>) -> Self {
        Self { partner, session_token: None, mapping: None }
    }

    /// Reads the session identity from the Contact of the partner's INVITE or response.
    pub fn of(partner: Arc<Partner>, message: &Message, group: Option<&Identity>, state: &RuntimeState) -> Self {
        let Some(uri) = message.uri_in(Header::Contact) else { return Self::unknown(partner) };
        let session =
            group.map(|group| MappedSession { partner: partner.clone(), uri: uri.into(), group: group.clone() });
        let name = state.sessions.name_for(&partner, uri);
        let mapping = session.and_then(|session| state.sessions.insert(session));
        Self { partner, session_token: Some(name), mapping }
    }
}
