//! Tests against the mock PCF as it imitates Open5GS and free5GC. One party is a fixed position, which gets no bearer,
//! so a call has one application session.

use callout::Service::McPtt;
use callout::{Call, Client, Event, Events};

use super::lab_with_pcf;
use super::mock::{Implementation, InjectedFault, MockPcf};
use crate::lab::{Lab, to, until};

async fn call_at(make: Implementation, settings: &str) -> (MockPcf, Lab, Call, [(Client, Events); 2]) {
    call_with(MockPcf::start(make).await, settings).await
}

async fn call_with(pcf: MockPcf, settings: &str) -> (MockPcf, Lab, Call, [(Client, Events); 2]) {
    let lab = lab_with_pcf(pcf.address, settings);
    let [(alice, mut events), control] = [lab.connect("alice").await, lab.connect("control").await];
    let call = alice.call(to(McPtt, "control")).await.unwrap();
    until!(events, Event::Connected);
    (pcf, lab, call, [(alice, events), control])
}

impl MockPcf {
    async fn wait_for_bearers(&mut self, indexes: &[u8]) {
        let has_them = |session: &super::mock::Session| session.qos_indexes.iter().eq(indexes);
        self.wait_until(&format!("it has {indexes:?}"), |it| {
            it.sessions.len() == 1 && it.sessions.values().all(has_them)
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn open5gs_grants_speech_and_control_bearers_and_an_emergency_bearer_during_an_emergency() {
    let (mut pcf, lab, call, _clients) =
        call_at(Implementation::Open5gs(&[1, 5, 65]), "emergency = { audio = 'mc-emergency' }").await;
    pcf.wait_for_bearers(&[1, 5]).await;
    call.raise_emergency().await.unwrap();
    pcf.wait_for_bearers(&[5, 65]).await;
    call.cancel_urgency().await.unwrap();
    pcf.wait_for_bearers(&[1, 5]).await;
    call.hang_up().await;
    pcf.wait_until("it is deleted", |it| it.sessions.is_empty()).await;
    assert_eq!(
        (lab.metric("callout_pcf_failures_total"), &lab.get("status")["troubles"]),
        (0.0, &serde_json::json!([]))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn speech_gets_a_bearer_when_control_cannot_and_the_lack_of_an_emergency_bearer_is_reported() {
    let (mut pcf, mut lab, _call, _clients) = call_at(Implementation::Open5gs(&[1]), "").await;
    pcf.wait_for_bearers(&[1]).await;
    assert_eq!(lab.assert_reports_fault("pcf-priority", "an emergency gets a routine bearer"), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_emergency_whose_qos_reference_is_refused_keeps_a_routine_bearer_and_is_reported() {
    let (mut pcf, mut lab, call, _clients) =
        call_at(Implementation::Open5gs(&[1, 5]), "emergency = { audio = 'misspelt' }").await;
    pcf.wait_for_bearers(&[1, 5]).await;
    call.raise_emergency().await.unwrap();
    lab.assert_reports_fault("pcf-priority", "has refused the QoS references of pcf.emergency");
    pcf.wait_for_bearers(&[1, 5]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn free5gc_gets_a_new_session_for_a_change_because_it_ignores_updates() {
    let (mut pcf, _lab, call, _clients) = call_at(Implementation::Free5gc, "").await;
    call.raise_emergency().await.unwrap();
    pcf.wait_until("it knows", |it| it.sessions.values().map(|session| &session.priority).eq(["PRIO_16"])).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_emergency_raised_while_a_pcf_request_is_pending_gets_its_bearer() {
    let pcf = MockPcf::start(Implementation::Open5gs(&[1, 65])).await;
    // The first request includes the control stream, for which this subscriber has no PCC rule, so a second request
    // follows at once.
    pcf.state().faults.extend([InjectedFault::Slow, InjectedFault::Slow]);
    let (mut pcf, _lab, call, _clients) = call_with(pcf, "emergency = { audio = 'mc-emergency' }").await;
    pcf.requests.recv().await;
    call.raise_emergency().await.unwrap();
    pcf.wait_for_bearers(&[65]).await;
}
