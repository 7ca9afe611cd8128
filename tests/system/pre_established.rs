//! Tests of pre-established sessions in the real, multi-threaded binary.

use callout::Service::McPtt;
use callout::{Client, Event, Events, Update};

use crate::lab::{Lab, TIMEOUT, to, until};

#[test]
fn video_arrives_in_all_four_pairings_of_on_demand_and_pre_established_sessions() {
    let mut lab = Lab::start(&[]);
    for [alice, bob] in [["", ""], ["--pre-established", ""], ["", "--pre-established"], ["--pre-established"; 2]] {
        let commands = [("call", alice), ("answer", bob)]
            .map(|(command, option)| format!("callout {command} -c lab.toml --pcap {command}.pcap {option}"));
        lab.assert_video_arrives(&commands[0], &commands[1]);
        let [called, answered] =
            ["call", "answer"].map(|name| lab.run(&format!("callout decode -c lab.toml {name}.pcap")).finish(0));
        let seen = [called.contains("REFER sip:"), answered.contains("Inviting User")];
        assert_eq!(seen, [alice, bob].map(|option| !option.is_empty()), "{called}{answered}");
    }
    assert_eq!([lab.counter("calls_connected"), lab.counter("pre_established")], [4, 0]);
}

async fn next_session(events: &mut Events) {
    while !matches!(tokio::time::timeout(TIMEOUT, events.next()).await.unwrap(), Some(Update::SessionReady(_))) {}
}

#[tokio::test]
async fn after_a_restart_a_call_goes_through_and_the_client_makes_a_new_session() {
    let mut lab = Lab::start(&[]);
    let mut config = lab.client_config("alice");
    (config.pre_established, config.services) = (1, vec![McPtt]);
    let ((alice, mut events), _control) = (Client::connect(config).await.unwrap(), lab.connect("control").await);
    next_session(&mut events).await;
    lab.restart();
    alice.call(to(McPtt, "control")).await.unwrap();
    let (mut is_connected, mut has_session) = (false, false);
    while !(is_connected && has_session) {
        let update = tokio::time::timeout(TIMEOUT, events.next()).await.unwrap();
        is_connected |= matches!(update, Some(Update::Call(_, Event::Connected)));
        has_session |= matches!(update, Some(Update::SessionReady(_)));
    }
    alice.call(to(McPtt, "control").request_to_send()).await.unwrap();
    until!(events, Event::Granted(_));
    assert_eq!([lab.counter("calls_active"), lab.counter("pre_established")], [2, 1]);
}

#[test]
fn load_runs_on_pre_established_sessions() {
    let folder = tempfile::TempDir::new().unwrap();
    for options in ["--media voice --implicit", "--media video --group-size 3", "--ring"] {
        let command =
            format!("callout load --pre-established --rate 10 --calls 10 --hold 300ms --devices 12 {options}");
        assert!(crate::lab::start_in(folder.path(), &command).finish(0).contains("10 connected"));
    }
}
