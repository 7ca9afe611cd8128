use std::sync::Arc;

use crate::directory::{Directory, MappedSession, Partner};
use crate::wire::identity::Identity;
use crate::wire::sip::{Message, Name};

pub struct Focus {
    pub partner: Arc<Partner>,
    /// The opaque part of our session identity, once the partner has named its own.
    pub name: Option<String>,
    /// Only a group call is rejoined and subscribed to.
    pub kept: Option<Arc<MappedSession>>,
}

impl Focus {
    pub fn unknown(partner: Arc<Partner>) -> Self {
        Self { partner, name: None, kept: None }
    }

    /// By the Contact of its INVITE or its response.
    pub fn of(partner: Arc<Partner>, message: &Message, group: Option<&Identity>, directory: &Directory) -> Self {
        let Some(uri) = message.uri_in(Name::Contact) else { return Self::unknown(partner) };
        let session =
            group.map(|group| MappedSession { partner: partner.clone(), uri: uri.into(), group: group.clone() });
        let name = directory.sessions.name_for(&partner, uri);
        let kept = session.and_then(|session| directory.sessions.keep(session));
        Self { partner, name: Some(name), kept }
    }

    pub fn group(&self) -> Option<&Identity> {
        self.kept.as_ref().map(|session| &session.group)
    }
}
