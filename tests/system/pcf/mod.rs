//! Tests of requesting bearers from a policy control function (PCF) over the N5 interface.

mod mock;
mod open_source_cores;
mod schema;

use std::net::SocketAddr;

use callout::Service::{McPtt, McVideo};
use callout::{Event, Urgency};
use serde_json::Value;

use self::mock::{Implementation, MockPcf, Request};
use self::schema::validate;
use crate::lab::{Lab, free_ports, loopback, to, until};

fn lab_with_pcf(pcf: SocketAddr, settings: &str) -> Lab {
    let section = format!(
        "[pcf]\nurl = 'http://{pcf}'\nnotify-url = 'http://{}/n5'\ndnn = 'mc'\n{settings}\n[media]",
        loopback(free_ports(1))
    );
    Lab::start(&[("[media]", &section)])
}

#[tokio::test]
#[ignore = "needs CONFORMANCE_DATA"]
async fn conformance_a_pcf_sees_valid_requests_to_create_update_and_delete() {
    let mut pcf = MockPcf::start(Implementation::Standard).await;
    let mut lab = lab_with_pcf(pcf.address, "");
    let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
    for (service, components) in [(McVideo, 3), (McPtt, 2)] {
        let mut expect = async |method: &str, priority: Value| {
            let requests = pcf.next_two().await;
            for request @ Request { body, .. } in &requests {
                assert_eq!(
                    (validate(request), &*request.method, &body["ascReqData"]["resPrio"]),
                    (Ok(()), method, &priority),
                    "{request:?}"
                );
                assert!(body.is_null() || body["ascReqData"]["medComponents"].as_object().unwrap().len() == components);
            }
            requests
        };
        let call = alice.call(to(service, "bob")).await.unwrap();
        until!(events, Event::Connected);
        let [mut creation, _] = expect("POST", "PRIO_1".into()).await;
        call.raise_emergency().await.unwrap();
        let updates = expect("PATCH", "PRIO_16".into()).await;
        until!(events, Event::UrgencyChanged(Urgency::Emergency, _));
        call.cancel_urgency().await.unwrap();
        expect("PATCH", "PRIO_1".into()).await;
        until!(events, Event::UrgencyChanged(Urgency::Normal, _));
        call.hang_up().await;
        until!(events, Event::Ended(_));
        let deletions = expect("POST", Value::Null).await;
        assert!(
            updates
                .iter()
                .all(|update| deletions.iter().any(|deletion| deletion.path == format!("{}/delete", update.path)))
        );

        creation.body["ascReqData"]["medComponents"]["1"]["medType"] = "SPEECH".into();
        assert!(validate(&creation).is_err_and(|error| error.contains("medType")), "the judge can say no");
    }
    assert_eq!((lab.counter("pcf_failures"), &lab.get("status")["troubles"]), (0, &serde_json::json!([])));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn a_termination_request_ends_an_ordinary_call_but_no_emergency() {
    let mut pcf = MockPcf::start(Implementation::Standard).await;
    let lab = lab_with_pcf(pcf.address, "");
    let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
    let post = |uri: &str, body: &str| {
        lab.run(&format!("curl -s --noproxy * --http2-prior-knowledge -w %{{http_code}} --json {body} {uri}")).finish(0)
    };
    let termination = r#"{"termCause":"PDU_SESSION_TERMINATION","resUri":"http://pcf/1"}"#;
    let terminate = |uri: &str| post(&format!("{uri}/terminate"), termination);
    let uri_in = |[creation, _]: [Request; 2]| creation.body["ascReqData"]["notifUri"].as_str().unwrap().to_owned();

    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(events, Event::Connected);
    let uri = uri_in(pcf.next_two().await);
    assert!(terminate(&format!("{}0", &uri[..uri.len() - 9])).ends_with("404\n"));
    let failure = r#"{"evSubsUri":"http://pcf/1","evNotifs":[{"event":"FAILED_RESOURCES_ALLOCATION"}]}"#;
    assert_eq!(post(&format!("{uri}/notify"), failure), "204\n");
    assert_eq!(lab.metric("callout_pcf_bearers_refused_total"), 1.0);
    assert_eq!(terminate(&uri), "204\n");
    until!(events, Event::Ended(_));
    assert!(pcf.next_two().await.iter().all(|request| request.path.ends_with("/delete")));

    let call = alice.call(to(McPtt, "bob").emergency()).await.unwrap();
    until!(events, Event::Connected);
    // free5GC posts the termination request to the notification URI itself, without `/terminate`.
    assert_eq!(post(&uri_in(pcf.next_two().await), termination), "204\n");
    assert!(pcf.requests.recv().await.unwrap().path.ends_with("/delete"));
    call.request_to_send().await.unwrap();
    until!(events, Event::Granted(_));
}

#[tokio::test]
async fn calls_succeed_when_the_pcf_is_silent_or_absent() {
    let silent = std::net::TcpListener::bind(loopback(0)).unwrap();
    for (address, is_absent) in [(silent.local_addr().unwrap(), false), (loopback(free_ports(1)), true)] {
        let mut lab = lab_with_pcf(address, "");
        let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
        let call = alice.call(to(McPtt, "bob").request_to_send()).await.unwrap();
        until!(events, Event::Granted(_));
        call.raise_emergency().await.unwrap();
        until!(events, Event::UrgencyChanged(..));
        if is_absent {
            lab.server.wait_for("calls go on without bearer priority");
        }
        call.hang_up().await;
        until!(events, Event::Ended(callout::EndReason::HungUp));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fixed_position_asks_for_no_bearer_unless_its_network_is_named() {
    for (settings, sessions) in [("", 1), ("devices = '127.0.0.0/8'", 2)] {
        let mut pcf = MockPcf::start(Implementation::Standard).await;
        let lab = lab_with_pcf(pcf.address, settings);
        let ((control, mut events), _bob) = (lab.connect("control").await, lab.connect("bob").await);
        let call = control.call(to(McPtt, "bob")).await.unwrap();
        until!(events, Event::Connected);
        pcf.wait_until("the sessions are there", |it| it.sessions.len() == sessions).await;
        call.hang_up().await;
        pcf.wait_until("they are deleted", |it| it.sessions.is_empty()).await;
        assert_eq!(pcf.state().created, sessions);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_temporary_refusal_is_retried_a_redirection_is_followed_and_a_late_session_is_deleted() {
    use self::mock::InjectedFault::{Busy, Late, NoPduSession, Redirection};
    let mut pcf = MockPcf::start(Implementation::Standard).await;
    let lab = lab_with_pcf(pcf.address, "");
    let ((control, mut events), _bob) = (lab.connect("control").await, lab.connect("bob").await);
    pcf.state().faults = [Busy, NoPduSession, Late].into();
    let call = control.call(to(McPtt, "bob")).await.unwrap();
    until!(events, Event::Connected);
    pcf.wait_until("only the second is left", |it| it.created == 2 && it.sessions.len() == 1).await;
    pcf.state().faults = [Redirection].into();
    call.hang_up().await;
    pcf.wait_until("it is deleted", |it| it.sessions.is_empty()).await;
    assert_eq!(lab.metric("callout_pcf_failures_total"), 3.0);
}
