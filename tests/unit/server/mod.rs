//! Tests of `src/server/`.

mod call_registry;
mod host_limits;
mod memory;
mod provisioning;
