//! Tests of `src/call_media/`.

mod forwarding;
