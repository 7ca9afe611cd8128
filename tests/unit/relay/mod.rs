//! Tests of `src/relay/`.

mod port_pool;
mod segmentation;
