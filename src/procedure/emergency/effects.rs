//! The side effects of a procedure or a call, which the server carries out. Most of them come from a change of an
//! emergency, an imminent peril or an alert.

use std::fmt;
use std::sync::Arc;

use super::notification::EmergencyNotification;
use crate::procedure::{Readmission, Reentry};
use crate::state::EmergencyState;
use crate::wire::Identity;

/// The work that is left for the server after a procedure has returned. No procedure waits for this work.
#[derive(Debug, Default)]
pub struct EmergencyEffects {
    /// The changes of state, for the log and the store.
    pub transitions: Vec<(Arc<EmergencyState>, EmergencyTransition)>,
    /// The notifications to send by MESSAGE.
    pub notifications: Vec<EmergencyNotification>,
    /// The changes of the state of a group. Each goes through the call of the group, if that call is running.
    pub group_state_changes: Vec<EmergencyNotification>,
    /// The users whose records have changed without a transition.
    pub users_to_store: Vec<Identity>,
    /// The users with a device that is due to be notified again.
    pub users_to_notify: Vec<Identity>,
    pub departures: Vec<Departure>,
    /// The members of calls who lack the key of their call.
    pub missing_keys: Vec<MissingKey>,
    pub reentries: Vec<Reentry>,
    pub readmission: Option<Box<Readmission>>,
}

/// A member of a call lacks the key that the call of this group uses.
#[derive(Debug)]
pub struct MissingKey {
    pub user: Identity,
    pub group: Identity,
}

/// The end of the leg of a user in a call.
#[derive(Debug)]
pub struct Departure {
    pub user: Identity,
    /// The group, or the other party.
    pub counterpart: Identity,
    /// False if the leg has only rung.
    pub had_joined: bool,
}

/// The way in which an emergency, an imminent peril or an alert has started or ended.
#[derive(Clone, Debug)]
pub enum EmergencyTransition {
    Raised,
    CancelledBy(Identity),
    ClearedByOperator,
    Superseded,
    Expired,
    CallEnded,
}

impl EmergencyEffects {
    /// Records the same transition for each of `records`. Returns whether there were any.
    pub fn record_transitions(&mut self, records: Vec<Arc<EmergencyState>>, transition: &EmergencyTransition) -> bool {
        let has_any = !records.is_empty();
        self.transitions.extend(records.into_iter().map(|raised| (raised, transition.clone())));
        has_any
    }

    pub fn is_empty(&self) -> bool {
        let Self {
            transitions,
            notifications,
            group_state_changes,
            users_to_store,
            users_to_notify,
            departures,
            missing_keys,
            reentries,
            readmission,
        } = self;
        let messages = notifications.len() + group_state_changes.len() + users_to_notify.len() + reentries.len();
        let changes = transitions.len() + users_to_store.len() + departures.len() + missing_keys.len();
        messages + changes == 0 && readmission.is_none()
    }
}

impl fmt::Display for EmergencyTransition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Raised => f.write_str("is raised"),
            Self::CancelledBy(user) => write!(f, "is cancelled by {user}"),
            Self::ClearedByOperator => f.write_str("is cleared by an operator"),
            Self::Superseded => f.write_str("has become an emergency"),
            Self::Expired => f.write_str("has reached its time limit"),
            Self::CallEnded => f.write_str("has ended with its ad hoc call"),
        }
    }
}
