//! Offer and answer in a call: builds the media plane from the server's SDP and the key, and applies later SDP.

use super::{Call, CallPhase};
use crate::client::EndReason;
use crate::client::core::headers_and_bodies::{RELEASE_FOR_ALL, info_in};
use crate::client::core::keep_alive::start_probing;
use crate::client::core::media_keys::{MediaKeyError, OutgoingKey};
use crate::client::core::media_plane::MediaPlane;
use crate::client::core::{Context, offer};
use crate::media_plane_control::Ssrcs;
use crate::media_plane_control::client::ImplicitRequestOutcome;
use crate::sip::{Rejection, Reoffer};
use crate::wire::sdp::Codec;
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::{Description, Part, Urgency};

impl Call {
    /// Starts the media of a call on a pre-established session, after the server's Connect message.
    pub fn connect_pre_established(
        &mut self,
        context: &mut Context,
        ours: &Description,
        theirs: &Description,
        implicit: ImplicitRequestOutcome,
    ) {
        let protection = self.take_protection(context);
        let plane = MediaPlane::new(context, self.service, self.kind, ours, theirs, protection, implicit);
        self.phase = CallPhase::Connected(plane.into());
        start_probing(context, &mut self.session, self.service, self.priority.urgency);
    }

    /// Accepts media from the addresses in the server's SDP, and starts the keep-alives towards these addresses.
    pub(super) fn expect_media(&mut self, context: &mut Context, theirs: &Description) {
        self.sources = offer::sources_in(theirs);
        self.keep_alive.start(context, self.service, &self.sources);
    }

    /// Starts the media of a call that we have answered. The ACK, or any packet or SDP from the server, shows that the
    /// server has received our 200.
    pub(super) fn connect_incoming(&mut self, context: &mut Context) {
        if !matches!(self.phase, CallPhase::Answered { .. }) {
            return;
        }
        let protection = self.take_protection(context);
        if let (CallPhase::Answered { theirs }, Some(ours)) = (&self.phase, self.session.local_description()) {
            self.keep_alive.start(context, self.service, &self.sources);
            let implicit = ImplicitRequestOutcome::NotRequested;
            let plane = MediaPlane::new(context, self.service, self.kind, ours, theirs, protection, implicit);
            self.phase = CallPhase::Connected(plane.into());
        }
    }

    /// Creates the cipher of an outgoing call from the chosen key and from the 200 response.
    pub(super) fn create_cipher(&mut self, context: &mut Context, response: &Message) -> Result<(), MediaKeyError> {
        if let CallPhase::Calling(attempt) = &self.phase {
            let info = self.kind.is_group().then(|| info_in(response, self.service)).flatten().unwrap_or_default();
            (self.keys.preconfigured_group, self.keys.stated_at) = (info.preconfigured_group, info.callout.stated_at);
            self.keys.has_reported = matches!(attempt.key, OutgoingKey::NoKey);
            self.cipher = attempt.key.cipher(context, self.service, self.keys.preconfigured_group.as_ref())?;
        }
        Ok(())
    }

    /// Handles a 200 response for which we have no key. This happens when the server gives an ad hoc call the key of a
    /// preconfigured group to which we do not belong. If the policy allows, the call is released and placed again in
    /// clear. Otherwise the call ends with the returned reason.
    pub(super) fn handle_missing_key(&mut self, context: &mut Context, error: MediaKeyError) -> Option<EndReason> {
        let CallPhase::Calling(attempt) = &mut self.phase else { return Some(error.end_reason()) };
        let content = context.device.identity_header().header(Header::Reason, RELEASE_FOR_ALL);
        // A 200 whose signed body was stripped on the path names no group at all, and gives a different error.
        let is_authentic = matches!(error, MediaKeyError::NoGroupKey(_));
        if !is_authentic || !attempt.options.starts_adhoc_call() || !attempt.may_use_clear(context, Urgency::Normal) {
            return Some(error.end_reason());
        }
        self.session.end(&mut context.sip(), &content);
        attempt.retry_in_clear(context, &mut self.session, OutgoingKey::NoKey);
        None
    }

