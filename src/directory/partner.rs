//! The partners: the other servers and systems with which this node works, and the functions that each performs.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::health::Health;
use super::{Contact, NodeName, Profile, User};
use crate::security::{ProtectionPolicy, SecurityContext};
use crate::sip::{Hop, ServerId};
use crate::time::Moment;
use crate::wire::{EmergencyScope, Identity, Service};

/// The time between the probes of a partner's server that is down.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const NODE_PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// The functions that a server performs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ServerRole {
    #[default]
    Both,
    Participating,
    Controlling,
    Gateway,
}

/// A function that one server addresses in another server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    Controlling,
    /// The participating function of a called user.
    Terminating,
}

/// A kind of traffic that the policy for a partner allows or forbids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrafficKind {
    PrivateCalls,
    /// Prearranged and chat calls, and affiliation.
    GroupCalls,
    AdhocCalls,
    Alerts,
}

/// All partners and cluster nodes of this node, and the servers through which they are reached.
#[derive(Clone, Debug, Default)]
pub struct Partners {
    pub local_role: ServerRole,
    pub local_domain: String,
    /// The partners, without the cluster nodes.
    pub all: Vec<Arc<Partner>>,
    pub local_node: Option<NodeName>,
    /// The nodes of the cluster, including this node. The nodes share all users and groups, so no user or group belongs
    /// to one node.
    pub nodes: BTreeMap<NodeName, Arc<Partner>>,
    /// The servers, indexed by [`ServerId`].
    pub servers: Vec<PeerServer>,
}

/// Another MC system or server, or a node of our own cluster.
#[derive(Clone, Debug, PartialEq)]
pub struct Partner {
    pub name: String,
    /// The partner's own server, or the gateway in front of the partner.
    pub server: ServerId,
    pub role: ServerRole,
    pub domains: Vec<String>,
    /// The users and groups that belong to the partner, whatever their domain.
    pub identities: BTreeSet<Identity>,
    /// The partner's public service identities, indexed by function and then by service.
    pub functions: [[String; 2]; 2],
    pub services: Vec<Service>,
    pub allowed: Vec<TrafficKind>,
    /// The profile of the partner's users who have no profile here.
    pub profile: Arc<Profile>,
    /// If this node is a gateway: whether the partner is on the side whose topology is hidden.
    pub is_inside: bool,
    /// `Some` for a node of our own cluster.
    pub node: Option<NodeName>,
}

/// A peer server: the far end of a hop.
#[derive(Clone, Debug)]
pub struct PeerServer {
    pub name: String,
    pub route: Contact,
    pub authentication: PeerAuthentication,
    /// How long the server may take to send any response.
    pub response_time: Duration,
    /// How long the calls of a node that is down wait for the node's restart or for its standby.
    pub resume_time: Duration,
    /// `None` if nothing on the hop is protected.
    pub protection: Option<HopProtection>,
    pub security: SecurityContext,
    pub health: Health,
    /// A reload has removed the server from the configuration.
    pub is_retired: bool,
    pub node: Option<NodeName>,
}

/// The way in which a peer server is authenticated.
#[derive(Clone, Debug, PartialEq)]
pub enum PeerAuthentication {
    /// By its source address.
    Addresses(Vec<IpNet>),
    /// By this name in its TLS certificate.
    Certificate(String),
}

/// The settings for protecting the hop to a peer server with an SPK.
#[derive(Clone, Debug, PartialEq)]
pub struct HopProtection {
    pub policy: ProtectionPolicy,
    /// The peer server's identity.
    pub identity: Identity,
    /// Our own identity, as the peer server knows it.
    pub known_as: String,
    /// The identity under which the SPK is stored: the peer server's identity, or the identity of the cluster.
    pub key_owner: Identity,
}

impl ServerRole {
    pub const NAMED: [(&str, Self); 4] = [
        ("both", Self::Both),
        ("participating", Self::Participating),
        ("controlling", Self::Controlling),
        ("gateway", Self::Gateway),
    ];

    pub fn has(self, function: Function) -> bool {
        let single_role = if function == Function::Controlling { Self::Controlling } else { Self::Participating };
        self == Self::Both || self == single_role
    }

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

impl Function {
    pub const ALL: [Self; 2] = [Self::Controlling, Self::Terminating];

    /// The function's name, as it ends the user part of a public service identity.
    pub fn name(self) -> &'static str {
        ["controlling", "terminating"][self as usize]
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|function| function.name() == name)
    }

    /// Returns the default public service identity of this function in a domain.
    pub fn identity_in(self, service: Service, domain: &str) -> String {
        format!("sip:{}-{}@{domain}", service.names().prefix, self.name())
    }
}

impl TrafficKind {
    pub const ALL: [Self; 4] = [Self::PrivateCalls, Self::GroupCalls, Self::AdhocCalls, Self::Alerts];

    pub fn name(self) -> &'static str {
        ["private-calls", "group-calls", "adhoc-calls", "alerts"][self as usize]
    }

    /// The scope of an emergency state in this kind of traffic.
    pub fn scope(self) -> EmergencyScope {
        match self {
            Self::PrivateCalls => EmergencyScope::Private,
            Self::AdhocCalls => EmergencyScope::Adhoc,
            Self::GroupCalls | Self::Alerts => EmergencyScope::Group,
        }
    }
}

