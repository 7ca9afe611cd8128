//! The result of a load test, as a table and as JSON.

use std::fmt;
use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::load::{Latency, MediaStatistics, Plan, Statistics};

const PERCENTILES: [f64; 3] = [50.0, 95.0, 99.0];
/// If one call or packet in twenty is later than this, the generator has not offered the requested load.
const MAX_LATENESS: Duration = Duration::from_millis(5);

/// The measurements of one load test.
pub struct LoadReport<'a> {
    pub plan: &'a Plan,
    pub calls: &'a Statistics,
    pub media: Option<&'a MediaStatistics>,
    pub elapsed: Duration,
    /// The time from the start until the last call had connected or failed.
    pub placing_time: Duration,
    pub generator_cpu: Duration,
    pub server_cpu: Option<Duration>,
}

/// One row of the table of latencies.
struct Row<'a> {
    name: &'static str,
    latency: &'a Latency,
    /// The limit for the 95th percentile (TS 22.179 6.15.3).
    budget: Option<Duration>,
}

impl LoadReport<'_> {
    /// Whether every call completed and no packet was lost.
    pub fn is_clean(&self) -> bool {
        self.calls.completed == self.calls.offered && self.media.is_none_or(|media| media.lost() == 0)
    }

    pub fn to_json(&self) -> Value {
        let latency = |row: Row<'_>| {
            let [p50, p95, p99] = PERCENTILES.map(|percent| row.latency.percentile(percent).map(milliseconds));
            let (budget, is_met) = (row.budget.map(milliseconds), row.is_within_budget());
            let values =
                json!({ "p50_ms": p50, "p95_ms": p95, "p99_ms": p99, "budget_ms": budget, "within_budget": is_met });
            (row.name.replace([' ', '-'], "_"), values)
        };
        json!({
            "service": self.plan.service.names().prefix,
            "seconds": self.elapsed.as_secs_f64(),
            "calls": {
                "offered": self.calls.offered,
                "connected": self.calls.connected,
                "completed": self.calls.completed,
                "failed": self.calls.failed(),
                "per_second": self.calls_a_second(),
                "failures": self.calls.failures,
            },
            "packets": self.media.map(|media| json!({ "sent": media.sent, "received": media.received, "lost": media.lost() })),
            "latency": self.rows().map(latency).collect::<Map<_, _>>(),
            "cpu_seconds": { "generator": self.generator_cpu.as_secs_f64(), "server": self.server_cpu.map(|cpu| cpu.as_secs_f64()) },
            "generator_was_the_limit": self.lateness() > MAX_LATENESS,
        })
    }

    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let row = |name, latency, budget: Option<u64>| Row { name, latency, budget: budget.map(Duration::from_millis) };
        let rows = [
            row("set-up", &self.calls.set_up, None),
            row("access", &self.calls.access, Some(300)),
            row("end-to-end access", &self.calls.end_to_end_access, Some(1000)),
        ];
        let all_joined = (self.plan.group_size > 2).then(|| row("all joined", &self.calls.last_member_joined, None));
        rows.into_iter().chain(all_joined).chain(self.media.map(|media| row("relay delay", &media.delay, None)))
    }

    fn calls_a_second(&self) -> f64 {
        let planned = self.calls.offered as f64 / self.plan.calls_a_second;
        self.calls.connected as f64 / self.placing_time.as_secs_f64().max(planned).max(f64::EPSILON)
    }

    fn lateness(&self) -> Duration {
        let latenesses = [Some(&self.calls.lateness), self.media.map(|media| &media.lateness)];
        latenesses.into_iter().flatten().filter_map(|lateness| lateness.percentile(95.0)).max().unwrap_or_default()
    }
}

impl Row<'_> {
    fn is_within_budget(&self) -> Option<bool> {
        Some(self.latency.percentile(95.0)? <= self.budget?)
    }
}

impl fmt::Display for LoadReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Statistics { offered, connected, failures, .. } = self.calls;
        let (service, rate, failed) = (self.plan.service, self.calls_a_second(), self.calls.failed());
        writeln!(f, "{service} calls: {offered} offered, {connected} connected ({rate:.0} a second), {failed} failed")?;
        failures.iter().try_for_each(|(cause, count)| writeln!(f, "{count:>10}  {cause}"))?;
        if let Some(media) = self.media {
            let share = 100.0 * media.lost() as f64 / media.sent.max(1) as f64;
            writeln!(f, "Packets: {} sent, {} lost ({share:.3}%)", media.sent, media.lost())?;
        }
        writeln!(f, "\n{:<18}{:>10}{:>10}{:>10}   TS 22.179 budget at p95", "milliseconds", "p50", "p95", "p99")?;
        for row in self.rows() {
            let values = PERCENTILES.map(|percent| row.latency.percentile(percent).map(milliseconds));
            let [p50, p95, p99] = values.map(|value| value.map_or("-".into(), |value| format!("{value:.3}")));
            write!(f, "{:<18}{p50:>10}{p95:>10}{p99:>10}", row.name)?;
            if let Some((budget, is_met)) = row.budget.zip(row.is_within_budget()) {
                write!(f, "   {}, {}", milliseconds(budget), if is_met { "met" } else { "MISSED" })?;
            }
            writeln!(f)?;
        }
        let share = |cpu: Duration| format!("{:.0}%", 100.0 * cpu.div_duration_f64(self.elapsed));
        let server = self.server_cpu.map(|cpu| format!(", server {}", share(cpu))).unwrap_or_default();
        write!(f, "\nCPU, of one core: generator {}{server}. ", share(self.generator_cpu))?;
        if self.lateness() <= MAX_LATENESS {
            return write!(f, "The generator kept up.");
        }
        let late = milliseconds(self.lateness());
        write!(f, "THE GENERATOR WAS THE LIMIT: it ran {late:.0} ms late at p95, and that is in the figures.")
    }
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
