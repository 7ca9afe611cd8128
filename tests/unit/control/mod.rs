//! Tests of `src/control/`.

mod server;
