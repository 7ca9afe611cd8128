//! The SDP that a pre-established session has negotiated, and the SDP that a call derives from the session.

use crate::procedure::has_formats;
use crate::sip::Hop;
use crate::wire::control::session::SsrcBlock;
use crate::wire::sdp::{Codec, Media};
use crate::wire::{Description, MediaKind};

/// The negotiated media of a pre-established session.
#[derive(Clone, Debug)]
pub struct NegotiatedMedia {
    pub hop: Hop,
    pub local_sdp: Description,
    pub remote_sdp: Description,
    /// The block of SSRCs for the next call.
    pub ssrc_block: SsrcBlock,
}

impl NegotiatedMedia {
    /// The SDP of the device for the next call, with one format for each stream and with the SSRCs of that call.
    ///
    /// `requested` is the SDP of a REFER. Only its choice of streams, its implicit request and its media protection are
    /// used.
    pub fn remote_sdp_for_call(&self, requested: Option<&Description>) -> Description {
        let section = |(kind, media): (Option<MediaKind>, &Media)| {
            let kind = kind.filter(|kind| self.local_sdp.stream(*kind).is_some())?;
            let requested_media = requested.map_or(Some(media), |requested| requested.stream(kind))?;
            let Some(codec) = Codec::of(kind) else {
                let mut media = media.clone();
                media.control.header_ssrc.get_or_insert(self.ssrc_block.ssrc(kind));
                // A REFER has no SDP answer in which the request could be granted.
                (media.control.implicit_request, media.control.granted) =
                    (requested_media.control.implicit_request, false);
                return Some(media);
            };
            let payload_type = media.formats_of(codec).next()?.payload_type;
            let media = media.with_only_payload_type(payload_type).with_ssrc(self.ssrc_block.ssrc(kind));
            if requested_media.is_secure() == media.is_secure() {
                return Some(media);
            }
            Some(media.with_protocol(requested_media.content.fields().protocol))
        };
        let media = self.remote_sdp.sections().map(|it| section(it).unwrap_or_else(|| it.1.rejected())).collect();
        let mut description =
            Description { media, lines: self.remote_sdp.lines.clone(), origin: self.remote_sdp.origin };
        if let Some(message) = requested.and_then(Description::i_message) {
            description.set_i_message(&message);
        }
        description
    }

    /// Whether a call with this offer can use the session. The formats must agree, because the relay forwards RTP
    /// unchanged. The protection must agree too, because only the SDP of the session tells a device whether a group
    /// call is protected.
    pub fn fits_offer(&self, offer: &Description) -> bool {
        let of_session = self.remote_sdp_for_call(None);
        offer.streams().all(|(kind, _)| of_session.stream(kind).is_some())
            && offer.is_secure() == of_session.is_secure()
            && has_formats(offer, &of_session)
    }
}

/// Copies into our SDP of the session the changes that a call has made to the streams which the call uses.
pub fn merge_call_sdp(ours: &mut Description, of_call: &Description) {
    for (ours, of_call) in ours.media.iter_mut().zip(&of_call.media).filter(|(_, of_call)| of_call.address.is_some()) {
        match ours.kind {
            Some(MediaKind::Control) => ours.control.implicit_request = of_call.control.implicit_request,
            _ => *ours = of_call.clone(),
        }
    }
}
