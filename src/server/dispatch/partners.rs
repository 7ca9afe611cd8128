//! Running the shard's client for requests to peer servers, and handling that client's events.

use super::{Dispatcher, Output, Work};
use crate::directory::Directory;
use crate::observe::Counter;
use crate::procedure::interconnect::{News, PeerClient, PeerContext};
use crate::server::names::CallNames;
use crate::server::owner::TransactionOwner;
use crate::sip::ServerId;
use crate::time::{Moment, earliest};

impl Dispatcher {
    /// Runs `act` on the peer client, executes the resulting SIP commands, and handles the resulting events.
    pub(super) fn with_peer_client(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut PeerClient, &mut PeerContext<'_, '_>),
    ) {
        let names = &CallNames { node: &self.node, shard: self.shard, owner: TransactionOwner::PeerClient };
        let context = &mut self.env.request_context(now);
        let mut round = PeerContext { context, names, commands: &mut self.commands, news: Vec::new() };
        act(&mut self.peer_client, &mut round);
        let news = round.news;
        self.execute(now, TransactionOwner::PeerClient);
        news.into_iter().for_each(|news| self.follow_news(now, news));
    }

    /// Publishes the state of this shard's users again, to one peer server or to all. Each user is published by exactly
    /// one shard.
    pub(super) fn publish_anew(&mut self, now: Moment, server: Option<ServerId>) {
        let (context, shards) = (self.env.request_context(now), &self.node.shards);
        self.peer_client.publish_anew(&context, server, |user| shards.of(user.as_str()) == self.shard);
    }

    pub(super) fn peer_client_deadline(&self, directory: &Directory) -> Option<Moment> {
        let probes = directory.partners.servers().map(|(_, server)| server.health.next_probe());
        earliest(probes.chain([self.peer_client.deadline()]))
    }

    fn follow_news(&mut self, now: Moment, news: News) {
        let partners = &self.node.directory().partners;
        match news {
            News::Changed(user) => self.announce_unasked(now, user),

            News::Down(server) => {
                match partners.server(server) {
                    node if node.node.is_some() => tracing::warn!("{node} is down: its groups go to the others"),
                    partner => tracing::warn!("{partner} is down: only urgent requests go to it"),
                }
                self.node.counters.count(Counter::PartnersLost);
            }
            News::Back(server) => {
                tracing::warn!("{} is back", partners.server(server));
                if partners.server(server).node.is_some() {
                    self.tell_group_calls_of_return(server);
                }
                self.outputs
                    .extend((0..self.node.shards.count).map(|shard| Output::Pass(shard, Work::PartnerBack(server))));
            }
            News::Lost(node) => self.give_up_node(node),
            News::StillLost(node) => self.disconnect_from(node),
            News::InDoubt(node) => self.doubt_dialogs_with(node),
            News::NodeAnswered(node) => self.give_way_to(node),
            News::Unplaced(reentry) => self.reenter(now, reentry),
        }
    }
}
