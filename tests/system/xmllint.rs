//! Validates the XML that the server and the client send against the 3GPP and IETF schemas.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use callout::Service::{McPtt, McVideo};
use callout::internals::client::Captured;
use callout::internals::connect_with_tap;
use callout::internals::wire::multipart::parts_of;
use callout::internals::wire::sip::Message;
use callout::{AlertOptions, CallKind, CallOptions, Client, EndReason, Event, Events, Urgency};
use parking_lot::Mutex;

use crate::emergencies::next_alert;
use crate::groups::mc_id;
use crate::lab::{CLEAR, Lab, to, until};

/// The XML bodies that some clients have sent and received, each with its content type.
#[derive(Default)]
struct Bodies(Arc<Mutex<BTreeSet<(String, Bytes)>>>);

impl Bodies {
    async fn connect(&self, lab: &Lab, name: &str) -> (Client, Events) {
        let bodies = self.0.clone();
        let tap = move |Captured { bytes, .. }| {
            let parts = Message::parse(bytes).map(|message| parts_of(&message).unwrap()).unwrap_or_default();
            let xml = parts
                .into_iter()
                .filter(|part| part.content_type.ends_with("+xml") && !part.has_type("application/poc-settings+xml"));
            bodies.lock().extend(xml.map(|part| (part.content_type.to_string(), part.content)));
        };
        connect_with_tap(lab.client_config(name), Arc::new(tap)).await
    }

    /// Validates every body, and returns the name of each body's schema.
    fn validate(&self, lab: &Lab) -> Vec<&'static str> {
        let schemas = std::path::absolute(std::env::var("CONFORMANCE_DATA").unwrap()).unwrap().join("xsd");
        let validate = |(content_type, content): &(String, Bytes)| {
            let schema = match &**content_type {
                "application/vnd.3gpp.mcvideo-info+xml" => "load-mcvideoinfo.xsd",
                "application/vnd.3gpp.mcptt-info+xml" => "load-mcpttinfo.xsd",
                "application/vnd.3gpp.mcptt-location-info+xml" => "mcpttlocation.xsd",
                "application/conference-info+xml" => "conference.xsd",
                "application/pidf+xml" => "load-mcvideo-pidf.xsd",
                _ => "resourcelists.xsd",
            };
            // 3GPP names a tuple by a URN, whose colons the schema of PIDF does not allow.
            let content = String::from_utf8_lossy(content).replace("<tuple id=\"urn:uuid:", "<tuple id=\"urn-uuid-");
            std::fs::write(lab.path("body.xml"), content).unwrap();
            let command = format!("xmllint --nonet --noout --schema {} body.xml", schemas.join(schema).display());
            let verdict = lab.run(&command).finish(0);
            assert!(verdict.ends_with("body.xml validates\n"), "{verdict}");
            schema
        };
        self.0.lock().iter().map(validate).collect()
    }
}

#[tokio::test]
#[ignore = "needs xmllint and CONFORMANCE_DATA"]
async fn conformance_every_xml_body_of_a_call_is_valid() {
    let (lab, bodies) = (Lab::start(&[CLEAR, ("\"30m\"", "\"1s\"")]), Bodies::default());
    let ((alice, mut events), _bob) = (bodies.connect(&lab, "alice").await, bodies.connect(&lab, "bob").await);
    let calls = [
        to(McPtt, "bob"),
        to(McVideo, "bob"),
        to(McVideo, "bob").kind(CallKind::VideoPush),
        to(McVideo, "bob").kind(CallKind::VideoPull),
    ];
    for options in calls.clone() {
        alice.call(options).await.unwrap();
    }
    for _ in calls {
        until!(events, Event::Ended(EndReason::DurationLimit));
    }

    assert_eq!(bodies.validate(&lab).len(), 4 + 4 + 4 + 2 + 1, "to log on, from alice, to bob, in BYE, and the list");
}

#[tokio::test]
#[ignore = "needs xmllint and CONFORMANCE_DATA"]
async fn conformance_every_xml_body_about_groups_is_valid() {
    let (lab, bodies) = (Lab::start(&[CLEAR]), Bodies::default());
    let ((alice, mut events), _bob) = (bodies.connect(&lab, "alice").await, bodies.connect(&lab, "bob").await);
    alice.report_location(McPtt, "48.8584,-2.2945".parse().unwrap()).await.unwrap();
    for service in [McVideo, McPtt] {
        alice.affiliate(service, [mc_id("fire-north")]).await.unwrap();
        alice.activate_aliases(service, [mc_id("incident-commander")]).await.unwrap();
        let by_criteria = CallOptions::adhoc_by_criteria(service, "member:sip:fire-north@mc.example.org");
        for options in [CallOptions::adhoc(service, [mc_id("bob")]).as_alias(mc_id("incident-commander")), by_criteria]
        {
            let call = alice.call(options).await.unwrap();
            until!(events, Event::Connected);
            call.follow_participants().await.unwrap();
            until!(events, Event::Joined(_));
            call.end_for_all().await.unwrap();
            until!(events, Event::Ended(_));
        }
        alice.call(CallOptions::adhoc(service, [mc_id("bob")]).broadcast()).await.unwrap();
        until!(events, Event::Connected);
    }
    assert_eq!(BTreeSet::from_iter(bodies.validate(&lab)).len(), 6, "every schema has had its turn");
}

#[tokio::test]
#[ignore = "needs xmllint and CONFORMANCE_DATA"]
async fn conformance_every_xml_body_about_emergencies_is_valid() {
    let organisation = ("organisation = \"fire\"", "organisation = 'Fire & Rescue'");
    let (lab, bodies) = (Lab::start(&[CLEAR, organisation]), Bodies::default());
    let ((alice, mut alices), (bob, mut bobs)) =
        (bodies.connect(&lab, "alice").await, bodies.connect(&lab, "bob").await);
    for service in [McPtt, McVideo] {
        bob.affiliate(service, [mc_id("fire-north")]).await.unwrap();
        let adhoc = AlertOptions::adhoc(service, [mc_id("bob")]);
        for options in [AlertOptions::to_group(service, mc_id("fire-north")), adhoc.clone()] {
            alice.alert(options.clone()).await.unwrap();
            next_alert(&mut bobs).await;
            alice.cancel_alert(options).await.unwrap();
            next_alert(&mut bobs).await;
        }
        alice.alert(adhoc).await.unwrap();
        let group = next_alert(&mut bobs).await.group.unwrap();
        let station = CallOptions::new(service, mc_id("fire-north")).kind(CallKind::Prearranged).imminent_peril();
        for options in [
            to(service, "bob").emergency_with_alert(),
            CallOptions::to_alert_group(service, group).emergency(),
            station,
        ] {
            let call = alice.call(options).await.unwrap();
            let (answered, _) = until!(bobs, Event::Connected);
            answered.cancel_emergency_and_alert(mc_id("alice")).await.unwrap();
            until!(alices, Event::UrgencyChanged(Urgency::Normal, _));
            answered.hang_up().await;
            call.hang_up().await;
            until!(alices, Event::Ended(_));
            until!(bobs, Event::Ended(_));
        }
    }
    alice.report_location(McPtt, "1,2".parse().unwrap()).await.unwrap();
    alice.alert(AlertOptions::to_user(McPtt, mc_id("bob"))).await.unwrap();
    assert!(bodies.validate(&lab).len() > 50);
}
