//! Describes the client's events, both in words and as JSON.

use std::fmt::Display;

use serde_json::{Value, json};

use crate::Delay;
use crate::cli::comma_separated;
use crate::client::{Alert, Call, CallKind, ClientError, EndReason, Event, Reason, Refusal, Sender, Track, Update};
use crate::wire::sip::AnswerMode;
use crate::wire::{Identity, Location, Service, Urgency};

/// One event to show to the user.
pub struct EventReport {
    /// The text for a person. `None` if the event matters only to a program that reads the JSON.
    pub text: Option<String>,
    pub json: Value,
}

impl EventReport {
    pub fn new(event: &str, text: impl Into<Option<String>>, mut json: Value) -> Self {
        json["event"] = event.into();
        Self { text: text.into(), json }
    }

    /// Reports an event that has no JSON fields apart from its name.
    pub fn plain(event: &str, text: &str) -> Self {
        Self::new(event, text.to_owned(), json!({}))
    }

    /// Reports a local failure.
    pub fn failure(subject: &str, error: impl Display) -> Self {
        Self::new("error", format!("{subject}: {error}"), json!({ "text": error.to_string() }))
    }

    pub fn calling(call: &Call) -> Self {
        let peer = call.peer().map_or("a group", Identity::as_str);
        Self::new("calling", format!("Calling {peer} ({})", kind_of(call)), call_fields(call))
    }

    pub fn of_error(event: &str, error: &ClientError) -> Self {
        match error {
            ClientError::Refused(refusal) => refused(event, "Refused", refusal),
            other => Self::new(event, format!("That has failed: {other}"), json!({ "text": other.to_string() })),
        }
    }

    /// Reports an update that does not belong to a call.
    pub fn of_client(update: &Update) -> Option<Self> {
        let listing = |event, title: &str, service: &Service, ids: &[Identity]| {
            let names = if ids.is_empty() { "none".into() } else { comma_separated(ids) };
            Self::new(event, format!("{title} for {service}: {names}"), json!({ "service": service, "ids": ids }))
        };
        Some(match update {
            Update::Call(..) | Update::States(..) => return None,
            Update::Alert(alert) => alerted(alert),
            Update::GroupUrgency { service, group, urgency, by } => {
                let json = json!({ "service": service, "group": group, "urgency": urgency, "by": by });
                Self::new("group-urgency", describe_urgency_change(group.as_str(), *urgency, by.as_ref()), json)
            }
            Update::PrivateEmergency { service, peer, stands, by } => {
                let text = match stands {
                    true => format!("EMERGENCY: {peer} has raised a private emergency to you ({service})"),
                    false => format!("The private emergency with {peer} is over"),
                };
                let json = json!({ "service": service, "peer": peer, "stands": stands, "by": by });
                Self::new("private-emergency", text, json)
            }
            Update::AlertDelayed { is_cancellation: true, delay, .. } => delayed("cancellation", delay),
            Update::AlertDelayed { delay, .. } => delayed("alert", delay),
            Update::AlertDelivered { service, to } => {
                let text = format!("The alert to {to} has been delivered");
                Self::new("alert-delivered", text, json!({ "service": service, "to": to }))
            }
            Update::CancellationSettled(Ok(())) => {
                Self::plain("emergency-cancelled", "The emergency has been cancelled")
            }
            Update::CancellationSettled(Err(error)) => Self::failure("The emergency may still stand", error),
            Update::MissedCall { service, peer, group, urgency, reason } => {
                let (from, to, reason) = (name_of(peer.as_ref()), phrase(" to ", group.as_ref()), reason.to_string());
                let text = format!("{}A call from {from}{to} could not be taken: {reason}", banner(*urgency));
                let json =
                    json!({ "service": service, "peer": peer, "group": group, "urgency": urgency, "reason": reason });
                Self::new("missed-call", text, json)
            }
            Update::AffiliationsRefused(service, groups) => {
                let title = "Not affiliated, as there is no such group, you are no member or you have too many groups,";
                listing("affiliations-refused", title, service, groups)
            }
            Update::SessionReady(service) => {
                let text = format!("A pre-established {service} session is ready");
                Self::new("session-ready", text, json!({ "service": service }))
            }
            Update::SessionLost(service, reason) => {
                let text = format!("No pre-established {service} session, and trying again: {reason}");
                Self::new("session-lost", text, json!({ "service": service, "reason": reason.to_string() }))
            }
            Update::InEmergency(is_set) => Self::new("emergency-state", None, json!({ "set": is_set })),
            Update::LoggedOff(error) => {
                let retry = if matches!(error, ClientError::LoggedOffByOperator) { "" } else { ", and trying again" };
                Self::new("logged-off", format!("Logged off{retry}: {error}"), json!({ "reason": error.to_string() }))
            }
            Update::LoggedOn => Self::plain("logged-on", "Logged on again"),
            Update::Affiliations(service, groups) => listing("affiliations", "Your groups", service, groups),
            Update::Aliases(service, aliases) => listing("aliases", "Your aliases", service, aliases),
        })
    }

