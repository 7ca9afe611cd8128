//! Tests of `src/store/redis/`.

mod merge;
