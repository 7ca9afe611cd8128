//! The reason why a request is refused. The response, the log line and the counter are all made from one `Refusal`.

use std::fmt::{self, Display};

use crate::procedure_settings::Settings;
use crate::sip::{Command, IncomingRequest, Rejection};
use crate::wire::sip::{Header, Status};
use crate::wire::text::printable;
use crate::wire::{Info, Service, Warning, WarningCode};

/// The limit is needed because a reason may quote the request.
const MAX_REASON_CHARACTERS: usize = 400;

const RETRY_AFTER_SECONDS: u32 = 5;

/// A refused request: the SIP response, the clause that calls for the refusal, and an explanation.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub rejection: Box<Rejection>,
    pub clause: Clause,
    /// The explanation for the operator. The explanation may name profiles, so it is never sent to the peer.
    pub reason: String,
    /// Whether [`Self::routine`] has made this refusal.
    pub is_routine: bool,
}

/// The place in a standard that calls for a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clause {
    document: &'static str,
    number: &'static str,
    step: Option<&'static str>,
}

impl Refusal {
    pub fn new(rejection: Rejection, clause: Clause, reason: impl Display) -> Self {
        let reason = printable(&reason.to_string()).take(MAX_REASON_CHARACTERS).collect();
        Self { rejection: rejection.into(), clause, reason, is_routine: false }
    }

    /// A refusal whose response has no Warning header.
    pub fn with_status(status: Status, clause: Clause, reason: impl Display) -> Self {
        Self::new(Rejection::new(status), clause, reason)
    }

    /// A refusal with one of the warnings of clause 4.4.
    pub fn with_warning(status: Status, warning: impl Into<Warning>, clause: Clause, reason: impl Display) -> Self {
        Self::new(Rejection { warning: Some(warning.into()), ..Rejection::new(status) }, clause, reason)
    }

    /// A response that is a step of an ordinary exchange, such as a digest challenge. The server neither logs nor
    /// records a routine refusal.
    pub fn routine(rejection: Rejection, clause: Clause) -> Self {
        Self { is_routine: true, ..Self::new(rejection, clause, "a step of an ordinary exchange") }
    }

    /// A refusal whose cause the sender may know. The cause goes into a Warning header as well as into the log.
    pub fn with_cause(status: Status, clause: Clause, cause: impl Display) -> Self {
        Self::new(Rejection::because(status, &cause), clause, cause)
    }

    /// 400, with the cause in a Warning header.
    pub fn malformed(cause: impl Display) -> Self {
        Self::with_cause(Status::BAD_REQUEST, Clause::sip("21.4.1"), cause)
    }

    /// Adds an info body to the response.
    pub fn with_info(mut self, service: Service, info: &Info) -> Self {
        self.rejection.content = self.rejection.content.parts([info.to_part(service)]);
        self
    }

    /// The command that sends the response to `request`.
    pub fn response(&self, request: &IncomingRequest, settings: &Settings) -> Command {
        request.respond(self.rejection.status, &self.rejection.clone().into_content(&settings.domain))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.rejection.status)?;
        if let Some(WarningCode(code)) = self.rejection.warning.as_ref().and_then(|warning| warning.code) {
            write!(f, ", warning {code}")?;
        }
        write!(f, ": {} ({})", self.reason, self.clause)
    }
}

impl Clause {
    /// The section of RFC 4412 that calls for 417.
    pub const UNKNOWN_RESOURCE_PRIORITY: Self = Self { document: "RFC 4412", number: "4.6.2", step: None };

    /// A section of RFC 3261.
    pub const fn sip(number: &'static str) -> Self {
        Self { document: "RFC 3261", number, step: None }
    }

    /// A clause of TS 33.180.
    pub const fn security(number: &'static str) -> Self {
        Self { document: "TS 33.180", number, step: None }
    }

    /// A clause by its number in TS 24.281 and in TS 24.379.
    pub fn of(service: Service, mcvideo: &'static str, mcptt: &'static str) -> Self {
        match service {
            Service::McVideo => Self { document: "TS 24.281", number: mcvideo, step: None },
            Service::McPtt => Self { document: "TS 24.379", number: mcptt, step: None },
        }
    }

    pub fn step(self, step: &'static str) -> Self {
        Self { step: Some(step), ..self }
    }
}

impl fmt::Display for Clause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.document, self.number)?;
        self.step.map_or(Ok(()), |step| write!(f, " step {step}"))
    }
}

/// 500 with Retry-After.
pub fn lack_of_resources(clause: Clause, reason: &str) -> Refusal {
    let rejection = Rejection::because(Status::SERVER_INTERNAL_ERROR, "no resources for another call");
    Refusal::new(rejection.header(Header::RetryAfter, RETRY_AFTER_SECONDS), clause, reason)
}

/// 403 for a client that addresses a function which only servers may address.
pub fn partners_only() -> Refusal {
    Refusal::with_cause(Status::FORBIDDEN, Clause::sip("8.2.2.1"), "this function answers partner servers only")
}

/// 404 with warning 142.
pub fn no_controlling_function(clause: Clause, reason: impl Display) -> Refusal {
    Refusal::with_warning(Status::NOT_FOUND, WarningCode::NO_CONTROLLING_FUNCTION, clause, reason)
}

pub fn forbidden(code: WarningCode, clause: Clause, reason: impl Display) -> Refusal {
    Refusal::with_warning(Status::FORBIDDEN, code, clause, reason)
}

/// 403 with warning 145.
pub fn no_called_party(clause: Clause, reason: impl Display) -> Refusal {
    forbidden(WarningCode::NO_CALLED_PARTY, clause, reason)
}

/// 488, with the cause in a Warning header.
pub fn unacceptable_media(clause: Clause, cause: impl Display) -> Refusal {
    Refusal::with_cause(Status::NOT_ACCEPTABLE_HERE, clause, cause)
}

/// The refusal of a call for which the server has no capacity.
pub fn too_many_calls_on_server(clause: Clause) -> Refusal {
    lack_of_resources(clause, "the server holds calls.max-calls calls")
}
