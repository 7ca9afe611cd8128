//! Parses a received SIP message. The headers are indexed in one pass. The few headers that every message needs are
//! decoded at once, and the others stay as text until they are asked for.

use std::time::Duration;

use bytes::Bytes;

use super::header::{is_token, seconds};
use super::{Header, Method, NameAddr, Status, Uri, Via, split_list};
use crate::wire::Part;
use crate::wire::text::{Span, find_byte, lines, split_once};

/// The maximum size of a message on any transport. It is also the size of the largest UDP datagram.
pub const MAX_MESSAGE_SIZE: usize = 65_535;
pub const MAX_HEADERS: usize = 256;

/// A received SIP request or response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The start line and the headers, unfolded.
    head: String,
    body: Bytes,
    /// The bodies after verification and decryption. When present, they are read in place of `body`.
    replaced_bodies: Option<Box<[Part]>>,
    headers: Vec<(Header, Span)>,
    status: Option<Status>,
    method: Method,
    /// The Request-URI, or the reason phrase.
    uri_or_phrase: Span,
    cseq: u32,
    call_id: Span,
    from_tag: Span,
    to_tag: Span,
    branch: Span,
}

/// A message that could not be parsed.
#[derive(Debug)]
pub struct MalformedMessage {
    pub error: ParseError,
    /// As much of the message as could be read, if the message is a request to which a response can be sent.
    pub request: Option<Box<Message>>,
}

/// The reason why a message could not be parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the start line is not SIP")]
    StartLine,
    #[error("only SIP/2.0 is supported")]
    Version,
    #[error("the Request-URI is malformed")]
    RequestUri,
    #[error("a header line has no name")]
    HeaderLine,
    #[error("the message has more than {MAX_HEADERS} headers")]
    TooManyHeaders,
    #[error("the message is larger than {MAX_MESSAGE_SIZE} bytes")]
    TooLarge,
    #[error("the {0} header is missing")]
    Missing(Header),
    #[error("the {0} header is repeated")]
    Repeated(Header),
    #[error("the {0} header is malformed")]
    Invalid(Header),
    #[error("the method in CSeq differs from that of the request")]
    MethodMismatch,
    #[error("the body is shorter than Content-Length says")]
    ShortBody,
}

impl ParseError {
    pub fn status(self) -> Status {
        match self {
            Self::Version => Status::VERSION_NOT_SUPPORTED,
            Self::TooLarge | Self::TooManyHeaders => Status::MESSAGE_TOO_LARGE,
            _ => Status::BAD_REQUEST,
        }
    }
}

impl Message {
    /// Parses one message. Any octets after the body that Content-Length announces are ignored.
    pub fn parse(bytes: Bytes) -> Result<Self, MalformedMessage> {
        let bytes = bytes.slice_ref(bytes.trim_ascii_start());
        let body_start = end_of_head(&bytes).unwrap_or(bytes.len());
        let (head, body) = (unfold(&bytes[..body_start]), bytes.slice(body_start..));
        let mut message = Self { head, body, headers: Vec::with_capacity(24), ..Self::default() };
        // Both steps run, so that a request with a bad start line can still get a response.
        let (start_line, headers) = (message.read_start_line(), message.index_headers());
        let size = if bytes.len() > MAX_MESSAGE_SIZE { Err(ParseError::TooLarge) } else { Ok(()) };
        let checked = start_line.and(headers).and(size);
        match checked.and_then(|()| message.read_mandatory_headers()).and_then(|()| message.truncate_body()) {
            Ok(()) => Ok(message),
            Err(error) => Err(message.into_malformed(error)),
        }
    }

    pub(super) fn into_malformed(self, error: ParseError) -> MalformedMessage {
        let is_request = error != ParseError::StartLine && self.status.is_none();
        let can_respond = is_request && self.method != Method::Ack && self.header(Header::Via).is_some();
        MalformedMessage { error, request: can_respond.then(|| Box::new(self)) }
    }

    /// `None` for a request.
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    /// The method of a request. For a response, the method in CSeq.
    pub fn method(&self) -> Method {
        self.method
    }

    pub fn request_uri(&self) -> &str {
        self.uri_or_phrase.of(&self.head)
    }

    pub fn reason_phrase(&self) -> &str {
        self.uri_or_phrase.of(&self.head)
    }

