//! The `a=fmtp` line of the control channel (clause 14 of TS 24.581 and of TS 24.380).

use std::fmt::{self, Write};

use crate::wire::service::Service;
use crate::wire::text::split_once;
use crate::wire::{Priority, Ssrc};

/// The parameters of floor control or transmission control in an offer or an answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ControlParameters {
    pub queueing: bool,
    pub priority: Option<Priority>,
    pub reception_priority: Option<Priority>,
    /// `mc_granted`. In an offer, the offerer can accept a grant in the answer. In an answer, the request is granted.
    pub granted: bool,
    pub implicit_request: bool,
    /// The SSRCs to send with, in an answer that accepts an implicit request.
    pub audio_ssrc: Option<Ssrc>,
    pub video_ssrc: Option<Ssrc>,
    /// The SSRC that this side wants in the header of the control messages that it receives.
    pub header_ssrc: Option<Ssrc>,
}

/// How one parameter is written.
enum Parameter {
    Absent,
    Flag,
    Number(u32),
}

impl ControlParameters {
    /// Reads the value of an `a=fmtp` line. The standard's grammar separates the parameters with colons and its example
    /// uses semicolons, so both are accepted.
    pub(super) fn read(&mut self, fmtp: &str) {
        for parameter in fmtp.to_ascii_lowercase().split([' ', ';', ':']) {
            let (name, value) = split_once(parameter, b'=').unwrap_or((parameter, ""));
            let ssrc = || value.parse().ok().map(Ssrc);
            match name {
                "mc_queueing" | "mc_queing" => self.queueing = true,
                "mc_priority" => self.priority = value.parse().ok().map(Priority),
                "mc_reception_priority" => self.reception_priority = value.parse().ok().map(Priority),
                "mc_granted" => self.granted = true,
                "mc_implicit_request" => self.implicit_request = true,
                "mc_ssrc" | "mc_audio_ssrc" => self.audio_ssrc = ssrc(),
                "mc_video_ssrc" => self.video_ssrc = ssrc(),
                "mc_floor_ssrc" | "mc_transmission_ssrc" => self.header_ssrc = ssrc(),
                _ => {}
            }
        }
    }

    pub(super) fn write(&self, f: &mut String, format: &str) -> fmt::Result {
        if *self == Self::default() {
            return Ok(());
        }
        let (audio_name, header_name) = match Service::from_name(format.trim()) {
            Some(Service::McPtt) => ("mc_ssrc", "mc_floor_ssrc"),
            _ => ("mc_audio_ssrc", "mc_transmission_ssrc"),
        };
        let flag = |present: bool| if present { Parameter::Flag } else { Parameter::Absent };
        let priority =
            |priority: Option<Priority>| priority.map_or(Parameter::Absent, |p| Parameter::Number(p.0.into()));
        let ssrc = |ssrc: Option<Ssrc>| ssrc.map_or(Parameter::Absent, |ssrc| Parameter::Number(ssrc.0));
        write!(f, "a=fmtp:{format}")?;
        let mut separator = ' ';
        for (name, parameter) in [
            ("mc_queueing", flag(self.queueing)),
            ("mc_priority", priority(self.priority)),
            ("mc_reception_priority", priority(self.reception_priority)),
            ("mc_granted", flag(self.granted)),
            ("mc_implicit_request", flag(self.implicit_request)),
            (audio_name, ssrc(self.audio_ssrc)),
            ("mc_video_ssrc", ssrc(self.video_ssrc)),
            (header_name, ssrc(self.header_ssrc)),
        ] {
            match parameter {
                Parameter::Absent => continue,
                Parameter::Flag => write!(f, "{separator}{name}")?,
                Parameter::Number(number) => write!(f, "{separator}{name}={number}")?,
            }
            separator = ';';
        }
        f.write_str("\r\n")
    }

    pub(super) fn without_initial_parameters(self) -> Self {
        Self { granted: false, implicit_request: false, audio_ssrc: None, video_ssrc: None, ..self }
    }
}
