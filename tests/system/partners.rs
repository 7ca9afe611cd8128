//! Tests of interconnection: the two systems of docs/partners.md as real processes, and SIPp as another vendor's
//! servers.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::internals::clients_of;
use callout::{AnswerMode, CallKind, CallOptions, Client, Clip, Config, EndReason, Event, Identity, Service};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::lab::{
    CLEAR, CLIP, Lab, Program, enter_network_namespace, frames_of, free_ports, start_in, until, wait_for_listener,
};
use crate::sipp::SCENARIOS;
use crate::store::STORE;
use crate::tls::{certificates, certify};

const SERVERS: [&str; 4] = ["fire", "fire-gateway", "police-gateway", "police"];
const INNER_NETWORKS: [&str; 2] = ["127.0.1.", "127.0.3."];

struct TwoSystems {
    _servers: Vec<Program>,
    folder: TempDir,
}

impl TwoSystems {
    /// Each edit is a server's name, a text in that server's configuration, and the replacement. The folder may hold
    /// files that the edits name.
    fn start(folder: TempDir, edits: &[(&str, &str, &str)]) -> Self {
        let docs = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/two-systems/.");
        Program::start(Command::new("cp").args(["-R", docs]).arg(folder.path())).finish(0);
        std::fs::copy(CLIP, folder.path().join("clip.h264")).unwrap();
        for (server, from, to) in edits {
            let file = folder.path().join(server).join("callout.toml");
            let text = std::fs::read_to_string(&file).unwrap();
            assert!(text.contains(from), "{server} has no {from}");
            std::fs::write(file, text.replacen(from, to, 1)).unwrap();
        }
        let binaries = Path::new(env!("CARGO_BIN_EXE_callout")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        Program::start(
            Command::new("sh").args(["make-keys", "--periods", "1"]).current_dir(folder.path()).env("PATH", path),
        )
        .finish(0);
        let serve = |name| {
            let mut server = start_in(folder.path(), &format!("callout serve --config {name}/callout.toml"));
            server.wait_for("Serving");
            server
        };
        Self { _servers: SERVERS.map(serve).into(), folder }
    }

    fn run(&self, arguments: &str) -> Program {
        start_in(self.folder.path(), arguments)
    }

    fn answer(&self, system: &str, name: &str, options: &str) -> Program {
        let config = format!("--config {system}/callout.toml --user {name}");
        let mut member = self.run(&format!("callout answer {config} --once --save {name}.h264 {options}"));
        member.wait_for(if options.is_empty() { "is waiting for calls" } else { "\"ready\"" });
        member
    }

    #[track_caller]
    fn assert_has_the_clip(&self, name: &str) {
        assert!(frames_of(self.folder.path().join(format!("{name}.h264"))) == frames_of(CLIP), "{name}");
    }

    /// Runs the commands from docs/partners.md, and asserts that bob receives alice's clip.
    fn assert_ad_hoc_video_arrives(&self) {
        let bob = self.answer("police", "bob", "");
        let call =
            "callout call --config fire/callout.toml --user alice --adhoc bob@police.example.org --send clip.h264";
        self.run(&format!("{call} --fps 100")).finish(0);
        let output = bob.finish(0);
        assert!(output.contains("end to end"), "{output}");
        self.assert_has_the_clip("bob");
    }
}

/// The call starts with the first answer, so alice holds her video back until both are watching.
#[test]
#[ignore = "needs iproute2 and namespaces"]
fn members_in_both_systems_see_the_same_protected_video() {
    if !enter_network_namespace() {
        return;
    }
    let systems = TwoSystems::start(TempDir::new().unwrap(), &[]);
    let mut members =
        [("police", "bob"), ("fire", "carol")].map(|(system, name)| systems.answer(system, name, "--json"));
    let fire = Config::load(systems.folder.path().join("fire/callout.toml")).unwrap();
    let alice = clients_of(&fire).find(|client| client.user.as_str().starts_with("sip:alice@")).unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (alice, _events) = Client::connect(alice).await.unwrap();
        let others = ["sip:bob@police.example.org", "sip:carol@fire.example.org"].map(|id| id.parse().unwrap());
        let call = alice.call(CallOptions::adhoc(McVideo, others).request_to_send()).await.unwrap();
        members.iter_mut().for_each(|member| drop(member.wait_for("\"receiving\"")));
        assert!(call.is_end_to_end());
        call.play(&Clip::h264(&std::fs::read(CLIP).unwrap(), Duration::from_millis(20)).unwrap()).await.unwrap();
        call.end_for_all().await.unwrap();
        members.into_iter().for_each(|member| drop(member.finish(0)));
    });
    ["bob", "carol"].into_iter().for_each(|name| systems.assert_has_the_clip(name));
}

