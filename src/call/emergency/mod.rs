//! Emergencies, imminent perils and alerts: what a request claims, whether its sender may, and who is told.
//!
//! The directory holds what has been raised. A running call follows it.

mod alert;
mod bulletin;
mod case;
mod claim;
mod hearsay;

use std::fmt;
use std::sync::Arc;

pub use self::bulletin::{Audience, Bulletin, Letter};
pub use self::case::{Case, Ruling, Shortfall};
use super::{Clause, Desk, Refusal, Settings};
use crate::directory::Raised;
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
pub use crate::wire::rights::Claim;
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
}

#[derive(Clone, Debug)]
pub enum Fate {
    Raised,
    CancelledBy(Identity),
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
        self.fates.is_empty() && self.bulletins.is_empty() && self.for_calls.is_empty()
    }
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Raised => f.write_str("is raised"),
            Self::CancelledBy(user) => write!(f, "is cancelled by {user}"),
            Self::Superseded => f.write_str("has become an emergency"),
            Self::Lapsed => f.write_str("has reached its time limit"),
            Self::CallEnded => f.write_str("has ended with its ad hoc call"),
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
