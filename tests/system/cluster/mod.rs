//! A test cluster. The nodes share a real Redis, and each node has its own network namespace. The clients and Redis are
//! on the Ethernet bridge that connects the nodes.

mod barring;
mod calls;
mod failures;
mod outages;
mod routing;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use callout::internals::config::LAB;
use callout::{Call, Client, ClientConfig, Event, Events, Frame};
use tempfile::TempDir;

use crate::lab::{
    CLIP, Lab, TIMEOUT, TOKEN, frames_of, issue_keys, serve_in, start_in, until, wait_until, with_threads,
};
use crate::redis::Redis;

const NODE_NAMES: [&str; 3] = ["a", "b", "c"];
const CLIENT_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// The edits that turn the lab's configuration into a node's. The user `control` is a fixed position at node c.
const EDITS: [(&str, &str); 7] = [
    ("127.0.0.1:5070;transport=udp\"", "192.0.2.1:5070\"\nnode = 'c'"),
    ("127.0.0.1/32", "192.0.2.1"),
    ("address = \"127.0.0.1\"", ""),
    ("# listen = \"127.0.0.1:8080\"", "listen = '0.0.0.0:8080'\ntoken = 'TOKEN'"),
    ("[media]", "[records]\npath = 'calls.jsonl'\n[media]"),
    ("[sip]", "[sip]\nmax-queue-delay = '10s'"),
    ("20000-20999", "20000-20199"),
];

/// The network, configuration and keys of a cluster. Create it only after [`crate::lab::enter_network_namespace`] has
/// returned true.
pub struct Cluster {
    /// The configuration of node a.
    text: String,
    /// The folder with the keys that all nodes share.
    keys: TempDir,
}

pub fn address(last: u8, port: u16) -> SocketAddr {
    (Ipv4Addr::new(192, 0, 2, last), port).into()
}

/// The reject cause of TS 24.581 for a request from the only participant of a call.
const ONLY_ONE_PARTICIPANT: u16 = 3;

pub fn run(command: &str) {
    start_in("/".as_ref(), command).finish(0);
}

/// The example configuration from docs/cluster.md, which uses Redis Sentinel.
fn example_config() -> &'static str {
    let docs = include_str!("../../../docs/cluster.md");
    docs.split("```toml\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap()
}

impl Cluster {
    /// A cluster with the lab's users, and a single Redis without sentinels.
    pub fn of_lab(edits: &[(&str, &str)]) -> (Self, Redis) {
        let edit = |text: String, (from, to): &(&str, &str)| {
            assert!(text.contains(from), "the lab has no {from}");
            text.replace(from, to)
        };
        let text = EDITS.iter().chain(edits).fold(LAB.to_owned() + example_config(), edit);
        let site = Self::new(&text.replace("redis://callout", "redis://192.0.2.21").replace("\nsentinels", "\n#"));
        (site, Redis::start_at(address(21, 6379), ""))
    }

    pub fn new(text: &str) -> Self {
        run("mount -t tmpfs tmpfs /run");
        // Fix the bridge's MAC address. Otherwise the bridge would adopt the address of a host that joins later, and
        // the other hosts could not reach the bridge for a while.
        run("ip link add bridge address 02:00:00:00:00:01 type bridge");
        run("ip link set bridge up");
        [1, 2, 21, 22, 23].iter().for_each(|last| run(&format!("ip address add 192.0.2.{last}/24 dev bridge")));
        let text = with_threads(text).replace("TOKEN", TOKEN).replace("127.0.0.1:5060", "192.0.2.11:5060");
        let keys = TempDir::new().unwrap();
        std::fs::write(keys.path().join("lab.toml"), &text).unwrap();
        std::fs::create_dir(keys.path().join("keys")).unwrap();
        if !text.contains("confidentiality = false") {
            issue_keys(keys.path());
            start_in(keys.path(), "callout keys spk sip:cluster@mc.example.org --config lab.toml --periods 1")
                .finish(0);
        }
        Self { text, keys }
    }

    pub fn three_nodes(&self) -> [Lab; 3] {
        let nodes = [0, 1, 2].map(|index| {
            add_host(NODE_NAMES[index], 11 + index as u8);
            self.start(index, NODE_NAMES[index])
        });
        wait_until_all_are_up(&nodes.each_ref());
        nodes
    }

    /// Starts a node in the network namespace `host`. The node has its own folder, as it would on another machine.
    pub fn start(&self, index: usize, host: &str) -> Lab {
        let (folder, address) = (TempDir::new().unwrap(), address(11 + index as u8, 5060));
        let text = self.text.replace("://192.0.2.11:5060", &format!("://{address}"));
        let text = text.replace("node = \"a\"", &format!("node = '{}'", NODE_NAMES[index]));
        std::fs::write(folder.path().join("lab.toml"), text.replace("0.0.0.0", &address.ip().to_string())).unwrap();
        start_in(folder.path(), &format!("cp -r {}/keys .", self.keys.path().display())).finish(0);
        let (server, admin) = (serve_in(folder.path(), Some(host)), (address.ip(), 8080).into());
        Lab { server, address, admin, folder, namespace: Some(host.into()), redis: None }
    }

    pub fn folder(&self) -> &Path {
        self.keys.path()
    }
}

pub fn add_host(name: &str, last: u8) {
    run(&format!("ip netns add {name}"));
    run(&format!("ip link add name to-{name} type veth peer name eth0 netns {name}"));
    run(&format!("ip link set to-{name} master bridge up"));
    run(&format!("ip -n {name} address add 192.0.2.{last}/24 dev eth0"));
    ["lo", "eth0"].iter().for_each(|link| run(&format!("ip -n {name} link set {link} up")));
    run(&format!("ip -n {name} route add default via {CLIENT_ADDRESS}"));
}

