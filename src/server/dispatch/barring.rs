//! Applying a barring on one shard: to the shard's calls, pre-established sessions and subscriptions.

use std::sync::Arc;

use super::Dispatcher;
use crate::leg::Input;
use crate::procedure::deregistration_message;
use crate::server::node::CallEntry;
use crate::server::tags::TagMaker;
use crate::server::transaction_owner::TransactionOwner;
use crate::state::Barring;
use crate::time::Moment;

impl Dispatcher {
    /// Each shard notifies its own calls, because only that shard can be sure that a call which it has just admitted is
    /// already in the registry.
    pub(super) fn apply_barring(&mut self, now: Moment, barring: &Arc<Barring>) {
        let (node, shard, names_anyone) = (self.node.clone(), self.shard, barring.bars_anyone());
        if names_anyone || !barring.groups.is_empty() {
            let is_concerned = |entry: &CallEntry| entry.shard == shard && (names_anyone || entry.is_group);
            node.calls.post_to_matching(is_concerned, || Input::Bar(barring.clone()));
        }
        self.with_presence(now, |presence, context, commands| presence.terminate_barred(context, commands, barring));

        let identifiers = TagMaker { node: &node, shard, owner: TransactionOwner::Notifications };
        for device in barring.dropped_bindings.iter().filter(|it| node.shards.of(it.user.id.as_str()) == shard) {
            let notice = deregistration_message(device, &identifiers, &mut self.env.request_context(now));
            notice.into_iter().for_each(|notice| self.transactions.execute(now, None, notice));
        }
    }
}
