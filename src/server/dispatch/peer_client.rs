//! Running the shard's client for requests to peer servers, and handling that client's events.

use super::{Dispatcher, ShardWork};
use crate::counters::Counter;
use crate::procedure::interconnect::{PeerClient, PeerContext, PeerEvent};
use crate::server::{TagMaker, TransactionOwner};
use crate::sip::ServerId;
use crate::time::{Moment, earliest};

impl Dispatcher {
    /// Runs `act` on the peer client, executes the resulting SIP commands, and handles the resulting events.
    pub(super) fn with_peer_client(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut PeerClient, &mut PeerContext<'_, '_>),
    ) {
        let identifiers = &TagMaker { node: &self.node, shard: self.shard, owner: TransactionOwner::PeerClient };
        let context = &mut self.env.request_context(now);
        let mut peer_context = PeerContext { context, identifiers, commands: &mut self.commands, events: Vec::new() };
        act(&mut self.peer_client, &mut peer_context);
        let events = peer_context.events;
        self.execute(now, TransactionOwner::PeerClient);
        events.into_iter().for_each(|event| self.handle_peer_event(now, event));
    }

    /// Publishes the state of this shard's users again, to one peer server or to all. Each user is published by exactly
    /// one shard.
    pub(super) fn republish(&mut self, now: Moment, server: Option<ServerId>) {
        let (context, shards) = (self.env.request_context(now), &self.node.shards);
        self.peer_client.publisher.republish(&context, server, |user| shards.of(user.as_str()) == self.shard);
    }

    pub(super) fn peer_client_deadline(&self) -> Option<Moment> {
        let directory = self.node.directory();
        let probes = directory.partners.servers().map(|(_, server)| server.health.next_probe());
        earliest(probes.chain([self.peer_client.deadline()]))
    }

    fn handle_peer_event(&mut self, now: Moment, event: PeerEvent) {
        let partners = &self.node.directory().partners;
        match event {
            PeerEvent::UserChanged(user) => self.announce_and_store_bindings(now, user),
            PeerEvent::ServerDown(server) => {
                match partners.server(server) {
                    node if node.node.is_some() => tracing::warn!("{node} is down: its groups go to the others"),
                    partner => tracing::warn!("{partner} is down: only urgent requests go to it"),
                }
                self.node.counters.increment(Counter::PartnersLost);
            }
            PeerEvent::ServerUp(server) => {
                tracing::warn!("{} is back", partners.server(server));
                if partners.server(server).node.is_some() {
                    self.notify_group_calls_node_is_back(server);
                }
                self.send_to_all_shards(|| ShardWork::PartnerBack(server));
            }
            PeerEvent::NodeLost(node) => self.handle_node_lost(node),
            PeerEvent::NodeStillLost(node) => self.disconnect_from(node),
            PeerEvent::NodeMayHaveRestarted(node) => self.probe_dialogs_with(node),
            PeerEvent::NodeResponded(node) => self.yield_group_calls_to(node),
            PeerEvent::ReentryFailed(reentry) => self.reenter(now, reentry),
        }
    }
}
