//! Tests of `src/store/`.

mod backlog;
mod file;
mod journal;
mod mapped_memory;
mod redis;
