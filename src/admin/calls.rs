//! Routes that list, inspect and end calls, and that remove a participant from a call.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use utoipa::{IntoParams, ToSchema};

use super::AdminState;
use super::error::{ApiError, JsonResult, PathResult, Problem, QueryResult};
use super::page::{Page, Paging, Search};
use super::users_and_groups::identity;
use crate::call::{ParticipantList, ParticipantStatus};
use crate::directory::CallRules;
use crate::leg::{Input, StopCause};
use crate::observe::{CallOutcome, CallRecord, CallTrace, LadderParty, MessageDirection, MessageLabel, TraceState};
use crate::server::call_registry::CallHandle;
use crate::server::node::{Node, ParticipantQuery};
use crate::state::{BarReason, Barring};
use crate::wire::Identity;

const PARTICIPANTS_IN_A_LIST: usize = 6;
/// How long to wait for a call's actor to list the participants. After this time the call is shown without them.
const QUERY_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum CallState {
    #[default]
    Active,
    Refused,
    Ended,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StateParameter {
    /// Which calls to list: the running calls, the latest refused calls, or the latest calls that have ended.
    #[param(inline)]
    state: Option<CallState>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ForceParameter {
    /// Acts even if the call is an emergency or an imminent peril call.
    force: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct Call {
    #[serde(flatten)]
    record: CallRecord,
    /// `ringing`, `connected`, `ended` or `refused`.
    state: &'static str,
    /// Whether the media is encrypted from end to end now. Null unless the call is connected.
    #[schema(required)]
    is_protected: Option<bool>,
    participant_count: usize,
    /// The participants, senders first. In a list of calls, each call shows only its first six participants.
    participants: Vec<Participant>,
}

#[derive(Default, Serialize, ToSchema)]
struct Participant {
    user: String,
    /// `ringing`, `joined`, or `left` once the call has ended.
    state: &'static str,
    /// Whether the participant has the floor, or permission to send video. Only the node that controls the call knows.
    is_sending: bool,
    /// Whether the device has reported that it cannot decrypt the media, because it lacks the group's key.
    lacks_key: bool,
    /// The address to which the server sends the participant's SIP messages.
    #[schema(required)]
    address: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct CallInDetail {
    #[serde(flatten)]
    call: Call,
    ladder: Ladder,
    /// The text of the request, if the server refused the request before a call existed.
    #[schema(required)]
    request: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Ladder {
    /// The columns of the ladder, apart from the server's own column. The first party is the caller.
    parties: Vec<String>,
    steps: Vec<Step>,
    /// How many steps are left out.
    omitted: u32,
    /// The index of the step that follows the omitted steps.
    omitted_at: usize,
}

#[derive(Serialize, ToSchema)]
struct Step {
    /// Milliseconds since the call's `started`.
    at_ms: f64,
    /// An index into `parties`.
    party: usize,
    /// `in` for a message to the server, or `out` for a message from the server.
    direction: &'static str,
    /// `sip`, or `control` for floor, transmission and call control.
    protocol: &'static str,
    label: String,
    is_failure: bool,
}

/// Lists calls
///
/// Running calls are sorted by urgency, highest first, and then newest first. Other calls are sorted newest first.
#[utoipa::path(get, path = "/api/v1/calls", operation_id = "list_calls", tag = "calls", params(StateParameter, Paging), responses(
    (status = OK, body = Page<Call>), (status = "4XX", body = Problem),
))]
pub async fn list(
    admin: AdminState,
    query: QueryResult<StateParameter>,
    paging: QueryResult<Paging>,
) -> JsonResult<Page<Call>> {
    let (state, Query(paging)) = (query?.state.unwrap_or_default(), paging?);
    let page = admin.run_scan(move |admin| paging.select_page(find(&admin.node, state, &paging.search()))).await??;
    let query = |trace: &Arc<CallTrace>| query_participants(&admin.node, trace, PARTICIPANTS_IN_A_LIST);
    let mut calls = Vec::new();
    for (trace, query) in page.items.iter().zip(Vec::from_iter(page.items.iter().map(query))) {
        let participant_list = query.await;
        calls.push(Call::of(trace, &trace.state(), participant_list, PARTICIPANTS_IN_A_LIST));
    }
    Ok(Json(page.map(|_| calls)))
}

/// Shows a call, with the ladder of its messages
#[utoipa::path(get, path = "/api/v1/calls/{id}", operation_id = "get_call", tag = "calls", params(("id" = String, Path)), responses(
    (status = OK, body = CallInDetail), (status = "4XX", body = Problem),
))]
pub async fn inspect(admin: AdminState, id: PathResult<String>) -> JsonResult<CallInDetail> {
    let trace = trace_by_id(&admin.node, &id?)?;
    let participant_list = query_participants(&admin.node, &trace, CallRules::MAX_PARTICIPANTS).await;
    let state = trace.state();
    Ok(Json(CallInDetail {
        call: Call::of(&trace, &state, participant_list, usize::MAX),
        ladder: Ladder::of(&trace, &state),
        request: state.end.as_ref().and_then(|end| end.request.clone()),
    }))
}

