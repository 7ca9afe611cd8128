//! Emergencies, imminent perils and alerts.

mod alert;
mod authorise;
mod cancellation;
mod clearing;
mod cluster_sync;
mod delivery;
mod effects;
mod indications;
mod notification;
mod redelivery;
mod resource_priority;
mod state_change;

pub use self::alert::handle_alert;
pub use self::authorise::{EmergencyAuthorisation, EmergencyDecision, PartialRefusal, kinds_named_in};
pub use self::clearing::{clear_by_operator, end_adhoc_states, end_expired};
pub use self::cluster_sync::{sync_group_state, sync_raised_state, sync_user};
pub use self::delivery::{PendingNotifications, record_first_delivery};
pub use self::effects::{Departure, EmergencyEffects, EmergencyTransition, MissingKey};
pub use self::notification::{EmergencyNotification, Recipients, emergency_state_time, notification_messages};
pub use self::redelivery::{handle_departure, mark_deliveries_unconfirmed, redeliveries_for, users_concerned};
pub use self::resource_priority::check_resource_priority;
pub use self::state_change::{EmergencyChange, EmergencyDetails};
