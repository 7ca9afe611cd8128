//! The controlling function of a bridged call, and our session identity that is mapped to its own.

use std::sync::Arc;

use rand::rngs::StdRng;

use crate::call::{Names, Post, Unfit};
use crate::directory::{Directory, MappedSession, Partner};
use crate::saved;
use crate::sip::Leg;
use crate::wire::identity::Identity;
use crate::wire::sip::{Message, Name};

pub struct Focus {
    pub(super) partner: Arc<Partner>,
    /// The opaque part of our session identity, once the partner has named its own.
    name: Option<String>,
    /// Only a group call is rejoined and subscribed to.
    kept: Option<Arc<MappedSession>>,
}

/// A call's own names, but for its session identity once that is mapped.
pub struct MappedNames<'a> {
    own: &'a dyn Names,
    session: Option<&'a str>,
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

    pub(super) fn group(&self) -> Option<&Identity> {
        self.kept.as_ref().map(|session| &session.group)
    }

    pub(super) fn save(&self) -> saved::Focus {
        let mapped = self.kept.as_ref().map(|session| (session.uri.clone(), session.group.clone()));
        saved::Focus { partner: self.partner.name.clone(), name: self.name.clone(), mapped }
    }

    pub(super) fn resume(saved: &saved::Focus, directory: &Directory) -> Result<Self, Unfit> {
        let partner = directory.partners.all_and_nodes().find(|partner| partner.name == saved.partner).cloned();
        let partner = partner.ok_or_else(|| Unfit::Gone(format!("partner {}", saved.partner)))?;
        let kept = saved.name.clone().zip(saved.mapped.clone()).map(|(name, (uri, group))| {
            directory.sessions.keep_as(name, MappedSession { partner: partner.clone(), uri, group })
        });
        Ok(Self { partner, name: saved.name.clone(), kept })
    }

    pub(super) fn names<'a>(&'a self, own: &'a dyn Names) -> MappedNames<'a> {
        MappedNames { own, session: self.name.as_deref() }
    }
}

impl Names for MappedNames<'_> {
    fn number(&self) -> u64 {
        self.own.number()
    }

    fn session(&self) -> String {
        self.session.map_or_else(|| self.own.session(), str::to_owned)
    }

    fn tag(&self, leg: Leg, random: &mut StdRng) -> String {
        self.own.tag(leg, random)
    }

    fn call_id(&self, random: &mut StdRng) -> String {
        self.own.call_id(random)
    }

    fn place(&self, leg: Leg, call_id: &str) -> Leg {
        self.own.place(leg, call_id)
    }

    fn post(&self) -> Post {
        self.own.post()
    }
}
