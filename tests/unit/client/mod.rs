//! Tests of `src/client/`.
