//! Tests of `src/store/`.
