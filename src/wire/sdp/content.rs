//! The part of a media section that is the same on both sides of the relay.

use std::sync::Arc;

/// The [`MediaFields`] of a section, packed into one shared string. This saves memory, since every leg of every call
/// keeps its SDP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaContent {
    text: Arc<str>,
    /// The offset in `text` at which each field but the last ends.
    ends: [u32; 4],
}

/// The text of a media section, without its addresses, direction and control parameters.
#[derive(Clone, Copy, Debug, Default)]
pub struct MediaFields<'a> {
    pub name: &'a str,
    pub protocol: &'a str,
    pub formats: &'a str,
    /// The value of the `i=` line. Empty if the section has no such line.
    pub title: &'a str,
    /// Whole `b=` and `a=` lines, in their order.
    pub lines: &'a str,
}

impl MediaContent {
    pub fn new(MediaFields { name, protocol, formats, title, lines }: MediaFields<'_>) -> Self {
        let mut end = 0;
        let ends = [name, protocol, formats, title].map(|field| {
            end += field.len() as u32;
            end
        });
        Self { text: [name, protocol, formats, title, lines].concat().into(), ends }
    }

    #[inline]
    pub fn fields(&self) -> MediaFields<'_> {
        let ([name, protocol, formats, title], text) = (self.ends.map(|end| end as usize), &*self.text);
        MediaFields {
            name: &text[..name],
            protocol: &text[name..protocol],
            formats: &text[protocol..formats],
            title: &text[formats..title],
            lines: &text[title..],
        }
    }
}
