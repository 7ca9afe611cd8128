//! Tests of the DSCP values on the wire, which tshark captures in the test's own network namespace.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use callout::Service::McPtt;
use callout::{CallKind, CallOptions, Client, Event, Frame, Track, Urgency};

use crate::groups::mc_id;
use crate::lab::{CLEAR, Lab, enter_network_namespace, until};

#[tokio::test]
#[ignore = "needs tshark, iproute2 and namespaces"]
async fn a_capture_shows_the_dscp_change_on_ipv4_and_ipv6() {
    if !enter_network_namespace() {
        return;
    }
    for backend in ["io_uring", "mmsg"] {
        let backend = format!("backend = '{backend}'");
        let lab = Lab::start(&[CLEAR, ("tcp://127.0.0.1", "udp://[::1]"), ("address = \"127.0.0.1\"", &backend)]);
        for server in [lab.address, (Ipv6Addr::LOCALHOST, lab.address.port()).into()] {
            check(&lab, server).await;
        }
    }
}

async fn check(lab: &Lab, server: SocketAddr) {
    let mut tshark = lab.run(
        "tshark -i lo -f udp -n -l -T fields -e ip.dsfield.dscp -e ipv6.tclass.dscp -e udp.srcport -e udp.payload",
    );
    tshark.wait_for("Capture started");
    let connect = async |name| {
        let mut config = lab.client_config(name);
        config.server = server;
        let (client, mut events) = Client::connect(config).await.unwrap();
        let call = client.call(CallOptions::new(McPtt, mc_id("station")).kind(CallKind::Chat)).await.unwrap();
        until!(events, Event::Connected);
        (client, call, events)
    };
    let ((alice, call, mut alices), (bob, _, mut bobs)) = (connect("alice").await, connect("bob").await);
    let mut next_with = |payload: &str| {
        let line = tshark.wait_for(payload);
        let [dscp, port] = [0, 1].map(|index| line.split_whitespace().nth(index).unwrap().parse::<u16>().unwrap());
        (if (server.port()..server.port() + Lab::PORTS).contains(&port) { "server" } else { "client" }, dscp)
    };
    let sip = hex::encode(b"SIP/2.0");
    assert_eq!([next_with(&sip), next_with(&sip)], [("client", 40), ("server", 40)]);

    let steps = [(Urgency::Normal, 34), (Urgency::ImminentPeril, 44), (Urgency::Emergency, 46), (Urgency::Normal, 34)];
    for (number, (urgency, dscp)) in (0..).zip(steps) {
        match urgency {
            Urgency::ImminentPeril => call.raise_imminent_peril().await.unwrap(),
            Urgency::Emergency => call.raise_emergency().await.unwrap(),
            _ if number > 0 => call.cancel_urgency().await.unwrap(),
            _ => {}
        }
        if number > 0 {
            until!(alices, Event::UrgencyChanged(..));
            until!(bobs, Event::UrgencyChanged(..));
        }
        call.request_to_send().await.unwrap();
        until!(alices, Event::Granted(_));
        until!(bobs, Event::SenderStarted(_));
        // The payload is all ones, so it looks the same in the capture however the AMR packing shifts its bits.
        call.send(Frame::new(Track::Speech, &[0x4c, 0xff, 0xff, 0xff, 0xff, 0xff][..], Duration::ZERO)).await.unwrap();
        until!(bobs, Event::Frame(_));
        call.release().await.unwrap();
        until!(alices, Event::Released);
        let speech = "f4ffffffffff";
        assert_eq!([next_with(speech), next_with(speech)], [("client", dscp), ("server", dscp)], "{server} {urgency}");
        let floor = hex::encode(b"MCPT");
        assert_eq!([next_with(&floor).1, next_with(&floor).1], [dscp; 2], "{server} {urgency}");
    }
    alice.close().await;
    bob.close().await;
}
