//! Alarms and devices of which another node of the cluster has told us.
//!
//! The node at which an alert is raised tells every device, and so does one at which a device logs on. The others
//! only take note, unless that node cannot have known. In doubt a device is told twice.

use std::sync::Arc;
use std::time::Duration;

use super::notification::{Audience, EmergencyNotification, audience_of, devices_concerned, state_timestamp};
use super::redelivery::{redeliveries_for, restate};
use crate::directory::{Delivery, Raised};
use crate::procedure::context::{DeviceScope, RequestContext};
use crate::wire::identity::Identity;
use crate::wire::rights::{Alarm, Scope};

/// News that is older has been held up.
const USUAL_DELAY: Duration = Duration::from_secs(1);

/// For so long after an alert, a device may have logged on at a node that did not know of it.
const CROSSING_TIME: Duration = Duration::from_secs(5);

/// Gives the alarms that are still to be sent to a user whose devices have changed elsewhere.
pub fn sync_user(user: &Identity, context: &RequestContext<'_>) -> Vec<EmergencyNotification> {
    let may_have_crossed =
        |raised: &Arc<Raised>| !raised.progress.is_hearsay && age_of(raised, context) < CROSSING_TIME;
    let mut repeats = redeliveries_for(user, context);
    repeats.retain(|repeat| !repeat.ended.is_empty() || repeat.raised.iter().any(may_have_crossed));
    repeats
}

/// Gives what this node's own devices are to be told of an alarm that was raised elsewhere.
pub fn sync_raised_state(raised: &Arc<Raised>, context: &mut RequestContext<'_>) -> Vec<EmergencyNotification> {
    let is_late = age_of(raised, context) > USUAL_DELAY;
    let mut notification = restate(raised, context);
    if raised.scope == Scope::Adhoc {
        notification.audience = Audience::Users(raised.audience.clone());
    }
    let audience = audience_of(&notification, context);
    for user in &audience {
        for device in devices_concerned(user, raised.service, &raised.target, context) {
            raised.deliveries().set(&user.id, &device.client, Delivery::Done);
        }
    }
    context.device_scope = DeviceScope::Node;
    let served = audience
        .into_iter()
        .filter(|user| is_late && user.id != raised.user && context.directory.partners.serves(&user.id));
    let to_own_devices = served.map(|user| {
        let clients =
            devices_concerned(&user, raised.service, &raised.target, context).into_iter().map(|device| device.client);
        EmergencyNotification {
            audience: Audience::Devices(user.id.clone(), clients.collect()),
            ..notification.clone()
        }
    });
    to_own_devices.collect()
}

/// For a call that runs here, when its group's state has changed elsewhere. That node has told the other members.
pub fn sync_group_state(state: &Raised, context: &RequestContext<'_>) -> Option<EmergencyNotification> {
    let mut notification =
        EmergencyNotification::about(state.service, state.scope, &state.target, state_timestamp(context));
    notification.info.calling_user = Some(state.user.clone());
    (state.alarm != Alarm::Alert && state.scope != Scope::Private)
        .then(|| EmergencyNotification { audience: Audience::Users(Default::default()), ..notification })
}

fn age_of(alert: &Raised, context: &RequestContext<'_>) -> Duration {
    context.unix_time.saturating_sub(alert.since)
}
