//! One body of a SIP message, with its MIME headers.

use std::borrow::Cow;

use bytes::Bytes;

use crate::wire::sip::{Header, Parameters};
use crate::wire::text::split_once;

/// One body of a SIP message: the whole body, or one part of a multipart body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub content_type: Cow<'static, str>,
    /// The other MIME headers as whole lines, such as Content-Disposition.
    pub other_headers: Cow<'static, str>,
    pub content: Bytes,
}

impl Part {
    pub fn new(content_type: &'static str, content: impl Into<Bytes>) -> Self {
        Self { content_type: content_type.into(), other_headers: "".into(), content: content.into() }
    }

    pub fn has_type(&self, media_type: &str) -> bool {
        Parameters::split_off(&self.content_type).0.eq_ignore_ascii_case(media_type)
    }

    /// The Content-ID, without its angle brackets.
    pub fn content_id(&self) -> Option<&str> {
        self.other_headers.lines().find_map(content_id_in)
    }

    pub fn set_content_id(&mut self, id: &str) {
        let others = self.other_headers.split_inclusive('\n').filter(|line| content_id_in(line).is_none());
        self.other_headers = others.chain(["Content-ID: <", id, ">\r\n"]).collect::<String>().into();
    }
}

fn content_id_in(line: &str) -> Option<&str> {
    let (name, value) = split_once(line, b':')?;
    (Header::parse(name.trim_ascii()) == Header::ContentId).then(|| value.trim_ascii().trim_matches(['<', '>']))
}
