use super::context::RequestContext;
use super::refusal::Refusal;
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::service::Service;
use crate::wire::xml::location::Report;

/// Takes the sender's report out of `parts`, or else gives its last one. A malformed one must not cost an
/// emergency its call, and is dropped.
pub fn location_report_of(
    service: Service,
    user: &Identity,
    parts: &mut Vec<Part>,
    context: &RequestContext<'_>,
) -> Option<Report> {
    let report = Report::among(parts, service).ok().flatten();
    parts.retain(|part| !part.is(service.names().location_type));
    if let Some(report) = &report {
        store_location(user, report, context);
    }
    report.or_else(|| context.directory.locations.get(user).map(|place| Report::of(service, *place)))
}

/// A partner may name any number of users, so only those of the configuration are kept.
pub fn store_location(user: &Identity, report: &Report, context: &RequestContext<'_>) {
    if let Some(place) = report.place.filter(|_| context.directory.user(user).is_some()) {
        context.directory.locations.insert(user.clone(), place);
    }
}

pub fn malformed_location(error: impl std::fmt::Display) -> Refusal {
    Refusal::malformed(format_args!("malformed location-info body: {error}"))
}
