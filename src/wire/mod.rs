//! Parsers and writers for every wire format. No code here does I/O or trusts its input.

pub mod amr;
pub mod control;
pub mod h264;
mod identity;
mod location;
pub mod mikey;
pub mod multipart;
mod profile_rights;
pub mod reader;
pub mod redact;
pub mod refer;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
mod service;
pub mod sip;
pub mod stun;
pub mod text;
pub mod topology_hiding;
mod urgency;
mod warning;
pub mod xml;

// The value types that most other modules use.
pub use self::control::Priority;
pub use self::identity::{Identity, InvalidIdentity};
pub use self::location::{InvalidLocation, Location, LocationCodes, metres_between};
pub use self::multipart::Part;
pub use self::profile_rights::{EmergencyKind, EmergencyScope, Indications, MissingRight, Recipient, Right, Rights};
pub use self::rtp::Ssrc;
pub use self::sdp::{Description, MediaKind};
pub use self::service::Service;
pub use self::urgency::{Dscp, ResourcePriorities, ResourcePriority, TrafficClass, Urgency};
pub use self::warning::{NO_SUCH_ALERT, SESSION_HAS_NO_CALL, Warning, WarningCode};
pub use self::xml::{Info, SessionType};
