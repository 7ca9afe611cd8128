//! Setting up a pre-established session from an admitted INVITE.

use std::sync::Arc;

use rand::RngExt;

use super::session::{LEG, PreEstablishedSession};
use crate::leg::{CallContext, CallResult};
use crate::procedure::pre_established::{SESSION_FUNCTION, SessionRequest, establishment_clause};
use crate::procedure::{CallIdentifiers, Refusal, RequestContext, SessionHandle, lack_of_resources};
use crate::sip::{IncomingRequest, Refresher, Session};
use crate::wire::Ssrc;
use crate::wire::control::session::SsrcBlock;
use crate::wire::sip::{Content, Header};

impl PreEstablishedSession {
    /// Creates the session and lets calls find its handle. [`Self::establish`] responds to the INVITE later.
    pub fn new(
        invite: &IncomingRequest,
        session_request: SessionRequest,
        identifiers: &dyn CallIdentifiers,
        context: &mut RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let SessionRequest { service, party, offer, return_hop } = session_request;
        let name = format!("{}-{}", service.names().prefix, SESSION_FUNCTION);
        let uri = format!("{};gr={}", return_hop.local_uri(&name), identifiers.session_token());
        let (tag, contact) = (identifiers.tag(LEG, context.random), format!("<{uri}>{}", service.contact_tags()));
        let interval = context.settings.session_interval;
        let session = Session::incoming(LEG, invite, return_hop, &tag, contact, interval, Refresher::Remote)
            .map_err(|rejection| Refusal::new(rejection, establishment_clause(), "Session-Expires is below 90"))?;
        let session_handle = Arc::new(SessionHandle::new(service, party, uri, session.dialog(), identifiers.post()));
        context.session_handles.insert(session_handle.clone());
        let ssrc_block = SsrcBlock::of(Ssrc(context.random.random()));
        Ok(Self {
            session_handle,
            session,
            remote_sdp: offer,
            ssrc_block,
            holds_idle_streams: true,
            unacknowledged: None,
            disconnected: None,
            call: None,
        })
    }

    /// Connects the session's streams, and accepts the INVITE with the SDP answer.
    pub(super) fn establish(&mut self, context: &mut CallContext<'_>) -> CallResult {
        context.media.protect(LEG, self.session_handle.security.srtcp(self.session_handle.service));
        let answer = self.answer(context, &self.remote_sdp, self.session.hop().remote.ip());
        let answer = answer.map_err(|error| lack_of_resources(establishment_clause(), &error.to_string()))?;
        let prefix = self.session_handle.service.names().prefix;
        let identity = format!("<sip:{prefix}-{SESSION_FUNCTION}@{}>", context.settings.domain);
        let content =
            Content::new().header(Header::PAssertedIdentity, identity).header(Header::Supported, "norefersub");
        self.session.accept(&mut context.sip(), answer, content);
        Ok(())
    }
}
