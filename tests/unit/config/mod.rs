//! Tests of `src/config/`.
