//! The body of a REFER on a pre-established session (RFC 5368).
//!
//! The REFER takes the place of an INVITE. The headers and bodies of that INVITE are escaped into the URIs of a
//! resource list.

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::multipart::{self, MULTIPART, MultipartError, Part};
use super::service::Service;
use super::sip::{Content, Header, Message, Uri};
use super::xml::{XmlError, resource_lists};

/// The characters that are escaped: all except `hnv-unreserved` and `unreserved` of RFC 3261.
const ESCAPED: &AsciiSet = &{
    const KEPT: &[u8] = b"_.!~*'()[]/?:+$";
    let mut set = NON_ALPHANUMERIC.remove(b'-');
    let mut index = 0;
    while index < KEPT.len() {
        set = set.remove(KEPT[index]);
        index += 1;
    }
    set
};
/// The headers that a URI may set. Other headers are ignored, since they could assert what only the network may assert.
const ALLOWED_HEADERS: [Header; 4] =
    [Header::AcceptContact, Header::RejectContact, Header::AnswerMode, Header::PrivAnswerMode];

/// The call that a REFER asks for.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct ReferRequest {
    /// The URIs of the list's entries, without their headers.
    pub targets: Vec<String>,
    /// The headers from the first entry that has a body.
    pub headers: Vec<(Header, String)>,
    /// The bodies from the same entry, followed by the REFER's other bodies.
    pub parts: Vec<Part>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReferError {
    #[error("Refer-To has no cid URL")]
    NoContentId,
    #[error("no body has the Content-ID that Refer-To names")]
    NoSuchBody,
    #[error("a header in an entry's URI is wrongly escaped")]
    Escaping,
    #[error(transparent)]
    Multipart(#[from] MultipartError),
    #[error("malformed resource-lists body: {0}")]
    List(#[from] XmlError),
}

impl ReferRequest {
    pub fn parse(refer: &Message, service: Service) -> Result<Self, ReferError> {
        let url = refer.uri_in(Header::ReferTo).and_then(|uri| uri.split_once(':'));
        let (_, id) = url.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("cid")).ok_or(ReferError::NoContentId)?;
        let id = percent_decode_str(id).decode_utf8_lossy();
        let matches_id = |value: &str| value.trim().trim_matches(['<', '>']) == id;
        let has_id = |part: &Part| part.content_id() == Some(&id);
        let mut others = multipart::parts_of(refer)?;
        let mut parts = match multipart::remove_part(&mut others, has_id) {
            Some(part) => multipart::parts_in(&part.content_type, &part.content)?,
            None if refer.header(Header::ContentId).is_some_and(matches_id) => std::mem::take(&mut others),
            None => return Err(ReferError::NoSuchBody),
        };
        let list = multipart::remove_part(&mut parts, |part| part.has_type(resource_lists::CONTENT_TYPE));
        let mut request = Self::default();
        for entry in list.map_or(Ok(Vec::new()), |list| resource_lists::parse(&list.content))? {
            // The user part may have a question mark of its own.
            let host = entry.find('@').unwrap_or(0);
            let (target, headers) = entry.split_at(entry[host..].find('?').map_or(entry.len(), |at| host + at));
            if request.parts.is_empty() && !headers.is_empty() {
                request.unescape(&headers[1..], service)?;
            }
            request.targets.push(target.to_owned());
        }
        request.parts.extend(parts.into_iter().chain(others));
        Ok(request)
    }

    /// The headers and the body of the REFER. If there are no targets, the headers and bodies are sent unescaped.
    pub fn to_content(&self, content_id: &str) -> Content {
        let content = Content::new()
            .header(Header::ReferTo, format_args!("<cid:{content_id}>"))
            .header(Header::Require, "multiple-refer")
            .header(Header::ContentId, format_args!("<{content_id}>"));
        let (Some((first, rest)), Some(body)) = (self.targets.split_first(), multipart::join(&self.parts)) else {
            let content = self.headers.iter().fold(content, |content, (name, value)| content.header(*name, value));
            return content.parts(self.parts.clone());
        };
        let headers = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let headers =
            headers.chain([(Header::ContentType.as_str(), body.content_type.as_bytes()), ("body", &body.content[..])]);
        let escaped = Vec::from_iter(headers.map(|(name, value)| format!("{name}={}", percent_encode(value, ESCAPED))));
        content.parts([resource_lists::to_part([&format!("{first}?{}", escaped.join("&"))].into_iter().chain(rest))])
    }

    fn unescape(&mut self, text: &str, service: Service) -> Result<(), ReferError> {
        let (mut headers, mut content_type, mut body) = (Vec::new(), None, Bytes::new());
        for pair in text.split('&') {
            let (name, value) = pair.split_once('=').ok_or(ReferError::Escaping)?;
            let value = Vec::from_iter(percent_decode_str(value));
            if name.eq_ignore_ascii_case("body") {
                body = value.into();
                continue;
            }
            let value = String::from_utf8(value).ok().filter(|value| !value.contains(char::is_control));
            match (Header::parse(name), value.ok_or(ReferError::Escaping)?) {
                (Header::ContentType, value) => content_type = Some(value),
                (name, value) if ALLOWED_HEADERS.contains(&name) => headers.push((name, value)),
                _ => {}
            }
        }
        let first_line =
            String::from_utf8_lossy(body.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default());
        let content_type = content_type.unwrap_or_else(|| match first_line.strip_prefix("--") {
            Some(boundary) => format!("{MULTIPART};boundary=\"{boundary}\""),
            None => service.names().info_type.to_owned(),
        });
        self.parts = if body.is_empty() { Vec::new() } else { multipart::parts_in(&content_type, &body)? };
        self.headers = headers;
        Ok(())
    }
}

/// If the REFER asks to leave a session (`method=BYE` in Refer-To), the URI of that session.
pub fn session_to_leave(refer: &Message) -> Option<Uri<'_>> {
    let uri = Uri::parse(refer.uri_in(Header::ReferTo)?)?;
    uri.parameters.get("method").is_some_and(|method| method.eq_ignore_ascii_case("BYE")).then_some(uri)
}
