//! Following what the other nodes of a cluster have changed in the directory.

use std::sync::Arc;

use super::Dispatcher;
use crate::call::{Input, Tidings};
use crate::directory::Raised;
use crate::time::Moment;
use crate::wire::identity::Identity;

impl Dispatcher {
    pub(super) fn follow_user_elsewhere(&mut self, now: Moment, user: &Identity) {
        let bulletins = self.node.desk(self.directory.load(), now, &mut self.random).follow_user_elsewhere(user);
        self.spread(now, Tidings { bulletins, ..Tidings::default() });
        self.tell_calls_and_subscribers(user);
    }

    /// For one that has been raised or cleared.
    pub(super) fn follow_alarm_elsewhere(&mut self, now: Moment, raised: Arc<Raised>) {
        let mut desk = self.node.desk(self.directory.load(), now, &mut self.random);
        let call = self.node.group_calls.get(&(raised.service, raised.target.clone())).map(|call| *call);
        if let Some((call, bulletin)) = call.zip(desk.follow_state_elsewhere(&raised)) {
            self.node.post(call, Input::Bulletin(bulletin.into()));
        }
        if raised.is_outstanding() {
            let bulletins = desk.follow_raising_elsewhere(&raised);
            self.spread(now, Tidings { bulletins, ..Tidings::default() });
        } else {
            // The other node tells the devices. Should that node die first, a device is told when it next logs on.
            self.keep_end(now, &raised, None);
        }
    }
}