#[track_caller]
pub fn wait_until_all_are_up(nodes: &[&Lab]) {
    // A probe that was sent before the probed node started may still time out. That node then counts as down for a
    // moment.
    const PAST_RESPONSE_TIME: Duration = Duration::from_millis(2500);
    std::thread::sleep(PAST_RESPONSE_TIME);
    wait_until("no node has a trouble", || {
        nodes.iter().all(|node| node.get("status")["troubles"] == serde_json::json!([]))
    });
}

/// A registered client, with its stream of events.
pub struct User {
    pub client: Client,
    pub events: Events,
}

impl Lab {
    pub async fn register(&self, name: &str) -> User {
        self.register_with(name, |_| ()).await
    }

    pub async fn register_with(&self, name: &str, change: impl FnOnce(&mut ClientConfig)) -> User {
        let mut config = self.client_config(name);
        config.listen = config.listen.map(|_| (CLIENT_ADDRESS, 5070).into());
        change(&mut config);
        let (client, events) = Client::connect(config).await.unwrap();
        User { client, events }
    }

    /// Drops all traffic between this node and Redis.
    pub fn cut_off_from_redis(&self) {
        run(&format!("ip -n {} route add blackhole 192.0.2.20/30", self.namespace.as_ref().unwrap()));
    }

    pub fn reconnect_to_redis(&self) {
        run(&format!("ip -n {} route del blackhole 192.0.2.20/30", self.namespace.as_ref().unwrap()));
    }
}

impl User {
    pub async fn connected(&mut self) -> Call {
        until!(self.events, Event::Connected).0
    }

    pub async fn ended(&mut self, call: &Call) -> Event {
        self.next_event_in(call, |event| matches!(event, Event::Ended(_))).await
    }

    /// Waits until `lost` has ended and its replacement has connected, and returns the replacement. The replacement
    /// connects first if another node is the first to notice the loss.
    pub async fn replacement_of(&mut self, lost: &Call) -> Call {
        let (mut has_ended, mut new) = (false, None);
        loop {
            match tokio::time::timeout(TIMEOUT, self.events.next_in_call()).await.unwrap().unwrap() {
                (call, Event::Ended(_)) => {
                    assert!(call == *lost);
                    has_ended = true;
                }
                (call, Event::Connected) => new = Some(call),
                _ => {}
            }
            if let Some(new) = new.take_if(|_| has_ended) {
                return new;
            }
        }
    }

    /// Waits for a matching event in `call`. Events of the client's other calls are skipped.
    pub async fn next_event_in(&mut self, call: &Call, matches: fn(&Event) -> bool) -> Event {
        let mut skipped = Vec::new();
        loop {
            let next = tokio::time::timeout(TIMEOUT, self.events.next_in_call()).await;
            let (own, event) = next.unwrap_or_else(|_| panic!("only these events have come: {skipped:?}")).unwrap();
            if own == *call && matches(&event) {
                return event;
            }
            assert!(own != *call || !matches!(event, Event::Ended(_)), "{event:?} came instead");
            skipped.push(event);
        }
    }

    /// Requests to transmit in a video call, sends a picture until each viewer has received it, and ends the
    /// transmission.
    pub async fn transmit_to(&mut self, call: &Call, viewers: &mut [&mut User]) {
        let permission = async {
            // A viewer is connected as soon as its own node has the 200. The controlling node learns of that later.
            loop {
                call.request_to_send().await.unwrap();
                match self.next_event_in(call, |event| matches!(event, Event::Granted(_) | Event::Denied(_))).await {
                    Event::Denied(reason) => assert_eq!(reason.code(), Some(ONLY_ONE_PARTICIPANT), "{reason}"),
                    _ => break,
                }
            }
        };
        tokio::time::timeout(TIMEOUT, permission).await.expect("the sender has stayed the only participant");
        // The random ending distinguishes this picture from every earlier picture.
        let picture = [&frames_of(CLIP)[0].data[..], rand::random::<u64>().to_string().as_bytes()].concat();
        let sending = async {
            for number in 0.. {
                let time = Duration::from_millis(50) * number;
                call.send(Frame::new(callout::Track::Video, picture.clone(), time)).await.unwrap();
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let watching = async {
            for viewer in viewers {
                let is_the_picture = |(_, event): (Call, Event)| matches!(event, Event::Frame(frame) if frame.data.ends_with(&picture[picture.len() - 16..]));
                while !is_the_picture(viewer.events.next_in_call().await.unwrap()) {}
            }
        };
        tokio::select! {
            () = sending => {}
            outcome = tokio::time::timeout(TIMEOUT, watching) => outcome.expect("a viewer has seen nothing"),
        }
        call.release().await.unwrap();
        self.next_event_in(call, |event| matches!(event, Event::Released)).await;
    }
}

/// The indexes of the nodes that control a video call of this group, according to Redis.
pub fn controlling_nodes(redis: &Redis, group: &str) -> Vec<usize> {
    let has_it = |name: &str| {
        redis.query(&format!("HEXISTS callout:mc.example.org:tally:{name} mcvideo-hosts:sip:{group}@mc.example.org"))
    };
    (0..NODE_NAMES.len()).filter(|index| has_it(NODE_NAMES[*index])).collect()
}

/// The configuration of twelve groups of one kind, such as `crew0` to `crew11`, so that each node controls some. All
/// the lab's users are members.
pub fn groups(name: &str, kind: &str) -> String {
    let members = ["alice", "bob", "carol", "control"].map(|user| format!("{user}@mc.example.org"));
    (0..12)
        .map(|number| {
            format!("[[groups]]\nid = '{name}{number}@mc.example.org'\nkind = '{kind}'\nmembers = {members:?}\n")
        })
        .collect()
}
