//! Tests of `src/cli/`.

mod redact;
