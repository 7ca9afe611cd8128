//! Tests of the Debian package, the Prometheus alert rules and the Grafana dashboard.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::lab::{CLIP, Lab, Program, frames_of, start_in};

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging");
const RULES: &str = include_str!("../../packaging/alerts.yml");
const RULE_TESTS: &str = include_str!("../../packaging/alerts-test.yml");
const DASHBOARD: &str = include_str!("../../packaging/grafana.json");

fn words_starting<'a>(prefix: &str, text: &'a str) -> BTreeSet<&'a str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with(prefix) && *word != prefix).collect()
}

#[test]
#[ignore = "needs promtool"]
fn every_alert_rule_fires_when_it_should_and_only_then() {
    start_in(PACKAGING.as_ref(), "promtool check rules --lint-fatal alerts.yml").finish(0);
    start_in(PACKAGING.as_ref(), "promtool test rules alerts-test.yml").finish(0);
    assert_eq!(words_starting("Callout", RULES), words_starting("Callout", RULE_TESTS));
}

#[test]
#[ignore = "needs promtool"]
fn every_query_of_the_dashboard_parses() {
    let dashboard = DASHBOARD.replace("$__rate_interval", "1m").replace("$__range", "1h");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).enumerate();
    let rules = queries.map(|(number, query)| json!({ "record": format!("query{number}"), "expr": query["expr"] }));
    let file = json!({ "groups": [{ "name": "dashboard", "rules": Vec::from_iter(rules) }] });
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("rules.yml"), file.to_string()).unwrap();
    let output = start_in(folder.path(), "promtool check rules rules.yml").finish(0);
    assert!(output.contains(&format!(" {} rules found", DASHBOARD.matches("\"expr\"").count())), "{output}");
}

#[test]
fn the_server_has_every_metric_that_the_rules_and_the_dashboard_name() {
    let lab = Lab::start(&[]);
    // The metric of refusals appears only after the first refusal.
    lab.call("bob --user carol --auto").finish(3);
    let (_, metrics) = lab.http("GET /metrics", &[], "");
    let served = words_starting("callout_", &metrics);
    for text in [RULES, DASHBOARD] {
        assert_eq!(Vec::from_iter(words_starting("callout_", text).difference(&served)), [&""; 0], "{metrics}");
    }
}

#[test]
#[ignore = "needs root, overlayfs, dpkg-dev, systemd, man-db, logrotate, zsh and fish"]
fn as_root_the_package_installs_serves_a_call_unprivileged_and_is_purged() {
    let folder = TempDir::new().unwrap();
    let mut build = Command::new(format!("{PACKAGING}/build-deb"));
    build.arg(env!("CARGO_BIN_EXE_callout"));
    build.env("CARGO_TARGET_DIR", folder.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let output = Program::start(&mut build).finish(0);
    fs::rename(output.lines().last().unwrap(), folder.path().join("callout.deb")).unwrap();
    fs::copy(CLIP, folder.path().join("clip.h264")).unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/deb.sh");
    start_in(folder.path(), &format!("unshare --mount --net --pid --kill-child {script}")).finish(0);
    assert_eq!(frames_of(folder.path().join("got.h264")), frames_of(CLIP));
}
