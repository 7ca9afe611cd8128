//! Tests of `src/server/`.

mod host_limits;
mod memory;
mod provisioning;
mod registry;