    pub fn of(call: &Call, event: &Event) -> Self {
        let verb = verb_of(call);
        let user_field = |sender: &Sender| json!({ "user": sender.user() });
        let cause = |reason: &Reason| json!({ "cause": reason.code(), "reason": reason.to_string() });

        let mut report = match event {
            Event::Incoming(mode) => {
                let mut json = call_fields(call);
                let (alias, place) = (phrase(" as ", call.caller_alias()), phrase(" at ", call.caller_location()));
                let group = phrase(" ", call.group().filter(|_| call.kind() != CallKind::Adhoc));
                json["alias"] = json!(call.caller_alias());
                json["location"] = degrees(call.caller_location());
                json["urgency"] = json!(call.urgency());
                json["ringing"] = (*mode == AnswerMode::Manual).into();
                let (banner, caller, kind) = (banner(call.urgency()), name_of(call.peer()), kind_of(call));
                Self::new("incoming", format!("{banner}{caller}{alias}{place} is calling{group} ({kind})"), json)
            }
            Event::Ringing => Self::plain("ringing", "Ringing"),
            Event::Connected => {
                let session = call.session().filter(|_| call.kind() == CallKind::Adhoc);
                let rejoin_hint = session.map(|session| format!(". To come back later: --rejoin '{session}'"));
                let protection = if call.is_end_to_end() { "encrypted from end to end" } else { "with media in clear" };
                let json =
                    json!({ "group": call.group(), "session": call.session(), "end-to-end": call.is_end_to_end() });
                Self::new("connected", format!("Connected, {protection}{}", rejoin_hint.unwrap_or_default()), json)
            }
            Event::Joined(user) => Self::new("joined", format!("{user} is in the call"), json!({ "user": user })),
            Event::Left(user) => Self::new("left", format!("{user} has left"), json!({ "user": user })),
            Event::UrgencyChanged(urgency, by) => {
                let text = describe_urgency_change("the call", *urgency, by.as_ref());
                Self::new("urgency", text, json!({ "urgency": urgency, "by": by }))
            }
            Event::EmergencyDelayed(delay) => delayed("emergency", delay),
            Event::CancellationDelayed(delay) => delayed("cancellation", delay),
            Event::ProtectionChanged(is_on) => {
                let text = match is_on {
                    true => "The media is encrypted from end to end again",
                    false => "THE MEDIA IS NOW IN CLEAR: the user in the emergency lacks the group's key",
                };
                Self::new("protection", text.to_owned(), json!({ "end-to-end": is_on }))
            }
            Event::KeyMissing(sender) => {
                let name = name_of(sender.as_ref());
                let text = format!("What {name} sends cannot be opened: you lack the group's newest key");
                Self::new("key-missing", text, json!({ "user": sender }))
            }
            Event::ListenerLacksKey(user) => {
                let text = format!("{user} gets nothing of what you send: that user lacks the group's key");
                Self::new("listener-lacks-key", text, json!({ "user": user }))
            }
            Event::AlertRefused => {
                Self::plain("alert-refused", "The alert stays as it was: you have no right to change it")
            }
            Event::RequestRefused(refusal) => refused("request-refused", "A request was refused", refusal),
            Event::Granted(limit) => {
                let seconds = limit.map(|limit| limit.as_secs());
                let text = seconds.map(|seconds| format!(" for up to {seconds} s")).unwrap_or_default();
                Self::new("granted", format!("You may {verb}{text}"), json!({ "seconds": seconds }))
            }
            Event::GrantOffered => Self::plain("grant-offered", "It is your turn"),
            Event::Queued(position) => {
                let text = phrase(" at position ", *position);
                Self::new("queued", format!("You are in the queue{text}"), json!({ "position": position }))
            }
            Event::Denied(reason) => Self::new("denied", format!("You may not {verb}: {reason}"), cause(reason)),
            Event::Revoked(reason) => Self::new("revoked", format!("You must stop: {reason}"), cause(reason)),
            Event::Released => Self::plain("released", "You have stopped"),
            Event::Watched(user) => {
                let text = user.as_ref().map(|user| format!("{user} is watching"));
                Self::new("watched", text, json!({ "user": user }))
            }
            Event::SenderStarted(sender) => {
                Self::new("sender-started", format!("{} is {verb}ing", name_of(sender.user())), user_field(sender))
            }
            Event::SenderStopped(sender) => {
                Self::new("sender-stopped", format!("{} has stopped", name_of(sender.user())), user_field(sender))
            }
            Event::Receiving(sender) => Self::new("receiving", None, user_field(sender)),
            Event::ReceptionEnded(sender, reason) => {
                let (name, why) = (name_of(sender.user()), phrase(": ", reason.as_ref()));
                let json = json!({ "user": sender.user(), "reason": reason.as_ref().map(ToString::to_string) });
                Self::new("reception-ended", format!("You are not sent the video of {name}{why}"), json)
            }
            // A frame goes to the sinks, and is never shown.
            Event::Frame(_) => Self::new("frame", None, json!({})),
            Event::Loss(track, packets) => {
                let track = if *track == Track::Video { "video" } else { "speech" };
                Self::new("loss", None, json!({ "track": track, "packets": packets }))
            }
            Event::KeyFrameRequested => Self::new("key-frame-requested", None, json!({})),
            Event::Lagged(events) => {
                Self::new("lagged", format!("Too slow: {events} events were dropped"), json!({ "events": events }))
            }
            Event::Ended(reason) => ended(reason),
        };
        report.json["call"] = call.id().into();
        report
    }
}

