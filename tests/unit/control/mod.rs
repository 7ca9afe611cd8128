//! Tests of `src/control/`.
