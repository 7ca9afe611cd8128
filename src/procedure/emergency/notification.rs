//! Telling users of an alert or of a group's state by MESSAGE (TS 24.281 6.3.3.1.10 and 6.3.3.1.11).

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::RngExt;

use crate::directory::{Delivery, Function, Raised, Traffic, User};
use crate::procedure::context::RequestContext;
use crate::procedure::identifiers::CallIdentifiers;
use crate::procedure::targets::{ForkTarget, each_device_of};
use crate::sip::{Command, ServerId};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;
use crate::wire::sip::Content;
use crate::wire::xml::extension::{Extension, Stamp};
use crate::wire::xml::info::Info;

#[derive(Clone, Debug)]
pub struct EmergencyNotification {
    pub service: Service,
    /// The group, or the user.
    pub target: Identity,
    pub info: Info,
    pub location: Option<Part>,
    /// The alarms that the bulletin announces.
    pub raised: Vec<Arc<Raised>>,
    /// The alarms whose ends the bulletin announces.
    pub ended: Vec<Arc<Raised>>,
    pub audience: Audience,
    /// The users who are told within a call instead.
    pub in_call: BTreeSet<Identity>,
    /// The device that has caused the bulletin, by user and client ID.
    pub sender: Option<(Identity, Arc<str>)>,
}

/// Of a group's members, only the devices that are affiliated to the group are told.
#[derive(Clone, Debug)]
pub enum Audience {
    Members,
    Users(BTreeSet<Identity>),
    /// For a receipt.
    Sender,
    /// The devices of one user, which another server's controlling function has meant.
    Devices(Identity, Vec<Arc<str>>),
}

/// A MESSAGE that is ready to leave.
pub struct Letter {
    /// `None` while DNS has no address for the device.
    pub command: Option<Command>,
    pub addressee: Addressee,
}

pub struct Addressee {
    pub user: Identity,
    pub client: Arc<str>,
    /// `Some` if another server takes the MESSAGE on.
    pub server: Option<ServerId>,
    /// The alarms and ends that the MESSAGE tells of.
    pub records: Vec<Arc<Raised>>,
}

impl EmergencyNotification {
    pub fn about(service: Service, scope: Scope, target: &Identity, stated_at: Stamp) -> Self {
        let is_private = scope == Scope::Private;
        let callout = Extension { stated_at: Some(stated_at), ..Extension::default() };
        Self {
            service,
            target: target.clone(),
            info: Info { calling_group: (!is_private).then(|| target.clone()), callout, ..Info::default() },
            location: None,
            raised: Vec::new(),
            ended: Vec::new(),
            audience: if is_private { Audience::Users([target.clone()].into()) } else { Audience::Members },
            in_call: BTreeSet::new(),
            sender: None,
        }
    }

    pub fn for_devices(
        service: Service,
        user: Identity,
        clients: Vec<Arc<str>>,
        info: Info,
        location: Option<Part>,
    ) -> Self {
        let notification = Self::about(service, Scope::Private, &user, Stamp::default());
        Self { info, location, audience: Audience::Devices(user, clients), ..notification }
    }

    pub fn alert(&self) -> Option<&Arc<Raised>> {
        self.raised.iter().find(|raised| raised.alarm == Alarm::Alert)
    }

    /// The bodies, for one user.
    pub fn parts_for(&self, user: &Identity) -> impl Iterator<Item = Part> + use<> {
        let mut info = Info { request_uri: Some(user.clone()), ..self.info.clone() };
        // Only the node that sends an alert out knows whom the alert has reached.
        if let Some(alert) = self.alert().filter(|alert| alert.user == *user && !alert.progress.is_hearsay) {
            info.callout.is_delivered = Some(alert.deliveries().reached() > 0);
        }
        [info.to_part(self.service)].into_iter().chain(self.location.clone())
    }
}

pub fn state_timestamp(context: &RequestContext<'_>) -> Stamp {
    context.directory.emergencies.stamp(context.unix_time)
}

/// The requests that carry a bulletin. No procedure waits for their responses.
pub fn notification_messages(
    notification: &EmergencyNotification,
    names: &dyn CallIdentifiers,
    context: &mut RequestContext<'_>,
) -> Vec<Letter> {
    let (service, records, mut letters) = (notification.service, records_in(notification, context), Vec::new());
    for user in audience_of(notification, context) {
        for mut device in devices_to_tell(notification, &records, &user, context) {
            // The first address may be the reason for the repeat.
            if notification.info.callout.is_repeat && device.hops.len() > 1 {
                device.hops.rotate_left(context.random.random_range(0..device.hops.len()));
            }
            let command =
                device.message(service, Content::new().parts(notification.parts_for(&user.id)), names, context);
            let (server, records) = (device.server(), records.clone());
            let addressee = Addressee { user: user.id.clone(), client: device.client, server, records };
            letters.push(Letter { command, addressee });
        }
    }
    letters
}

