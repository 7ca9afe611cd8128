//! Tests of `src/transport/`.

mod tcp;
mod udp;
