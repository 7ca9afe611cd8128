//! Why a call was not connected. The response, the log line and the counter are all made from it.

use std::fmt::{self, Display};

use crate::settings::Settings;
use crate::sip::{Command, Incoming, Rejection};
use crate::wire::service::Service;
use crate::wire::sip::{Name, Status};
use crate::wire::text::printable;
use crate::wire::warning::WarningCode;

/// A reason may quote its request.
const MAX_REASON_CHARACTERS: usize = 400;

const RETRY_AFTER_SECONDS: u32 = 5;

#[derive(Clone, Debug)]
pub struct Refusal {
    pub rejection: Box<Rejection>,
    pub clause: Clause,
    /// In an operator's words. It may name profiles, so it stays off the wire.
    pub reason: String,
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
        Self { rejection: rejection.into(), clause, reason }
    }

    /// With one of the warnings of clause 4.4.
    pub fn coded(status: Status, code: WarningCode, clause: Clause, reason: impl Display) -> Self {
        Self::new(Rejection::coded(status, code), clause, reason)
    }

    /// Like [`Self::coded`], for a warning whose text names the service.
    pub fn in_service(
        status: Status,
        code: WarningCode,
        service: Service,
        clause: Clause,
        reason: impl Display,
    ) -> Self {
        Self::new(Rejection { warning: Some(code.in_service(service)), ..Rejection::new(status) }, clause, reason)
    }

    /// A response that is a step of an ordinary exchange, such as a digest challenge. The server neither logs nor
    /// records a routine refusal.
    pub fn routine(rejection: Rejection, clause: Clause) -> Self {
        Self::new(rejection, clause, "")
    }

    /// For a cause that the sender may know, and so is told in a Warning.
    pub fn open(status: Status, clause: Clause, cause: impl Display) -> Self {
        Self::new(Rejection::because(status, &cause), clause, cause)
    }

    pub fn malformed(cause: impl Display) -> Self {
        Self::open(Status::BAD_REQUEST, Clause::sip("21.4.1"), cause)
    }

    /// One without a reason is a step of an ordinary exchange, such as a digest challenge.
    pub fn is_routine(&self) -> bool {
        self.reason.is_empty()
    }

    pub fn answer(&self, request: &Incoming, settings: &Settings) -> Command {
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
    pub const fn sip(number: &'static str) -> Self {
        Self { document: "RFC 3261", number, step: None }
    }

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

pub fn lack_of_resources(clause: Clause, reason: &str) -> Refusal {
    let rejection = Rejection::because(Status::SERVER_INTERNAL_ERROR, "no resources for another call");
    Refusal::new(rejection.header(Name::RetryAfter, RETRY_AFTER_SECONDS), clause, reason)
}

pub fn partners_only() -> Refusal {
    Refusal::open(Status::FORBIDDEN, Clause::sip("8.2.2.1"), "this function answers partner servers only")
}

pub fn no_such_function(clause: Clause, reason: impl Display) -> Refusal {
    Refusal::coded(Status::NOT_FOUND, WarningCode::NO_CONTROLLING_FUNCTION, clause, reason)
}

pub fn forbidden(code: WarningCode, clause: Clause, reason: impl Display) -> Refusal {
    Refusal::coded(Status::FORBIDDEN, code, clause, reason)
}

/// 403 with warning 145.
pub fn no_called_party(clause: Clause, reason: impl Display) -> Refusal {
    forbidden(WarningCode::NO_CALLED_PARTY, clause, reason)
}

/// The refusal of a call for which the server has no capacity.
pub fn too_many_calls_on_server(clause: Clause) -> Refusal {
    lack_of_resources(clause, "the server holds calls.max-calls calls")
}
