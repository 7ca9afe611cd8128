//! Notifies users by MESSAGE of an alert or of the state of a group (TS 24.281 6.3.3.1.10 and 6.3.3.1.11).

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::RngExt;

use crate::directory::{Function, TrafficKind, User};
use crate::procedure::{CallIdentifiers, ForkTarget, RequestContext, device_targets};
use crate::sip::{Command, ServerId};
use crate::state::{DeliveryState, EmergencyState};
use crate::wire::sip::Content;
use crate::wire::xml::{CalloutExtension, StatementTime};
use crate::wire::{EmergencyKind, EmergencyScope, Identity, Info, Part, Service};

/// A notification of an emergency, an imminent peril or an alert, with its recipients.
#[derive(Clone, Debug)]
pub struct EmergencyNotification {
    pub service: Service,
    /// The group, or the user.
    pub target: Identity,
    pub info: Info,
    pub location: Option<Part>,
    /// The outstanding states that the notification announces.
    pub raised: Vec<Arc<EmergencyState>>,
    /// The states whose end the notification announces.
    pub ended: Vec<Arc<EmergencyState>>,
    pub recipients: Recipients,
    /// The users who are notified within a call, and so get no MESSAGE.
    pub in_call: BTreeSet<Identity>,
    /// The user and the client ID of the device that has caused the notification.
    pub sender: Option<(Identity, Arc<str>)>,
}

/// The recipients of a notification.
#[derive(Clone, Debug)]
pub enum Recipients {
    /// The members of the group, on the devices that are affiliated to the group.
    Members,
    Users(BTreeSet<Identity>),
    /// The device that has caused the notification, which is then a receipt.
    Sender,
    /// Some devices of one user, to which the controlling function of another server has addressed the notification.
    Devices(Identity, Vec<Arc<str>>),
}

/// A MESSAGE that is ready to be sent.
pub struct OutgoingMessage {
    /// `None` while DNS has no address for the device.
    pub command: Option<Command>,
    pub addressee: Addressee,
}

/// The device to which a MESSAGE goes.
pub struct Addressee {
    pub user: Identity,
    pub client: Arc<str>,
    /// The other server that forwards the MESSAGE, if there is one.
    pub server: Option<ServerId>,
    /// The records of the states and of the ends that the MESSAGE announces.
    pub records: Vec<Arc<EmergencyState>>,
}

impl EmergencyNotification {
    pub fn about(service: Service, scope: EmergencyScope, target: &Identity, stated_at: StatementTime) -> Self {
        let is_private = scope == EmergencyScope::Private;
        let callout = CalloutExtension { stated_at: Some(stated_at), ..CalloutExtension::default() };
        Self {
            service,
            target: target.clone(),
            info: Info { calling_group: (!is_private).then(|| target.clone()), callout, ..Info::default() },
            location: None,
            raised: Vec::new(),
            ended: Vec::new(),
            recipients: if is_private { Recipients::Users([target.clone()].into()) } else { Recipients::Members },
            in_call: BTreeSet::new(),
            sender: None,
        }
    }

    /// A notification about the group or the user that is the target of `record`, with no indications yet.
    pub fn about_target_of(record: &EmergencyState, context: &RequestContext<'_>) -> Self {
        Self::about(record.service, record.scope, &record.target, emergency_state_time(context))
    }

    pub fn alert(&self) -> Option<&Arc<EmergencyState>> {
        self.raised.iter().find(|raised| raised.kind == EmergencyKind::Alert)
    }

    /// For a group, the devices of the user that are affiliated to the group. For any other target, all devices.
    pub fn devices_concerned(&self, user: &User, context: &RequestContext<'_>) -> Vec<ForkTarget> {
        device_targets(user, self.service, context.directory.group(&self.target).map(|group| &group.id), context)
    }

    /// The bodies of the MESSAGE to one user.
    pub fn parts_for(&self, user: &Identity) -> impl Iterator<Item = Part> + use<> {
        let mut info = Info { request_uri: Some(user.clone()), ..self.info.clone() };
        // Only the node that sends an alert out knows whom the alert has reached.
        if let Some(alert) = self.alert().filter(|alert| alert.user == *user && !alert.progress.is_from_store) {
            info.callout.is_delivered = Some(alert.deliveries().reached() > 0);
        }
        [info.to_part(self.service)].into_iter().chain(self.location.clone())
    }
}

pub fn emergency_state_time(context: &RequestContext<'_>) -> StatementTime {
    context.state.emergencies.next_statement_time(context.unix_time)
}

