//! Tests of `src/server/provisioning/`.

mod next_directory;
