//! Tests of `src/observe/`.

mod export_queue;
