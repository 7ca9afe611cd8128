//! The checks that every UAS makes before it processes a request (RFC 3261 8.2).

use std::fmt::Display;

use super::{Hop, Transport};
use crate::security::xml::SIGNATURES_TYPE;
use crate::wire::multipart::MULTIPART;
use crate::wire::sip::{Content, Header, Message, Method, Parameters, Scheme, Status, Uri};
use crate::wire::xml::{conference, poc_settings, presence, resource_lists};
use crate::wire::{Service, Warning, WarningCode, mikey, sdp};

/// An option tag in the Supported header of the OPTIONS that our fixed-position client sends when it starts.
pub const FIXED_POSITION_START: &str = "callout-start";

pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, PRACK, INFO";
/// The option tags that we support, as the Supported header lists them.
const EXTENSIONS: &str = "timer, 100rel, resource-priority, recipient-list-invite, path, outbound, norefersub, \
    multiple-refer, tdialog, replaces";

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

    /// A rejection with a Warning that names the cause.
    pub fn because(status: Status, cause: impl Display) -> Self {
        Self { warning: Some(Warning::plain(cause)), ..Self::new(status) }
    }

    /// A 503 with Retry-After, for a limit that has been reached.
    pub fn unavailable(cause: impl Display) -> Self {
        Self::because(Status::SERVICE_UNAVAILABLE, cause).header(Header::RetryAfter, 5)
    }

    /// A rejection with one of the warning codes of TS 24.281 4.4 and TS 24.379 4.4.
    pub fn coded(status: Status, code: WarningCode) -> Self {
        Self { warning: Some(code.into()), ..Self::new(status) }
    }

    pub fn header(self, name: Header, value: impl Display) -> Self {
        Self { content: self.content.header(name, value), ..self }
    }

    pub fn headers(self, name: Header, values: impl IntoIterator<Item: Display>) -> Self {
        Self { content: self.content.headers(name, values), ..self }
    }

    pub fn into_content(self, agent: impl Display) -> Content {
        self.content.headers(Header::Warning, self.warning.as_ref().map(|warning| warning.header_value(agent)))
    }
}

/// Makes the checks of RFC 3261 8.2.1 to 8.2.3, and checks Accept. `methods` are the methods that are allowed in
/// addition to those of a call.
pub fn check_request(request: &Message, source: Hop, methods: &[Method]) -> Result<(), Rejection> {
    check_method(request, methods)?;
    check_scheme(request, source)?;
    check_extensions(request)?;
    check_body(request)?;
    check_accept(request)
}

/// The headers of the response to OPTIONS.
pub fn capabilities() -> Content {
    let accept = Vec::from_iter(accepted_types()).join(", ");
    Content::new().header(Header::Allow, ALLOW).header(Header::Accept, accept).header(Header::Supported, EXTENSIONS)
}

fn accepted_types() -> impl Iterator<Item = &'static str> {
    let info_types =
        Service::ALL.into_iter().flat_map(|service| [service.names().info_type, service.names().location_type]);
    [
        MULTIPART,
        sdp::CONTENT_TYPE,
        resource_lists::CONTENT_TYPE,
        poc_settings::CONTENT_TYPE,
        presence::CONTENT_TYPE,
        conference::CONTENT_TYPE,
        mikey::CONTENT_TYPE,
        SIGNATURES_TYPE,
    ]
    .into_iter()
    .chain(info_types)
}

fn check_method(request: &Message, others: &[Method]) -> Result<(), Rejection> {
    use Method::*;
    let status = match request.method() {
        Invite | Ack | Cancel | Bye | Options | Update | Prack | Info => return Ok(()),
        method if others.contains(&method) => return Ok(()),
        Other => Status::NOT_IMPLEMENTED,
        _ => Status::METHOD_NOT_ALLOWED,
    };
    Err(Rejection::new(status).header(Header::Allow, ALLOW).headers(Header::Allow, others))
}

fn check_scheme(request: &Message, source: Hop) -> Result<(), Rejection> {
    match Uri::parse(request.request_uri()).map(|uri| uri.scheme) {
        Some(Scheme::Sip | Scheme::Tel) => Ok(()),
        Some(Scheme::Sips) if source.transport == Transport::Tls => Ok(()),
        _ => Err(Rejection::new(Status::UNSUPPORTED_URI_SCHEME)),
    }
}

fn check_extensions(request: &Message) -> Result<(), Rejection> {
    let is_known = |tag: &&str| EXTENSIONS.split(", ").any(|known| known.eq_ignore_ascii_case(tag));
    let unknown: Vec<_> = request.list(Header::Require).filter(|tag| !is_known(tag)).collect();
    if unknown.is_empty() {
        return Ok(());
    }
    Err(Rejection::new(Status::BAD_EXTENSION).header(Header::Unsupported, unknown.join(", ")))
}

/// RFC 3261 8.2.3. A BYE or a REGISTER takes effect whatever body it carries. The REFER procedure has its own rejection
/// for a bad body.
fn check_body(request: &Message) -> Result<(), Rejection> {
    if request.body().is_empty() || matches!(request.method(), Method::Bye | Method::Register | Method::Refer) {
        return Ok(());
    }
    let unsupported = || Rejection::new(Status::UNSUPPORTED_MEDIA_TYPE);
    if request.list(Header::ContentEncoding).any(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return Err(unsupported().header(Header::AcceptEncoding, "identity"));
    }
    let Some(content_type) = request.header(Header::ContentType) else {
        return Err(Rejection::because(Status::BAD_REQUEST, "the body has no Content-Type"));
    };
    let (media_type, _) = Parameters::split_off(content_type);
    if !accepted_types().any(|known| known.eq_ignore_ascii_case(media_type)) {
        return Err(Rejection { content: capabilities(), ..unsupported() });
    }
    Ok(())
}

fn check_accept(request: &Message) -> Result<(), Rejection> {
    let accepts_sdp = |range: &str| {
        let (range, _) = Parameters::split_off(range);
        [sdp::CONTENT_TYPE, "application/*", "*/*"].iter().any(|sdp| sdp.eq_ignore_ascii_case(range))
    };
    let restricted = request.method() == Method::Invite && request.header(Header::Accept).is_some();
    if restricted && !request.list(Header::Accept).any(accepts_sdp) {
        return Err(Rejection::because(Status::NOT_ACCEPTABLE, "Accept rules out an SDP answer"));
    }
    Ok(())
}
