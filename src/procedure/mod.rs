//! The procedures of TS 24.281 and TS 24.379, without I/O.

mod accepted;
mod admission;
mod admitted;
pub mod affiliation;
mod call_request;
mod commencement;
mod context;
mod control_channel;
pub mod emergency;
pub mod group_call;
mod identifiers;
pub mod interconnect;
mod invitation;
mod location;
mod message;
mod party;
pub mod pre_established;
pub mod private_call;
mod refusal;
pub mod registration;
mod request;
mod sdp;
mod sender;
mod subscription;
mod summary;
mod targets;

pub use self::admission::{admit_invite, admit_subscription, handle_request};
pub use self::admitted::{Admitted, Plan, PrivateCallPlan};
pub use self::commencement::Commencement;
pub use self::context::{Capacity, DeviceScope, RequestContext};
pub use self::control_channel::{Role, control_answer, control_member, control_offer, implicit_request};
pub use self::identifiers::{CALLEE, CALLER, CallIdentifiers, focus, plain_contact, session_identity};
pub use self::invitation::{Emergency, Invitation};
pub use self::location::location_report_of;
pub use self::party::Party;
pub use self::refusal::{Clause, Refusal, lack_of_resources, no_such_function};
pub use self::request::{drop_info_bodies, entries_among, info_among};
pub use self::sdp::{
    MediaError, SdpSource, common_formats_of, has_formats, ip_of, no_key_statement, read_first_sdp, read_sdp,
    require_control,
};
pub use self::sender::{Readmission, Sender};
pub use self::subscription::Subscription;
pub use self::summary::{CallKind, CallSummary, summarise_request};
pub use self::targets::{ForkTarget, each_device_of, log_off_notice};
