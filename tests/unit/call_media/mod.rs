//! Tests of `src/call_media/`.
