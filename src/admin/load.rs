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

/// Starts a task that adds one sample a second to the returned history.
pub fn start_sampling(admin: Arc<Admin>) -> Arc<Mutex<Load>> {
    let load = Arc::default();
    tokio::spawn(sample_forever(admin, Arc::clone(&load)));
    load
}

async fn sample_forever(admin: Arc<Admin>, load: Arc<Mutex<Load>>) {
    let (node, mut before) = (&admin.node, [0; 6]);
    loop {
        tokio::time::sleep(PERIOD).await;
        let (count, delays) = (|counter| node.counters.get(counter), &node.observer.queue_delays);
        let totals = [
            count(Counter::CallsConnected),
            count(Counter::CallsRefused) + count(Counter::RequestsOverdue),
            count(Counter::PacketsForwarded),
            PACKET_DROPS.iter().map(|(_, counter)| count(*counter)).sum(),
            delays.count(),
            delays.sum().as_micros() as u64,
        ];
        let [calls_connected, calls_refused, packets_forwarded, packets_dropped, waits, waited] =
            std::array::from_fn(|index| totals[index].saturating_sub(before[index]));
        before = totals;
        let samples = &mut load.lock().samples;
        samples.drain(..samples.len().saturating_sub(MAX_SAMPLES - 1));
        samples.push_back(Sample {
            time: timestamp(clock::unix_time()),
            calls_active: node.active_calls(),
            calls_connected,
            calls_refused,
            packets_forwarded,
            packets_dropped,
            queue_delay_ms: (waited / waits.max(1)) as f64 / 1e3,
        });
    }
}
