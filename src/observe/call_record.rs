//! A call as JSON: one line of the call records, and the main part of a call in the API.
//!
//! The doc comments of the types and fields in this file are part of docs/openapi.json.

use serde::Serialize;
use utoipa::ToSchema;

use super::{CallOutcome, CallTrace, TraceState, timestamp};
use crate::procedure::Refusal;
use crate::wire::text::printable;
use crate::wire::{Identity, MissingRight, WarningCode};

/// A peer may have written the text of a warning, so a record has only this many printable characters of the text.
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
    pub fn of(trace: &CallTrace, state: &TraceState) -> Self {
        let (summary, end) = (&trace.summary, state.end.as_deref());
        let time = |at| timestamp(trace.unix_time_at(at));
        Self {
            id: trace.id.to_string(),
            service: summary.service.map(|service| service.names().prefix),
            kind: summary.kind.name(),
            urgency: trace.urgency().name(),
            from: summary.from.as_ref().map(Identity::to_string),
            from_name: summary.from_name.as_deref().map(str::to_owned),
            to: summary.to.as_ref().map(Identity::to_string),
            source: summary.source.to_string(),
            sip_call_id: summary.sip_call_id.to_string(),
            started: time(trace.started),
            connected: state.connected.map(time),
            ended: end.map(|end| time(end.at)),
            duration_seconds: end.zip(state.connected).map(|(end, at)| end.at.since(at).as_millis() as f64 / 1e3),
            outcome: end.map(|end| CallOutcome::name(end.outcome)),
            reason: end.map(|end| end.reason.clone()),
            refusal: end.and_then(|end| end.refusal.as_ref()).map(RefusalRecord::of),
            part_of: end.and_then(|end| end.part_of).map(|call| call.to_string()),
            protected: state.was_unprotected.map(|was_unprotected| !was_unprotected),
        }
    }
}

impl RefusalRecord {
    fn of(Refusal { rejection, clause, reason, .. }: &Refusal) -> Self {
        let warning = rejection.warning.as_ref();
        let code = warning.and_then(|warning| warning.code);
        Self {
            status: rejection.status.0,
            phrase: rejection.status.phrase(),
            warning: code.map(|WarningCode(code)| code),
            warning_text: warning.map(|warning| printable(&warning.text).take(MAX_WARNING_CHARACTERS).collect()),
            meaning: code.and_then(WarningCode::explanation),
            clause: clause.to_string(),
            right: MissingRight::right_in(reason).map(|right| right.name()),
        }
    }
}
