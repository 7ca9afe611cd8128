//! The commencement mode that a caller asks for in Answer-Mode and Priv-Answer-Mode (RFC 5373).

use crate::wire::sip::{AnswerMode, Header, Message};

/// The commencement mode of an invitation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commencement {
    /// Neither header is present, so the answer mode of the callee decides.
    Unspecified,
    /// `Answer-Mode`.
    Requested(AnswerMode),
    /// `Priv-Answer-Mode: Auto`.
    Forced,
    /// `Priv-Answer-Mode: Manual`, and any `Answer-Mode`.
    ForcedManual(Option<AnswerMode>),
}

impl Commencement {
    /// `privileged` is the mode in Priv-Answer-Mode, and `ordinary` is the mode in Answer-Mode.
    pub fn new(privileged: Option<AnswerMode>, ordinary: Option<AnswerMode>) -> Self {
        match privileged {
            Some(AnswerMode::Automatic) => Self::Forced,
            Some(AnswerMode::Manual) => Self::ForcedManual(ordinary),
            None => ordinary.map_or(Self::Unspecified, Self::Requested),
        }
    }

    pub fn of(invite: &Message) -> Self {
        let mode = |name| invite.header(name).and_then(AnswerMode::parse);
        Self::new(mode(Header::PrivAnswerMode), mode(Header::AnswerMode))
    }
}
