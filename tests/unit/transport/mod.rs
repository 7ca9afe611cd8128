//! Tests of `src/transport/`.
