//! What a user tells of itself outside any call: its affiliations (TS 24.281 clause 8), its functional
//! aliases (clause 20) and its location (clause 18).

mod publish;
mod watchers;

pub(super) use self::publish::FOR_EVER;
pub use self::watchers::{Watch, Watchers};
use super::Accepted;
use super::logon::{Sender, info_among};
use super::request::addressed_service;
use super::{Clause, Desk, Refusal};
use crate::sip::{Incoming, Rejection};
use crate::wire::multipart::{self, Part};
use crate::wire::rights::Alarm;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, Status};
use crate::wire::xml::info::Info;
use crate::wire::xml::location::Report;

impl Desk<'_> {
    /// A location report, or an alert.
    pub(super) fn take_message(&mut self, request: &Incoming) -> Result<Accepted, Refusal> {
        let service = addressed_service(request, self)?;
        let sender = self.identify(request)?;
        let parts = multipart::parts_of(&request.message).map_err(Refusal::malformed)?;
        self.take_bodies((service, &request.message), &sender, info_among(&parts, service)?, parts)
    }

    pub(super) fn take_bodies(
        &mut self,
        (service, message): (Service, &Message),
        sender: &Sender,
        info: Option<Info>,
        parts: Vec<Part>,
    ) -> Result<Accepted, Refusal> {
        let clause = Clause::of(service, "18.2.4", "13.2.4");
        let has_indication = |info: &Info| Alarm::ALL.into_iter().any(|alarm| info.indication(alarm).is_some());
        // Some clients write an indication of false into everything, but a cancellation names what it is about.
        let is_about_alert = |info: &Info| {
            has_indication(info)
                && (info.request_uri.is_some() || info.adhoc_alert.is_some() || info.alert == Some(true))
        };
        if let Some(info) = info.filter(is_about_alert) {
            let party = self.determine_sender(service, message, sender, info.client_id.as_deref(), clause)?;
            return self.take_alert((service, sender), &party, message, info, parts);
        }
        let Some(report) = Report::among(&parts, service).map_err(malformed_location)? else {
            let rejection = Rejection::because(
                Status::UNSUPPORTED_MEDIA_TYPE,
                "a MESSAGE here must be a location report or an alert",
            );
            return Err(Refusal::new(
                rejection.header(Name::Accept, service.names().location_type),
                clause,
                "the MESSAGE is no location report",
            ));
        };
        let user = self.determine_sender(service, message, sender, None, clause)?.user.id.clone();
        self.note_location(&user, &report);
        Ok(Accepted {
            what: format!("{user} has reported its location"),
            moved: Some(user),
            ..Accepted::new(Content::new())
        })
    }
}

pub(super) fn malformed_location(error: impl std::fmt::Display) -> Refusal {
    Refusal::malformed(format_args!("malformed location-info body: {error}"))
}
