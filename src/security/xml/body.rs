//! The result of verifying and decrypting a body.

use crate::security::key::KeyId;
use crate::wire::multipart::Part;
use crate::wire::sip::Parameters;
use crate::wire::warning::WarningCode;

/// Why bodies are refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Breach {
    #[error("{0}")]
    Integrity(&'static str),
    #[error("<{0}> {1}")]
    Confidentiality(String, &'static str),
}

/// A body in clear, with the key that it came under.
#[derive(Debug)]
pub struct Opened {
    pub part: Part,
    pub key: Option<KeyId>,
}

impl Breach {
    pub fn code(&self) -> WarningCode {
        match self {
            Self::Integrity(_) => WarningCode::INTEGRITY_CHECK_FAILED,
            Self::Confidentiality(..) => WarningCode::CANNOT_DECRYPT,
        }
    }
}

pub fn is_xml(part: &Part) -> bool {
    let (media_type, _) = Parameters::split_off(&part.content_type);
    let suffix = media_type.as_bytes().last_chunk::<4>();
    suffix.is_some_and(|suffix| suffix.eq_ignore_ascii_case(b"+xml") || suffix.eq_ignore_ascii_case(b"/xml"))
}
