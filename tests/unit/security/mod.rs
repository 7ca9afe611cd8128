//! Tests of `src/security/`.