#[test]
#[ignore = "needs tshark, iproute2 and namespaces"]
fn a_protected_ad_hoc_video_call_spans_two_systems_and_shows_no_inner_address() {
    if !enter_network_namespace() {
        return;
    }
    let systems = TwoSystems::start(TempDir::new().unwrap(), &[]);
    let mut capture = systems.run("tshark -i lo -f udp -n -l -P -w all.pcap");
    capture.wait_for("Capture started");
    systems.assert_ad_hoc_video_arrives();
    while !capture.wait_for("Request: BYE").contains("127.0.2.1 → 127.0.2.2") {}
    capture.signal(Signal::SIGINT);
    capture.finish(0);

    let payloads = |filter: &str| {
        let output = systems.run(&format!("tshark -r all.pcap -n -Y {filter} -T fields -e udp.payload")).finish(0);
        Vec::from_iter(output.lines().filter_map(|line| hex::decode(line).ok()))
    };
    let count = |packets: &[Vec<u8>], text: &[u8]| {
        packets.iter().filter(|packet| packet.windows(text.len()).any(|window| window == text)).count()
    };
    let (between, inside) =
        (payloads("ip.addr==127.0.2.1&&ip.addr==127.0.2.2"), payloads("ip.addr==127.0.2.1&&ip.addr==127.0.1.1"));
    let frames = frames_of(CLIP);
    assert!(count(&between, b"INVITE sip:") > 0 && between.len() > frames.len(), "the call has passed here");
    assert!(count(&inside, INNER_NETWORKS[0].as_bytes()) > 0, "an address is found where there is one");
    for secret in INNER_NETWORKS
        .map(str::as_bytes)
        .into_iter()
        .chain([&b"sip:bob@police.example.org<"[..], &frames[0].data[100..116]])
    {
        assert_eq!(count(&between, secret), 0, "{}", String::from_utf8_lossy(secret));
    }
    assert!(
        payloads("(ip.addr==127.0.1.0/24&&ip.addr==127.0.2.2)||(ip.addr==127.0.3.0/24&&ip.addr==127.0.2.1)").is_empty()
    );
}

/// Starts the two systems with mutual TLS between their gateways. The police gateway expects the fire gateway's
/// certificate to name gateway.fire.example.org.
fn systems_over_tls(fires_name: &str) -> TwoSystems {
    let (folder, mut edits) = (certificates(), Vec::new());
    for (server, name, own, other, partner) in [
        ("fire-gateway", fires_name, "127.0.2.1", "127.0.2.2", "police"),
        ("police-gateway", "gateway.police.example.org", "127.0.2.2", "127.0.2.1", "fire"),
    ] {
        certify(folder.path(), server, &format!("DNS:{name}"));
        let tls = format!(
            "listen = ['udp://{own}:5060', 'tls://{own}:5061']\n\
             [tls]\ncertificate = '../{server}.pem'\nkey = '../{server}.key'\nca = '../ca.pem'\nclient-ca = '../ca.pem'"
        );
        let route =
            format!("route = 'sip:{other}:5061;transport=tls'\ncertificate-name = 'gateway.{partner}.example.org'");
        edits.push((server, format!("listen = \"udp://{own}:5060\""), tls));
        edits.push((server, format!("route = \"sip:{other}:5060\""), route));
    }
    TwoSystems::start(folder, &Vec::from_iter(edits.iter().map(|(server, from, to)| (*server, &**from, &**to))))
}

#[test]
#[ignore = "needs OpenSSL, iproute2 and namespaces"]
fn gateways_authenticate_each_other_by_mutual_tls() {
    if enter_network_namespace() {
        systems_over_tls("gateway.fire.example.org").assert_ad_hoc_video_arrives();
    }
}

