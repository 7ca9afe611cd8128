//! Reads and stores the location reports of users (TS 24.281 clause 18).

use super::context::RequestContext;
use super::refusal::Refusal;
use crate::wire::xml::location::LocationReport;
use crate::wire::{Identity, Part, Service};

/// Removes the location report from `parts`, stores the location, and returns the report. Without a report, returns the
/// last known location. A malformed report is dropped, because it must not make an emergency call fail.
pub fn take_location_report(
    service: Service,
    user: &Identity,
    parts: &mut Vec<Part>,
    context: &RequestContext<'_>,
) -> Option<LocationReport> {
    let report = LocationReport::from_bodies(parts, service).ok().flatten();
    parts.retain(|part| !part.has_type(service.names().location_type));
    if let Some(report) = &report {
        store_location(user, report, context);
    }
    report.or_else(|| context.state.locations.get(user).map(|place| LocationReport::of(service, *place)))
}

/// Stores the location of a configured user. Other users are left out, because a partner can name any number of users.
pub fn store_location(user: &Identity, report: &LocationReport, context: &RequestContext<'_>) {
    if let Some(place) = report.location.filter(|_| context.directory.user(user).is_some()) {
        context.state.locations.insert(user.clone(), place);
    }
}

pub fn malformed_location(error: impl std::fmt::Display) -> Refusal {
    Refusal::malformed(format_args!("malformed location-info body: {error}"))
}
