//! The surroundings that a call is given for each input, and the records that a call keeps there for the delivery of
//! emergency notifications.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;

use super::relay_interface::MediaPlane;
use crate::directory::Directory;
use crate::media_plane_control::server::{ControlContext, ControlPolicy};
use crate::procedure::emergency::{Departure, record_first_delivery};
use crate::procedure::{
    CallIdentifiers, CallParty, DeviceScope, EmergencyEffects, Refusal, RequestContext, SessionHandles,
};
use crate::procedure_settings::Settings;
use crate::sip::{self, Command, LegId};
use crate::state::{DeliveryState, EmergencyState, Holdings, RuntimeState};
use crate::time::Moment;
use crate::wire::xml::StatementTime;
use crate::wire::{EmergencyScope, Identity, Service};

/// All that a call reads and writes outside its own state while it handles one input.
pub struct CallContext<'a> {
    pub now: Moment,
    pub unix_time: Duration,
    pub random: &'a mut StdRng,
    /// The commands for the SIP transaction layer, which carries them out after the input.
    pub commands: &'a mut Vec<(LegId, Command)>,
    /// The refusals that have not ended the call. They are logged.
    pub refusals: &'a mut Vec<Refusal>,
    /// The work that the call leaves to the dispatcher, such as sending emergency notifications.
    pub effects: &'a mut EmergencyEffects,
    pub media: &'a mut dyn MediaPlane,
    pub directory: &'a Directory,
    pub state: &'a RuntimeState,
    pub session_handles: &'a SessionHandles,
    pub settings: &'a Settings,
    pub identifiers: &'a dyn CallIdentifiers,
}

impl<'a> CallContext<'a> {
    pub fn holdings(&self) -> Holdings<'a> {
        Holdings { directory: self.directory, state: self.state, now: self.now }
    }

    pub fn sip(&mut self) -> sip::SipContext<'_> {
        sip::SipContext { now: self.now, random: self.random, commands: self.commands }
    }

    pub fn control<'b>(&'b mut self, policy: &'b ControlPolicy) -> ControlContext<'b> {
        ControlContext { now: self.now, random: self.random, plane: self.media, policy }
    }

    /// Like [`Self::control`], with the policy of the service.
    pub fn control_of(&mut self, service: Service) -> ControlContext<'_> {
        self.control(&self.settings.of(service).control)
    }

    /// The opaque part of our session identity. `mapped` is the part that a back-to-back call has mapped to the session
    /// identity of its controlling function.
    pub fn session_token(&self, mapped: Option<&str>) -> String {
        mapped.map_or_else(|| self.identifiers.session_token(), str::to_owned)
    }

    /// The timestamp for a statement of an emergency state. Each timestamp is later than the last.
    pub fn emergency_state_time(&self) -> StatementTime {
        self.state.emergencies.next_statement_time(self.unix_time)
    }

    /// The context in which the functions of `procedure/` run.
    pub fn request_context(&mut self) -> RequestContext<'_> {
        self.request_context_and_effects().0
    }

    pub fn request_context_and_effects(&mut self) -> (RequestContext<'_>, &mut EmergencyEffects) {
        let Self { now, unix_time, directory, state, session_handles, settings, .. } = *self;
        let request_context = RequestContext {
            now,
            unix_time,
            random: self.random,
            directory,
            state,
            session_handles,
            settings,
            authenticated_user: None,
            readmitted_sender: None,
            uploads: Vec::new(),
            device_scope: DeviceScope::Cluster,
        };
        (request_context, self.effects)
    }

    /// Records that a user has left a call with `counterpart`, or was invited and did not join. The record is needed
    /// only if an emergency notification or another group's call can be waiting for the user.
    pub fn record_departure(&mut self, user: &Identity, counterpart: &Identity, had_joined: bool) {
        if self.state.emergencies.has_records() || (had_joined && !self.directory.groups_of(user).is_empty()) {
            let (user, counterpart) = (user.clone(), counterpart.clone());
            self.effects.departures.push(Departure { user, counterpart, had_joined });
        }
    }

    /// Records that a device has acknowledged all emergency notifications in its call with `counterpart`. `announced`
    /// are the emergencies and alerts that the device's invitation announced.
    pub fn confirm_notified(
        &mut self,
        service: Service,
        party: &CallParty,
        counterpart: &Identity,
        announced: &[Arc<EmergencyState>],
    ) {
        let (user, emergencies) = (&party.user.id, &self.state.emergencies);
        let is_of_call = |record: &Arc<EmergencyState>| {
            let is_pair = record.scope == EmergencyScope::Private && record.user == *counterpart;
            record.service == service
                && (record.target == *counterpart || is_pair)
                && record.deliveries().of(user, &party.client_id) == Some(DeliveryState::InCall)
        };
        let notified =
            [counterpart, user].into_iter().flat_map(|id| emergencies.records_concerning(id)).filter(is_of_call);
        for record in notified.chain(announced.iter().cloned()) {
            if record.record_acknowledgement(user, &party.client_id) && record_first_delivery(&record, user) {
                self.effects.users_to_notify.push(record.user.clone());
            }
        }
    }
}
