//! The run-time state of a node: bindings, affiliations, emergencies, call counts and keys. `directory/` has the
//! configuration.

mod barring;
mod binding;
mod cluster;
mod delivery;
mod emergency;
mod holdings;
mod loop_detection;
mod mapping;
mod next_hops;
mod node_status;
mod permit;
mod reload;
mod runtime_state;

pub use self::barring::{BarReason, Barring, DroppedBinding};
pub use self::binding::{Binding, BindingRoute, Bindings, PublishedSettings, Registration};
pub use self::delivery::{Deliveries, DeliveryState};
pub use self::emergency::{END_CHECK_INTERVAL, Emergencies, EmergencyEnd, EmergencyProgress, EmergencyState};
pub use self::holdings::Holdings;
pub use self::loop_detection::{LoopDetector, LoopGuard};
pub use self::mapping::{MappedSession, SessionMappings};
pub use self::node_status::{NodeStatus, NodeStatuses};
pub use self::permit::{CallCounts, Permit, SharedPermit, SharedPermits};
pub use self::runtime_state::RuntimeState;
