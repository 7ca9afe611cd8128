//! Tests that repeatedly send input beyond the fixed limits of `docs/configuration.md` to a server with little memory
//! and CPU time.

use std::io::{Read, Write};
use std::net::TcpStream;

use callout::Service::McVideo;
use callout::internals::wire::sip::Header;

use crate::lab::{Lab, TIMEOUT, free_ports, loopback, wait_until};
use crate::script::{Script, media_address, rtp, to_wire};
use crate::scripted_peer::{ScriptedPeer, bind, receive};

/// With the sizes below, over 100 MB are sent.
const ROUNDS: usize = 500;
const MAX_GROWTH_KB: u64 = 32_000;

/// A lab whose server gets at most 192 MB of memory, of which the allocator reserves 128 MB at once. The kernel kills
/// the server after a minute of CPU time.
fn capped_lab() -> Lab {
    let mut lab = Lab::start_fixed(&[("[sip]", "[sip]\nshards = 1"), ("[media]", "[media]\nworkers = 1")]);
    lab.kill();
    lab.server = lab.run("prlimit --data=192000000 --cpu=60 callout serve --config lab.toml --log error");
    lab.server.wait_for("Serving");
    lab
}

#[test]
fn a_request_beyond_a_limit_is_refused_with_the_reason_and_memory_does_not_grow() {
    let lab = capped_lab();
    let (mut alice, mut bob) = (ScriptedPeer::new(&lab, "alice"), ScriptedPeer::new(&lab, "bob"));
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
            alice.new_call(format!("call-{round}-{number}"));
            let invite = alice.script.invite("bob", "", &sdp);
            alice.send(&invite.replacen(place, &format!("{insertion}{place}"), 1));
            let response = alice.expect_final_text();
            assert!(response.starts_with(&format!("SIP/2.0 {status}")) && response.contains(cause), "{response}");
            alice.request("ACK");
        }
        let mut stream = TcpStream::connect(lab.address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let request = alice.script.request("OPTIONS", "", "").replace("[length]", "2000000000");
        stream.write_all(&to_wire(&request)).unwrap();
        let mut start = [0; 11];
        stream.read_exact(&mut start).unwrap();
        assert_eq!(str::from_utf8(&start), Ok("SIP/2.0 513"));
    }
    assert!(lab.server.peak_memory() - before < MAX_GROWTH_KB, "{before} kB became {}", lab.server.peak_memory());

    alice.script = Script::new("alice", alice.script.address, McVideo);
    let [_, ok] =
        alice.connect(&mut bob, &sdp, &sdp.replace("m=audio 4", "m=audio 3").replace("m=video 4", "m=video 3"));
    assert_eq!(ok.header(Header::Warning), None);
}

#[test]
fn oversized_datagrams_and_too_many_streams_and_stalled_connections_leave_a_call_alone() {
    const PORT_PAIRS: u16 = 32;
    let mut lab = capped_lab();
    let stalled = ["", "OPTIONS sip:mc.example.org SIP/2.0\r\n"].map(|start| {
        let mut stream = TcpStream::connect(lab.address).unwrap();
        stream.write_all(start.as_bytes()).unwrap();
        stream
    });
    let (mut alice, mut bob) = (ScriptedPeer::new(&lab, "alice"), ScriptedPeer::new(&lab, "bob"));
    let ports = [free_ports(4), free_ports(4)];
    let (sockets, sdp) = (ports.map(|port| bind(loopback(port + 2))), ports.map(|port| alice.script.sdp(port, None)));
    let relay = media_address(&alice.connect(&mut bob, &sdp[0], &sdp[1])[1], "video");

    // Each of the server's port pairs can carry only one stream from a given remote address and port.
    let refusal = (0..=PORT_PAIRS).find_map(|number| {
        alice.new_call(format!("call-{number}"));
        let invite = alice.script.invite("bob", "", &alice.script.sdp(40_000, None));
        alice.send(&invite);
        let first = alice.expect("SIP/2.0");
        (first.status().unwrap().0 != 100).then_some((number, first))
    });
    let (calls, refusal) = refusal.unwrap();
    assert!(calls >= PORT_PAIRS - 2 && refusal.head().starts_with("SIP/2.0 500"), "{calls}: {}", refusal.head());
    lab.wait_for_item("calls?state=refused", |call| call["reason"].as_str().unwrap().contains("every media port"));

    for sequence in 0..4000 {
        let packet = rtp(1, sequence, 500);
        [&rtp(1, sequence, 60_000), &packet].into_iter().for_each(|it| _ = sockets[0].send_to(it, relay).unwrap());
        assert_eq!(receive(&sockets[1]), packet);
    }
    // A worker publishes its counts after it has sent.
    wait_until("each is counted", || lab.counter("dropped_oversized") == 4000);
    for mut stream in stalled {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0, "it is closed");
    }
}
