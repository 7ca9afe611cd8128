//! Tests of `src/external/`.

mod hep;
