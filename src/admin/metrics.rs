//! The Prometheus metrics. Each scrape reads the values from the server's own counters.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::error::{ApiError, Problem};
use super::status_and_lifecycle::urgent_calls;
use super::{Admin, AdminState};
use crate::counters::{Counter, LOG_LINES_LOST};
use crate::observe::{CallOutcome, Fault, Histogram, RefusalKind};
use crate::server::node::Node;
use crate::wire::WarningCode;

/// The counters of dropped media packets, each with its value of the label `cause`.
pub const PACKET_DROPS: [(&str, Counter); 7] = [
    ("unknown_source", Counter::DroppedUnknownSource),
    ("unpermitted", Counter::DroppedUnpermitted),
    ("invalid", Counter::DroppedInvalid),
    ("unauthentic", Counter::DroppedUnauthentic),
    ("oversized", Counter::DroppedOversized),
    ("control_flood", Counter::DroppedControlFlood),
    ("unsent", Counter::DroppedUnsent),
];
/// The counters of dropped SIP messages, each with its value of the label `cause`.
const SIP_DROPS: [(&str, Counter); 4] = [
    ("overdue", Counter::RequestsOverdue),
    ("rate_limited", Counter::SipRateLimited),
    ("malformed", Counter::SipMalformed),
    ("shed", Counter::SipShed),
];
/// The counters without labels: the name of the metric, the counter and the help text.
const PLAIN_COUNTERS: [(&str, Counter, &str); 13] = [
    ("sip_unsent", Counter::SipUnsent, "SIP datagrams that the kernel would not take."),
    ("pcf_bearers_refused", Counter::PcfBearersRefused, "Bearers that the PCF has granted and the network has not."),
    ("calls_gone_clear", Counter::CallsUnprotected, "Calls whose media has been in clear, for any time."),
    ("missing_keys", Counter::MissingKeys, "Times that a member of a call was found to lack the group's key."),
    (
        "alerts_unreached",
        Counter::EmergenciesUndelivered,
        "Alerts and emergencies that nobody had acknowledged after 3 s.",
    ),
    ("calls_resumed", Counter::CallsResumed, "Calls that were taken up again after the last restart."),
    ("calls_connected", Counter::CallsConnected, "Calls that have connected."),
    ("calls_displaced", Counter::CallsPreEmpted, "Calls that were ended to make room for an emergency."),
    ("calls_panicked", Counter::CallsPanicked, "Calls and requests that were ended by an internal error."),
    (
        "urgent_calls_failed",
        Counter::UrgentCallsFailed,
        "Emergency and imminent peril calls that were refused or lost.",
    ),
    ("packets_forwarded", Counter::PacketsForwarded, "Media packets sent on."),
    ("pcf_failures", Counter::PcfFailures, "Requests to the PCF that have failed."),
    ("partners_lost", Counter::PartnersLost, "Times that a partner was found to be down."),
];

type Labels = Vec<(&'static str, String)>;

/// The source of the metrics, which reads each value while the metrics are encoded.
struct Metrics(Arc<Admin>);

/// A writer of metrics, which puts the prefix `callout_` before each name.
struct MetricWriter<'a>(DescriptorEncoder<'a>);

/// Returns the metrics in the Prometheus text format
#[utoipa::path(get, path = "/metrics", operation_id = "get_metrics", tag = "probes", responses(
    (status = OK, body = String), (status = "4XX", body = Problem),
))]
pub async fn scrape(admin: AdminState) -> Result<impl IntoResponse, ApiError> {
    let (mut registry, mut text) = (Registry::default(), String::new());
    registry.register_collector(Box::new(Metrics(admin.0.clone())));
    let encode = move |_: &Admin| prometheus_text::encode(&mut text, &registry).map(|()| text);
    let text = admin.run_scan(encode).await?.map_err(|_| ApiError::internal())?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (mut writer, observer) = (MetricWriter(encoder), &self.0.node.observer);
        writer.write_gauges(&self.0)?;
        writer.write_counters(&self.0.node)?;
        let (at_once, after_ringing) = (&observer.set_up_times_without_ringing, &observer.set_up_times_with_ringing);
        let set_up_times = [(label("rang", "false"), at_once), (label("rang", "true"), after_ringing)];
        writer.histogram("call_setup_seconds", "From a call's admission until it connects.", &set_up_times)?;
        let help = "From the arrival of a request to talk or send until its answer has left.";
        writer.histogram("access_seconds", help, &[(Labels::new(), &observer.access_times)])?;
        let help = "How long ordinary requests have waited for their turn.";
        writer.histogram("queue_delay_seconds", help, &[(Labels::new(), &observer.queue_delays)])
    }
}