pub fn audience_of(notification: &EmergencyNotification, context: &RequestContext<'_>) -> Vec<Arc<User>> {
    let directory = context.directory;
    let users = match &notification.audience {
        Audience::Members => {
            Vec::from_iter(directory.group(&notification.target).into_iter().flat_map(|group| &group.members))
        }
        Audience::Users(users) => Vec::from_iter(users),
        Audience::Sender => Vec::from_iter(notification.sender.iter().map(|(user, _)| user)),
        Audience::Devices(user, _) => vec![user],
    };
    users.into_iter().filter_map(|id| directory.user_or_visitor(id)).collect()
}

/// Also notes in the records how each device is told.
fn devices_to_tell(
    notification: &EmergencyNotification,
    records: &[Arc<Raised>],
    user: &User,
    context: &RequestContext<'_>,
) -> Vec<ForkTarget> {
    let (service, home) = (notification.service, context.directory.partners.home_of(&user.id));
    let sender = notification.sender.as_ref().filter(|(id, _)| *id == user.id).map(|(_, client)| client);
    let all = || each_device_of(user, service, None, context).into_iter();
    let note = |device: &ForkTarget, delivery| {
        records.iter().for_each(|record| record.deliveries().set(&user.id, &device.client, delivery));
    };
    let devices = match (&notification.audience, home) {
        (_, Some(partner)) if !partner.allows(service, Some(Traffic::Alerts)) => Vec::new(),
        // The receipt names the client.
        (Audience::Sender, Some(partner)) => {
            let mut device = ForkTarget::of_partner((partner, Function::Terminating), service, &user.id, context);
            device.client = sender.cloned().unwrap_or(device.client);
            vec![device]
        }
        (Audience::Sender, None) => all().filter(|device| Some(&device.client) == sender).collect(),
        (Audience::Devices(_, clients), _) => all().filter(|device| clients.contains(&device.client)).collect(),
        (Audience::Members | Audience::Users(_), _) => {
            let mut devices = match notification.info.callout.is_repeat {
                true => devices_due(records, user, service, &notification.target, context),
                false => devices_concerned(user, service, &notification.target, context),
            };
            let is_in_call =
                |device: &mut ForkTarget| Some(&device.client) == sender || notification.in_call.contains(&user.id);
            devices.extract_if(.., is_in_call).for_each(|device| note(&device, Delivery::InCall));
            devices
        }
    };
    devices.iter().for_each(|device| note(device, Delivery::Sent));
    devices
}

/// Of a group's member, the devices that are affiliated. Of anyone else, all.
pub fn devices_concerned(
    user: &User,
    service: Service,
    target: &Identity,
    context: &RequestContext<'_>,
) -> Vec<ForkTarget> {
    each_device_of(user, service, context.directory.group(target).map(|group| &group.id), context)
}

/// An end goes only to the devices that may know of the alarm, though these may no longer be affiliated.
fn devices_due(
    records: &[Arc<Raised>],
    user: &User,
    service: Service,
    target: &Identity,
    context: &RequestContext<'_>,
) -> Vec<ForkTarget> {
    let delivery = |record: &Raised, device: &ForkTarget| record.deliveries().of(&user.id, &device.client);
    let is_for_all = |record: &Raised| record.progress.end.is_none() || record.progress.is_hearsay;
    let mut devices = devices_concerned(user, service, target, context);
    let mut others = each_device_of(user, service, None, context);
    others.retain(|other| devices.iter().all(|device| device.client != other.client));
    others.retain(|other| records.iter().any(|it| !it.is_outstanding() && delivery(it, other) == Some(Delivery::Due)));
    devices.retain(|device| {
        records.iter().any(|record| delivery(record, device).map_or(is_for_all(record), |it| it == Delivery::Due))
    });
    [devices, others].concat()
}

fn records_in(notification: &EmergencyNotification, context: &RequestContext<'_>) -> Vec<Arc<Raised>> {
    // An alarm that has been raised again since is outdated by this bulletin, and is repaired like any other.
    let end_of = |ended: &Arc<Raised>| {
        context.directory.emergencies.current(ended).filter(|end| !end.is_outstanding()).unwrap_or(ended.clone())
    };
    notification.raised.iter().cloned().chain(notification.ended.iter().map(end_of)).collect()
}
