//! Tests of the server's sockets and threads.

use std::io::{Read, Write};
use std::net::TcpStream;

use callout::Service::McVideo;

use crate::lab::{CLEAR, Lab, TIMEOUT, free_ports, loopback, wait_until};
use crate::script::{Script, media_address, rtp, to_wire};
use crate::scripted_peer::{ScriptedPeer, bind, receive};

#[test]
fn several_shards_and_workers_carry_many_calls_on_shared_ports() {
    for backend in ["io_uring", "mmsg"] {
        let mut lab = Lab::start_fixed(&[("[media]", &format!("[media]\nbackend = '{backend}'"))]);
        let (mut alice, mut bob) = (ScriptedPeer::new(&lab, "alice"), ScriptedPeer::new(&lab, "bob"));
        let calls = (0..24).map(|number| {
            alice.new_call(format!("call-{number}"));
            let ports = [free_ports(4), free_ports(4)];
            let sockets = ports.map(|port| bind(loopback(port + 2)));
            let sdp = ports.map(|port| alice.script.sdp(port, None));
            let [invite, ok] = alice.connect(&mut bob, &sdp[0], &sdp[1]);
            (sockets, [&ok, &invite].map(|message| media_address(message, "video")))
        });
        for (number, (sockets, relay)) in calls.collect::<Vec<_>>().into_iter().enumerate() {
            for (from, to) in [(0, 1), (1, 0)] {
                let packet = rtp(number as u32, from as u16, 500);
                sockets[from].send_to(&packet, relay[from]).unwrap();
                assert_eq!(receive(&sockets[to]), packet);
            }
        }
        assert_eq!((lab.counter("calls_active"), lab.counter("streams")), (24, 96));
    }
}

#[test]
fn a_thousand_calls_ended_each_way_leave_every_gauge_and_the_open_files_as_they_were() {
    let mut lab = Lab::start_fixed(&[("[control]", "[calls]\nring-time = '1s'\n[control]")]);
    let (mut alice, mut bob) = (ScriptedPeer::new(&lab, "alice"), ScriptedPeer::new(&lab, "bob"));
    let open_files = lab.server.open_files();
    for number in 0..4000 {
        alice.new_call(format!("call-{number}"));
        // Calls that ring together need ports of their own. No media is sent.
        let sdp = alice.script.sdp(40_000 + number * 4, None);
        match number / 1000 {
            0 => {
                alice.connect(&mut bob, &sdp, &sdp.replace("m=audio 4", "m=audio 3").replace("m=video 4", "m=video 3"));
                alice.request("BYE");
                bob.respond(&bob.expect("BYE"), "200 OK", "");
            }
            way => {
                let invite = alice.invite(&mut bob, &sdp);
                bob.respond(&invite, if way == 1 { "486 Busy" } else { "180 Ringing" }, "");
                alice.expect(if way == 1 { "SIP/2.0 486" } else { "SIP/2.0 180" });
                if way == 2 {
                    alice.request("CANCEL");
                    bob.respond(&bob.expect("CANCEL"), "200 OK", "");
                    bob.respond(&invite, "487 Terminated", "");
                    alice.expect("SIP/2.0 487");
                }
                if way != 3 {
                    alice.request("ACK");
                }
            }
        }
    }
    wait_until("the last calls have rung out", || lab.counter("calls_active") == 0);
    assert_eq!((lab.counter("streams"), lab.server.open_files()), (0, open_files));
    assert_eq!((lab.counter("calls_connected"), lab.counter("calls_refused")), (1000, 2000));
}

#[test]
fn a_tcp_stream_is_framed_however_it_is_segmented_and_is_closed_on_a_framing_error() {
    let mut lab = Lab::start_fixed(&[]);
    let mut stream = TcpStream::connect(lab.address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    let mut alice = Script::new("alice", stream.local_addr().unwrap(), McVideo);
    let mut options = || {
        let long = alice.request("OPTIONS", "", "").replace("/UDP", "/TCP");
        let compact = [("Via", "v"), ("From", "f"), ("To", "t"), ("Call-ID", "i"), ("Content-Length", "l")];
        compact.iter().fold(long, |text, (long, short)| text.replace(&format!("\n{long}:"), &format!("\n{short}:")))
    };
    let mut pong = [0; 2];
    stream.write_all(b"\r\n\r\n").unwrap();
    stream.read_exact(&mut pong).unwrap();
    assert_eq!(&pong, b"\r\n");

    let bytes =
        [to_wire(&options()), b"\r\n".to_vec(), to_wire(&options()), to_wire(&options().replace("[length]", "-1"))]
            .concat();
    bytes.chunks(7).for_each(|piece| stream.write_all(piece).unwrap());
    let mut responses = String::new();
    stream.read_to_string(&mut responses).unwrap();
    let statuses: Vec<_> = responses.lines().filter_map(|line| line.strip_prefix("SIP/2.0 ")).collect();
    assert_eq!(statuses, ["200 OK", "200 OK", "400 Bad Request"]);
    assert!(responses.starts_with("SIP") && lab.counter("sip_malformed") == 1);
}

#[test]
fn a_second_server_on_the_same_ports_names_the_address_in_use() {
    let lab = Lab::start_fixed(&[]);
    let error = lab.run("callout serve --config lab.toml").finish(1);
    assert!(
        error.contains(&format!("cannot listen on udp://{} (sip.listen)", lab.address))
            && error.contains("Stop the program"),
        "{error}"
    );
}

#[test]
#[ignore = "needs strace"]
fn a_host_that_refuses_io_uring_gets_one_warning_and_the_fallback() {
    for (errno, cause) in [("EPERM", "seccomp"), ("ENOSYS", "Linux 6.1"), ("ENOMEM", "ulimit -l")] {
        let lab = Lab::start_fixed(&[]);
        std::fs::write(lab.path("other.toml"), crate::lab::lab_config(free_ports(Lab::PORTS), &[CLEAR])).unwrap();
        let binary = env!("CARGO_BIN_EXE_callout");
        let strace = format!(
            "strace -D -f -qq -o /dev/null -e trace=io_uring_setup -e inject=io_uring_setup:error={errno} {binary}"
        );
        let mut server = lab.run(&format!("{strace} serve --config other.toml"));
        server.wait_for("Serving");
        server.signal(nix::sys::signal::Signal::SIGTERM);
        let log = server.finish(0);
        assert!(log.matches("WARN").count() == 1 && log.contains(cause) && log.contains("runs on recvmmsg"), "{log}");
        assert!(lab.run(&format!("{strace} demo")).finish(0).contains("recvmmsg/sendmmsg"));
    }
}
