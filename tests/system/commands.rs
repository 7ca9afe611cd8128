//! Tests of the subcommands, run as a user runs them.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::lab::{CLEAR, CLIP, Lab, enter_network_namespace, frames_of, free_ports, lab_config, start_in};
use crate::script::{Script, to_wire};

fn events_in(output: &str) -> Vec<Value> {
    output.lines().map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"))).collect()
}

#[test]
fn the_demo_needs_nothing_and_its_capture_decodes() {
    let folder = TempDir::new().unwrap();
    let output = start_in(folder.path(), "callout demo --pcap demo.pcap").finish(0);
    for text in [
        "- INVITE -",
        "Receive Media Request",
        "45 frames",
        "identical, byte for byte",
        "lacks allow-force-auto-answer",
    ] {
        assert!(output.contains(text), "no {text} in\n{output}");
    }
    let decoded = start_in(folder.path(), "callout decode demo.pcap").finish(0);
    assert!(decoded.contains("RTP/SAVP") && !decoded.contains("sip:alice@mc."), "{decoded}");
    start_in(folder.path(), "callout demo --clear --pcap demo.pcap").finish(0);
    let decoded = start_in(folder.path(), "callout decode demo.pcap").finish(0);
    for text in [
        "mcvideo-calling-user-id: sip:alice@mc.example.org",
        "Media Transmission Notification (MCV1",
        "    Transmitting User: sip:alice@mc.example.org",
        ": 112 packets",
        "= Warning 143: Your profile lacks allow-force-auto-answer.",
    ] {
        assert!(decoded.contains(text), "no {text} in\n{decoded}");
    }
    let capture = std::fs::read(folder.path().join("demo.pcap")).unwrap();
    std::fs::write(folder.path().join("cut.pcap"), &capture[..capture.len() / 2 + 1]).unwrap();
    let decoded = start_in(folder.path(), "callout decode cut.pcap").finish(1);
    assert!(
        decoded.contains("INVITE sip:mcvideo") && decoded.contains("error: cut.pcap: the capture is cut short"),
        "{decoded}"
    );
}

#[test]
fn decode_reads_messages_as_sent_or_as_pasted_and_packets_in_hex() {
    let folder = TempDir::new().unwrap();
    let decode = |bytes: &[u8], status| {
        std::fs::write(folder.path().join("input"), bytes).unwrap();
        start_in(folder.path(), "callout decode input").finish(status)
    };
    let mut alice = Script::new("alice", "192.0.2.1:5060".parse().unwrap(), callout::Service::McPtt);
    let sent = to_wire(&alice.invite("bob", "Subject: \x1b[2J\n", &alice.sdp(4000, Some("mc_queueing"))));
    let pasted = String::from_utf8(sent.repeat(2)).unwrap().replace('\r', "");
    for (output, count) in [(decode(&sent, 0), 1), (decode(pasted.as_bytes(), 0), 2)] {
        assert_eq!(output.matches("session-type: private").count(), count, "{output}");
        assert!(output.contains("MCPTT control: requests may queue") && !output.contains('\x1b'), "{output}");
    }
    let connect = decode(b"90 cc 00 04 00000001 4d435043 0105 01 7369703a 00\n", 0);
    assert!(
        connect.starts_with(
            "Connect (MCPC from 0x00000001, acknowledgement required)\n    Session Identity: private, sip:"
        ),
        "{connect}"
    );
    assert!(decode(b"hello", 1).contains("it is not a pcap"));
}

#[test]
fn init_writes_a_file_that_check_accepts_and_never_overwrites_one() {
    let folder = TempDir::new().unwrap();
    start_in(folder.path(), "callout init").finish(0);
    assert!(start_in(folder.path(), "callout check").finish(0).starts_with("callout.toml is valid"));
    std::fs::write(folder.path().join("callout.toml"), "domain = 'mc.example.org'\n[sip]\nlisen = []").unwrap();
    assert!(start_in(folder.path(), "callout init").finish(1).contains("exists already"));
    for command in ["check callout.toml", "serve --config callout.toml"] {
        let error = start_in(folder.path(), &format!("callout {command}")).finish(1);
        assert_eq!(
            error,
            "error: callout.toml:3: sip.lisen is not a known key\n    | lisen = []\n    = did you mean listen?\n"
        );
    }
}

