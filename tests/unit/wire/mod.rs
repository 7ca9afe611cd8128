//! Tests of `src/wire/`.
