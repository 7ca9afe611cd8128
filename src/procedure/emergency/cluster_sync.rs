//! Reacts to the emergencies, alerts and devices that another node of the cluster has reported.
//!
//! The node at which an alert is raised notifies every device. The node at which a device registers notifies that
//! device. The other nodes only record the change, unless the responsible node cannot have known of it. If that is
//! uncertain, a device is notified twice.

use std::sync::Arc;
use std::time::Duration;

use super::notification::{EmergencyNotification, Recipients, recipients_of};
use super::redelivery::{redeliveries_for, restate};
use crate::directory::User;
use crate::procedure::{DeviceScope, RequestContext};
use crate::state::{DeliveryState, EmergencyState};
use crate::wire::{EmergencyScope, Identity};

/// A report that is older than this has been delayed.
const MAX_NORMAL_DELAY: Duration = Duration::from_secs(1);

/// For this long after an alert, a device may have registered at a node that did not yet know of the alert.
const RACE_WINDOW: Duration = Duration::from_secs(5);

/// Returns the notifications that are still due to a user whose devices have changed at another node.
pub fn sync_user(user: &Identity, context: &RequestContext<'_>) -> Vec<EmergencyNotification> {
    let may_have_raced =
        |raised: &Arc<EmergencyState>| !raised.progress.is_from_store && age_of(raised, context) < RACE_WINDOW;
    let mut redeliveries = redeliveries_for(user, context);
    redeliveries.retain(|redelivery| !redelivery.ended.is_empty() || redelivery.raised.iter().any(may_have_raced));
    redeliveries
}

/// Returns the notifications for the devices of this node, about a state that was raised at another node.
pub fn sync_raised_state(raised: &Arc<EmergencyState>, context: &mut RequestContext<'_>) -> Vec<EmergencyNotification> {
    let is_late = age_of(raised, context) > MAX_NORMAL_DELAY;
    let mut notification = restate(raised, context);
    if raised.scope == EmergencyScope::Adhoc {
        notification.recipients = Recipients::Users(raised.audience.clone());
    }
    let audience = recipients_of(&notification, context);
    for user in &audience {
        for device in notification.devices_concerned(user, context) {
            raised.deliveries().set(&user.id, &device.client_id, DeliveryState::Done);
        }
    }
    context.device_scope = DeviceScope::Node;
    let is_due = |user: &&Arc<User>| is_late && user.id != raised.user && context.directory.partners.serves(&user.id);
    let to_local_devices = audience.iter().filter(is_due).map(|user| {
        let devices = notification.devices_concerned(user, context);
        let clients = devices.into_iter().map(|device| device.client_id).collect();
        EmergencyNotification { recipients: Recipients::Devices(user.id.clone(), clients), ..notification.clone() }
    });
    to_local_devices.collect()
}

/// Returns the notification for a call in this node, when the state of its group has changed at another node. That node
/// has notified the members outside the call.
pub fn sync_group_state(state: &EmergencyState, context: &RequestContext<'_>) -> Option<EmergencyNotification> {
    let mut notification = EmergencyNotification::about_target_of(state, context);
    notification.info.calling_user = Some(state.user.clone());
    notification.recipients = Recipients::Users(Default::default());
    state.is_group_state().then_some(notification)
}

fn age_of(alert: &EmergencyState, context: &RequestContext<'_>) -> Duration {
    context.unix_time.saturating_sub(alert.since)
}