#[test]
fn init_writes_secrets_of_its_own_that_only_the_owner_can_read() {
    let mut secrets = BTreeSet::new();
    for _ in 0..2 {
        let folder = TempDir::new().unwrap();
        let said = start_in(folder.path(), "callout init").finish(0);
        let read = || {
            ["callout.toml", "callout.admin-token"].map(|name| folder.path().join(name)).map(|file| {
                assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
                std::fs::read_to_string(file).unwrap()
            })
        };
        let [config, token] = read();
        let passwords = config.lines().filter_map(|line| line.strip_prefix("password = "));
        for secret in passwords.map(|quoted| quoted.trim_matches('"')).chain([token.trim()]) {
            assert!(secret.len() >= 32 && !said.contains(secret) && secrets.insert(secret.to_owned()), "{secret}");
        }
        start_in(folder.path(), "callout init").finish(1);
        assert_eq!(read(), [config, token]);
    }
    assert_eq!(secrets.len(), 8);
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn ctl_and_the_clients_find_the_secrets_of_init_and_still_find_the_built_in_lab() {
    if !enter_network_namespace() {
        return;
    }
    let folder = TempDir::new().unwrap();
    let run = |command: &str| start_in(folder.path(), &format!("callout {command}"));
    let make_a_call = |options: &str| {
        let mut bob = run(&format!("answer --once {options}"));
        bob.wait_for("is waiting for calls");
        run(&format!("call bob --auto --send {CLIP} --fps 200 {options}")).finish(0);
        bob.finish(0);
        run(&format!("ctl status {options}")).finish(0);
    };
    run("init").finish(0);
    let mut server = run("serve --config callout.toml");
    server.wait_for("sign in with the token in callout.admin-token");
    ["", "--config callout.toml"].into_iter().for_each(make_a_call);
    assert!(run("ctl status --url 127.0.0.1:8080").finish(1).contains("the token is missing or wrong"));
    assert!(run("answer --password bob-in-the-lab").finish(1).contains("40"));
    server.signal(Signal::SIGINT);
    let token = std::fs::read_to_string(folder.path().join("callout.admin-token")).unwrap();
    assert!(!server.finish(0).contains(token.trim()));

    let mut lab = run("serve");
    lab.wait_for("This is the built-in lab");
    make_a_call("");
    run("answer --password bob-in-the-lab").wait_for("is waiting for calls");
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn the_advice_to_start_a_server_is_given_only_for_a_loopback_address() {
    if !enter_network_namespace() {
        return;
    }
    let folder = TempDir::new().unwrap();
    // Nothing listens at this address, and the namespace has no route to any other address.
    start_in(folder.path(), "ip address add 192.0.2.10/32 dev lo").finish(0);
    let call = |options: &str| {
        let account = "--user sip:alice@mc.example.org --password secret --clear";
        start_in(folder.path(), &format!("callout call bob {account} {options}")).finish(1)
    };
    for transport in ["", "--tcp"] {
        let output = call(&format!("--server 127.0.0.1:5060 {transport}"));
        assert!(output.contains("with: callout serve") && !output.contains("firewall"), "{output}");
        for host in ["192.0.2.10", "192.0.2.11"] {
            let output = call(&format!("--server {host}:5060 {transport}"));
            let advice = format!("runs on {host}, that it listens on {host}:5060, and that no firewall is in between");
            assert!(output.contains(&advice) && !output.contains("callout serve"), "{output}");
        }
    }
}

#[test]
fn video_goes_from_call_to_answer_over_udp_and_tcp_with_one_json_event_a_line() {
    for edits in [&[][..], &[(":5071", ":5071;transport=tcp"), (":5072", ":5072;transport=tcp")]] {
        let lab = Lab::start_fixed(edits);
        let answer = lab.answer("--save got.h264 --json");
        let called = events_in(&lab.call("bob --send clip.h264 --fps 100 --json --pcap call.pcap").finish(0));
        let answered = events_in(&answer.finish(0));
        assert_eq!(frames_of(lab.path("got.h264")), frames_of(CLIP));

        let names = |events: &[Value]| {
            let names = events.iter().map(|event| event["event"].as_str().unwrap());
            names.filter(|name| !["key-frame-requested", "watched"].contains(name)).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(names(&called), "calling ringing connected granted released received ended");
        assert_eq!(names(&answered), "ready incoming connected sender-started receiving sender-stopped received ended");
        assert_eq!(
            (&answered[1]["peer"], &answered[6]["video-frames"]),
            (&"sip:alice@mc.example.org".into(), &45.into())
        );
        let transport = if edits.is_empty() { "UDP" } else { "TCP" };
        assert!(lab.run("callout decode call.pcap").finish(0).contains(&format!("{transport}  BYE sip:mcvideo@")));
    }
}

#[test]
fn a_pull_call_and_a_call_without_control_carry_video_too() {
    let lab = Lab::start(&[]);
    let (send, save) = ("--send clip.h264 --fps 100", "--save got.h264");
    for (answer, call) in
        [(send.to_owned(), format!("--pull {save}")), (save.to_owned(), format!("--push --no-control {send}"))]
    {
        let answer = lab.answer(&answer);
        lab.call(&format!("bob {call}")).finish(0);
        answer.finish(0);
        assert_eq!(frames_of(lab.path("got.h264")), frames_of(CLIP), "{call}");
    }
}

#[test]
fn a_refused_call_prints_the_status_the_warning_and_its_meaning() {
    let mut lab = Lab::start_fixed(&[]);
    let output = lab.call("bob --user carol").finish(3);
    assert!(
        output.contains("403 Forbidden, warning \"144 user not authorised to call this particular user\""),
        "{output}"
    );
    assert!(output.contains("That user is not on your profile's private call list."), "{output}");
    lab.server.wait_for("is not on the private-call-list of profile trainee (TS 24.281 10.2.2.3.1.1 step 11c)");

    assert!(
        lab.call("bob")
            .finish(3)
            .contains("480 Temporarily Unavailable, warning \"the called user's device cannot be reached")
    );
    let answer = lab.answer("--decline");
    let ended = events_in(&lab.call("bob --auto --json").finish(3)).pop().unwrap();
    assert_eq!((&ended["status"], &ended["warning"]), (&480.into(), &110.into()));
    answer.finish(0);
}

#[test]
fn a_bad_argument_is_reported_before_anything_is_sent_or_overwritten() {
    let folder = TempDir::new().unwrap();
    for (name, content) in
        [("lab.toml", &*lab_config(free_ports(6), &[CLEAR])), ("a.h264", "kept"), ("a.awb", "#!AMR-WB\n\x44short")]
    {
        std::fs::write(folder.path().join(name), content).unwrap();
    }
    for (arguments, cause) in [
        ("--save a.h264", "no server answers at 127.0.0.1:"),
        ("--send a.h264", "a.h264: it is not H.264 in Annex B form; convert it with: ffmpeg"),
        ("--send a.awb", "a.awb: the AMR-WB frame at byte 9 is damaged"),
        ("--send a.h264 --save ./a.h264", "is named twice"),
        ("--save a.mp4", "ends in .h264"),
        ("--user zoe", "no user zoe; it has: alice, bob, carol, control"),
        (&format!("--service mcptt --send {CLIP}"), "MCPTT carries speech only"),
    ] {
        let output = start_in(folder.path(), &format!("callout call bob --config lab.toml {arguments}")).finish(1);
        assert!(output.contains(cause), "{output}");
    }
    assert_eq!(std::fs::read_to_string(folder.path().join("a.h264")).unwrap(), "kept");
}

#[test]
fn on_sigint_a_client_hangs_up_and_a_server_releases_both_parties() {
    let lab = Lab::start(&[]);
    let (answer, mut call) = (lab.answer(""), lab.call("bob"));
    call.wait_for("Connected");
    call.signal(Signal::SIGINT);
    call.finish(0);
    assert!(answer.finish(0).contains("the other side hung up"));

    let (answer, mut call) = (lab.answer(""), lab.call("bob"));
    call.wait_for("Connected");
    lab.server.signal(Signal::SIGINT);
    assert!([answer.finish(0), call.finish(0)].iter().all(|output| output.contains("the server ended the call")));
    assert!(lab.server.finish(0).contains("calls_active=0 streams=0 alarms_outstanding=0 calls_connected=2"));
}
