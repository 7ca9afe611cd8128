//! The result of verifying and decrypting a body.

use crate::security::key::KeyId;
use crate::wire::sip::Parameters;
use crate::wire::{Part, WarningCode};

/// The reason why the bodies of a message fail the integrity check or cannot be decrypted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtectionError {
    #[error("{0}")]
    Integrity(&'static str),
    /// The name of an element, and what is wrong with the element.
    #[error("<{0}> {1}")]
    Confidentiality(String, &'static str),
}

/// A body during or after verification and decryption, with the ID of the key that signed or encrypted it.
#[derive(Debug)]
pub struct ClearBody {
    pub part: Part,
    pub key: Option<KeyId>,
}

impl ProtectionError {
    pub fn warning_code(&self) -> WarningCode {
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
