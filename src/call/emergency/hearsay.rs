//! Alarms and devices of which another node of the cluster has told us.
//!
//! The node at which an alert is raised tells every device, and so does one at which a device logs on. The others
//! only take note, unless that node cannot have known. In doubt a device is told twice.

use std::sync::Arc;
use std::time::Duration;

use super::{Audience, Bulletin};

use crate::call::{Ambit, Desk};
use crate::directory::{Delivery, Raised};
use crate::wire::identity::Identity;
use crate::wire::rights::{Alarm, Scope};

/// News that is older has been held up.
const USUAL_DELAY: Duration = Duration::from_secs(1);
/// For so long after an alert, a device may have logged on at a node that did not know of it.
const CROSSING_TIME: Duration = Duration::from_secs(5);

impl Desk<'_> {
    /// Gives the alarms that are still to be sent to a user whose devices have changed elsewhere.
    pub fn follow_user_elsewhere(&self, user: &Identity) -> Vec<Bulletin> {
        let may_have_crossed =
            |raised: &Arc<Raised>| !raised.progress.is_hearsay && self.age_of(raised) < CROSSING_TIME;
        let mut repeats = self.repeats_for(user);
        repeats.retain(|repeat| !repeat.ended.is_empty() || repeat.raised.iter().any(may_have_crossed));
        repeats
    }

    /// Gives what this node's own devices are to be told of an alarm that was raised elsewhere.
    pub fn follow_raising_elsewhere(&mut self, raised: &Arc<Raised>) -> Vec<Bulletin> {
        let is_late = self.age_of(raised) > USUAL_DELAY;
        let mut bulletin = self.restate(raised);
        if raised.scope == Scope::Adhoc {
            bulletin.audience = Audience::Users(raised.audience.clone());
        }
        let audience = self.audience_of(&bulletin);
        for user in &audience {
            for device in self.devices_concerned(user, raised.service, &raised.target) {
                raised.deliveries().set(&user.id, &device.client, Delivery::Done);
            }
        }
        self.ambit = Ambit::Node;
        let served = audience
            .into_iter()
            .filter(|user| is_late && user.id != raised.user && self.directory.partners.serves(&user.id));
        let to_own_devices = served.map(|user| {
            let clients =
                self.devices_concerned(&user, raised.service, &raised.target).into_iter().map(|device| device.client);
            Bulletin { audience: Audience::Devices(user.id.clone(), clients.collect()), ..bulletin.clone() }
        });
        to_own_devices.collect()
    }

    /// For a call that runs here, when its group's state has changed elsewhere. That node has told the other members.
    pub fn follow_state_elsewhere(&self, state: &Raised) -> Option<Bulletin> {
        let mut bulletin = Bulletin::about(state.service, state.scope, &state.target, self.stamp());
        bulletin.info.calling_user = Some(state.user.clone());
        (state.alarm != Alarm::Alert && state.scope != Scope::Private)
            .then(|| Bulletin { audience: Audience::Users(Default::default()), ..bulletin })
    }

    fn age_of(&self, alert: &Raised) -> Duration {
        self.unix_time.saturating_sub(alert.since)
    }
}
