//! The errors of MIKEY-SAKKE.

/// The reason why an I_MESSAGE cannot be built or is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MikeyError {
    #[error("there is no certificate of the KMS {0}")]
    NoCertificate(String),
    #[error("there is no key set of {0} for this key period")]
    NoKeySet(String),
    #[error("the key set of {0} does not belong to the certificate of its KMS")]
    InvalidKeySet(String),
    #[error("the certificate of the KMS {0} has an unusable PubEncKey")]
    InvalidCertificate(String),
    #[error("the I_MESSAGE is missing or malformed")]
    Malformed,
    #[error("the I_MESSAGE has a key for another purpose")]
    WrongPurpose,
    #[error("the I_MESSAGE is from another user")]
    WrongInitiator,
    #[error("the I_MESSAGE is for another identity")]
    WrongResponder,
    #[error("the I_MESSAGE is more than five minutes from our clock")]
    Stale,
    #[error("the I_MESSAGE has been used before")]
    Replayed,
    #[error("the signature of the I_MESSAGE is wrong")]
    Signature,
    #[error("the key in the I_MESSAGE cannot be decrypted")]
    Encapsulation,
}
