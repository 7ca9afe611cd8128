//! Following what the other nodes of a cluster have changed in the directory.

use std::sync::Arc;

use super::Dispatcher;
use crate::directory::Raised;
use crate::leg::Input;
use crate::procedure::emergency::{Effects, sync_group_state, sync_raised_state, sync_user};
use crate::time::Moment;
use crate::wire::identity::Identity;

impl Dispatcher {
    pub(super) fn follow_user_elsewhere(&mut self, now: Moment, user: &Identity) {
        let notifications = sync_user(user, &self.node.request_context(self.directory.load(), now, &mut self.random));
        self.spread(now, Effects { notifications, ..Effects::default() });
        self.tell_calls_and_subscribers(user);
    }

    /// For one that has been raised or cleared.
    pub(super) fn follow_alarm_elsewhere(&mut self, now: Moment, raised: Arc<Raised>) {
        let mut request_context = self.node.request_context(self.directory.load(), now, &mut self.random);
        let call = self.node.group_calls.get(&(raised.service, raised.target.clone())).map(|call| *call);
        if let Some((call, notification)) = call.zip(sync_group_state(&raised, &request_context)) {
            self.node.post(call, Input::Bulletin(notification.into()));
        }
        if raised.is_outstanding() {
            let notifications = sync_raised_state(&raised, &mut request_context);
            self.spread(now, Effects { notifications, ..Effects::default() });
        } else {
            // The other node tells the devices. Should that node die first, a device is told when it next logs on.
            self.keep_end(now, &raised, None);
        }
    }
}