/// The prefix of a line about an urgent call, such as `EMERGENCY: `. The prefix is empty for an ordinary call.
pub fn banner(urgency: Urgency) -> String {
    if urgency.is_raised() { format!("{}: ", urgency.to_string().to_uppercase()) } else { String::new() }
}

/// The value after `prefix`, or nothing if there is no value.
fn phrase(prefix: &str, value: Option<impl Display>) -> String {
    value.map(|value| format!("{prefix}{value}")).unwrap_or_default()
}

fn describe_urgency_change(subject: &str, urgency: Urgency, by: Option<&Identity>) -> String {
    match (urgency, by) {
        (Urgency::Normal, Some(user)) => format!("{user} has made {subject} ordinary again"),
        (Urgency::Normal, None) => format!("The server has made {subject} ordinary again"),
        (_, Some(user)) => format!("{}{user} has raised {subject}", banner(urgency)),
        (_, None) => format!("{}{subject} has been raised", banner(urgency)),
    }
}

fn delayed(what: &str, delay: &Delay) -> EventReport {
    let text = format!("NOT YET DELIVERED: the {what}, since {delay}. Still trying");
    EventReport::new("delayed", text, json!({ "what": what, "reason": delay.to_string() }))
}

fn alerted(alert: &Alert) -> EventReport {
    let Alert { service, user, group, cancelled_by, alias, organisation, location, .. } = alert;
    let (as_alias, of) = (phrase(" as ", alias.as_ref()), phrase(" of ", organisation.as_ref()));
    let (at, to) = (phrase(" at ", *location), phrase(" to ", group.as_ref()));
    let text = match cancelled_by {
        Some(canceller) => format!("{canceller} has cancelled the alert of {user}{to}"),
        None => format!("ALERT from {user}{as_alias}{of}{at}{to} ({service})"),
    };
    let json = json!({
        "service": service,
        "user": user,
        "group": group,
        "cancelled-by": cancelled_by,
        "alias": alias,
        "organisation": organisation,
        "location": degrees(*location),
    });
    EventReport::new(if cancelled_by.is_some() { "alert-cancelled" } else { "alert" }, text, json)
}

fn degrees(place: Option<Location>) -> Value {
    place.map(|place| vec![place.latitude(), place.longitude()]).into()
}

fn ended(reason: &EndReason) -> EventReport {
    let name = match reason {
        EndReason::HungUp => "hung-up",
        EndReason::RemoteHangUp => "remote-hang-up",
        EndReason::Cancelled => "cancelled",
        EndReason::DurationLimit => "duration-limit",
        EndReason::Administrator => "administrator",
        EndReason::Preempted => "preempted",
        EndReason::ServerLost => "server-lost",
        EndReason::Lost => "lost",
        EndReason::UnusableMedia => "unusable-media",
        EndReason::NoKey(_) => "no-key",
        EndReason::Refused(refusal) => return refused("ended", "Refused", refusal),
    };
    EventReport::new("ended", format!("The call has ended: {reason}"), json!({ "reason": name }))
}

fn refused(event: &str, title: &str, refusal: &Refusal) -> EventReport {
    let meaning = phrase("\n", refusal.meaning());
    let json = json!({
        "reason": "refused",
        "status": refusal.status(),
        "warning": refusal.warning_code(),
        "text": refusal.warning_text(),
        "meaning": refusal.meaning(),
    });
    EventReport::new(event, format!("{title}: {refusal}{meaning}"), json)
}

/// The verb for sending in the call's service: "talk" or "send".
pub fn verb_of(call: &Call) -> &'static str {
    if call.service() == Service::McPtt { "talk" } else { "send" }
}

pub fn name_of(user: Option<&Identity>) -> &str {
    user.map_or("someone", Identity::as_str)
}

fn kind_of(call: &Call) -> String {
    let kind = match call.kind() {
        CallKind::Private => return call.service().to_string(),
        CallKind::Adhoc => "ad hoc",
        other => kind_name(other),
    };
    format!("{} {kind}{}", call.service(), if call.is_broadcast() { " broadcast" } else { "" })
}

fn kind_name(kind: CallKind) -> &'static str {
    match kind {
        CallKind::Private => "private",
        CallKind::VideoPush => "push",
        CallKind::VideoPull => "pull",
        CallKind::Adhoc => "adhoc",
        CallKind::Prearranged => "prearranged",
        CallKind::Chat => "chat",
    }
}

fn call_fields(call: &Call) -> Value {
    json!({
        "call": call.id(),
        "peer": call.peer(),
        "service": call.service(),
        "kind": kind_name(call.kind()),
        "group": call.group(),
        "broadcast": call.is_broadcast(),
    })
}
