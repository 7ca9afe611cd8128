//! The protection that a hop requires.

/// What is protected when it is sent, and refused when it comes unprotected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Switches {
    pub confidentiality: bool,
    pub integrity: bool,
    pub control: bool,
}

impl Switches {
    pub const ON: Self = Self { confidentiality: true, integrity: true, control: true };

    pub fn any(self) -> bool {
        self != Self::default()
    }
}
