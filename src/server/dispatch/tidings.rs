//! What follows from an alarm that is raised or cleared: the log, the store, its call, and MESSAGEs.

use std::collections::BTreeSet;

use super::{Dispatcher, Output};
use crate::call::{Bulletin, Input, Tidings};
use crate::server::names::CallNames;
use crate::server::registry::Handle;
use crate::time::Moment;
use crate::wire::identity::Identity;

impl Dispatcher {
    /// The store is written behind.
    pub(in crate::server) fn spread(&mut self, now: Moment, tidings: Tidings) {
        if !tidings.is_empty() {
            let users = self.spread_unstored(now, tidings);
            if !users.is_empty() {
                self.outputs.push_back(Output::Store(users, None));
            }
        }
    }

    /// Gives the users whose records have changed.
    pub(super) fn spread_unstored(
        &mut self,
        now: Moment,
        Tidings { fates, bulletins, for_calls }: Tidings,
    ) -> Vec<Identity> {
        fates.iter().for_each(|(raised, fate)| tracing::warn!("the {raised} {fate}"));
        for bulletin in for_calls {
            let call = self.node.group_calls.get(&(bulletin.service, bulletin.target.clone())).map(|call| *call);
            let unposted = self.node.calls.read(call.unwrap_or(Handle::NONE), |entry| match entry {
                Some(entry) => {
                    entry.mailbox.post(Input::Bulletin(bulletin.into()));
                    None
                }
                None => Some(bulletin),
            });
            if let Some(bulletin) = &unposted {
                self.send_bulletin(now, bulletin);
            }
        }
        bulletins.iter().for_each(|bulletin| self.send_bulletin(now, bulletin));
        BTreeSet::from_iter(fates.into_iter().map(|(raised, _)| raised.user.clone())).into_iter().collect()
    }

    pub(super) fn send_bulletin(&mut self, now: Moment, bulletin: &Bulletin) {
        let names = CallNames { node: &self.node, shard: self.shard, call: Handle::NONE };
        for letter in self.node.desk(self.directory.load(), now, &mut self.random).deliver(bulletin, &names) {
            match letter.server {
                Some(_) => self.with_courier(now, |courier, round| courier.post(round, letter)),
                None => self.transactions.execute(now, None, letter.command),
            }
        }
    }

    pub(super) fn tell_of_outstanding_alerts(&mut self, now: Moment, user: &Identity) {
        let bulletins = self.node.desk(self.directory.load(), now, &mut self.random).outstanding_for(user);
        bulletins.iter().for_each(|bulletin| self.send_bulletin(now, bulletin));
    }

    /// Every shard watches for this, and the first to come takes each.
    pub(super) fn end_lapsed(&mut self, now: Moment) {
        let mut tidings = Tidings::default();
        self.node.desk(self.directory.load(), now, &mut self.random).end_lapsed(&mut tidings);
        self.spread(now, tidings);
    }
}
