//! Tests of `src/sip/`.

mod transaction;
