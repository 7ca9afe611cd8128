//! Setting up a pre-established session from an admitted INVITE.

use std::sync::Arc;

use rand::RngExt;

use super::session::{LEG, PreEstablishedSession};
use crate::leg::{Context, ReleaseCause};
use crate::procedure::pre_established::{Opening, SESSION_FUNCTION, SessionHandle, establishment_clause};
use crate::procedure::{CallIdentifiers, Refusal, RequestContext, lack_of_resources};
use crate::sip::{Incoming, Refresher, Session};
use crate::wire::control::session::Epoch;
use crate::wire::rtp::Ssrc;
use crate::wire::sip::{Content, Name};

impl PreEstablishedSession {
    /// Creates the session and publishes its handle. The INVITE is answered later, by [`Self::establish`].
    pub fn new(
        invite: &Incoming,
        opening: Opening,
        names: &dyn CallIdentifiers,
        context: &mut RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let Opening { service, party, offer, way_back } = opening;
        let name = format!("{}-{}", service.names().prefix, SESSION_FUNCTION);
        let uri = format!("{};gr={}", way_back.local_uri(&name), names.session());
        let (tag, contact) = (names.tag(LEG, context.random), format!("<{uri}>{}", service.contact_tags()));
        let timer = (context.settings.session_interval, Refresher::Remote);
        let session = Session::incoming(LEG, invite, way_back, &tag, contact, timer)
            .map_err(|rejection| Refusal::new(rejection, establishment_clause(), "Session-Expires is below 90"))?;
        let session_handle = Arc::new(SessionHandle::new(service, party, uri, session.dialog(), names.post()));
        context.session_handles.insert(session_handle.clone());
        let epoch = Epoch::of(Ssrc(context.random.random()));
        Ok(Self { session_handle, session, theirs: offer, epoch, holds_idle_streams: true, repeat: None, call: None })
    }

    /// Connects the session's streams, and accepts the INVITE with the SDP answer.
    pub(super) fn establish(&mut self, context: &mut Context<'_>) -> Result<(), ReleaseCause> {
        context.media.protect(LEG, self.session_handle.shield.srtcp(self.session_handle.service));
        let answer = self.answer(context, &self.theirs, self.session.hop().remote.ip());
        let answer = answer.map_err(|error| lack_of_resources(establishment_clause(), &error.to_string()))?;
        let prefix = self.session_handle.service.names().prefix;
        let identity = format!("<sip:{prefix}-{SESSION_FUNCTION}@{}>", context.settings.domain);
        let content = Content::new().header(Name::PAssertedIdentity, identity).header(Name::Supported, "norefersub");
        self.session.accept(&mut context.sip(), answer, content);
        Ok(())
    }
}
