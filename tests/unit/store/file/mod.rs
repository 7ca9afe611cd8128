//! Tests of `src/store/file/`.

mod overlay;
