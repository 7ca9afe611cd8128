//! Two MC systems, each with its own users. The fire service has alice and carol, and the police has bob and dave.

mod calls;
mod gateways;
mod other_vendors;
mod outages;
mod reloads;

use std::collections::BTreeSet;

use callout::internals::client::core::{Action, Publication};
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{CallOptions, Identity, Service};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tempfile::TempDir;

use crate::clients::SECOND;
use crate::host::{Host, HostConfig};
use crate::world::{World, address_of};

const EVERYONE: [&str; 4] = ["alice", "bob", "carol", "dave"];

const COMMON: &str = "
[protection]
confidentiality = false
integrity = false
[media]
ports = '20000-20199'
[sip]
shards = 3
";
const PROFILE: &str = "
trusted = '192.0.2.8/29'
[profiles.responder]
allow-private-call = true
allow-private-call-participation = true
allow-automatic-commencement = true
allow-manual-commencement = true
allow-adhoc-group-call = true
allow-adhoc-group-call-participation = true
allow-to-recv-adhoc-group-call-participants-info = true
allow-emergency-private-call = true
allow-cancel-private-emergency-call = true
allow-emergency-group-call = true
allow-cancel-group-emergency = true
allow-activate-emergency-alert = true
allow-cancel-emergency-alert = true
";
const CREW: &str = "
[[groups]]
id = 'sip:crew@mc.example.org'
kind = 'prearranged'
members = ['sip:alice@mc.example.org', 'sip:carol@mc.example.org', 'sip:bob@police.example.org']
";

/// One server of the two systems.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Server {
    Fire,
    FireGateway,
    PoliceGateway,
    Police,
}

/// The way in which the two systems are connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Topology {
    Direct,
    Gateways,
}

const TOPOLOGIES: [Topology; 2] = [Topology::Direct, Topology::Gateways];

impl Server {
    fn address(self) -> String {
        ["192.0.2.1:5060", "203.0.113.1:5060", "203.0.113.2:5060", "198.51.100.1:5060"][self as usize].to_owned()
    }

    fn domain(self) -> &'static str {
        if matches!(self, Self::Fire | Self::FireGateway) { "mc.example.org" } else { "police.example.org" }
    }

    fn of(user: &str) -> Self {
        if ["bob", "dave"].contains(&user) { Self::Police } else { Self::Fire }
    }

    /// The server's configuration. Each server calls the other system's partner `other`. A gateway calls its own
    /// system's server `inside`.
    fn config(self, topology: Topology) -> String {
        let (role, other, next, inside) = match (self, topology) {
            (Self::Fire, Topology::Direct) => ("both", Self::Police, Self::Police, None),
            (Self::Police, Topology::Direct) => ("both", Self::Fire, Self::Fire, None),
            (Self::Fire, _) => ("both", Self::Police, Self::FireGateway, None),
            (Self::Police, _) => ("both", Self::Fire, Self::PoliceGateway, None),
            (Self::FireGateway, _) => ("gateway", Self::Police, Self::PoliceGateway, Some(Self::Fire)),
            (Self::PoliceGateway, _) => ("gateway", Self::Fire, Self::FireGateway, Some(Self::Police)),
        };
        let partner = |name, system: Self, next: Self| {
            format!("[partners.{name}]\ndomains = '{}'\nroute = 'sip:{}'\n", system.domain(), next.address())
        };
        let user = |name| {
            format!(
                "[[users]]\nid = '{}'\nprofile = 'responder'\nanswer-mode = 'automatic'\ncontact = 'sip:{name}@{}'\n",
                mc_id(name),
                address_of(name)
            )
        };
        let own = match inside {
            Some(inside) => partner("inside", inside, inside) + "inside = true\n",
            None => {
                let users = EVERYONE.into_iter().filter(|name| Self::of(name) == self).map(user);
                [PROFILE, &users.collect::<String>(), if self == Self::Fire { CREW } else { "" }].concat()
            }
        };
        let (domain, address, other) = (self.domain(), self.address(), partner("other", other, next));
        format!("role = '{role}'\ndomain = '{domain}'{COMMON}listen = 'udp://{address}'\n{own}{other}")
    }
}

/// Starts these servers. Each edit replaces a piece of one server's configuration.
fn servers(topology: Topology, servers_to_start: &[Server], edits: &[(Server, &str, &str)]) -> World {
    let folder = TempDir::new().unwrap();
    let site = |server: &Server| {
        let text = edits.iter().filter(|(at, ..)| at == server).fold(server.config(topology), |text, (_, from, to)| {
            assert!(text.contains(from), "{server:?} has no {from}");
            text.replacen(from, to, 1)
        });
        HostConfig { folder: folder.path().into(), text }
    };
    World::from_sites(servers_to_start.iter().map(site).collect(), folder, StdRng::seed_from_u64(0))
}

/// Starts all servers of both systems, without clients.
fn systems_without_clients(topology: Topology, edits: &[(Server, &str, &str)]) -> World {
    match topology {
        Topology::Direct => servers(topology, &[Server::Fire, Server::Police], edits),
        Topology::Gateways => {
            servers(topology, &[Server::Fire, Server::FireGateway, Server::PoliceGateway, Server::Police], edits)
        }
    }
}

fn systems(topology: Topology, edits: &[(Server, &str, &str)]) -> World {
    let mut world = systems_without_clients(topology, edits);
    EVERYONE.into_iter().for_each(|name| world.add_home_client(name));
    world
}

fn mc_id(name: &str) -> Identity {
    format!("sip:{name}@{}", Server::of(name).domain()).parse().unwrap()
}

fn to(service: Service, name: &str) -> CallOptions {
    CallOptions::new(service, mc_id(name)).answer_mode(callout::AnswerMode::Automatic)
}

impl World {
    /// Adds a client that uses the server of the user's own system.
    fn add_home_client(&mut self, name: &'static str) {
        self.add_client(name, |config| {
            (config.user, config.public_identity) = (mc_id(name), mc_id(name));
            (config.server, config.domain) =
                (Server::of(name).address().parse().unwrap(), Server::of(name).domain().into());
        });
    }

    fn affiliate_to_crew(&mut self, name: &str, service: Service) {
        let ids = vec![mc_id("crew")];
        self.publish(name, service, Publication::Presence { topic: MembershipKind::Groups, ids, takes_over: false });
    }

    /// Hangs up every call, and checks that no state is left in the servers. A subscription to affiliations may remain.
    fn hang_up_and_assert_servers_are_empty(&mut self) {
        for name in EVERYONE {
            for call in self.calls_of(name) {
                let _ = self.act(name, call, Action::HangUp);
            }
        }
        self.run(SECOND * 100);
        self.hosts.iter_mut().for_each(Host::assert_nothing_is_left);
    }

    /// The methods of the requests that one server has sent to another server since `sent` was cleared.
    fn methods_between(&self, from: Server, to: Server) -> String {
        let ends = [from, to].map(|server| server.address().parse().unwrap());
        let packets = self.sent.iter().filter(|packet| [packet.from, packet.to] == ends);
        let words = packets.map(|packet| String::from_utf8_lossy(&packet.bytes).split(' ').next().unwrap().to_owned());
        Vec::from_iter(BTreeSet::from_iter(words.filter(|word| word != "SIP/2.0"))).join(" ")
    }
}
