//! The run-time state of a node: bindings, affiliations, emergencies, call counts and keys. `directory/` has the
//! configuration.

mod affiliations_and_aliases;
mod barring;
mod binding;
mod call_counts;
mod cluster;
mod emergency;
mod emergency_delivery;
mod loop_detection;
mod next_hops;
mod node_status;
mod reload;
mod runtime_state;
mod session_identities;

pub use self::affiliations_and_aliases::Holdings;
pub use self::barring::{BarReason, Barring, DroppedBinding};
pub use self::binding::{Binding, BindingRoute, Bindings, PublishedSettings, Registration};
pub use self::call_counts::{CallCounts, Permit, SharedPermit, SharedPermits};
pub use self::emergency::{END_CHECK_INTERVAL, Emergencies, EmergencyEnd, EmergencyProgress, EmergencyState};
pub use self::emergency_delivery::{Deliveries, DeliveryState};
pub use self::loop_detection::{LoopDetector, LoopGuard};
pub use self::node_status::{NodeStatus, NodeStatuses};
pub use self::runtime_state::RuntimeState;
pub use self::session_identities::{MappedSession, SessionMappings};