    pub fn cseq(&self) -> u32 {
        self.cseq
    }

    pub fn call_id(&self) -> &str {
        self.call_id.of(&self.head)
    }

    /// The tag in From. It is empty in a message from an RFC 2543 peer.
    pub fn tag_of_from(&self) -> &str {
        self.from_tag.of(&self.head)
    }

    pub fn tag_of_to(&self) -> Option<&str> {
        Some(self.to_tag.of(&self.head)).filter(|tag| !tag.is_empty())
    }

    /// The branch of the top Via. It is empty in a message from an RFC 2543 peer.
    pub fn branch(&self) -> &str {
        self.branch.of(&self.head)
    }

    pub fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.list(Header::Via).next()?)
    }

    /// The start line and all headers.
    pub fn head(&self) -> &str {
        self.head.trim_end()
    }

    /// The message as it was received, except that folded lines are unfolded.
    pub fn to_bytes(&self) -> Bytes {
        [self.head.as_bytes(), &self.body].concat().into()
    }

    /// The body as it was received, before any decryption.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    pub fn replace_bodies(&mut self, parts: Vec<Part>) {
        self.replaced_bodies = Some(parts.into());
    }

    pub fn replaced_bodies(&self) -> Option<&[Part]> {
        self.replaced_bodies.as_deref()
    }

    /// The value of the first line with this name.
    pub fn header(&self, name: Header) -> Option<&str> {
        self.headers(name).next()
    }

    /// The value of each line with this name.
    pub fn headers(&self, name: Header) -> impl Iterator<Item = &str> {
        let named = self.headers.iter().filter(move |(candidate, _)| *candidate == name);
        named.map(|(_, span)| span.of(&self.head))
    }

    /// The items of a comma-separated header, over all its lines.
    pub fn list(&self, name: Header) -> impl Iterator<Item = &str> {
        self.headers(name).flat_map(|value| split_list(value, b',')).filter(|item| !item.is_empty())
    }

    /// The URI of From, To or the like.
    pub fn uri_in(&self, name: Header) -> Option<&str> {
        NameAddr::parse(self.list(name).next()?).map(|address| address.uri)
    }

    /// The value of a header such as Expires. A number that is too large counts as the largest (RFC 3261 20.19).
    pub fn seconds_in(&self, name: Header) -> Option<Duration> {
        seconds(self.header(name)?.split([' ', ';', '(']).next()?)
    }

    pub fn has_list_item(&self, name: Header, item: &str) -> bool {
        self.list(name).any(|candidate| candidate.eq_ignore_ascii_case(item))
    }

    fn content_length(&self) -> Result<Option<usize>, ParseError> {
        let mut values = self.headers(Header::ContentLength);
        let Some(first) = values.next() else { return Ok(None) };
        if values.any(|other| other != first) {
            return Err(ParseError::Repeated(Header::ContentLength));
        }
        first.parse().map(Some).map_err(|_| ParseError::Invalid(Header::ContentLength))
    }

    fn read_start_line(&mut self) -> Result<(), ParseError> {
        let line = lines(&self.head).next().unwrap_or_default().trim_ascii();
        let (first, rest) = split_once(line, b' ').ok_or(ParseError::StartLine)?;
        if first.eq_ignore_ascii_case("SIP/2.0") {
            let (code, phrase) = split_once(rest, b' ').unwrap_or((rest, &rest[rest.len()..]));
            let code = code.parse().ok().filter(|code| (100..700).contains(code));
            self.status = Some(Status(code.ok_or(ParseError::StartLine)?));
            self.uri_or_phrase = Span::within(&self.head, phrase);
            return Ok(());
        }
        let (uri, version) = rest.rsplit_once(' ').ok_or(ParseError::StartLine)?;
        let is_sip = version.get(..4).is_some_and(|name| name.eq_ignore_ascii_case("SIP/"));
        if !is_token(first) || !is_sip {
            return Err(ParseError::StartLine);
        }
        self.method = Method::parse(first);
        self.uri_or_phrase = Span::within(&self.head, uri.trim_ascii());
        if &version[4..] != "2.0" {
            return Err(ParseError::Version);
        }
        Uri::parse(uri.trim_ascii()).map(drop).ok_or(ParseError::RequestUri)
    }

    fn index_headers(&mut self) -> Result<(), ParseError> {
        let mut outcome = Ok(());
        for line in lines(&self.head).skip(1).filter(|line| !line.trim_ascii().is_empty()) {
            if self.headers.len() == MAX_HEADERS {
                return Err(ParseError::TooManyHeaders);
            }
            let Some((name, value)) = split_once(line, b':') else {
                outcome = Err(ParseError::HeaderLine);
                continue;
            };
            self.headers.push((Header::parse(name.trim_ascii()), Span::within(&self.head, value.trim_ascii())));
        }
        outcome
    }

    fn read_mandatory_headers(&mut self) -> Result<(), ParseError> {
        let span = |text: Option<&str>| text.map_or(Span::default(), |t| Span::within(&self.head, t));
        let tag = |name| match NameAddr::parse(self.single_header(name)?) {
            Some(address) => Ok(span(address.tag())),
            None => Err(ParseError::Invalid(name)),
        };
        self.header(Header::Via).ok_or(ParseError::Missing(Header::Via))?;
        let via = self.top_via().ok_or(ParseError::Invalid(Header::Via))?;
        let branch = span(via.parameters.get("branch").filter(|branch| !branch.is_empty()));
        let call_id = span(Some(self.single_header(Header::CallId)?));
        let (from_tag, to_tag) = (tag(Header::From)?, tag(Header::To)?);

        let invalid = ParseError::Invalid(Header::CSeq);
        let (number, method) = self.single_header(Header::CSeq)?.split_once([' ', '\t']).ok_or(invalid)?;
        let (cseq, method) = (number.parse().map_err(|_| invalid)?, method.trim_ascii());
        if self.status.is_none() && split_once(&self.head, b' ').is_none_or(|(first, _)| first != method) {
            return Err(ParseError::MethodMismatch);
        }
        self.method = Method::parse(method);
        (self.cseq, self.call_id, self.branch) = (cseq, call_id, branch);
        (self.from_tag, self.to_tag) = (from_tag, to_tag);
        Ok(())
    }

    fn single_header(&self, name: Header) -> Result<&str, ParseError> {
        let mut values = self.headers(name);
        let value = values.next().filter(|value| !value.is_empty()).ok_or(ParseError::Missing(name))?;
        values.next().map_or(Ok(value), |_| Err(ParseError::Repeated(name)))
    }

    fn truncate_body(&mut self) -> Result<(), ParseError> {
        let length = self.content_length()?.unwrap_or(self.body.len());
        if length > self.body.len() {
            return Err(ParseError::ShortBody);
        }
        self.body.truncate(length);
        Ok(())
    }
}

