//! The XML that the server and the client send, against the 3GPP and IETF schemas.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use callout::Service::{McPtt, McVideo};
use callout::internals::client::Captured;
use callout::internals::connect_with_tap;
use callout::internals::wire::multipart::parts_of;
use callout::internals::wire::sip::Message;
use callout::{CallKind, EndReason, Event};

use crate::lab::{Lab, to, until};

#[tokio::test]
#[ignore = "needs xmllint and CONFORMANCE_DATA"]
async fn conformance_every_xml_body_of_a_call_is_valid() {
    let schemas = std::path::absolute(std::env::var("CONFORMANCE_DATA").unwrap()).unwrap().join("xsd");
    let lab = Lab::start(&[("\"30m\"", "\"1s\"")]);
    let bodies = Arc::new(Mutex::new(BTreeSet::new()));
    let connect = async |name| {
        let bodies = bodies.clone();
        let tap = move |Captured { bytes, .. }| {
            let parts = Message::parse(bytes).map(|message| parts_of(&message).unwrap()).unwrap_or_default();
            let xml = parts
                .into_iter()
                .filter(|part| part.content_type.ends_with("+xml") && !part.is("application/poc-settings+xml"));
            bodies.lock().unwrap().extend(xml.map(|part| (part.content_type, part.content)));
        };
        connect_with_tap(lab.client_config(name), Arc::new(tap)).await
    };
    let ((alice, mut events), _bob) = (connect("alice").await, connect("bob").await);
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

    let bodies = bodies.lock().unwrap();
    assert_eq!(bodies.len(), 4 + 4 + 4 + 2 + 1, "to log on, from alice, to bob, in BYE, and the list");
    for (content_type, content) in bodies.iter() {
        let schema = match &**content_type {
            "application/vnd.3gpp.mcvideo-info+xml" => "load-mcvideoinfo.xsd",
            "application/vnd.3gpp.mcptt-info+xml" => "load-mcpttinfo.xsd",
            _ => "resourcelists.xsd",
        };
        std::fs::write(lab.path("body.xml"), content).unwrap();
        let verdict =
            lab.run(&format!("xmllint --nonet --noout --schema {} body.xml", schemas.join(schema).display())).finish(0);
        assert!(verdict.ends_with("body.xml validates\n"), "{verdict}");
    }
}
