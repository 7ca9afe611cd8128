//! One granted transmission in an MCVideo call (TS 24.581), as transmission control and reception control share it.

use std::time::Duration;

use super::participants::{ControlledCall, REVOKE_COUNTER_LIMIT};
use super::queue::Request;
use super::retransmit::RETRANSMIT_INTERVAL;
use crate::media_plane_control::{SenderIdentity, Ssrcs};
use crate::sip::LegMap;
use crate::time::{Moment, earliest};
use crate::wire::control::{ControlMessage, MessageKind, field};

/// A sender is asked for a key frame at most once in this time, however many receivers want a key frame.
const KEY_FRAME_INTERVAL: Duration = Duration::from_millis(500);

/// The video and audio of one participant who has permission to transmit.
pub struct Transmission {
    pub request: Request,
    pub identity: SenderIdentity,
    pub state: TransmissionState,
    /// The participants whose Active SSRC List (6.3.7) holds this transmission. Their number is counter C11.
    pub receivers: LegMap<()>,
    /// T11 (Stream Reception Idle), which runs only while there is no receiver.
    pub t11: Option<Moment>,
    key_frame_requested_at: Option<Moment>,
    /// When to ask for a key frame on behalf of receivers who wanted one too soon after the last request.
    pub key_frame_due_at: Option<Moment>,
}

/// The state of one transmission. The standard has one general state for the whole call, but a revocation affects only
/// one of several simultaneous transmissions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TransmissionState {
    /// "G: Transmit Taken" (6.3.4.4). The sender is in "U: permitted" (6.3.5.5).
    TransmitTaken,
    /// "G: pending Transmission Revoke" (6.3.4.5). The sender is in "U: pending Transmit Revoke" (6.3.5.6).
    /// The media is still forwarded until the sender ends the transmission, or until T3 expires for the last time.
    PendingTransmissionRevoke { last_t3: Moment },
}

impl Transmission {
    pub fn new(call: &ControlledCall<'_>, request: Request, ssrcs: Ssrcs) -> Self {
        Self {
            request,
            identity: SenderIdentity { user: Some(call.participant(request.leg).user.clone()), ssrcs },
            state: TransmissionState::TransmitTaken,
            receivers: LegMap::default(),
            t11: None,
            key_frame_requested_at: None,
            key_frame_due_at: None,
        }
    }

    /// Builds a message that names this transmission.
    pub fn message(&self, call: &ControlledCall<'_>, kind: MessageKind) -> ControlMessage {
        self.identity.message(kind, call.policy.video_ssrc_field)
    }

    pub fn transmission_granted(&self, call: &ControlledCall<'_>) -> ControlMessage {
        let granted =
            ControlMessage::new(MessageKind::TransmissionGranted).with(field::PRIORITY, &self.request.priority);
        self.identity.ssrcs.add_to(granted, call.policy.video_ssrc_field)
    }

    /// 6.3.4.5.2: enters "G: pending Transmission Revoke", unless the transmission is in that state already.
    /// `message` is Transmission Revoked or Transmission End Request.
    pub fn revoke(&mut self, call: &mut ControlledCall<'_>, message: ControlMessage) {
        if self.state == TransmissionState::TransmitTaken {
            let last_t3 = call.now + RETRANSMIT_INTERVAL * REVOKE_COUNTER_LIMIT.into();
            self.state = TransmissionState::PendingTransmissionRevoke { last_t3 };
            call.send_revoke(self.request.leg, message);
        }
    }

    pub fn is_being_revoked(&self) -> bool {
        self.last_t3().is_some()
    }

    /// When the server stops waiting for the sender to end a revoked transmission. `None` unless it is revoked.
    pub fn last_t3(&self) -> Option<Moment> {
        let TransmissionState::PendingTransmissionRevoke { last_t3 } = self.state else { return None };
        Some(last_t3)
    }

    /// Restarts T11 if nobody receives the transmission, and stops T11 otherwise.
    pub fn update_t11(&mut self, call: &ControlledCall<'_>) {
        self.t11 = self.receivers.is_empty().then(|| call.now + call.policy.t11_stream_reception_idle);
    }

    /// Asks the sender for a key frame, either now or when `KEY_FRAME_INTERVAL` has passed since the last request.
    pub fn request_key_frame(&mut self, call: &mut ControlledCall<'_>) {
        self.key_frame_due_at =
            self.key_frame_requested_at.map(|last| last + KEY_FRAME_INTERVAL).filter(|next| *next > call.now);
        if let (None, Some(ssrc)) = (self.key_frame_due_at, self.identity.ssrcs.video) {
            self.key_frame_requested_at = Some(call.now);
            call.plane.request_key_frame(self.request.leg, ssrc);
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.t11, self.last_t3(), self.key_frame_due_at])
    }
}
