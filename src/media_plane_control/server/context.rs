//! The types through which a call and the relay talk to the floor or transmission control server.

use std::time::Duration;

use rand::rngs::StdRng;

use crate::media_plane_control::Ssrcs;
use crate::sip::LegId;
use crate::time::Moment;
use crate::wire::control::field::{self, Indicator};
use crate::wire::control::{Field, ReceptionMode};
use crate::wire::{Identity, Priority, Ssrc, Urgency};

/// The operator's choices, where the standard leaves them to configuration or local policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControlPolicy {
    /// The Inactivity timer: T4 of TS 24.380, T1 of TS 24.581.
    pub hang_time: Duration,
    /// T5 (Reception Inactivity) of TS 24.581. With `None`, a call goes on although nobody receives.
    pub t5_reception_inactivity: Option<Duration>,
    /// T11 (Stream Reception Idle) of TS 24.581.
    pub t11_stream_reception_idle: Duration,
    /// T1 (End of RTP media) of TS 24.380.
    pub t1_end_of_rtp_media: Duration,
    /// T2 (Stop talking) of TS 24.380.
    pub t2_stop_talking: Duration,
    /// T3 (Stop talking grace) of TS 24.380.
    pub t3_stop_talking_grace: Duration,
    /// The limit of counter Cx of TS 24.581: how many participants may transmit at once.
    pub max_transmissions: usize,
    pub reception_mode: ReceptionMode,
    pub queue_size: usize,
    /// A request with at least this priority pre-empts a sender whose priority is below this value.
    pub pre_emptive_priority: Priority,
    /// The field that carries the video SSRC. TS 24.581 gives that field two IDs, 23 and 24.
    pub video_ssrc_field: Field<Ssrc>,
    /// The Floor Indicator or Transmission Indicator, which says what kind of call this is.
    pub indicator: Indicator,
}

impl Default for ControlPolicy {
    fn default() -> Self {
        Self {
            hang_time: Duration::from_secs(30),
            t5_reception_inactivity: None,
            t11_stream_reception_idle: Duration::from_secs(10),
            t1_end_of_rtp_media: Duration::from_secs(4),
            t2_stop_talking: Duration::from_secs(30),
            t3_stop_talking_grace: Duration::from_secs(3),
            max_transmissions: 2,
            reception_mode: ReceptionMode::Manual,
            queue_size: 10,
            pre_emptive_priority: Priority(200),
            video_ssrc_field: field::VIDEO_SSRC,
            indicator: Indicator::NORMAL,
        }
    }
}

/// The rights and parameters of one participant, as SIP signalling has negotiated them.
#[derive(Clone, Debug)]
pub struct ParticipantInfo {
    pub user: Identity,
    /// The SSRC in the header of each control message that the server sends to this participant.
    pub header_ssrc: Ssrc,
    /// Whether `mc_queueing` was negotiated.
    pub queueing: bool,
    pub max_priority: Priority,
    /// The emergency or imminent peril that this participant's own user has raised.
    pub urgency: Urgency,
    pub may_send: bool,
    pub may_receive: bool,
    /// Whether the participant may start and stop the transmission of another participant.
    pub may_control_remotely: bool,
    /// The SSRCs in the participant's SDP. A grant uses these SSRCs unless another sender has them.
    pub proposed_ssrcs: Ssrcs,
    /// The limit of counter C9 of TS 24.581: how many transmissions the participant may receive at once.
    pub max_streams: Option<u32>,
}

impl ParticipantInfo {
    /// A user who has raised an emergency or imminent peril may ask to send even in a broadcast call.
    pub(super) fn may_request(&self) -> bool {
        self.may_send || self.urgency.is_raised()
    }
}

/// The arrival times of a sender's first and latest RTP packets since the grant.
#[derive(Clone, Copy, Debug, Default)]
pub struct RtpActivity {
    pub first: Option<Moment>,
    pub last: Option<Moment>,
}

/// The relay, as the control server drives it. A change takes effect before any later packet is forwarded.
pub trait RelayControl {
    fn send_control(&mut self, to: LegId, datagram: Vec<u8>);
    /// Accepts RTP from `sender` with these SSRCs. Where no SSRC is given, any SSRC is accepted.
    fn permit(&mut self, sender: LegId, ssrcs: Ssrcs);
    /// Stops accepting RTP from `sender`, and closes the paths from `sender`.
    fn forbid(&mut self, sender: LegId);
    fn open_path(&mut self, from: LegId, to: LegId);
    fn close_path(&mut self, from: LegId, to: LegId);
    fn request_key_frame(&mut self, sender: LegId, ssrc: Ssrc);
    fn activity(&self, sender: LegId) -> RtpActivity;
}

/// The surroundings that the control server needs in order to handle one event.
pub struct ControlContext<'a> {
    pub now: Moment,
    pub random: &'a mut StdRng,
    pub plane: &'a mut dyn RelayControl,
    pub policy: &'a ControlPolicy,
}

/// The floor or transmission request that an INVITE carries in `mc_implicit_request`.
#[derive(Clone, Copy, Debug)]
pub struct ImplicitRequest {
    pub leg: LegId,
    pub delivery: GrantDelivery,
}

/// How a participant learns of a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrantDelivery {
    /// By `mc_granted` in the SDP answer. No control message is sent.
    InAnswer,
    /// By one message. If the message is lost, the participant retransmits the request.
    Once,
    /// By a message that is retransmitted until media arrives, because the participant has stopped asking.
    /// The timer is T20 of TS 24.380, or T4 of TS 24.581.
    Retransmitted,
}

/// The report that an inactivity timer has expired. SIP signalling decides whether the call is released.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inactive;
