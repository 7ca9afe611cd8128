//! The protection that a hop requires.

/// The protection that a hop requires. Each kind that is on is applied to what we send, and we refuse what arrives
/// without it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ProtectionPolicy {
    /// Sensitive XML elements and attributes are encrypted.
    pub confidentiality: bool,
    /// XML bodies are signed.
    pub integrity: bool,
    /// RTCP and control messages are protected with SRTCP.
    pub control: bool,
}

impl ProtectionPolicy {
    pub const ON: Self = Self { confidentiality: true, integrity: true, control: true };

    pub fn protects_anything(self) -> bool {
        self != Self::default()
    }
}
