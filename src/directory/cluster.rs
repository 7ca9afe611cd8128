//! The nodes of a cluster: which of them holds a device, and which has a group's call.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dashmap::DashMap;

use super::{Binding, CallCounts, Directory, Live, Partner, Reach};
use crate::security::key::sha256;
use crate::sip::ServerId;
use crate::wire::identity::Identity;
use crate::wire::service::Service;

/// It is safe within a Redis key and a SIP URI.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeName(Arc<str>);

#[derive(Debug, thiserror::Error)]
#[error("not a name of up to {} lower-case letters, digits and hyphens", NodeName::MAX_LENGTH)]
pub struct InvalidNodeName;

/// What the store last said of a node.
#[derive(Debug)]
pub struct Fellow {
    pub name: NodeName,
    /// Lately, so that its counts can be believed.
    pub is_heard: AtomicBool,
    pub is_draining: AtomicBool,
}

#[derive(Default)]
pub struct Fellows(DashMap<NodeName, Arc<Fellow>>);

impl NodeName {
    const MAX_LENGTH: usize = 63;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeName {
    type Err = InvalidNodeName;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = text.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'-');
        (is_plain && (1..=Self::MAX_LENGTH).contains(&text.len())).then(|| Self(text.into())).ok_or(InvalidNodeName)
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Fellows {
    pub fn named(&self, name: &NodeName) -> Arc<Fellow> {
        let new = || Fellow { name: name.clone(), is_heard: false.into(), is_draining: false.into() }.into();
        self.0.entry(name.clone()).or_insert_with(new).clone()
    }

    fn is_draining(&self, name: &NodeName) -> bool {
        self.0.get(name).is_some_and(|fellow| fellow.is_draining.load(Relaxed))
    }
}

impl Live {
    /// What the nodes tell each other, each under its name in the store.
    pub fn tallies(&self) -> [(&'static str, &CallCounts); 5] {
        let ([video_calls, voice_calls], [video_hosts, voice_hosts]) = (&self.group_calls, &self.hosted);
        [
            ("private-calls", &self.private_calls),
            ("mcvideo-group-calls", video_calls),
            ("mcptt-group-calls", voice_calls),
            ("mcvideo-hosts", video_hosts),
            ("mcptt-hosts", voice_hosts),
        ]
    }
}

impl Directory {
    /// The node that has a group's call, or else is to have it, which may be this one. `None` outside a cluster.
    ///
    /// Whether a node lives is judged by SIP alone, so that losing the store moves no group. Rendezvous hashing
    /// moves only the groups of a node that has come or gone.
    pub fn host_of(&self, service: Service, group: &Identity, shunned: &[ServerId]) -> Option<&Arc<Partner>> {
        let (partners, hosted) = (&self.partners, &self.hosted[service.index()]);
        let is_live =
            |node: &Partner| !partners.server(node.server).health.is_down() && !shunned.contains(&node.server);
        let rank = |name: &NodeName, node: &Partner| {
            let is_own = partners.is_this_node(node);
            let has_call = if is_own { hosted.here(group) > 0 } else { hosted.is_counted_at(name, group) };
            (has_call && is_own, has_call, self.precedence(name, group))
        };
        let live = partners.nodes.iter().filter(|(_, node)| is_live(node));
        live.max_by_key(|(name, node)| rank(name, node)).map(|(_, node)| node)
    }

    /// The same, unless it is this one.
    pub fn other_host_of(&self, service: Service, group: &Identity) -> Option<&Arc<Partner>> {
        self.host_of(service, group, &[]).filter(|node| !self.partners.is_this_node(node))
    }

    /// Whether another node has a call of the group, and this node's call is to give way to that one.
    pub fn is_outranked_by(&self, other: &NodeName, service: Service, group: &Identity) -> bool {
        let is_lower = |own| self.precedence(own, group) < self.precedence(other, group);
        self.hosted[service.index()].is_counted_at(other, group)
            && self.fellows.named(other).is_heard.load(Relaxed)
            && self.partners.own_node.as_ref().is_some_and(is_lower)
    }

    /// Every node works out the same order.
    fn precedence(&self, node: &NodeName, group: &Identity) -> impl Ord + use<> {
        (!self.fellows.is_draining(node), sha256(&[node.as_str().as_bytes(), b" ", group.as_str().as_bytes()]))
    }

    /// The other node through which a device is reached. One behind a core needs none, if its own is down.
    pub fn holder_of(&self, binding: &Binding) -> Option<&Arc<Partner>> {
        let holder = self.partners.nodes.get(binding.node.as_ref()?)?;
        let is_down = self.partners.server(holder.server).health.is_down();
        (!(is_down && matches!(binding.reach, Reach::Core { .. }))).then_some(holder)
    }
}
