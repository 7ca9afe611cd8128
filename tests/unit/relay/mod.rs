//! Tests of `src/relay/`.
