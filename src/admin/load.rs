//! Samples the server's load once a second, and keeps the last five minutes for the console's charts.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Json};
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use super::Admin;
use super::error::Problem;
use super::metrics::PACKET_DROPS;
use crate::counters::Counter;
use crate::observe::timestamp;
use crate::transport::clock;

const PERIOD: Duration = Duration::from_secs(1);
const MAX_SAMPLES: usize = 300;

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct Load {
    /// One sample a second for the last five minutes, oldest first.
    #[schema(value_type = Vec<Sample>)]
    samples: VecDeque<Sample>,
}

/// The load in one second. The counts of events cover that second only.
#[derive(Clone, Serialize, ToSchema)]
struct Sample {
    #[schema(format = DateTime)]
    time: String,
    calls_active: usize,
    calls_connected: u64,
    calls_refused: u64,
    packets_forwarded: u64,
    packets_dropped: u64,
    /// The mean time that ordinary requests waited in the queue.
    queue_delay_ms: f64,
}

/// Returns the load of the last five minutes
#[utoipa::path(get, path = "/api/v1/load", operation_id = "get_load", tag = "server", responses(
    (status = OK, body = Load), (status = "4XX", body = Problem),
))]
pub async fn samples(Extension(load): Extension<Arc<Mutex<Load>>>) -> Json<Load> {
    Json(load.lock().clone())
}

/// Adds one sample a second to `load`.
pub async fn sample_forever(admin: Arc<Admin>, load: Arc<Mutex<Load>>) {
    let (node, delays) = (&admin.node, &admin.node.observer.queue_delays);
    // The totals at the time of the previous sample.
    let (mut connected, mut refused, mut forwarded, mut dropped, mut waits, mut waited) = Default::default();
    let increase = |previous: &mut u64, total: u64| total.saturating_sub(std::mem::replace(previous, total));
    let count = |counter| node.counters.get(counter);
    loop {
        tokio::time::sleep(PERIOD).await;
        let requests = increase(&mut waits, delays.count()).max(1);
        let samples = &mut load.lock().samples;
        samples.drain(..samples.len().saturating_sub(MAX_SAMPLES - 1));
        samples.push_back(Sample {
            time: timestamp(clock::unix_time()),
            calls_active: node.active_calls(),
            calls_connected: increase(&mut connected, count(Counter::CallsConnected)),
            calls_refused: increase(&mut refused, count(Counter::CallsRefused) + count(Counter::RequestsOverdue)),
            packets_forwarded: increase(&mut forwarded, count(Counter::PacketsForwarded)),
            packets_dropped: increase(&mut dropped, PACKET_DROPS.iter().map(|(_, counter)| count(*counter)).sum()),
            queue_delay_ms: (increase(&mut waited, delays.sum().as_micros() as u64) / requests) as f64 / 1e3,
        });
    }
}