/// The offset just past the first empty line. A bare LF ends a line too.
pub fn end_of_head(bytes: &[u8]) -> Option<usize> {
    let mut line = 0;
    loop {
        line += find_byte(&bytes[line..], b'\n')? + 1;
        match bytes[line..] {
            [b'\n', ..] => return Some(line + 1),
            [b'\r', b'\n', ..] => return Some(line + 2),
            _ => {}
        }
    }
}

/// Joins folded lines, and replaces each CR that does not end a line by a space. So a header value never contains a
/// line break.
pub fn unfold(head: &[u8]) -> String {
    let mut text = head.to_vec();
    // This closure has no branch, so the compiler can vectorise the search.
    let is_odd = |(this, next): (&u8, &u8)| {
        ((*this == b'\r') & (*next != b'\n')) | ((*this == b'\n') & ((*next == b' ') | (*next == b'\t')))
    };
    let pairs = head.iter().zip(head.get(1..).unwrap_or_default());
    let has_odd_line_end = pairs.fold(head.ends_with(b"\r"), |found, pair| found | is_odd(pair));
    for at in memchr::memchr2_iter(b'\r', b'\n', if has_odd_line_end { head } else { &[] }) {
        let next_line = head[at..].strip_prefix(b"\r").unwrap_or(&head[at..]).strip_prefix(b"\n");
        // A CR at the start of a line is about to be blanked, and so folds that line too.
        let is_folded = |line: &[u8]| matches!(line, [b' ' | b'\t' | b'\r', ..]) && !line.starts_with(b"\r\n");
        if next_line.is_none_or(is_folded) {
            text[at] = b' ';
        }
    }
    String::from_utf8(text).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into())
}
