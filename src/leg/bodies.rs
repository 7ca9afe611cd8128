//! Reading the info body of a message within a call. A body that cannot be read counts as absent.

use crate::wire::Service;
use crate::wire::multipart::{self, Part};
use crate::wire::sip::Message;
use crate::wire::xml::Info;

/// The info body as it was received, to be passed on unchanged.
pub fn info_body_of(message: &Message, service: Service) -> Option<Part> {
    multipart::parts_of(message).ok()?.into_iter().find(|part| Info::is_info_body(part, service))
}

pub fn info_of(message: &Message, service: Service) -> Option<Info> {
    Info::parse(service, &info_body_of(message, service)?.content).ok()
}
