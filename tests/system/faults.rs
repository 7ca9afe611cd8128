//! Tests that faults on the host show in the log, the status, the metrics and /readyz.

use std::net::UdpSocket;
use std::time::Duration;

use callout::Service::McPtt;
use callout::internals::observe::Fault;
use callout::internals::threads;
use callout::internals::transport::{OverflowSockets, bind_udp};
use callout::{CallOptions, Config, Event, Server};

use crate::cluster::run;
use crate::groups::mc_id;
use crate::lab::{CLEAR, Lab, TIMEOUT, enter_network_namespace, free_ports, lab_config, to, until, wait_until};

impl Lab {
    /// Waits until the log, the status and the metrics report a fault. Returns the HTTP status of /readyz.
    #[track_caller]
    pub fn assert_reports_fault(&mut self, kind: &str, words: &str) -> u16 {
        self.server.wait_for(words);
        assert!(self.ctl("status", 0).contains(words));
        assert_eq!(self.metric(&format!("callout_trouble{{kind=\"{kind}\"}}")), 1.0);
        self.http("GET /readyz", &[], "").0
    }
}

/// Adds a network in which this host has 10.77.0.1, and no other address responds to ARP.
fn add_silent_network() {
    run("ip link add near type veth peer name far");
    ["ip address add 10.77.0.1/16 dev near", "ip link set near up", "ip link set far up"].into_iter().for_each(run);
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_media_address_that_is_taken_away_makes_the_server_not_ready_until_it_is_back() {
    if !enter_network_namespace() {
        return;
    }
    add_silent_network();
    let mut lab = Lab::start(&[CLEAR, ("address = \"127.0.0.1\"", "address = '10.77.0.1'")]);
    // Users of keepalived often set ip_nonlocal_bind, and then a successful bind does not show that the host has the
    // address.
    for may_bind_any in ["0", "1"] {
        std::fs::write("/proc/sys/net/ipv4/ip_nonlocal_bind", may_bind_any).unwrap();
        run("ip address del 10.77.0.1/16 dev near");
        assert_eq!(lab.assert_reports_fault("address", "no longer has the address 10.77.0.1"), 503);
        assert_eq!(lab.metric("callout_ready"), 0.0);
        run("ip address add 10.77.0.1/16 dev near");
        lab.server.wait_for("has its addresses for SIP and media again");
        assert_eq!(lab.http("GET /readyz", &[], "").0, 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nftables, iproute2 and namespaces"]
async fn sends_that_a_firewall_refuses_are_reported_and_leave_the_server_ready() {
    if !enter_network_namespace() {
        return;
    }
    let mut lab = Lab::start(&[CLEAR]);
    let ((alice, mut events), _bob) = (lab.connect("alice").await, lab.connect("bob").await);
    let call = alice.call(to(McPtt, "bob")).await.unwrap();
    until!(events, Event::Connected);
    let (control, first) = (lab.contact_of("control").port(), lab.address.port() + 6);
    let rules = format!(
        "table inet test {{\n chain out {{\n type filter hook output priority 0\n udp dport {control} drop\n \
         udp sport {first}-{} drop\n }}\n}}\n",
        lab.address.port() + Lab::PORTS - 1
    );
    std::fs::write(lab.path("rules"), rules).unwrap();
    lab.run("nft -f rules").finish(0);
    call.request_to_send().await.unwrap();
    assert_eq!(lab.assert_reports_fault("media-unsent", "media cannot be sent to 127.0.0.1"), 200);
    alice.call(to(McPtt, "control")).await.unwrap();
    assert_eq!(lab.assert_reports_fault("sip-unsent", &format!("cannot be sent to 127.0.0.1:{control}")), 200);
    assert!(lab.metric("callout_sip_unsent_total") > 0.0);
}

/// This test runs in its own process, because every server in a process reports any thread of that process that dies.
#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_thread_that_dies_is_reported_by_name() {
    if !enter_network_namespace() {
        return;
    }
    let server = Server::start(Config::from_toml(&lab_config(free_ports(Lab::PORTS), &[CLEAR])).unwrap()).unwrap();
    let faults = &callout::internals::node_of(&server).observer.faults;
    threads::spawn("store", || panic!("this stands for a bug")).unwrap().join().unwrap_err();
    wait_until("the monitor has seen it", || faults.is_active(Fault::Thread));
    assert_eq!(faults.first_that_blocks_calls().unwrap(), "the thread store has died: restart the server");
}

#[test]
#[ignore = "needs iproute2 and namespaces"]
fn a_socket_full_of_datagrams_awaiting_arp_still_sends_and_receives_and_keeps_its_port() {
    if !enter_network_namespace() {
        return;
    }
    add_silent_network();
    let [socket, reachable] =
        ["10.77.0.1:5060", "10.77.0.1:5070"].map(|address| bind_udp(address.parse().unwrap()).unwrap());
    socket2::SockRef::from(&socket).set_send_buffer_size(64 << 10).unwrap();
    let (spares, mut buffer) = (OverflowSockets::default(), [0; 16]);
    let send = |bytes: &[u8], to: &str| spares.send(&socket, |socket| socket.send_to(bytes, to).map(drop));
    // Send more than any spare socket can hold.
    (0..6000).for_each(|number| send(&[0; 1400], &format!("10.77.1.{}:5060", 1 + number % 200)).unwrap());
    assert!(socket.send_to(b"", "10.77.0.1:5070").is_err(), "the socket is not full");

    [&socket, &reachable]
        .iter()
        .for_each(|it| it.set_nonblocking(false).and(it.set_read_timeout(Some(TIMEOUT))).unwrap());
    socket.set_nonblocking(true).unwrap();
    send(b"through", "10.77.0.1:5070").unwrap();
    assert_eq!(reachable.recv_from(&mut buffer).unwrap(), (7, socket.local_addr().unwrap()));
    socket.set_nonblocking(false).unwrap();
    for _ in 0..20 {
        UdpSocket::bind("10.77.0.1:0").unwrap().send_to(b"in", "10.77.0.1:5060").unwrap();
        assert_eq!(socket.recv(&mut buffer).unwrap(), 2);
    }
    let thief = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).unwrap();
    thief.set_reuse_port(true).and(thief.set_reuse_address(true)).unwrap();
    assert!(thief.bind(&socket.local_addr().unwrap().into()).is_err());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs iproute2 and namespaces"]
async fn a_call_to_hundreds_of_unreachable_devices_loses_no_datagram_to_the_reachable_ones() {
    const GONE: usize = 400;
    if !enter_network_namespace() {
        return;
    }
    add_silent_network();
    let names = Vec::from_iter((0..GONE).map(|number| format!("gone{number}")));
    let user = |(number, name): (usize, &String)| {
        let contact = format!("sip:{name}@10.77.{}.{}", 1 + number / 200, 1 + number % 200);
        format!("[[users]]\nid = '{name}@mc.example.org'\nprofile = 'responder'\ncontact = '{contact}'\n")
    };
    let members =
        Vec::from_iter(names.iter().map(String::as_str).chain(["alice", "bob"]).map(|it| mc_id(it).to_string()));
    let users = String::from_iter(names.iter().enumerate().map(user));
    let group = format!("{users}[[groups]]\nid = 'all@mc.example.org'\nmembers = {members:?}\n[[aliases]]");
    let edits = [CLEAR, ("[[aliases]]", &group), ("127.0.0.1:5060", "10.77.0.1:5060"), ("address = \"127.0.0.1\"", "")];
    let mut lab = Lab::start(&edits);
    lab.address.set_ip([10, 77, 0, 1].into());
    let ((alice, mut alices), (bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    alice.affiliate(McPtt, [mc_id("all")]).await.unwrap();
    alice.call(CallOptions::new(McPtt, mc_id("all")).kind(callout::CallKind::Prearranged)).await.unwrap();
    // After this time, the first retransmissions of the INVITEs are waiting for ARP too.
    tokio::time::sleep(Duration::from_millis(1700)).await;
    bob.call(to(McPtt, "alice").emergency()).await.unwrap();
    until!(bobs, Event::Connected);
    until!(alices, Event::Connected);
    assert_eq!(lab.metric("callout_sip_unsent_total"), 0.0);
    assert!(lab.metric("callout_media_streams") > GONE as f64, "they have not been invited");
}
