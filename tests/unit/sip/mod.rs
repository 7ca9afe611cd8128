//! Tests of `src/sip/`.
