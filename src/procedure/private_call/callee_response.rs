//! Turns a response of the callee, or of the next server, into the response for the caller.

use std::fmt::Display;

use crate::procedure::{Clause, MediaError, Refusal, copy_headers, unacceptable_media};
use crate::sip::Rejection;
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::{Warning, multipart, sdp};

/// The headers and bodies that pass from the response of the callee into ours: Warning, P-Answer-State, and every body
/// except SDP.
pub fn forwarded_response_content(response: &Message) -> Content {
    let parts = multipart::parts_of(response).unwrap_or_default();
    copy_headers(Content::new(), [Header::Warning, Header::PAnswerState], response)
        .parts(parts.into_iter().filter(|part| !part.has_type(sdp::CONTENT_TYPE)))
}

/// Turns the failure response of the callee into the refusal for the caller.
pub fn refusal_by_callee(clause: Clause, callee: &dyn Display, response: &Message, status: Status) -> Refusal {
    let warning = response.list(Header::Warning).find_map(Warning::parse);
    let warning = warning.map(|warning| format!(" \"{warning}\"")).unwrap_or_default();
    let content = forwarded_response_content(response).copy_header(Header::RetryAfter, response);
    let reason = format!("{callee} answered {}{warning}", status.0);
    Refusal::new(Rejection { content, ..Rejection::new(relayed_status(status)) }, clause, reason)
}

/// The status that the caller gets for a status of the callee.
pub fn relayed_status(status: Status) -> Status {
    match status {
        // From a 503, the caller would conclude that this server is unavailable (RFC 3261 16.7).
        Status::SERVICE_UNAVAILABLE => Status::SERVER_INTERNAL_ERROR,
        // These responses ask for something on the hop to the callee, which the caller cannot give.
        Status::UNAUTHORIZED | Status::PROXY_AUTHENTICATION_REQUIRED | Status::SESSION_INTERVAL_TOO_SMALL => {
            Status::TEMPORARILY_UNAVAILABLE
        }
        _ if status.is_redirection() => Status::TEMPORARILY_UNAVAILABLE,
        _ => status,
    }
}

pub fn no_answer(clause: Clause) -> Refusal {
    Refusal::with_cause(Status::TEMPORARILY_UNAVAILABLE, clause, "the called user did not answer")
}

pub fn unusable_answer(clause: Clause, error: &MediaError) -> Refusal {
    unacceptable_media(clause, format_args!("in the called user's answer, {error}"))
}
