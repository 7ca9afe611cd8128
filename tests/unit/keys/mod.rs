//! Tests of `src/keys/`.
