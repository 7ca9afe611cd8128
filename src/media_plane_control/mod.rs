//! Floor control (TS 24.380), and transmission and reception control (TS 24.581). These protocols decide who may send
//! media in a call, and who receives the media.

pub mod client;
#[cfg(feature = "server")]
pub mod server;

use crate::wire::control::{ControlMessage, Field, MessageKind, field};
use crate::wire::{Identity, Ssrc};

/// The SSRCs of one user's talk burst or transmission.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ssrcs {
    pub audio: Option<Ssrc>,
    pub video: Option<Ssrc>,
}

impl Ssrcs {
    fn of(message: &ControlMessage) -> Self {
        Self { audio: message.get(field::AUDIO_SSRC), video: message.video_ssrc() }
    }

    pub fn contains(self, ssrc: Ssrc) -> bool {
        self.audio == Some(ssrc) || self.video == Some(ssrc)
    }

    fn add_to(self, message: ControlMessage, video_field: Field<Ssrc>) -> ControlMessage {
        message.with_optional(field::AUDIO_SSRC, self.audio.as_ref()).with_optional(video_field, self.video.as_ref())
    }
}

/// The talker or transmission that a control message is about. Fields 4, 14 and 23 of the message hold the user ID, the
/// audio SSRC and the video SSRC.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SenderIdentity {
    /// `None` if the sender has asked for privacy.
    pub user: Option<Identity>,
    pub ssrcs: Ssrcs,
}

impl SenderIdentity {
    fn of(message: &ControlMessage) -> Self {
        Self { user: message.get(field::SENDER), ssrcs: Ssrcs::of(message) }
    }

    /// Builds a message that names this sender.
    fn message(&self, kind: MessageKind, video_field: Field<Ssrc>) -> ControlMessage {
        self.ssrcs.add_to(ControlMessage::new(kind).with_optional(field::SENDER, self.user.as_ref()), video_field)
    }

    /// Returns the index of the entry of `known` that this identity refers to. The user decides first, and then either
    /// SSRC. Some peers leave all three fields out when there is only one transmission.
    fn find<'a>(&self, known: impl Iterator<Item = &'a Self> + Clone) -> Option<usize> {
        if *self == Self::default() {
            return (known.count() == 1).then_some(0);
        }
        let by_user = known.clone().position(|known| self.user.is_some() && known.user == self.user);
        let named = [self.ssrcs.audio, self.ssrcs.video];
        by_user
            .or_else(|| known.clone().position(|known| named.iter().flatten().any(|ssrc| known.ssrcs.contains(*ssrc))))
    }
}
