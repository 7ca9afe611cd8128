//! The `[nodes.NAME]` sections, which list the nodes of a cluster. Every node has the same sections.

use std::time::Duration;

use super::partners::{check_server, default_profile, read_server};
use super::section::Section;
use super::{Config, StoreLocation};
use crate::directory::{
    Function, HopProtection, NodeName, Partner, Partners, PeerServer, ServerRole, TrafficKind, User,
};
use crate::security::ProtectionPolicy;
use crate::sip::ServerId;
use crate::wire::Service;

const DEFAULT_RESPONSE_TIME: Duration = Duration::from_secs(2);
/// The default of `resume-time`. It is long enough for a restart, and for a standby to take over with the
/// keepalived.conf in the manual.
const DEFAULT_RESUME_TIME: Duration = Duration::from_secs(3);

/// Adds the nodes to `partners`, which must already hold the partner systems. `is_protected` says whether the hops
/// between nodes are protected.
pub fn read(root: &mut Section<'_>, config: &Config, partners: &mut Partners, is_protected: bool) {
    let this_node = config.io.store.as_ref().and_then(StoreLocation::redis).map(|redis| redis.node.clone());
    for (name, mut section) in root.named_sections("nodes") {
        let server = read_server(name, &mut section, config, DEFAULT_RESPONSE_TIME);
        let resume_time = section.duration("resume-time", Duration::ZERO..=Duration::from_secs(600));
        let node = name.parse::<NodeName>();
        if let Err(error) = &node {
            section.reject("route", format_args!("belongs to \"{name}\", which is {error}"), "rename the node");
        }
        if partners.all.iter().any(|partner| partner.name == name) {
            section.reject("route", "belongs to a node with the name of a partner", "rename one of the two");
        }
        if let (Some(server), Ok(node)) = (server, node) {
            let other = this_node.as_ref().filter(|this_node| is_protected && **this_node != node);
            let protection = other.and_then(|this_node| protection_between(this_node, &node, &config.settings.domain));
            let resume_time = resume_time.unwrap_or(DEFAULT_RESUME_TIME);
            let server = PeerServer { protection, resume_time, node: Some(node.clone()), ..server };
            check_server(&section, &server, partners, config);
            if this_node.as_ref() == Some(&node) {
                check_own_route(&section, &server, config);
            }
            let id = ServerId(partners.servers.len().try_into().unwrap_or(u8::MAX));
            partners.nodes.insert(node.clone(), partner_for(node, id, &config.settings.domain).into());
            partners.servers.push(server);
        }
        section.finish();
    }
    if !partners.nodes.is_empty() {
        match &this_node {
            None => root.reject("nodes", "need a store that they share", "set store.url and store.node"),
            Some(node) if !partners.nodes.contains_key(node) => {
                let remedy = format_args!("add [nodes.{node}]");
                root.reject("nodes", format_args!("lack {node}, which is store.node"), remedy);
            }
            Some(_) if partners.local_role == ServerRole::Both => {}
            Some(_) => root.reject("role", "must be both in a cluster", "remove it"),
        }
    }
    partners.local_node = this_node;
}

/// A mistake in a user's `node` key.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {remedy}")]
pub struct NodeMismatch {
    pub what: String,
    pub remedy: &'static str,
}

impl Config {
    /// Checks the user's `node` key.
    ///
    /// A fixed position accepts calls from one address only, and a single node must keep the replay windows of the
    /// position's key. So a fixed position with a key must name its node.
    pub(crate) fn check_node_of_user(&self, user: &User) -> Result<(), NodeMismatch> {
        let (partners, id) = (&self.partners, &user.id);
        let needs_node = self.settings.protection.has_keys && partners.nodes.len() > 1 && partners.serves(id);
        let (what, remedy) = match (&user.node, &user.contact) {
            (Some(_), None) => (format!("{id} has a node, and is no fixed position"), "remove its node"),
            (Some(node), _) if !partners.nodes.contains_key(node) => {
                (format!("{id} has the node {node}, which is not listed"), "name one of the [nodes.NAME]")
            }
            (None, Some(_)) if needs_node => {
                (format!("the fixed position {id} has a key, and no node"), "give it the node that it talks to")
            }
            _ => return Ok(()),
        };
        Err(NodeMismatch { what, remedy })
    }
}

fn protection_between(this_node: &NodeName, other: &NodeName, domain: &str) -> Option<HopProtection> {
    let identity = |node: &NodeName| format!("sip:node-{node}@{domain}");
    Some(HopProtection {
        policy: ProtectionPolicy::ON,
        identity: identity(other).parse().ok()?,
        known_as: identity(this_node),
        key_owner: format!("sip:cluster@{domain}").parse().ok()?,
    })
}

/// Checks that this node's route leads to one of its own listeners. Otherwise a file that was copied from another node
/// would take that node's calls away.
fn check_own_route(section: &Section<'_>, server: &PeerServer, config: &Config) {
    let target = &server.route.target;
    let mut listeners = config.listeners.iter().chain(&config.settings.listeners);
    if target.ip().is_some_and(|ip| !listeners.any(|listener| listener.address == target.at(ip).address)) {
        section.reject("route", "is this node's by store.node, and is not in sip.listen", "correct one of the three");
    }
}

/// Describes a node as a partner that has every function and may send every kind of traffic.
fn partner_for(node: NodeName, server: ServerId, domain: &str) -> Partner {
    Partner {
        name: node.to_string(),
        server,
        role: ServerRole::Both,
        domains: Vec::new(),
        identities: Default::default(),
        functions: Function::ALL.map(|function| Service::ALL.map(|service| function.identity_in(service, domain))),
        services: Service::ALL.into(),
        allowed: TrafficKind::ALL.into(),
        profile: default_profile(node.as_str()),
        is_inside: false,
        node: Some(node),
    }
}
