//! Reads and builds the headers and bodies that several of the client's procedures share.

use super::Device;
use crate::client::call_options::Target;
use crate::client::{CallOptions, EndReason};
use crate::sip::Rejection;
use crate::wire::sip::{AnswerMode, ByeReason, Content, Header, Message, Status};
use crate::wire::xml::ReleaseReason;
use crate::wire::xml::location::LocationReport;
use crate::wire::{Info, Location, Part, Service, WarningCode, multipart};

/// The value of the Reason header with which the initiator releases an ad hoc group call for all participants.
pub const RELEASE_FOR_ALL: &str = "SIP;cause=200;text=\"User requested release\"";

/// The bodies of a request that may belong to either service.
pub struct Bodies {
    /// The service of the info body.
    pub service: Service,
    pub info: Info,
    /// All body parts, including the info body.
    pub parts: Vec<Part>,
}

impl Bodies {
    /// Returns `None` if the request has no info body of any service.
    pub fn read(request: &Message) -> Result<Option<Self>, Rejection> {
        let malformed = |cause: String| Rejection::because(Status::BAD_REQUEST, cause);
        let parts = multipart::parts_of(request).map_err(|error| malformed(error.to_string()))?;
        let info_of = |service| Some((service, Info::from_bodies(&parts, service).transpose()?));
        let Some((service, info)) = Service::ALL.into_iter().find_map(info_of) else { return Ok(None) };
        let info = info.map_err(|error| malformed(format!("malformed info body: {error}")))?;
        Ok(Some(Self { service, info, parts }))
    }
}

/// The service's info body in a message. `None` if the body is missing or malformed.
pub fn info_in(message: &Message, service: Service) -> Option<Info> {
    Info::from_bodies(&multipart::parts_of(message).ok()?, service).ok()?
}

/// The location in a message's location body, if there is a valid body.
pub fn location_among(parts: &[Part], service: Service) -> Option<Location> {
    LocationReport::from_bodies(parts, service).ok()??.location
}

/// The reason for the release, according to the server's BYE.
pub fn end_reason_in(bye: &Message, service: Service) -> EndReason {
    match info_in(bye, service).and_then(|info| info.release_reason) {
        Some(ReleaseReason::PrivateCallExpiry) => EndReason::DurationLimit,
        Some(ReleaseReason::AdministratorAction) => EndReason::Administrator,
        None => match ByeReason::of(bye) {
            Some(ByeReason::Preempted) => EndReason::Preempted,
            Some(ByeReason::Timeout | ByeReason::ServerError) => EndReason::Lost,
            Some(ByeReason::Shutdown) | None => EndReason::RemoteHangUp,
        },
    }
}

/// The Reason header for our BYE. With the header, the server invites us back into a group call. There is no header if
/// our user has chosen to leave.
pub fn bye_reason_header(reason: &EndReason) -> Content {
    match reason {
        EndReason::Preempted => ByeReason::Preempted.content(),
        EndReason::ServerLost | EndReason::Lost => ByeReason::Timeout.content(),
        EndReason::NoKey(_) => ByeReason::ServerError.content(),
        _ => Content::new(),
    }
}

pub fn declined() -> Rejection {
    Rejection::coded(Status::TEMPORARILY_UNAVAILABLE, WarningCode::DECLINED)
}

/// The elements of the info body that are the same in an INVITE and in a REFER.
pub fn common_info(options: &CallOptions, device: &Device) -> Info {
    let criteria = if let Target::Criteria(criteria) = &options.target { Some(criteria.clone()) } else { None };
    Info {
        session_type: Some(options.kind.session_type()),
        client_id: Some(device.client_id.clone()),
        broadcast: options.is_broadcast.then_some(true),
        alias: options.alias.clone(),
        calls_alert_group: options.calls_alert_group.then_some(true),
        participants_criteria: criteria,
        ..Info::default()
    }
}

/// The Accept-Contact headers, which select the callee's device, and the headers for the commencement mode.
pub fn caller_preferences(options: &CallOptions) -> impl Iterator<Item = (Header, String)> {
    let modes = [
        (Header::AnswerMode, options.answer_mode),
        (Header::PrivAnswerMode, options.forces_answer.then_some(AnswerMode::Automatic)),
    ];
    let modes = modes.into_iter().filter_map(|(name, mode)| Some((name, mode?.header_value().to_owned())));
    options.service.accept_contact().into_iter().map(|value| (Header::AcceptContact, value.to_string())).chain(modes)
}
