//! A client's service settings (RFC 4354, and clause 7.4.1 of TS 24.281 and of TS 24.379).

use quick_xml::escape::escape;

use super::{DECLARATION, XmlError, find, text_in};
use crate::wire::Part;
use crate::wire::sip::AnswerMode;

pub const CONTENT_TYPE: &str = "application/poc-settings+xml";
pub const EVENT: &str = "poc-settings";
const NAMESPACE: &str = "urn:oma:params:xml:ns:poc:poc-settings";

/// The content of a poc-settings body.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PocSettings {
    pub client_id: Option<String>,
    pub answer_mode: Option<AnswerMode>,
    pub profile_index: Option<u8>,
}

impl PocSettings {
    /// Parses the first `<entity>`. A client publishes only its own entity.
    pub fn parse(bytes: &[u8]) -> Result<Self, XmlError> {
        let document = super::parse(bytes, "poc-settings", NAMESPACE)?;
        let Some(entity) = find(document.root(), "entity").next() else {
            return Ok(Self::default());
        };
        let text_of = |name| find(entity, name).next().map(text_in);
        let invalid = |name: &str| XmlError::Value(name.to_owned());
        let (mode, index) = ("answer-mode", "selected-user-profile-index");
        Ok(Self {
            client_id: entity.attribute("id").map(str::to_owned),
            answer_mode: text_of(mode).map(|text| AnswerMode::parse(text).ok_or_else(|| invalid(mode))).transpose()?,
            profile_index: text_of(index).map(|text| text.parse().map_err(|_| invalid(index))).transpose()?,
        })
    }
}

pub fn to_part(client_id: &str, answer_mode: AnswerMode) -> Part {
    let mode = if answer_mode == AnswerMode::Automatic { "automatic" } else { "manual" };
    let entity = format!(
        "<entity id=\"{}\"><am-settings><answer-mode>{mode}</answer-mode></am-settings></entity>",
        escape(client_id)
    );
    Part::new(CONTENT_TYPE, format!("{DECLARATION}<poc-settings xmlns=\"{NAMESPACE}\">{entity}</poc-settings>"))
}
