//! The checks that any SIP endpoint makes before it looks at what a request means (RFC 3261 8.2).

use std::fmt::Display;

use crate::wire::multipart::MULTIPART;
use crate::wire::sdp;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Method, Name, Parameters, Scheme, Status, Uri};
use crate::wire::warning::{Warning, WarningCode};
use crate::wire::xml::resource_lists;

pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE";
const EXTENSIONS: [&str; 3] = ["timer", "resource-priority", "recipient-list-invite"];

/// A final response that is not a success.
#[derive(Clone, Debug)]
pub struct Rejection {
    pub status: Status,
    pub warning: Option<Warning>,
    /// Headers that tell the sender what would be accepted.
    pub content: Content,
}

impl Rejection {
    pub fn new(status: Status) -> Self {
        Self { status, warning: None, content: Content::new() }
    }

    /// With a Warning that names the cause.
    pub fn because(status: Status, cause: impl Display) -> Self {
        Self { warning: Some(Warning::plain(cause)), ..Self::new(status) }
    }

    /// With one of the warnings of clause 4.4.
    pub fn coded(status: Status, code: WarningCode) -> Self {
        Self { warning: Some(code.into()), ..Self::new(status) }
    }

    pub fn header(self, name: Name, value: impl Display) -> Self {
        Self { content: self.content.header(name, value), ..self }
    }

    pub fn into_content(self, agent: impl Display) -> Content {
        self.content.headers(Name::Warning, self.warning.as_ref().map(|warning| warning.sent_by(agent)))
    }
}

pub fn inspect(request: &Message) -> Result<(), Rejection> {
    check_method(request)?;
    check_scheme(request)?;
    check_extensions(request)?;
    check_body(request)?;
    check_accept(request)
}

/// The answer to OPTIONS.
pub fn capabilities() -> Content {
    Content::new()
        .header(Name::Allow, ALLOW)
        .header(Name::Accept, accepted_types().collect::<Vec<_>>().join(", "))
        .header(Name::Supported, EXTENSIONS.join(", "))
}

fn accepted_types() -> impl Iterator<Item = &'static str> {
    let info_types = Service::ALL.map(|service| service.names().info_type);
    [MULTIPART, sdp::CONTENT_TYPE, resource_lists::CONTENT_TYPE].into_iter().chain(info_types)
}

fn check_method(request: &Message) -> Result<(), Rejection> {
    use Method::*;
    let status = match request.method() {
        Invite | Ack | Cancel | Bye | Options | Update => return Ok(()),
        Other => Status::NOT_IMPLEMENTED,
        _ => Status::METHOD_NOT_ALLOWED,
    };
    Err(Rejection::new(status).header(Name::Allow, ALLOW))
}

fn check_scheme(request: &Message) -> Result<(), Rejection> {
    match Uri::parse(request.request_uri()).map(|uri| uri.scheme) {
        Some(Scheme::Sip | Scheme::Tel) => Ok(()),
        _ => Err(Rejection::new(Status::UNSUPPORTED_URI_SCHEME)),
    }
}

fn check_extensions(request: &Message) -> Result<(), Rejection> {
    let is_known = |tag: &&str| EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(tag));
    let unknown: Vec<_> = request.list(Name::Require).filter(|tag| !is_known(tag)).collect();
    if unknown.is_empty() {
        return Ok(());
    }
    Err(Rejection::new(Status::BAD_EXTENSION).header(Name::Unsupported, unknown.join(", ")))
}

/// A BYE ends its call whatever it carries.
fn check_body(request: &Message) -> Result<(), Rejection> {
    if request.body().is_empty() || request.method() == Method::Bye {
        return Ok(());
    }
    let unsupported = || Rejection::new(Status::UNSUPPORTED_MEDIA_TYPE);
    if request.list(Name::ContentEncoding).any(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return Err(unsupported().header(Name::AcceptEncoding, "identity"));
    }
    let Some(content_type) = request.header(Name::ContentType) else {
        return Err(Rejection::because(Status::BAD_REQUEST, "the body has no Content-Type"));
    };
    let (media_type, _) = Parameters::split_off(content_type);
    match accepted_types().any(|known| known.eq_ignore_ascii_case(media_type)) {
        true => Ok(()),
        false => Err(Rejection { content: capabilities(), ..unsupported() }),
    }
}

fn check_accept(request: &Message) -> Result<(), Rejection> {
    let takes_sdp = |range: &str| {
        let (range, _) = Parameters::split_off(range);
        [sdp::CONTENT_TYPE, "application/*", "*/*"].iter().any(|sdp| sdp.eq_ignore_ascii_case(range))
    };
    let restricted = request.method() == Method::Invite && request.header(Name::Accept).is_some();
    if restricted && !request.list(Name::Accept).any(takes_sdp) {
        return Err(Rejection::because(Status::NOT_ACCEPTABLE, "Accept rules out an SDP answer"));
    }
    Ok(())
}