/// Builds the MESSAGEs that carry a notification. No procedure waits for their responses.
pub fn notification_messages(
    notification: &EmergencyNotification,
    identifiers: &dyn CallIdentifiers,
    context: &mut RequestContext<'_>,
) -> Vec<OutgoingMessage> {
    let (service, records, mut messages) = (notification.service, records_in(notification, context), Vec::new());
    for user in recipients_of(notification, context) {
        for mut device in devices_to_notify(notification, &records, &user, context) {
            // A retry starts with a random address, because the first address may be the reason for the failure.
            if notification.info.callout.is_restatement && device.hops.len() > 1 {
                device.hops.rotate_left(context.random.random_range(0..device.hops.len()));
            }
            let command =
                device.message(service, Content::new().parts(notification.parts_for(&user.id)), identifiers, context);
            let (server, records) = (device.server, records.clone());
            let addressee = Addressee { user: user.id.clone(), client: device.client_id, server, records };
            messages.push(OutgoingMessage { command, addressee });
        }
    }
    messages
}

pub fn recipients_of(notification: &EmergencyNotification, context: &RequestContext<'_>) -> Vec<Arc<User>> {
    let directory = context.directory;
    let users = match &notification.recipients {
        Recipients::Members => Vec::from_iter(directory.members_of(&notification.target)),
        Recipients::Users(users) => Vec::from_iter(users),
        Recipients::Sender => Vec::from_iter(notification.sender.iter().map(|(user, _)| user)),
        Recipients::Devices(user, _) => vec![user],
    };
    users.into_iter().filter_map(|id| directory.local_or_partner_user(id)).collect()
}

/// The devices of one user that get a MESSAGE. Also marks in `records` how each device is notified.
fn devices_to_notify(
    notification: &EmergencyNotification,
    records: &[Arc<EmergencyState>],
    user: &User,
    context: &RequestContext<'_>,
) -> Vec<ForkTarget> {
    let (service, home) = (notification.service, context.directory.partners.home_of(&user.id));
    let sender = notification.sender.as_ref().filter(|(id, _)| *id == user.id).map(|(_, client)| client);
    let all = || device_targets(user, service, None, context).into_iter();
    let mark = |device: &ForkTarget, delivery| {
        records.iter().for_each(|record| record.deliveries().set(&user.id, &device.client_id, delivery));
    };
    let devices = match (&notification.recipients, home) {
        (_, Some(partner)) if !partner.allows(service, Some(TrafficKind::Alerts)) => Vec::new(),
        // The info body of the receipt names the client, so the target need not.
        (Recipients::Sender, Some(partner)) => {
            let mut device = ForkTarget::of_partner(partner, Function::Terminating, service, &user.id, context);
            device.client_id = sender.cloned().unwrap_or(device.client_id);
            vec![device]
        }
        (Recipients::Sender, None) => all().filter(|device| Some(&device.client_id) == sender).collect(),
        (Recipients::Devices(_, clients), _) => all().filter(|device| clients.contains(&device.client_id)).collect(),
        (Recipients::Members | Recipients::Users(_), _) => {
            let mut devices = match notification.info.callout.is_restatement {
                true => devices_due(notification, records, user, context),
                false => notification.devices_concerned(user, context),
            };
            let is_in_call =
                |device: &mut ForkTarget| Some(&device.client_id) == sender || notification.in_call.contains(&user.id);
            devices.extract_if(.., is_in_call).for_each(|device| mark(&device, DeliveryState::InCall));
            devices
        }
    };
    devices.iter().for_each(|device| mark(device, DeliveryState::Sent));
    devices
}

/// The devices that are due to be notified again. The end of a state goes only to the devices that may know of the
/// state, even if those devices are no longer affiliated.
fn devices_due(
    notification: &EmergencyNotification,
    records: &[Arc<EmergencyState>],
    user: &User,
    context: &RequestContext<'_>,
) -> Vec<ForkTarget> {
    let delivery = |record: &EmergencyState, device: &ForkTarget| record.deliveries().of(&user.id, &device.client_id);
    let is_for_all = |record: &EmergencyState| record.progress.end.is_none() || record.progress.is_from_store;
    let mut devices = notification.devices_concerned(user, context);
    let is_due = |record: &EmergencyState, device: &ForkTarget| delivery(record, device) == Some(DeliveryState::Due);
    let mut others = device_targets(user, notification.service, None, context);
    others.retain(|other| devices.iter().all(|device| device.client_id != other.client_id));
    others.retain(|other| records.iter().any(|record| !record.is_outstanding() && is_due(record, other)));
    devices.retain(|device| {
        records.iter().any(|record| delivery(record, device).map_or(is_for_all(record), |it| it == DeliveryState::Due))
    });
    [devices, others].concat()
}

fn records_in(notification: &EmergencyNotification, context: &RequestContext<'_>) -> Vec<Arc<EmergencyState>> {
    // If a state has been raised again since, this notification is outdated. Its response then triggers a correction,
    // as for any outdated MESSAGE.
    let end_of = |ended: &Arc<EmergencyState>| {
        context.state.emergencies.current(ended).filter(|end| !end.is_outstanding()).unwrap_or(ended.clone())
    };
    notification.raised.iter().cloned().chain(notification.ended.iter().map(end_of)).collect()
}
