//! Emergencies, imminent perils and alerts: what a request claims, whether its sender may, and who is told.
//!
//! The directory holds what has been raised. A running call follows it.

use std::fmt;
use std::sync::Arc;

use super::notification::EmergencyNotification;
use crate::directory::Raised;
use crate::procedure::group_call::Reentry;
use crate::procedure::sender::Readmission;
use crate::wire::identity::Identity;

/// What is left for the host to do after a procedure. No procedure waits for it.
#[derive(Debug, Default)]
pub struct Effects {
    /// For the log and the store.
    pub transitions: Vec<(Arc<Raised>, EmergencyTransition)>,
    /// To be sent by MESSAGE.
    pub notifications: Vec<EmergencyNotification>,
    /// Each changes a group's state, and so goes through its call if one is running.
    pub for_calls: Vec<EmergencyNotification>,
    /// The users whose records have changed without a fate.
    pub to_store: Vec<Identity>,
    /// The users who have devices that are due a repeat.
    pub to_repeat: Vec<Identity>,
    pub departures: Vec<Departure>,
    /// Each is a user, and the group whose key that user lacks.
    pub missing_keys: Vec<[Identity; 2]>,
    pub reentries: Vec<Reentry>,
    pub readmission: Option<Box<Readmission>>,
}

/// A leg has gone.
#[derive(Debug)]
pub struct Departure {
    pub user: Identity,
    /// The group, or the other party.
    pub counterpart: Identity,
    /// Otherwise the leg only rang.
    pub had_joined: bool,
}

#[derive(Clone, Debug)]
pub enum EmergencyTransition {
    Raised,
    CancelledBy(Identity),
    ClearedByOperator,
    Superseded,
    Lapsed,
    CallEnded,
}

impl Effects {
    /// Says whether there were any.
    pub fn note(&mut self, records: Vec<Arc<Raised>>, transition: &EmergencyTransition) -> bool {
        let has_any = !records.is_empty();
        self.transitions.extend(records.into_iter().map(|raised| (raised, transition.clone())));
        has_any
    }

    pub fn is_empty(&self) -> bool {
        let Self {
            transitions,
            notifications,
            for_calls,
            to_store,
            to_repeat,
            departures,
            missing_keys,
            reentries,
            readmission,
        } = self;
        let for_alarms = transitions.len() + notifications.len() + for_calls.len() + to_store.len() + to_repeat.len();
        for_alarms + departures.len() + missing_keys.len() + reentries.len() == 0 && readmission.is_none()
    }
}

impl fmt::Display for EmergencyTransition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Raised => f.write_str("is raised"),
            Self::CancelledBy(user) => write!(f, "is cancelled by {user}"),
            Self::ClearedByOperator => f.write_str("is cleared by an operator"),
            Self::Superseded => f.write_str("has become an emergency"),
            Self::Lapsed => f.write_str("has reached its time limit"),
            Self::CallEnded => f.write_str("has ended with its ad hoc call"),
        }
    }
}
