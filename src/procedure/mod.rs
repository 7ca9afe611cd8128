//! The procedures of TS 24.281 and TS 24.379, without I/O.
//!
//! A procedure checks a request that belongs to no call yet, and returns a result or a [`Refusal`]. `entry_points.rs`
//! chooses the procedure. Each folder has the clauses of one subject. The other files have the types and the steps
//! that several subjects share.

mod admitted_call;
pub mod affiliation;
mod call_request;
mod call_summary;
mod context;
mod control_channel;
pub mod emergency;
mod entry_points;
pub mod group_call;
mod identifiers;
pub mod interconnect;
mod invitation;
mod location;
mod message;
mod non_call_result;
mod party;
pub mod pre_established;
pub mod private_call;
mod refusal;
pub mod registration;
mod request;
mod sdp;
mod sender;
mod targets;

pub use self::admitted_call::{Admitted, PrivateCallPlan};
pub use self::call_request::{CallRequest, Commencement, Initiation};
pub use self::call_summary::{CallKind, CallSummary, summarise_request};
pub use self::context::{Capacity, DeviceScope, RequestContext, UploadedCsk};
pub use self::control_channel::{MediaRole, control_answer, control_offer, control_participant, implicit_request};
pub use self::emergency::{EmergencyAuthorisation, EmergencyEffects, EmergencyNotification, PartialRefusal};
pub use self::entry_points::{AdmittedSubscription, admit_invite, admit_subscription, handle_request};
pub use self::group_call::{GroupCallKind, PendingJoin, Reentry};
pub use self::identifiers::{
    CALLEE, CALLER, CallIdentifiers, Commands, LegNumbers, focus_contact, participant_contact, session_identity,
};
pub use self::invitation::{Invitation, OriginatedCall, PrivateEmergency};
pub use self::location::{malformed_location, take_location_report};
pub use self::non_call_result::{AcceptedRequest, RequestResult};
pub use self::party::CallParty;
pub use self::pre_established::{SessionCommand, SessionHandle, SessionHandles, SessionReservation};
pub use self::refusal::{
    Clause, Refusal, forbidden, lack_of_resources, no_called_party, no_controlling_function, partners_only,
    too_many_calls_on_server, unacceptable_media,
};
pub use self::request::{
    accepts_icsi, addressed_function, addressed_service, check_max_forwards, check_serves_clients,
    check_service_hosted, claims_focus, copy_headers, drop_info_bodies, event_of, find_body, info_body_of, info_of,
    parse_psi_user, read_bodies_of, read_info, read_resource_list, session_in_uri, urgency_by_header,
};
pub use self::sdp::{
    MediaError, SdpSource, check_media_statement, common_formats, has_formats, media_ip, no_key_info, read_first_sdp,
    read_sdp, require_control,
};
pub use self::sender::{Readmission, Sender, identities_in};
pub use self::targets::{
    ForkTarget, deregistration_message, device_targets, private_call_targets, with_asserted_identity,
};
