//! Choosing among the nodes of a cluster: the node that hosts a group's call, and the node that holds a device.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Binding, BindingRoute, CallCounts, RuntimeState};
use crate::directory::{Directory, NodeName, Partner, Partners};
use crate::security::sha256;
use crate::sip::ServerId;
use crate::wire::{Identity, Service};

impl RuntimeState {
    /// The call counts that the nodes share, each with its name in the store.
    pub fn shared_counts(&self) -> [(&'static str, &CallCounts); 5] {
        let ([video_calls, voice_calls], [video_hosts, voice_hosts]) = (&self.group_calls, &self.hosted);
        [
            ("private-calls", &self.private_calls),
            ("mcvideo-group-calls", video_calls),
            ("mcptt-group-calls", voice_calls),
            ("mcvideo-hosts", video_hosts),
            ("mcptt-hosts", voice_hosts),
        ]
    }

    /// Returns the node that has a group's call, or else the node that is to have it. The result may be this node, and
    /// is never among `excluded`. Returns `None` outside a cluster.
    ///
    /// Only SIP decides whether a node is alive, so that losing the store moves no group. Rendezvous hashing moves only
    /// the groups of a node that has joined or left.
    pub fn host_of<'a>(
        &self,
        partners: &'a Partners,
        service: Service,
        group: &Identity,
        excluded: &[ServerId],
    ) -> Option<&'a Arc<Partner>> {
        let hosted = &self.hosted[service.index()];
        let is_live =
            |node: &Partner| !partners.server(node.server).health.is_down() && !excluded.contains(&node.server);
        let rank = |name: &NodeName, node: &Partner| {
            let is_this_node = partners.is_this_node(node);
            let has_call = if is_this_node { hosted.here(group) > 0 } else { hosted.is_counted_at(name, group) };
            (has_call && is_this_node, has_call, self.precedence(name, group))
        };
        let live = partners.nodes.iter().filter(|(_, node)| is_live(node));
        live.max_by_key(|(name, node)| rank(name, node)).map(|(_, node)| node)
    }

    /// Like [`Self::host_of`], but returns `None` if the host is this node.
    pub fn other_host_of<'a>(
        &self,
        partners: &'a Partners,
        service: Service,
        group: &Identity,
    ) -> Option<&'a Arc<Partner>> {
        self.host_of(partners, service, group, &[]).filter(|node| !partners.is_this_node(node))
    }

    /// Whether the other node has a call of the group, and takes precedence over this node for that group.
    pub fn is_outranked_by(&self, partners: &Partners, other: &NodeName, service: Service, group: &Identity) -> bool {
        let is_lower = |name| self.precedence(name, group) < self.precedence(other, group);
        self.hosted[service.index()].is_counted_at(other, group)
            && self.node_statuses.named(other).has_recent_heartbeat.load(Relaxed)
            && partners.local_node.as_ref().is_some_and(is_lower)
    }

    /// Returns a node's precedence for a group. Every node computes the same order, in which draining nodes come last.
    fn precedence(&self, node: &NodeName, group: &Identity) -> impl Ord + use<> {
        (!self.node_statuses.is_draining(node), sha256(&[node.as_str().as_bytes(), b" ", group.as_str().as_bytes()]))
    }
}

impl Directory {
    /// Returns the other node through which a device is reached. If that node is down and the device is behind an IMS
    /// core, returns `None`, because any node can reach the core.
    pub fn holder_of(&self, binding: &Binding) -> Option<&Arc<Partner>> {
        let holder = self.partners.nodes.get(binding.node.as_ref()?)?;
        let is_down = self.partners.server(holder.server).health.is_down();
        (!(is_down && matches!(binding.route, BindingRoute::Core { .. }))).then_some(holder)
    }
}
