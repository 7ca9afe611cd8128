//! Checks the floor control messages on the wire with Wireshark's dissectors.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;

use callout::Service::McPtt;
use callout::internals::cli::capture::Recorder;
use callout::internals::connect_with_tap;
use callout::{Event, Frame, Priority, Track};

use crate::lab::{CLEAR, Lab, Program, to, until};

const FIELDS: [&str; 12] = [
    "priority",
    "duration",
    "rej_cause.floor_deny",
    "rej_cause.floor_revoke",
    "queue_pos_inf",
    "queue_pri_lev",
    "granted_partys_id",
    "perm_to_req_floor",
    "source",
    "msg_type",
    "floor_ind",
    "msg_seq_num",
];

/// Captures two calls from control to bob, which use every floor control message that Callout sends.
async fn capture(lab: &Lab) {
    let recorder = Recorder::create(&lab.path("floor.pcap")).unwrap();
    for queueing in [true, false] {
        let mut config = lab.client_config("bob");
        config.queueing = queueing;
        let (bob, mut bobs) = connect_with_tap(config, recorder.tap()).await;
        let (control, mut controls) = connect_with_tap(lab.client_config("control"), recorder.tap()).await;
        let call = control.call(to(McPtt, "bob")).await.unwrap();
        let (answered, _) = until!(bobs, Event::Connected);
        until!(controls, Event::Connected);
        call.request_to_send_at(Priority(7)).await.unwrap();
        until!(controls, Event::Granted(_));
        call.send(Frame::new(Track::Speech, &[0x4c, 1, 2, 3, 4, 5][..], Duration::ZERO)).await.unwrap();
        until!(bobs, Event::Frame(_));
        answered.request_to_send().await.unwrap();
        if queueing {
            until!(bobs, Event::Queued(_));
            answered.ask_queue_position().await.unwrap();
            until!(bobs, Event::Queued(_));
            call.release().await.unwrap();
            until!(bobs, Event::Granted(_));
            call.request_to_send().await.unwrap();
            until!(bobs, Event::Revoked(_));
            until!(controls, Event::Granted(_));
        } else {
            until!(bobs, Event::Denied(_));
        }
        control.close().await;
        bob.close().await;
    }
    recorder.finish().unwrap();
}

#[tokio::test]
#[ignore = "needs tshark"]
async fn tshark_decodes_every_floor_control_message_with_the_intended_values() {
    let lab = Lab::start(&[CLEAR]);
    capture(&lab).await;
    let tshark = |arguments: &str| {
        let output = Program::start(
            Command::new("tshark")
                // tshark does not take the AMR packing from the SDP.
                .args(["-n", "-o", "amr.encoding.version:RFC 3267 BW-efficient", "--enable-heuristic", "rtcp_udp"])
                // A client's port may happen to be one that tshark assigns to another protocol.
                .args(["-d", &format!("udp.port=={},sip", lab.address.port())])
                .args(["-r", "floor.pcap"].into_iter().chain(arguments.split(' ')))
                .current_dir(lab.path("")),
        )
        .finish(0);
        output.lines().filter(|line| !line.starts_with("Running as user")).map(str::to_owned).collect::<Vec<_>>()
    };
    assert_eq!(tshark("-o udp.check_checksum:TRUE -Y _ws.malformed||_ws.expert.severity>=warning"), [""; 0]);
    // Payload type 20 marks a keep-alive (RFC 6263 4.6), which must have no payload.
    assert_eq!((tshark("-Y sdp").len(), tshark("-Y rtp&&rtp.p_type!=20").len()), (8, 4));
    assert_eq!(tshark("-Y rtp.p_type==20&&udp.length!=20"), [""; 0]);

    let fields = FIELDS.map(|field| {
        format!("-e rtcp.{}mcptt.{field}", if ["granted_partys_id"].contains(&field) { "" } else { "app_data." })
    });
    let rows = tshark(&format!("-Y rtcp.app.name==\"MCPT\" -T fields -e rtcp.app.subtype {}", fields.join(" ")));
    let spell = |row: &String| {
        let (subtype, values) = row.split_once('\t').unwrap();
        let pairs = FIELDS.iter().zip(values.split('\t')).filter(|(_, value)| !value.is_empty());
        pairs.fold(subtype.to_owned(), |text, (name, value)| format!("{text} {name}={value}"))
    };
    let (plain, queueing) = ("floor_ind=32768", "floor_ind=33792");
    let taken = |user, indicator, number| {
        format!("18 granted_partys_id=sip:{user}@mc.example.org perm_to_req_floor=1 {indicator} msg_seq_num={number}")
    };
    let expected = [
        format!("0 {plain}"),
        format!("0 priority=7 {plain}"),
        format!("0 priority=200 {plain}"),
        format!("1 priority=0 duration=30 {queueing}"),
        format!("1 priority=7 duration=30 {queueing}"),
        format!("1 priority=200 duration=30 {queueing}"),
        taken("control", queueing, 2),
        taken("bob", queueing, 3),
        taken("control", queueing, 4),
        taken("control", plain, 2),
        format!("3 rej_cause.floor_deny=1 {plain}"),
        format!("4 {plain}"),
        format!("5 {queueing} msg_seq_num=1"),
        format!("5 {plain} msg_seq_num=1"),
        format!("6 rej_cause.floor_revoke=4 {queueing}"),
        "8".to_owned(),
        format!("9 queue_pos_inf=1 queue_pri_lev=0 {queueing}"),
        format!("9 queue_pos_inf=1 queue_pri_lev=200 {queueing}"),
        "10 source=0 msg_type=2".to_owned(),
    ];
    assert_eq!(rows.iter().map(spell).collect::<BTreeSet<_>>(), expected.into());

    // `callout decode` also reads the pcapng files that Wireshark writes.
    tshark("-F pcapng -w floor.pcapng");
    assert_eq!(lab.run("callout decode floor.pcapng").finish(0), lab.run("callout decode floor.pcap").finish(0));
}
