//! Telling users of an alert or of a group's state by MESSAGE (TS 24.281 6.3.3.1.10 and 6.3.3.1.11).

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Fate, Tidings};
use crate::call::device::{Device, each_device_of};
use crate::call::{Desk, Names};
use crate::directory::{Function, Raised, Traffic, User};
use crate::sip::{Command, ServerId};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;
use crate::wire::sip::Content;
use crate::wire::xml::info::{Info, SessionType};
use crate::wire::xml::location::Report;

#[derive(Clone, Debug)]
pub struct Bulletin {
    pub service: Service,
    /// The group, or the user.
    pub target: Identity,
    pub(in crate::call) info: Info,
    pub(in crate::call) location: Option<Part>,
    /// The one that it announces. No device is told of that twice.
    pub(in crate::call) alert: Option<Arc<Raised>>,
    pub(in crate::call) audience: Audience,
    /// Those who are told within a call instead.
    pub(in crate::call) in_call: BTreeSet<Identity>,
    /// The device that has caused it, by user and client ID.
    pub(in crate::call) sender: Option<(Identity, Arc<str>)>,
}

/// Of a group's members, only the devices that are affiliated to it are told.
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
    pub command: Command,
    /// If it is for another server.
    pub server: Option<ServerId>,
    /// The user, if it tells of an alert.
    pub alerted: Option<Identity>,
}

impl Bulletin {
    pub(in crate::call) fn about(service: Service, scope: Scope, target: &Identity) -> Self {
        let is_private = scope == Scope::Private;
        Self {
            service,
            target: target.clone(),
            info: Info { calling_group: (!is_private).then(|| target.clone()), ..Info::default() },
            location: None,
            alert: None,
            audience: if is_private { Audience::Users([target.clone()].into()) } else { Audience::Members },
            in_call: BTreeSet::new(),
            sender: None,
        }
    }

    pub(in crate::call) fn for_devices(
        service: Service,
        (user, clients): (Identity, Vec<Arc<str>>),
        info: Info,
        location: Option<Part>,
    ) -> Self {
        let bulletin = Self::about(service, Scope::Private, &user);
        Self { info, location, audience: Audience::Devices(user, clients), ..bulletin }
    }

    /// Its bodies, for one user.
    pub(in crate::call) fn parts_for(&self, user: &Identity) -> impl Iterator<Item = Part> + use<> {
        let info = Info { request_uri: Some(user.clone()), ..self.info.clone() };
        [info.to_part(self.service)].into_iter().chain(self.location.clone())
    }
}