impl Partners {
    /// Returns the partner that performs this function for a user or a group. `None` if this node performs the
    /// function, or if nobody does.
    pub fn with_function(&self, function: Function, id: &Identity) -> Option<&Arc<Partner>> {
        let is_ours = self.local_role.has(function) && id.domain() == Some(&self.local_domain);
        Self::best_match(self.all.iter(), function, id).filter(|partner| !is_ours || partner.identities.contains(id))
    }

    /// Chooses the partner for an ID. A partner that lists the ID comes before a partner that has the ID's domain.
    pub fn best_match<'a>(
        among: impl Iterator<Item = &'a Arc<Partner>> + Clone,
        function: Function,
        id: &Identity,
    ) -> Option<&'a Arc<Partner>> {
        let mut able = among.filter(|partner| partner.role.has(function));
        let naming = able.clone().find(|partner| partner.identities.contains(id));
        naming.or_else(|| able.find(|partner| id.domain().is_some_and(|domain| partner.has_domain(domain))))
    }

    /// Returns the participating function of a user who is not served here.
    pub fn home_of(&self, user: &Identity) -> Option<&Arc<Partner>> {
        self.with_function(Function::Terminating, user)
    }

    /// Whether this node is the user's participating function.
    pub fn serves(&self, user: &Identity) -> bool {
        self.local_role.has(Function::Terminating) && self.home_of(user).is_none()
    }

    pub fn all_and_nodes(&self) -> impl Iterator<Item = &Arc<Partner>> {
        self.all.iter().chain(self.nodes.values())
    }

    /// Returns the cluster node at the far end of a hop. `None` if the hop leads to anything else.
    pub fn node_at(&self, hop: Hop) -> Option<&Arc<Partner>> {
        self.nodes.get(self.server(hop.server?).node.as_ref()?)
    }

    /// Whether the hop leads to a node that has been down for its resume-time.
    pub fn is_lost(&self, hop: Hop) -> bool {
        hop.server.is_some_and(|server| self.server(server).health.is_lost())
    }

    pub fn is_this_node(&self, partner: &Partner) -> bool {
        partner.node.is_some() && partner.node == self.local_node
    }

    /// Returns the node to which a fixed position is assigned, unless that node is this node.
    pub fn node_of_fixed_position(&self, user: &User) -> Option<&Arc<Partner>> {
        self.nodes.get(user.node.as_ref()?).filter(|node| !self.is_this_node(node))
    }

    pub fn server(&self, ServerId(number): ServerId) -> &PeerServer {
        &self.servers[usize::from(number)]
    }

    pub fn servers(&self) -> impl Iterator<Item = (ServerId, &PeerServer)> {
        (0..=u8::MAX).map(ServerId).zip(&self.servers).filter(|(_, server)| !server.is_retired)
    }

    /// Returns the peer server from which a message has come, by its certificate or by its address.
    pub fn recognise(&self, source: Hop) -> Option<ServerId> {
        let by_address = || self.servers().find(|(_, server)| server.is_at(source.remote.ip())).map(|(id, _)| id);
        source.server.filter(|id| !self.server(*id).is_retired).or_else(by_address)
    }

    /// Returns the peer server whose configured name a certificate has.
    pub fn server_with_certificate(&self, has_name: impl Fn(&str) -> bool) -> Option<ServerId> {
        let is_it = |server: &PeerServer| matches!(&server.authentication, PeerAuthentication::Certificate(name) if has_name(name));
        self.servers().find(|(_, server)| is_it(server)).map(|(id, _)| id)
    }
}

impl Partner {
    pub fn has_domain(&self, domain: &str) -> bool {
        self.domains.iter().any(|listed| listed.eq_ignore_ascii_case(domain))
    }

    pub fn identity_of(&self, function: Function, service: Service) -> &str {
        &self.functions[function as usize][service.index()]
    }

    /// Whether the policy allows this traffic. A request that is no particular kind of traffic needs only the service
    /// to be allowed.
    pub fn allows(&self, service: Service, traffic: Option<TrafficKind>) -> bool {
        self.services.contains(&service) && traffic.is_none_or(|traffic| self.allowed.contains(&traffic))
    }

    /// Returns a user of this partner whom the configuration does not describe.
    pub fn unlisted_user(&self, id: &Identity) -> Arc<User> {
        Arc::new(User::bare(id.clone(), Service::ALL.map(|_| vec![self.profile.clone()])))
    }
}

impl fmt::Display for Partner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", kind_of(self.node.as_ref()), self.name)
    }
}

impl fmt::Display for PeerServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", kind_of(self.node.as_ref()), self.name)
    }
}

fn kind_of(node: Option<&NodeName>) -> &'static str {
    if node.is_some() { "node" } else { "partner" }
}

impl PeerServer {
    /// Records the result of a probe, and returns whether the server has gone down or come back. A partner's server is
    /// probed again only while it is down. A node is probed at all times, because its groups must move to other nodes
    /// if it fails.
    pub fn record_probe(&self, now: Moment, has_responded: bool) -> bool {
        let pause = match self.node {
            Some(_) => Some(NODE_PROBE_INTERVAL),
            None => (!has_responded).then_some(PROBE_INTERVAL),
        };
        self.health.finish_probe(has_responded, pause.map(|pause| now + pause))
    }

    fn is_at(&self, address: IpAddr) -> bool {
        matches!(&self.authentication, PeerAuthentication::Addresses(networks) if networks.iter().any(|network| network.contains(&address)))
    }
}
