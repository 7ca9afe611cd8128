//! Tests of calls across NATs, IP versions and DNS, and of the limits on connections.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use callout::Service::{McPtt, McVideo};
use callout::internals::config::LAB;
use callout::{Client, ClientError, Event, Transport};
use tempfile::TempDir;

use crate::lab::{
    CLIP, Lab, TIMEOUT, frames_of, free_ports, issue_keys, key_folder, start_in, to, until, wait_for_listener,
};
use crate::script::{Script, to_wire};
use crate::scripted_peer::ScriptedPeer;

#[test]
#[ignore = "needs nftables, iproute2 and namespaces"]
fn a_call_crosses_real_nats_in_front_of_both_clients_and_the_server() {
    for options in ["", "--tcp"] {
        let folder = TempDir::new().unwrap();
        let config = LAB
            .replace("127.0.0.1:5060", "10.1.0.2:5060")
            .replace("address = \"127.0.0.1\"", "")
            .replace("[sip]", "[sip]\nadvertise = '198.51.100.1'");
        std::fs::write(folder.path().join("lab.toml"), config.replace("20000-20999", "20000-20019")).unwrap();
        std::fs::copy(CLIP, folder.path().join("clip.h264")).unwrap();
        issue_keys(folder.path());
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/nat.sh");
        let command = format!("unshare --map-root-user --net --mount --pid --kill-child {script} callout {options}");
        start_in(folder.path(), &command).finish(0);
        assert_eq!(frames_of(folder.path().join("got.h264")), frames_of(CLIP));
    }
}

#[test]
fn a_call_runs_over_ipv6_and_between_the_two_versions() {
    for backend in ["io_uring", "mmsg"] {
        let lab = Lab::start(&[
            ("tcp://127.0.0.1", "udp://[::1]"),
            ("address = \"127.0.0.1\"", &format!("backend = '{backend}'")),
        ]);
        let at = |command: &str, name: &str, host: &str| {
            format!(
                "callout {command} --server {host}:{} --user {name}@mc.example.org --password {name}-in-the-lab --keys {}",
                lab.address.port(),
                key_folder(name)
            )
        };
        for [alice, bob] in [["[::1]", "[::1]"], ["[::1]", "127.0.0.1"], ["127.0.0.1", "[::1]"]] {
            lab.assert_video_arrives(&at("call", "alice", alice), &at("answer", "bob", bob));
        }
    }
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_contact_is_resolved_by_naptr_and_srv_to_the_first_reachable_host() {
    let (folder, first) = (TempDir::new().unwrap(), free_ports(4));
    let [dns, dead, alive, unwanted] = [first, first + 1, first + 2, first + 3];
    let _dnsmasq = start_in(
        folder.path(),
        &format!(
            "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ --bind-interfaces --listen-address=127.0.0.1 --port={dns} \
             --naptr-record=desk.test,20,0,s,SIP+D2U,,_sip._udp.desk.test --naptr-record=desk.test,10,0,s,SIP+D2T,,first.desk.test \
             --srv-host=first.desk.test,host.test,{alive},20 --srv-host=first.desk.test,host.test,{dead},10 \
             --srv-host=_sip._udp.desk.test,host.test,{unwanted} --host-record=host.test,127.0.0.1"
        ),
    );
    wait_for_listener("udp", dns);
    let lab = Lab::start(&[
        ("127.0.0.1:5070;transport=udp", "desk.test"),
        ("[sip]", &format!("[sip]\ndns-servers = '127.0.0.1:{dns}'")),
    ]);
    let mut config = lab.client_config("control");
    (config.transport, config.listen) = (Transport::Tcp, Some(crate::lab::loopback(alive)));
    let (_control, (alice, mut events)) = (Client::connect(config).await.unwrap(), lab.connect("alice").await);
    alice.call(to(McPtt, "control")).await.unwrap();
    until!(events, Event::Connected);
}

#[test]
fn a_large_invite_goes_by_tcp_to_a_peer_that_listens_and_by_udp_to_one_that_does_not() {
    let lab = Lab::start_fixed(&[]);
    let (mut alice, carol) = (ScriptedPeer::new(&lab, "alice"), ScriptedPeer::new(&lab, "carol"));
    let bob = TcpListener::bind(lab.contact_of("bob")).unwrap();
    for (callee, port) in [("bob", 40_000), ("carol", 40_010)] {
        let invite = alice.script.invite(
            callee,
            &format!("Accept-Contact: *;+x=\"{}\"\n", "x".repeat(3000)),
            &alice.script.sdp(port, None),
        );
        alice.send(&invite.replace("alice-call", callee));
    }
    let mut start = [0; 80];
    bob.accept().unwrap().0.read_exact(&mut start).unwrap();
    assert!(String::from_utf8_lossy(&start).contains("\r\nVia: SIP/2.0/TCP"));
    assert!(carol.expect("INVITE").head().contains("\r\nVia: SIP/2.0/UDP"));
}

#[tokio::test]
async fn idle_and_slow_connections_are_evicted_for_users_and_a_full_server_says_so() {
    let lab = Lab::start(&[("[sip]", "[sip]\nmax-connections = 2")]);
    let connect = async |name| {
        let mut config = lab.client_config(name);
        config.transport = Transport::Tcp;
        Client::connect(config).await
    };
    let (alice, mut events) = connect("alice").await.unwrap();
    let strangers = Vec::from_iter((0..50).map(|number| {
        let mut stream = TcpStream::connect(lab.address).unwrap();
        let request = to_wire(&Script::new("stranger", lab.address, McVideo).request("OPTIONS", "", ""));
        let _ = stream.write_all(&request[..[0, 20, request.len()][number % 3]]);
        stream
    }));
    let _bob = connect("bob").await.unwrap();
    alice.call(to(McPtt, "bob")).await.unwrap();
    until!(events, Event::Connected);
    for mut stranger in strangers {
        stranger.set_read_timeout(Some(TIMEOUT / 2)).unwrap();
        assert_ne!(
            stranger.read_to_end(&mut Vec::new()).err().map(|error| error.kind()),
            Some(std::io::ErrorKind::WouldBlock)
        );
    }
    assert!(
        matches!(connect("carol").await, Err(ClientError::Refused(refusal)) if refusal.warning_text() == Some("too many connections"))
    );
}
