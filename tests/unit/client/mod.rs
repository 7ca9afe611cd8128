//! Tests of `src/client/`.

mod media;
