//! Tests of `src/security/srtp/`.

mod window;
