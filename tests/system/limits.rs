//! Input past each fixed limit of `docs/configuration.md` on one request, again and again.

use std::io::{Read, Write};
use std::net::TcpStream;

use callout::Service::McVideo;
use callout::internals::wire::sip::Name;

use crate::lab::{Lab, PATIENCE};
use crate::script::{Script, wire};
use crate::wire_peer::WirePeer;

/// With the sizes below, over 100 MB are sent.
const ROUNDS: usize = 500;
const MAX_GROWTH_KB: u64 = 32_000;

#[test]
fn each_is_refused_by_name_and_the_memory_does_not_grow() {
    let lab = Lab::fixed(&[]);
    let (mut alice, mut bob) = (WirePeer::new(&lab, "alice"), WirePeer::new(&lab, "bob"));
    let (sdp, before) = (alice.script.sdp(40_000, None), lab.server.peak_memory());
    let (padding, session) = ("x".repeat(200), "<session-type>");
    let cases = [
        ("Content-Type: multipart", format!("X: {padding}\n").repeat(257), "513", "headers"),
        ("--b--", format!("--b\nContent-Type: a/b\n\n{}\n", padding.repeat(15)).repeat(16), "400", "16"),
        (session, "<a/>".repeat(8193), "400", "more than 8192 nodes"),
        (session, "<a>".repeat(8000) + &"</a>".repeat(8000), "400", "nested more than 32 deep"),
        ("m=video", format!("m=text 0 RTP/AVP 0\ni={padding}\n").repeat(200), "488", "16"),
    ];
    for round in 0..ROUNDS {
        for (number, (place, insertion, status, cause)) in cases.iter().enumerate() {
            alice.script = Script::new("alice", alice.script.address, McVideo);
            alice.script.call_id = format!("call-{round}-{number}");
            let invite = alice.script.invite("bob", "", &sdp);
            alice.say(&invite.replacen(place, &format!("{insertion}{place}"), 1));
            let response = alice.hear_text();
            assert!(response.starts_with(&format!("SIP/2.0 {status}")) && response.contains(cause), "{response}");
            alice.request("ACK");
        }
        let mut stream = TcpStream::connect(lab.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let request = alice.script.request("OPTIONS", "", "").replace("[length]", "2000000000");
        stream.write_all(&wire(&request)).unwrap();
        let mut start = [0; 11];
        stream.read_exact(&mut start).unwrap();
        assert_eq!(str::from_utf8(&start), Ok("SIP/2.0 513"));
    }
    assert!(lab.server.peak_memory() - before < MAX_GROWTH_KB, "{before} kB became {}", lab.server.peak_memory());

    alice.script = Script::new("alice", alice.script.address, McVideo);
    let [_, ok] =
        alice.connect(&mut bob, [&sdp, &sdp.replace("m=audio 4", "m=audio 3").replace("m=video 4", "m=video 3")]);
    assert_eq!(ok.header(Name::Warning), None);
}
