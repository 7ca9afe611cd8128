//! Tests of `src/security/`.

mod digest;
mod hop_protection;
mod srtp;
