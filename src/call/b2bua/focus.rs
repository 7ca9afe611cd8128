//! The controlling function of a back-to-back call, and our session identity that is mapped to that function's session
//! identity.

use rand::rngs::StdRng;

use crate::leg::{CallContext, RestoreError};
use crate::procedure::CallIdentifiers;
use crate::procedure::interconnect::RemoteFocus;
use crate::procedure::pre_established::Post;
use crate::sip::LegId;
use crate::snapshot;
use crate::state::MappedSession;

/// A call's identifiers, with the mapped session identity in the place of the call's own once the mapping is known.
pub struct MappedIdentifiers<'a> {
    unmapped: &'a dyn CallIdentifiers,
    session: Option<&'a str>,
}

impl RemoteFocus {
    pub fn snapshot(&self) -> snapshot::Focus {
        let mapped = self.mapping.as_ref().map(|session| (session.uri.clone(), session.group.clone()));
        snapshot::Focus { partner: self.partner.name.clone(), name: self.session_token.clone(), mapped }
    }

    pub fn restore(saved: &snapshot::Focus, context: &CallContext<'_>) -> Result<Self, RestoreError> {
        let partner = context.directory.partners.all_and_nodes().find(|partner| partner.name == saved.partner).cloned();
        let partner = partner.ok_or_else(|| RestoreError::Gone(format!("partner {}", saved.partner)))?;
        let mapping = saved.name.clone().zip(saved.mapped.clone()).map(|(name, (uri, group))| {
            context.state.sessions.insert_as(name, MappedSession { partner: partner.clone(), uri, group })
        });
        Ok(Self { partner, session_token: saved.name.clone(), mapping })
    }

    pub fn identifiers<'a>(&'a self, unmapped: &'a dyn CallIdentifiers) -> MappedIdentifiers<'a> {
        MappedIdentifiers { unmapped, session: self.session_token.as_deref() }
    }
}

impl CallIdentifiers for MappedIdentifiers<'_> {
    fn number(&self) -> u64 {
        self.unmapped.number()
    }

    fn session_token(&self) -> String {
        self.session.map_or_else(|| self.unmapped.session_token(), str::to_owned)
    }

    fn tag(&self, leg: LegId, random: &mut StdRng) -> String {
        self.unmapped.tag(leg, random)
    }

    fn call_id(&self, random: &mut StdRng) -> String {
        self.unmapped.call_id(random)
    }

    fn leg_on_shard_of(&self, leg: LegId, call_id: &str) -> LegId {
        self.unmapped.leg_on_shard_of(leg, call_id)
    }

    fn post(&self) -> Post {
        self.unmapped.post()
    }
}