/// Ends a call with BYE
#[utoipa::path(delete, path = "/api/v1/calls/{id}", operation_id = "end_call", tag = "calls", params(("id" = String, Path), ForceParameter), responses(
    (status = NO_CONTENT, description = "The call has ended"),
    (status = CONFLICT, body = Problem, description = "The call is urgent, and force is not true"),
    (status = "4XX", body = Problem),
))]
pub async fn end(
    admin: AdminState,
    id: PathResult<String>,
    force: QueryResult<ForceParameter>,
) -> Result<StatusCode, ApiError> {
    let trace = running_call(&admin.node, &id?, &force?.0, "is ended")?;
    Ok(post_and_wait(&admin.node, &trace, Input::Stop(StopCause::Operator)).await)
}

/// Removes one user from a call
///
/// A group call continues, and does not invite the user again. A private call ends.
#[utoipa::path(delete, path = "/api/v1/calls/{id}/participants/{user}", operation_id = "drop_participant", tag = "calls",
    params(("id" = String, Path), ("user" = String, Path), ForceParameter), responses(
    (status = NO_CONTENT, description = "The user is out of the call"),
    (status = CONFLICT, body = Problem, description = "The call is urgent, and force is not true"),
    (status = "4XX", body = Problem),
))]
pub async fn drop_participant(
    admin: AdminState,
    path: PathResult<(String, String)>,
    force: QueryResult<ForceParameter>,
) -> Result<StatusCode, ApiError> {
    let Path((call, user)) = path?;
    let (trace, user) = (running_call(&admin.node, &call, &force?.0, "loses a participant")?, identity(&user)?);
    let participants = query_participants(&admin.node, &trace, CallRules::MAX_PARTICIPANTS).await.unwrap_or_default();
    if !participants.listed.iter().any(|participant| participant.user == user) {
        return Err(ApiError::new(StatusCode::NOT_FOUND, format_args!("{user} is not in the call {}", trace.id)));
    }
    tracing::warn!("an operator drops {user} from the call {}", trace.id);
    Ok(post_and_wait(&admin.node, &trace, Input::Bar(Barring::of_user(&user, BarReason::Dropped).into())).await)
}

/// Posts an input to a call, and waits until the call has handled the input.
async fn post_and_wait(node: &Node, trace: &CallTrace, input: Input) -> StatusCode {
    node.post(CallHandle::from_bits(trace.id.number), input);
    // The query is behind the input in the call's mailbox.
    query_participants(node, trace, 0).await;
    StatusCode::NO_CONTENT
}

/// Finds a running call on which the operator may act. An urgent call needs `force`. `effect` names the action in the
/// error message.
fn running_call(node: &Node, id: &str, parameter: &ForceParameter, effect: &str) -> Result<Arc<CallTrace>, ApiError> {
    let trace = trace_by_id(node, id)?;
    if trace.state().end.is_some() {
        return Err(ApiError::new(StatusCode::NOT_FOUND, format_args!("the call {} has ended already", trace.id)));
    }
    if trace.urgency().is_raised() && parameter.force != Some(true) {
        let message = format_args!("{} is an {} call, and {effect} only by force", trace.id, trace.urgency());
        return Err(ApiError::new(StatusCode::CONFLICT, message));
    }
    Ok(trace)
}

fn trace_by_id(node: &Node, id: &str) -> Result<Arc<CallTrace>, ApiError> {
    let trace = id.parse().ok().and_then(|id| node.trace_of(node.handle_of(id)?));
    trace.ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "there is no such call, or it has been forgotten"))
}