#[test]
#[ignore = "needs OpenSSL, iproute2 and namespaces"]
fn a_gateway_with_another_name_from_the_same_ca_can_neither_call_nor_be_called() {
    if !enter_network_namespace() {
        return;
    }
    let systems = systems_over_tls("gateway.rail.example.org");
    for (system, user, callee, status) in [("fire", "alice", "bob@police", 403), ("police", "bob", "alice@fire", 504)] {
        let call = format!("callout call --config {system}/callout.toml --user {user} {callee}.example.org");
        let output = systems.run(&format!("{call} --media-protection off")).finish(3);
        assert!(output.contains(&format!("Refused: {status}")), "{output}");
    }
}

fn mc_id(text: &str) -> Identity {
    format!("sip:{text}.example.org").parse().unwrap()
}

/// The lab in clear, with police at 127.0.0.2 and rail at 127.0.0.3, both on `port`. dave is in fire-north.
fn lab_with_partners(port: u16) -> Lab {
    let partner = |(name, host)| {
        format!("[partners.{name}]\ndomains = '{name}.example.org'\nroute = 'sip:127.0.0.{host}:{port}'\n")
    };
    let partners = [("police", 2), ("rail", 3)].map(partner).concat() + "[adhoc]";
    Lab::start(&[
        CLEAR,
        STORE,
        ("[adhoc]", &partners),
        ("\"sip:control@mc.example.org\"]\n\n[[groups]]", "'sip:dave@police.example.org']\n[[groups]]"),
    ])
}

fn sipp(lab: &Lab, scenario: &str, host: u8, port: u16, service: Service, rest: &str) -> Program {
    let (own, prefix) = (free_ports(8), service.to_string().to_lowercase());
    let (commands, control) = (own + 7, own + 4);
    let program = lab.run(&format!(
        "sipp -sf {SCENARIOS}/{scenario}.xml -i 127.0.0.{host} -p {port} -bind_local -mi 127.0.0.{host} -mp {own} -ci 127.0.0.1 \
         -cp {commands} -s {prefix} -key title {service} -key control {control} -nostdin -timeout 20 -timeout_error {rest}"
    ));
    if !rest.contains(':') {
        wait_for_listener("udp", commands);
    }
    program
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SIPp"]
async fn sipp_plays_a_controlling_function_that_redirects_and_the_target_of_the_redirection() {
    for service in [McVideo, McPtt] {
        let port = free_ports(1);
        let lab = lab_with_partners(port);
        let police = sipp(&lab, "controlling-redirects", 2, port, service, "-m 2");
        let rail = sipp(&lab, "controlling-answers", 3, port, service, "-m 1");
        let (alice, mut events) = lab.connect("alice").await;
        alice.affiliate(service, [mc_id("patrol@police")]).await.unwrap();
        alice.call(CallOptions::new(service, mc_id("patrol@police")).kind(CallKind::Prearranged)).await.unwrap();
        let (call, _) = until!(events, Event::Connected);
        assert!(call.session().unwrap().contains(&format!("@{}", lab.address)), "{:?}", call.session());
        assert!(matches!(until!(events, Event::Ended(_)).1, Event::Ended(EndReason::RemoteHangUp)));
        [police, rail].into_iter().for_each(|server| drop(server.finish(0)));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SIPp"]
async fn sipp_plays_a_participating_function_whose_affiliation_outlives_our_restart() {
    for service in [McVideo, McPtt] {
        let port = free_ports(1);
        let mut lab = lab_with_partners(port);
        let (alice, mut events) = lab.connect("alice").await;
        alice.affiliate(service, [mc_id("fire-north@mc")]).await.unwrap();
        sipp(&lab, "participating-originates", 2, port, service, &format!("-m 1 {}", lab.address)).finish(0);
        let (call, _) = until!(events, Event::Connected);
        assert_eq!(call.peer(), Some(&mc_id("dave@police")));
        until!(events, Event::Ended(_));

        // The response to carol's registration shows that all earlier changes have been stored.
        lab.connect("carol").await.0.close().await;
        lab.restart();
        let police = sipp(&lab, "participating-terminates", 2, port, service, "-m 2");
        let group = CallOptions::new(service, mc_id("fire-north@mc")).kind(CallKind::Prearranged);
        for options in [group, CallOptions::new(service, mc_id("dave@police")).answer_mode(AnswerMode::Automatic)] {
            alice.call(options).await.unwrap();
            until!(events, Event::Connected).0.hang_up().await;
            until!(events, Event::Ended(_));
        }
        police.finish(0);
    }
}
