//! Tests of `src/observe/`.