    /// Starts the media of an outgoing call from the SDP answer in the 200 response.
    pub(super) fn connect_outgoing(&mut self, context: &mut Context, sdp: Option<Part>) -> Result<(), EndReason> {
        let theirs = self.read_sdp(&sdp.ok_or(EndReason::UnusableMedia)?)?;
        self.expect_media(context, &theirs);
        let protection = self.take_protection(context);
        let CallPhase::Calling(attempt) = &self.phase else { return Ok(()) };
        let Some(ours) = self.session.local_description() else { return Ok(()) };
        let implicit = match theirs.control().unwrap_or_default() {
            _ if !attempt.options.has_implicit_request() => ImplicitRequestOutcome::NotRequested,
            control if control.granted => {
                ImplicitRequestOutcome::Granted(Ssrcs { audio: control.audio_ssrc, video: control.video_ssrc })
            }
            control if control.implicit_request => ImplicitRequestOutcome::Pending,
            _ => ImplicitRequestOutcome::Ignored,
        };
        if theirs.is_secure() != attempt.key.is_secure() {
            return Err(EndReason::UnusableMedia);
        }
        let plane = MediaPlane::new(context, self.service, self.kind, ours, &theirs, protection, implicit);
        self.phase = CallPhase::Connected(plane.into());
        Ok(())
    }

    /// Handles a re-INVITE from the server. The request may change the media addresses, the urgency and the protection.
    pub(super) fn handle_reoffer(&mut self, context: &mut Context, reoffer: Reoffer) -> Option<EndReason> {
        let applied = reoffer.sdp.as_ref().map(|sdp| self.apply_remote_sdp(context, sdp)).transpose();
        self.priority.handle_reinvite(context, reoffer.message());
        let info = info_in(reoffer.message(), self.service);
        if let Some(Err(error)) = info.map(|info| self.apply_protection_change(context, &info)) {
            self.session.reject_reoffer(&mut context.sip(), reoffer, error.rejection());
            return Some(error.end_reason());
        }
        match applied {
            Ok(theirs) => self.session.accept_reoffer(&mut context.sip(), reoffer, Content::new(), |ours| {
                for (ours, offered) in ours.media.iter_mut().zip(theirs.iter().flat_map(|theirs| &theirs.media)) {
                    ours.address = ours.address.filter(|_| offered.address.is_some());
                    ours.direction = offered.direction.reversed();
                }
                theirs.iter().for_each(|theirs| ours.set_secure(theirs.is_secure()));
            }),
            Err(reason) => {
                let rejection = Rejection::because(Status::NOT_ACCEPTABLE_HERE, reason);
                self.session.reject_reoffer(&mut context.sip(), reoffer, rejection)
            }
        }
        None
    }

    /// Applies a later SDP from the server. The SDP must have as many media sections as the first SDP.
    pub(super) fn apply_remote_sdp(&mut self, context: &mut Context, sdp: &Part) -> Result<Description, EndReason> {
        let theirs = self.read_sdp(sdp)?;
        if self.session.local_description().is_none_or(|ours| ours.media.len() != theirs.media.len()) {
            return Err(EndReason::UnusableMedia);
        }
        self.connect_incoming(context);
        if let CallPhase::Connected(plane) = &mut self.phase {
            plane.apply_remote_sdp(&theirs);
        }
        self.expect_media(context, &theirs);
        Ok(theirs)
    }

    fn read_sdp(&self, sdp: &Part) -> Result<Description, EndReason> {
        let codec = Codec::required_by(self.service);
        let has_codec = |theirs: &Description| {
            theirs.stream(codec.kind()).is_some_and(|media| media.formats_of(codec).next().is_some())
        };
        offer::read(self.service, sdp).ok().filter(has_codec).ok_or(EndReason::UnusableMedia)
    }
}
