//! The controlling function of a back-to-back call, and our session identity that is mapped to that function's session
//! identity.

use rand::rngs::StdRng;

use crate::directory::{Directory, MappedSession};
use crate::leg::RestoreError;
use crate::procedure::CallIdentifiers;
use crate::procedure::interconnect::Focus;
use crate::procedure::pre_established::Post;
use crate::saved;
use crate::sip::Leg;

/// A call's identifiers, with the mapped session identity in the place of the call's own once the mapping is known.
pub struct MappedIdentifiers<'a> {
    own: &'a dyn CallIdentifiers,
    session: Option<&'a str>,
}

impl Focus {
    pub fn save(&self) -> saved::Focus {
        let mapped = self.kept.as_ref().map(|session| (session.uri.clone(), session.group.clone()));
        saved::Focus { partner: self.partner.name.clone(), name: self.name.clone(), mapped }
    }

    pub fn resume(saved: &saved::Focus, directory: &Directory) -> Result<Self, RestoreError> {
        let partner = directory.partners.all_and_nodes().find(|partner| partner.name == saved.partner).cloned();
        let partner = partner.ok_or_else(|| RestoreError::Gone(format!("partner {}", saved.partner)))?;
        let kept = saved.name.clone().zip(saved.mapped.clone()).map(|(name, (uri, group))| {
            directory.sessions.keep_as(name, MappedSession { partner: partner.clone(), uri, group })
        });
        Ok(Self { partner, name: saved.name.clone(), kept })
    }

    pub fn names<'a>(&'a self, own: &'a dyn CallIdentifiers) -> MappedIdentifiers<'a> {
        MappedIdentifiers { own, session: self.name.as_deref() }
    }
}

impl CallIdentifiers for MappedIdentifiers<'_> {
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
