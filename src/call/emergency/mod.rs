//! Emergencies, imminent perils and alerts: what a request claims, whether its sender may, and who is told.
//!
//! The directory holds what has been raised. A running call follows it.

mod alert;
mod bulletin;
mod cancellation;
mod case;
mod claim;
mod clearing;
mod hearsay;
mod notifications;
mod repeat;

use std::fmt;
use std::sync::Arc;

pub use self::bulletin::{Audience, Bulletin};
use self::cancellation::Cancellation;
pub use self::case::{Case, Details, Ruling, Shortfall};
pub use self::notifications::Notifications;
use super::invitation::Party;
use super::{Clause, Context, Desk, Readmission, Reentry, Refusal, Settings};
use crate::directory::{Delivery, Raised};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
pub use crate::wire::rights::Claim;
use crate::wire::rights::Scope;
use crate::wire::service::Service;
use crate::wire::sip::Status;
use crate::wire::urgency::Urgency;
use crate::wire::xml::location::Report;

/// What is left for the host to do after a procedure. No procedure waits for it.
#[derive(Debug, Default)]
pub struct Tidings {
    /// For the log and the store.
    pub fates: Vec<(Arc<Raised>, Fate)>,
    /// To be sent by MESSAGE.
    pub bulletins: Vec<Bulletin>,
    /// Each changes a group's state, and so goes through its call if one is running.
    pub for_calls: Vec<Bulletin>,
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
pub enum Fate {
    Raised,
    CancelledBy(Identity),
    ClearedByOperator,
    Superseded,
    Lapsed,
    CallEnded,
}

impl Tidings {
    /// Says whether there were any.
    pub(super) fn note(&mut self, records: Vec<Arc<Raised>>, fate: &Fate) -> bool {
        let has_any = !records.is_empty();
        self.fates.extend(records.into_iter().map(|raised| (raised, fate.clone())));
        has_any
    }

    pub fn is_empty(&self) -> bool {
        let Self { fates, bulletins, for_calls, to_store, to_repeat, departures, missing_keys, reentries, readmission } =
            self;
        let for_alarms = fates.len() + bulletins.len() + for_calls.len() + to_store.len() + to_repeat.len();
        for_alarms + departures.len() + missing_keys.len() + reentries.len() == 0 && readmission.is_none()
    }
}

impl fmt::Display for Fate {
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

impl Context<'_> {
    /// Only a standing alarm or another group's call can be waiting for the user.
    pub(super) fn note_departure(&mut self, user: &Identity, counterpart: &Identity, had_joined: bool) {
        if self.directory.emergencies.has_records() || (had_joined && !self.directory.groups_of(user).is_empty()) {
            self.tidings.departures.push(Departure {
                user: user.clone(),
                counterpart: counterpart.clone(),
                had_joined,
            });
        }
    }

    /// A device has acknowledged all that its call with `counterpart` has told it. `invited_to` are the alarms that its
    /// invitation has announced.
    pub(super) fn confirm_telling(
        &mut self,
        service: Service,
        party: &Party,
        counterpart: &Identity,
        invited_to: &[Arc<Raised>],
    ) {
        let (user, emergencies) = (&party.user.id, &self.directory.emergencies);
        let is_of_call = |record: &Arc<Raised>| {
            let is_pair = record.scope == Scope::Private && record.user == *counterpart;
            record.service == service
                && (record.target == *counterpart || is_pair)
                && record.deliveries().of(user, &party.client) == Some(Delivery::InCall)
        };
        let told = [counterpart, user].into_iter().flat_map(|id| emergencies.records_concerning(id)).filter(is_of_call);
        for record in told.chain(invited_to.iter().cloned()) {
            if record.confirm(user, &party.client) && self.desk().note_first_reach(&record, user) {
                self.tidings.to_repeat.push(record.user.clone());
            }
        }
    }
}

impl Desk<'_> {
    /// Takes the sender's report out of `parts`, or else gives its last one. A malformed one must not cost an
    /// emergency its call, and is dropped.
    pub(super) fn locate(&self, service: Service, user: &Identity, parts: &mut Vec<Part>) -> Option<Report> {
        let report = Report::among(parts, service).ok().flatten();
        parts.retain(|part| !part.is(service.names().location_type));
        if let Some(report) = &report {
            self.note_location(user, report);
        }
        report.or_else(|| self.directory.locations.get(user).map(|place| Report::of(service, *place)))
    }

    /// A partner may name any number of users, so only those of the configuration are kept.
    pub(super) fn note_location(&self, user: &Identity, report: &Report) {
        if let Some(place) = report.place.filter(|_| self.directory.user(user).is_some()) {
            self.directory.locations.insert(user.clone(), place);
        }
    }
}

/// 6.3.3.1.18: the header may ask for no more than the call has.
pub fn check_resource_priority(
    service: Service,
    values: impl IntoIterator<Item: AsRef<str>>,
    granted: Urgency,
    settings: &Settings,
) -> Result<(), Refusal> {
    match settings.of(service).resource_priorities.urgency_of(values) {
        asked if asked <= granted => Ok(()),
        asked => Err(Refusal::open(
            Status::FORBIDDEN,
            Clause::of(service, "6.3.3.1.18", "6.3.3.1.19"),
            format_args!("Resource-Priority is that of an {asked}, and the call is none"),
        )),
    }
}
