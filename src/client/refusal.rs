//! A SIP error response, as the application sees it.

use std::fmt;

use crate::wire::sip::{Header, Message, Status};
use crate::wire::{Warning, WarningCode};

/// A final SIP error response to one of our requests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    status: u16,
    phrase: String,
    warning: Option<Warning>,
}

impl Refusal {
    /// The SIP status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The 3GPP warning code of the response (clause 4.4 of TS 24.281 and of TS 24.379).
    pub fn warning_code(&self) -> Option<u16> {
        self.warning.as_ref()?.code.map(|WarningCode(code)| code)
    }

    /// The text of the Warning header, without the warning code.
    pub fn warning_text(&self) -> Option<&str> {
        self.warning.as_ref().map(|warning| warning.text.as_str())
    }

    /// An explanation that can be shown to the user. `None` if there is no explanation for this response.
    pub fn meaning(&self) -> Option<&'static str> {
        self.warning.as_ref().and_then(|warning| warning.code?.explanation()).or(match self.status {
            401 | 407 => Some("The server asks for a password, and has not been given one that it takes."),
            404 if self.warning.is_none() => Some("The user you called is unknown or has not logged on."),
            408 | 480 => Some("Nobody whom you called can take the call now."),
            486 | 600 => Some("The person you called is busy."),
            488 => Some("The two sides have no way of sending media in common."),
            500 | 503 => Some("The server cannot take the call now. Try again shortly."),
            _ => None,
        })
    }

    /// Whether the same request may succeed later: a server is busy, is stopping, or cannot reach the next server.
    pub(super) fn is_temporary(&self) -> bool {
        [Status::SERVER_INTERNAL_ERROR.0, 502, Status::SERVICE_UNAVAILABLE.0, Status::SERVER_TIMEOUT.0]
            .contains(&self.status())
    }

    /// Whether a request other than INVITE may succeed later. For such a request a 408 is temporary too, because the
    /// 408 means that a server did not respond. For an INVITE, a 408 means that the callee did not answer.
    pub(super) fn is_temporary_or_timeout(&self) -> bool {
        self.is_temporary() || self.status == Status::REQUEST_TIMEOUT.0
    }

    /// Whether the server has lost our binding or our CSK, so that a new registration would help.
    pub(super) fn needs_registration(&self) -> bool {
        let codes = [WarningCode::USER_UNKNOWN, WarningCode::INTEGRITY_CHECK_FAILED, WarningCode::CANNOT_DECRYPT];
        self.warning.as_ref().and_then(|warning| warning.code).is_some_and(|code| codes.contains(&code))
    }

    /// Creates the refusal for a Disconnect message, which has no SIP status of its own.
    pub(super) fn new(status: Status, warning: Option<Warning>) -> Self {
        Self { status: status.0, phrase: status.phrase().to_owned(), warning }
    }

    pub(super) fn of(response: &Message) -> Self {
        let warnings = || response.list(Header::Warning).filter_map(Warning::parse);
        Self {
            status: response.status().map_or(0, |status| status.0),
            phrase: response.reason_phrase().to_owned(),
            warning: warnings().find(|warning| warning.code.is_some()).or_else(|| warnings().next()),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.status, self.phrase)?;
        self.warning.as_ref().map_or(Ok(()), |warning| write!(f, ", warning \"{warning}\""))
    }
}