impl MetricWriter<'_> {
    fn write_gauges(&mut self, admin: &Admin) -> fmt::Result {
        let (node, directory) = (&admin.node, admin.node.directory());
        let (pairs, faults) = (node.relay.port_pairs(), &node.observer.faults);
        let emergencies = node.state.emergencies.count();
        for (name, value, help) in [
            ("calls_active", node.active_calls(), "Calls that are ringing or connected."),
            ("calls_urgent", urgent_calls(node), "Emergency and imminent peril calls among them."),
            ("calls_clear", unencrypted_calls(node), "Connected calls whose media is in clear."),
            ("calls_limit", node.limits.calls, "The setting calls.max-calls."),
            ("pre_established_sessions", node.session_handles.count(), "Pre-established sessions."),
            ("alerts_outstanding", emergencies, "Alerts, imminent perils and emergencies that stand."),
            ("media_streams", node.relay.streams(), "Streams that hold a port."),
            ("media_port_pairs", pairs.bound, "Pairs of media ports that are bound."),
            ("media_port_pairs_used", pairs.used, "Those that have a stream. Once all have, streams share them."),
            ("users", directory.users().len(), "Users, from the files and the API."),
            ("ready", admin.not_ready_reason().is_none().into(), "Whether it takes ordinary calls."),
            ("start_time_seconds", admin.started.as_secs() as usize, "When it started, in Unix time."),
            ("config_last_reload_successful", (!faults.is_active(Fault::Reload)).into(), "0 after a refused reload."),
        ] {
            self.gauge(name, help, [(Labels::new(), value as u64)])?;
        }
        let servers_up = |kind| {
            let servers = directory.partners.servers().filter(move |(_, it)| it.node.is_some() == (kind == "node"));
            servers.map(move |(_, server)| (label(kind, &server.name), (!server.health.is_down()).into()))
        };
        self.gauge("partner_up", "Whether a partner server answers.", servers_up("partner"))?;
        self.gauge("node_up", "Whether a node of the cluster does.", servers_up("node"))?;
        let by = |key| move |(name, fault)| (label(key, name), faults.is_active(fault).into());
        let outputs = [("store", Fault::Store), ("records", Fault::Records), ("hep", Fault::Hep)];
        self.gauge("output_failing", "Whether the last writes to an output have failed.", outputs.map(by("output")))?;
        self.gauge("trouble", "Whether this is wrong now. The status has the words.", Fault::NAMED.map(by("kind")))?;
        self.gauge("relay_backend_info", "What moves the media.", [(label("backend", admin.backend), 1)])?;
        self.gauge("build_info", "The version.", [(label("version", env!("CARGO_PKG_VERSION")), 1)])
    }

    fn write_counters(&mut self, node: &Node) -> fmt::Result {
        for (name, counter, help) in PLAIN_COUNTERS {
            self.counter(name, help, [(Labels::new(), node.counters.get(counter))])?;
        }
        let by = |key| move |(name, counter)| (label(key, name), node.counters.get(counter));
        let outcomes = CallOutcome::ALL.map(|outcome| (outcome.name(), outcome.counter()));
        self.counter("calls_ended", "Calls that have ended or were refused.", outcomes.map(by("outcome")))?;
        self.counter("packets_dropped", "Media and control packets dropped.", PACKET_DROPS.map(by("cause")))?;
        self.counter("sip_dropped", "SIP messages turned away unread.", SIP_DROPS.map(by("cause")))?;
        let written = [("records", Counter::RecordsWritten), ("hep", Counter::HepSent)];
        self.counter("output_written", "Call records written, and HEP packets sent.", written.map(by("output")))?;
        let failures = [("store", Counter::StoreFailures), ("records", Counter::RecordsFailures)];
        self.counter("output_failures", "Writes that have failed. They are tried again.", failures.map(by("output")))?;
        let lost = [("records", Counter::RecordsLost), ("hep", Counter::HepLost)].map(by("output"));
        let lost = lost.into_iter().chain([(label("output", "log"), LOG_LINES_LOST.load(Relaxed))]);
        self.counter("output_lost", "Records, HEP packets and log lines that could not be written.", lost)?;
        let refusals = node.observer.refusals().into_iter().map(|(RefusalKind { request, status, warning }, count)| {
            let warning = warning.map_or("none".into(), |WarningCode(code)| code.to_string());
            (vec![("request", request.into()), ("status", status.to_string()), ("warning", warning)], count)
        });
        self.counter("refusals", "Requests refused, by SIP status and 3GPP warning.", refusals)
    }

    fn gauge(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, u64)>) -> fmt::Result {
        let name = format!("callout_{name}");
        let mut family = self.0.encode_descriptor(&name, help, None, MetricType::Gauge)?;
        series.into_iter().try_for_each(|(labels, value)| family.encode_family(&labels)?.encode_gauge(&value))
    }

    fn counter(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, u64)>) -> fmt::Result {
        let name = format!("callout_{name}");
        let mut family = self.0.encode_descriptor(&name, help, None, MetricType::Counter)?;
        for (labels, count) in series {
            family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&count, None)?;
        }
        Ok(())
    }

    fn histogram(&mut self, name: &str, help: &str, series: &[(Labels, &Histogram)]) -> fmt::Result {
        let name = format!("callout_{name}");
        let mut family = self.0.encode_descriptor(&name, help, None, MetricType::Histogram)?;
        for (labels, times) in series {
            let (seconds, buckets) = (times.sum().as_secs_f64(), times.buckets());
            let count = buckets.iter().map(|(_, count)| count).sum();
            family.encode_family(labels)?.encode_histogram::<NoLabelSet>(seconds, count, &buckets, None)?;
        }
        Ok(())
    }
}

/// Counts the connected calls whose media is not encrypted.
fn unencrypted_calls(node: &Node) -> usize {
    node.calls.collect(|entry| (entry.trace.as_ref()?.state().is_protected == Some(false)).then_some(())).len()
}

fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, value.to_owned())]
}
