//! Tests of `src/server/`.
