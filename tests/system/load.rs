//! Tests that `callout load` counts correctly. Speed is measured by the benchmarks and not here.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::lab::{Lab, start_in};

fn report_in(output: &str) -> Value {
    serde_json::from_str(output.lines().last().unwrap()).unwrap()
}

#[test]
fn load_starts_its_own_server_and_accounts_for_every_call_and_packet() {
    for media in ["voice", "video", "paced-video"] {
        let command =
            format!("callout load --devices 4 --calls 4 --hold 1s --turn 400ms --ring --media {media} --json");
        let report = report_in(&start_in(TempDir::new().unwrap().path(), &command).finish(0));
        assert_eq!((&report["calls"]["completed"], &report["packets"]["lost"]), (&4.into(), &0.into()), "{report}");
        assert!(report["packets"]["received"].as_u64() > Some(0), "{report}");
        for latency in ["set_up", "access", "end_to_end_access", "relay_delay"] {
            assert!(report["latency"][latency]["p99_ms"].as_f64() > Some(0.0), "{report}");
        }
        assert!(report["cpu_seconds"]["server"].as_f64() > Some(0.0), "{report}");
    }
}

#[test]
fn failures_are_counted_by_cause_and_set_the_exit_status() {
    // alice calls bob, and carol, who may not ask for automatic commencement, calls control.
    let lab = Lab::start_fixed(&[]);
    let table = lab.run("callout load --config lab.toml --calls 6 --hold 0s --implicit").finish(3);
    assert!(
        table.contains("6 offered, 3 connected") && table.contains("3  refused with 403 Forbidden, warning \"125"),
        "{table}"
    );
    assert!(table.contains("TS 22.179 budget"), "{table}");
}

#[test]
fn load_accounts_for_every_member_and_packet_of_group_calls() {
    for media in ["voice", "video"] {
        let command = format!("callout load --devices 12 --group-size 6 --calls 2 --hold 1s --media {media} --json");
        let report = report_in(&start_in(TempDir::new().unwrap().path(), &command).finish(0));
        assert_eq!((&report["calls"]["completed"], &report["packets"]["lost"]), (&2.into(), &0.into()), "{report}");
        assert!(report["packets"]["received"].as_u64().is_some_and(|count| count > 0 && count % 5 == 0), "{report}");
        assert!(report["latency"]["all_joined"]["p99_ms"].as_f64() > Some(0.0), "{report}");
    }
}

#[test]
fn load_reports_and_exits_when_its_own_server_dies() {
    let folder = TempDir::new().unwrap();
    let mut load = start_in(folder.path(), "callout load --devices 4 --rate 20 --duration 1h --hold 1h --media voice");
    load.wait_for("calls placed");
    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", load.id())).unwrap();
    kill(Pid::from_raw(children.trim().parse().unwrap()), Signal::SIGKILL).unwrap();
    assert!(load.finish(3).contains("the server has exited with signal: 9"));
}

#[test]
fn one_signal_stops_load_even_if_the_server_no_longer_responds() {
    let mut lab = Lab::start_fixed(&[]);
    let mut load = lab.run("callout load --config lab.toml --rate 5 --duration 1h --hold 1h");
    load.wait_for("calls placed");
    lab.kill();
    load.wait_for("calls placed");
    load.signal(Signal::SIGTERM);
    assert!(load.finish(3).contains("offered"));
}
