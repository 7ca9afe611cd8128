//! The SDP offers and answers of a pre-established session, and keeping its RTP streams ready for the next call.

use std::net::IpAddr;

use rand::RngExt;

use super::session::{LEG, PreEstablishedSession};
use crate::leg::{
    CallContext, CallResult, Ports, ReleaseCause, build_answer, has_implicit_request, set_implicit_request,
};
use crate::procedure::pre_established::{IdleMedia, NegotiatedMedia};
use crate::procedure::{
    MediaError, SdpSource, common_formats, control_answer, info_of, read_first_sdp, read_sdp, require_control,
};
use crate::relay::MediaPeer;
use crate::sip::{Rejection, Reoffer};
use crate::wire::sip::{Content, Status};
use crate::wire::{Description, MediaKind, Part, SESSION_HAS_NO_CALL, Ssrc};

impl PreEstablishedSession {
    /// Connects the offered streams and builds the SDP answer. The answer has one format for each stream, and every
    /// call on the session uses those formats.
    pub(super) fn answer(
        &self,
        context: &mut CallContext<'_>,
        offer: &Description,
        source: IpAddr,
    ) -> Result<Description, MediaError> {
        let (formats, offered) = (common_formats(offer), offer.control().unwrap_or_default());
        let ports = Ports::connect(context, LEG, offer, source, |kind| formats.stream(kind).is_some())?;
        let ssrc = Ssrc(context.random.random());
        let mut control = control_answer(self.session_handle.service, &self.session_handle.party, offered, ssrc, None);
        // If the device does not offer a header SSRC, each call on the session uses its own SSRC.
        control.header_ssrc = offered.header_ssrc.map(|_| ssrc);
        let mut answer = build_answer(context, offer, &formats, ports, control);
        for (local_sdp, offered) in answer.media.iter_mut().zip(&offer.media) {
            local_sdp.direction = offered.direction.reversed();
        }
        Ok(answer)
    }

    /// Hands the idle RTP streams to the session's handle, where the next call can take them.
    ///
    /// This step waits while a re-INVITE of the last call is outstanding, so that the re-INVITE is not mistaken for one
    /// of the next call.
    pub(super) fn offer_idle_media(&mut self, context: &mut CallContext<'_>) -> CallResult {
        let is_ready = self.holds_idle_streams && !self.session.has_queued_reinvites();
        let Some(local_sdp) = self.session.local_description().filter(|_| is_ready) else { return Ok(()) };
        let (hop, local_sdp) = (self.session.hop(), local_sdp.clone());
        let ports =
            Ports::connect(context, LEG, &self.remote_sdp, hop.remote.ip(), |kind| local_sdp.stream(kind).is_some());
        if !ports.is_ok_and(|ports| !ports.differ_from(&local_sdp)) {
            return Err(ReleaseCause::UnusableAnswer(LEG));
        }
        let (remote_sdp, ssrc_block) = (self.remote_sdp.clone(), self.ssrc_block.next());
        let negotiated = NegotiatedMedia { hop, local_sdp, remote_sdp, ssrc_block };
        self.session_handle.put_idle_media(IdleMedia { idle_streams: context.media.take_rtp_streams(LEG), negotiated });
        self.holds_idle_streams = false;
        Ok(())
    }

    /// Takes the idle RTP streams back from the session's handle. Returns false if a call has reserved the session.
    fn reclaim_idle_media(&mut self, context: &mut CallContext<'_>) -> bool {
        let Some(idle_media) = self.session_handle.take_idle_media() else { return false };
        context.media.adopt_rtp_streams(LEG, idle_media.idle_streams, self.ssrc_block, None);
        self.holds_idle_streams = true;
        true
    }

    /// Handles the device's re-INVITE between calls (8.3.2). The device may offer anything that it could offer for a
    /// new session.
    pub(super) fn handle_idle_reinvite(&mut self, context: &mut CallContext<'_>, reoffer: Reoffer) {
        let (service, source) = (self.session_handle.service, reoffer.source().remote.ip());
        let rejection = if info_of(reoffer.message(), service).is_some_and(|info| info.urgency().is_raised()) {
            Rejection::because(Status::FORBIDDEN, SESSION_HAS_NO_CALL)
        } else if self.reclaim_idle_media(context) {
            match self.renegotiate(context, reoffer.sdp.as_ref(), source) {
                Ok(answer) => {
                    let change = |local_sdp: &mut Description| {
                        if let Some(answer) = answer {
                            local_sdp.media = answer.media;
                        }
                    };
                    return self.session.accept_reoffer(&mut context.sip(), reoffer, Content::new(), change);
                }
                Err(error) => Rejection::because(Status::NOT_ACCEPTABLE_HERE, error),
            }
        } else {
            Rejection::new(Status::REQUEST_PENDING)
        };
        self.session.reject_reoffer(&mut context.sip(), reoffer, rejection);
    }

    /// Returns the answer to a new offer, or `None` if the re-INVITE has no SDP.
    fn renegotiate(
        &mut self,
        context: &mut CallContext<'_>,
        sdp: Option<&Part>,
        source: IpAddr,
    ) -> Result<Option<Description>, MediaError> {
        if sdp.is_none() {
            return Ok(None);
        }
        let offer = read_first_sdp(self.session_handle.service, sdp, context.settings).and_then(require_control)?;
        let answer = self.answer(context, &offer, source)?;
        self.remote_sdp = offer;
        Ok(Some(answer))
    }

    /// Applies a later SDP of the device. If a call has the RTP streams, that call moves them itself.
    pub(super) fn apply_remote_sdp(&mut self, context: &mut CallContext<'_>, sdp: &Part) -> CallResult {
        let hop = self.session.hop();
        let (source, author) = (hop.remote.ip(), SdpSource::in_dialog(hop, context.directory));
        let theirs = read_sdp(self.session_handle.service, Some(sdp), context.settings, author).ok();
        let mut theirs = theirs.filter(|theirs| theirs.control().is_some()).ok_or(ReleaseCause::UnusableAnswer(LEG))?;
        // An implicit request to send belongs to one call, and must not change the session's SDP.
        set_implicit_request(&mut theirs, has_implicit_request(&self.remote_sdp));
        let peer = theirs.stream(MediaKind::Control).and_then(|media| MediaPeer::of(media, source));
        peer.and_then(|peer| context.media.connect(LEG, MediaKind::Control, peer))
            .ok_or(ReleaseCause::UnusableAnswer(LEG))?;
        let has_moved = MediaKind::RTP.into_iter().any(|kind| self.remote_sdp.stream(kind) != theirs.stream(kind));
        self.remote_sdp = theirs;
        if has_moved {
            self.reclaim_idle_media(context);
        }
        Ok(())
    }
}