/// Finds the calls that match, each with its sort key. The urgency and the time in the key are inverted, so that the
/// most urgent and the newest calls come first.
fn find(node: &Node, state: CallState, search: &Search) -> Vec<([u64; 3], Arc<CallTrace>)> {
    let is_wanted = |trace: &&Arc<CallTrace>| {
        let summary = &trace.summary;
        let identities = [&summary.from, &summary.to].into_iter().flatten().map(Identity::as_str);
        search.is_in_any(identities.chain(summary.from_name.as_deref()).chain([&*summary.sip_call_id]))
            || search.is_in_any([&*trace.id.to_string()])
            || search.is_in_any(trace.state().joined.iter().flat_map(|joined| &joined.0).map(Identity::as_str))
    };
    if state == CallState::Active {
        return node.calls.collect(|entry| {
            let trace = entry.trace.as_ref().filter(is_wanted)?;
            Some(([!(trace.urgency().index() as u64), !trace.started.to_bits(), trace.id.number], trace.clone()))
        });
    }
    let with_key = |trace: &Arc<CallTrace>| {
        let (at, outcome) = trace.state().end.as_ref().map(|end| (end.at, end.outcome))?;
        ((outcome == CallOutcome::Refused) == (state == CallState::Refused))
            .then(|| ([0, !at.to_bits(), trace.id.number], trace.clone()))
    };
    node.observer.history.all().iter().filter(is_wanted).filter_map(with_key).collect()
}

/// Asks the call's actor for up to `limit` participants. The query is sent at once, and not when the future is awaited.
fn query_participants(
    node: &Node,
    trace: &CallTrace,
    limit: usize,
) -> impl Future<Output = Option<ParticipantList>> + use<> {
    let (reply, answered) = oneshot::channel();
    let deadline = Instant::now() + QUERY_TIMEOUT;
    node.calls.read(CallHandle::from_bits(trace.id.number), |entry| {
        entry.map(|it| it.mailbox.query_participants(ParticipantQuery { limit, reply }))
    });
    async move { timeout_at(deadline, answered).await.ok()?.ok() }
}

impl Call {
    fn of(trace: &CallTrace, state: &TraceState, participant_list: Option<ParticipantList>, limit: usize) -> Self {
        let stage = match (&state.end, state.connected) {
            (Some(end), _) if end.outcome == CallOutcome::Refused => "refused",
            (Some(_), _) => "ended",
            (None, Some(_)) => "connected",
            (None, None) => "ringing",
        };
        let (participants, participant_count) = match participant_list {
            _ if state.end.is_some() => {
                let left = |id: &Identity| Participant { user: id.to_string(), state: "left", ..Default::default() };
                let users = trace.participants(state);
                (users.iter().take(limit).map(left).collect(), users.len())
            }
            Some(list) => (list.listed.into_iter().map(Participant::of).collect(), list.total),
            None => Default::default(),
        };
        let is_protected = state.is_protected.filter(|_| state.end.is_none());
        Self { record: CallRecord::of(trace, state), state: stage, is_protected, participant_count, participants }
    }
}

impl Participant {
    fn of(ParticipantStatus { user, has_joined, is_sending, address, lacks_key }: ParticipantStatus) -> Self {
        let state = if has_joined { "joined" } else { "ringing" };
        let address = address.map(|address| address.to_string());
        Self { user: user.to_string(), state, is_sending, lacks_key, address }
    }
}

impl Ladder {
    fn of(trace: &CallTrace, state: &TraceState) -> Self {
        let (summary, ladder) = (&trace.summary, &state.ladder);
        let has = |party| ladder.entries().iter().any(|step| step.party == party);
        let mut parties = Vec::new();
        if let Some(members) = ladder.members() {
            parties.extend(members.iter().map(Identity::to_string));
            parties.extend(has(LadderParty::OTHERS).then(|| "others".into()));
        } else {
            let callee = summary.to.as_ref().map_or("the callee", Identity::as_str);
            parties.push(summary.from.as_ref().map_or_else(|| summary.source.to_string(), Identity::to_string));
            parties.extend(has(LadderParty::CALLEE).then(|| callee.into()));
        }
        let steps = ladder.entries().iter().map(|step| Step {
            at_ms: (f64::from(step.seconds) * 1e6).round() / 1e3,
            party: step.party.0.into(),
            direction: if step.direction == MessageDirection::In { "in" } else { "out" },
            protocol: if matches!(step.label, MessageLabel::Control(_)) { "control" } else { "sip" },
            label: step.label.to_string(),
            is_failure: step.label.is_failure(),
        });
        Self { parties, steps: steps.collect(), omitted: ladder.omitted, omitted_at: ladder.omitted_at() }
    }
}
