//! Carrying a barring out on one shard: in its calls, its sessions and its subscriptions.

use std::sync::Arc;

use super::Dispatcher;
use crate::directory::Barring;
use crate::leg::Input;
use crate::procedure::log_off_notice;
use crate::server::names::CallNames;
use crate::server::registry::Handle;
use crate::time::Moment;

impl Dispatcher {
    /// Each shard tells its own calls, since only it knows that a call which it has just admitted is in the registry.
    pub(super) fn bar(&mut self, now: Moment, barring: &Arc<Barring>) {
        let (node, shard, names_anyone) = (self.node.clone(), self.shard, barring.names_anyone());
        if names_anyone || !barring.groups.is_empty() {
            node.calls.collect(|entry| {
                (entry.shard == shard && (names_anyone || entry.is_group))
                    .then(|| entry.mailbox.post(Input::Bar(barring.clone())))
            });
        }
        self.with_watchers(now, |watchers, request_context, commands| watchers.bar(request_context, commands, barring));

        let names = CallNames { node: &node, shard, call: Handle::NONE };
        for device in barring.logged_off.iter().filter(|(user, ..)| node.shards.of(user.id.as_str()) == shard) {
            let notice =
                log_off_notice(device, &names, &mut node.request_context(self.directory.load(), now, &mut self.random));
            notice.into_iter().for_each(|notice| self.transactions.execute(now, None, notice));
        }
    }
}
