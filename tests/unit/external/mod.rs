//! Tests of `src/external/`.
