//! A call as JSON: one line of the call records, and the main part of a call in the API.
//!
//! The doc comments of the types and fields in this file are part of docs/openapi.json.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Outcome, Progress, Story, timestamp};
use crate::procedure::Refusal;
use crate::wire::identity::Identity;
use crate::wire::rights::Lack;
use crate::wire::warning::WarningCode;

const MAX_WARNING_CHARACTERS: usize = 200;

/// What is known of a call, or of another request that was refused.
#[derive(Serialize, ToSchema)]
pub struct CallRecord {
    /// The same in the log, the call records and HEP.
    id: String,
    /// `mcvideo` or `mcptt`.
    #[schema(required)]
    service: Option<&'static str>,
    /// `private`, `adhoc`, `prearranged` or `chat`; `call` if its body could not be read; `log-on` or `request` for what is no call.
    kind: &'static str,
    /// `normal`, `imminent-peril` or `emergency`. Once it has ended, the highest that it has had.
    urgency: &'static str,
    /// In a refusal, whom the request claimed to be from.
    #[schema(required)]
    from: Option<String>,
    /// The display name in From. Nobody has checked it.
    #[schema(required)]
    from_name: Option<String>,
    /// A user or a group.
    #[schema(required)]
    to: Option<String>,
    /// The address and port from which its first request came.
    source: String,
    /// That of its first request.
    sip_call_id: String,
    #[schema(format = DateTime)]
    started: String,
    #[schema(required, format = DateTime)]
    connected: Option<String>,
    #[schema(required, format = DateTime)]
    ended: Option<String>,
    /// From `connected` to `ended`.
    #[schema(required)]
    duration_seconds: Option<f64>,
    /// `completed`, `cancelled`, `refused`, `lost` or `stopped`.
    #[schema(required)]
    outcome: Option<&'static str>,
    /// Why it has ended or was refused, in plain words.
    #[schema(required)]
    reason: Option<String>,
    #[schema(required)]
    refusal: Option<RefusalRecord>,
    /// The running call that has refused it.
    #[schema(required)]
    part_of: Option<String>,
    /// Whether the media has been protected from end to end throughout. Null if the call has not connected.
    protected: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Refusal)]
struct RefusalRecord {
    /// Of the SIP response.
    status: u16,
    phrase: &'static str,
    /// The 3GPP code in its Warning.
    #[schema(required)]
    warning: Option<u16>,
    #[schema(required)]
    warning_text: Option<String>,
    /// What a client tells its user of that code.
    #[schema(required)]
    meaning: Option<&'static str>,
    /// The place in a standard that calls for it.
    clause: String,
    /// The right that a profile lacks.
    #[schema(required)]
    right: Option<&'static str>,
}

impl CallRecord {
    pub fn of(trace: &Story, progress: &Progress) -> Self {
        let (heading, end) = (&trace.heading, progress.end.as_deref());
        let time = |at| timestamp(trace.unix_time_at(at));
        Self {
            id: trace.id.to_string(),
            service: heading.service.map(|service| service.names().prefix),
            kind: heading.kind.name(),
            urgency: trace.urgency().name(),
            from: heading.from.as_ref().map(Identity::to_string),
            from_name: heading.from_name.as_deref().map(str::to_owned),
            to: heading.to.as_ref().map(Identity::to_string),
            source: heading.source.to_string(),
            sip_call_id: heading.sip_call_id.to_string(),
            started: time(trace.started),
            connected: progress.connected.map(time),
            ended: end.map(|end| time(end.at)),
            duration_seconds: end.zip(progress.connected).map(|(end, at)| end.at.since(at).as_millis() as f64 / 1e3),
            outcome: end.map(|end| Outcome::name(end.outcome)),
            reason: end.map(|end| end.reason.clone()),
            refusal: end.and_then(|end| end.refusal.as_ref()).map(RefusalRecord::of),
            part_of: end.and_then(|end| end.part_of).map(|call| call.to_string()),
            protected: progress.has_been_clear.map(|has_been_clear| !has_been_clear),
        }
    }
}

impl RefusalRecord {
    fn of(Refusal { rejection, clause, reason }: &Refusal) -> Self {
        let code = rejection.warning.as_ref().and_then(|warning| warning.code);
        Self {
            status: rejection.status.0,
            phrase: rejection.status.phrase(),
            warning: code.map(|WarningCode(code)| code),
            warning_text: rejection.warning.as_ref().map(|warning| sanitise(&warning.text)),
            meaning: code.and_then(WarningCode::meaning),
            clause: clause.to_string(),
            right: Lack::right_in(reason).map(|right| right.name()),
        }
    }
}

/// Makes a peer's text safe to show: only printable characters, and a limited length.
fn sanitise(text: &str) -> String {
    crate::wire::text::printable(text).take(MAX_WARNING_CHARACTERS).collect()
}
