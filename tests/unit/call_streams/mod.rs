//! Tests of `src/call_streams/`.

mod forwarding;