impl Desk<'_> {
    /// The requests that carry it. No procedure waits for their responses.
    pub fn deliver(&mut self, bulletin: &Bulletin, names: &dyn Names) -> Vec<Letter> {
        let (service, mut letters) = (bulletin.service, Vec::new());
        for user in self.audience_of(bulletin) {
            for device in self.devices_to_tell(bulletin, &user) {
                let command = device.message(service, Content::new().parts(bulletin.parts_for(&user.id)), names, self);
                let alerted = bulletin.alert.as_ref().map(|_| user.id.clone());
                letters.extend(command.map(|command| Letter { command, server: device.server(), alerted }));
            }
        }
        letters
    }

    pub(super) fn audience_of(&self, bulletin: &Bulletin) -> Vec<Arc<User>> {
        let directory = self.directory;
        let users = match &bulletin.audience {
            Audience::Members => {
                Vec::from_iter(directory.group(&bulletin.target).into_iter().flat_map(|group| &group.members))
            }
            Audience::Users(users) => Vec::from_iter(users),
            Audience::Sender => Vec::from_iter(bulletin.sender.iter().map(|(user, _)| user)),
            Audience::Devices(user, _) => vec![user],
        };
        users.into_iter().filter_map(|id| directory.user_or_visitor(id)).collect()
    }

    /// If the bulletin announces an alert, this also notes that the user's devices know of it.
    pub(super) fn devices_to_tell(&self, bulletin: &Bulletin, user: &User) -> Vec<Device> {
        let (service, home) = (bulletin.service, self.directory.partners.home_of(&user.id));
        let is_sender =
            |client: &Arc<str>| bulletin.sender.as_ref().is_some_and(|own| (&own.0, &own.1) == (&user.id, client));
        let group = self.directory.group(&bulletin.target).map(|group| &group.id);
        match (&bulletin.audience, home) {
            (_, Some(partner)) if !partner.allows(service, Some(Traffic::Alerts)) => Vec::new(),
            // The receipt names the client.
            (Audience::Sender, Some(partner)) => {
                vec![Device::of_partner((partner, Function::Terminating), service, &user.id, self)]
            }
            (Audience::Sender, None) => {
                each_device_of(user, service, None, self).into_iter().filter(|it| is_sender(&it.client)).collect()
            }
            (Audience::Devices(_, clients), _) => each_device_of(user, service, None, self)
                .into_iter()
                .filter(|it| clients.contains(&it.client))
                .collect(),
            (Audience::Members | Audience::Users(_), _) => {
                let mut devices = each_device_of(user, service, group, self);
                if let Some(alert) = &bulletin.alert {
                    let untold = alert.tell(&user.id, devices.iter().map(|device| device.client.clone()).collect());
                    devices.retain(|device| untold.contains(&device.client) || bulletin.info.urgency().is_raised());
                }
                devices.retain(|device| !is_sender(&device.client) && !bulletin.in_call.contains(&user.id));
                devices
            }
        }
    }

    /// The alerts that a user may have missed, for when it has logged on or affiliated. Its own are among them, since
    /// a device that has restarted knows nothing of those.
    pub fn outstanding_for(&self, user: &Identity) -> Vec<Bulletin> {
        let bulletin_of = |alert: Arc<Raised>| {
            let own_target = (alert.scope == Scope::Private && alert.user == *user).then(|| alert.target.clone());
            let mut bulletin = Bulletin { audience: Audience::Users([user.clone()].into()), ..self.bulletin_of(alert) };
            if own_target.is_some() {
                bulletin.info.session_type = Some(SessionType::Private);
                bulletin.info.calling_group = own_target;
            }
            bulletin
        };
        self.alerts_for(user).into_iter().map(bulletin_of).collect()
    }

    /// A device that registers may have restarted, or been out of reach when it was told.
    pub fn doubt_telling(&self, user: &Identity, services: &[Service]) {
        for alert in self.alerts_for(user).iter().filter(|alert| services.contains(&alert.service)) {
            alert.forget_telling(user);
        }
    }

    fn alerts_for(&self, user: &Identity) -> Vec<Arc<Raised>> {
        let (directory, emergencies) = (self.directory, &self.directory.emergencies);
        if emergencies.count() == 0 {
            return Vec::new();
        }
        let concerns = directory.groups_of(user).iter().map(|group| &group.id).chain([user]);
        let own = emergencies.raised_by(user).into_iter().filter(|raised| raised.scope != Scope::Group);
        concerns
            .flat_map(|id| emergencies.concerning(id))
            .chain(own)
            .filter(|raised| raised.alarm == Alarm::Alert)
            .collect()
    }

    /// 6.3.3.1.15. A private call has a timer of its own.
    pub fn end_lapsed(&self, tidings: &mut Tidings) {
        let mut lapsed = self.directory.emergencies.take_lapsed(self.now);
        let mut groups = BTreeSet::new();
        // Each node drops its own copy, and one of them tells the members and the store.
        lapsed.retain(|raised| self.directory.other_host_of(raised.service, &raised.target).is_none());
        for raised in lapsed.iter().filter(|raised| raised.scope != Scope::Private) {
            if groups.insert((raised.service.index(), &raised.target)) {
                let bulletin = Bulletin::about(raised.service, raised.scope, &raised.target);
                tidings.for_calls.push(Bulletin {
                    info: bulletin.info.clone().indicating(raised.alarm, raised.scope, false),
                    ..bulletin
                });
            }
        }
        tidings.note(lapsed, &Fate::Lapsed);
    }

    /// After a restart, those of the ad hoc calls that have not survived it.
    pub fn end_adhoc_states(&self, has_call: impl Fn(Service, &Identity) -> bool, tidings: &mut Tidings) {
        let emergencies = &self.directory.emergencies;
        for raised in
            emergencies.all().iter().filter(|it| it.lasts_only_with_its_call() && !has_call(it.service, &it.target))
        {
            let ended = emergencies.clear(raised.service, &raised.target, Raised::lasts_only_with_its_call);
            tidings.note(ended, &Fate::CallEnded);
        }
    }

    pub(super) fn bulletin_of(&self, alert: Arc<Raised>) -> Bulletin {
        let bulletin = Bulletin::about(alert.service, alert.scope, &alert.target);
        let profile = self.directory.user(&alert.user).and_then(|user| user.profile(alert.service, None));
        let organisation = profile.and_then(|profile| profile.organisation.clone());
        let info = Info { calling_user: Some(alert.user.clone()), organisation, ..bulletin.info.clone() };
        Bulletin {
            info: info.indicating(Alarm::Alert, alert.scope, true),
            location: alert.location.map(|place| Report::of_emergency(alert.service, place).body),
            alert: Some(alert),
            ..bulletin
        }
    }
}
