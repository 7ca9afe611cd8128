//! Tests of `src/observe/`.

mod spool;
