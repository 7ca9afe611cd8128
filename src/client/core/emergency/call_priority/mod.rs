//! The urgency of one call (TS 24.281 6.2.8): the request in the initial INVITE, and the server's changes.
//! Our later requests to raise or cancel are in [`reinvite`].

mod reinvite;

use std::collections::VecDeque;

use super::tracking::Novelty;
use super::{Counterpart, OwnEmergency, RetryTimer};
use crate::client::core::headers_and_bodies::{info_in, location_among};
use crate::client::core::{CallProperties, Context, DeferredAction};
use crate::client::emergency_states::{Acceptance, StateMachines};
use crate::client::{CallKind, CallOptions, ClientError, Event};
use crate::wire::sip::{Content, Header, Message};
use crate::wire::xml::{CancellationTime, RequestId, StatementTime};
use crate::wire::{
    EmergencyKind, EmergencyScope, Identity, Indications, Info, Part, Service, Urgency, WarningCode, multipart,
};

/// The urgency of one call, and our unfinished requests to change the urgency.
pub struct CallPriority {
    pub counterpart: Counterpart,
    kind: CallKind,
    /// The urgency that the server has confirmed.
    pub urgency: Urgency,
    /// The indications of each of our re-INVITEs that await a response, oldest first. `None` for a re-INVITE that does
    /// not change the urgency.
    reinvites: VecDeque<Option<Indications>>,
    /// The emergency that our user has raised in this call, until the emergency is rejected or has ended.
    own_emergency: Option<OwnEmergency>,
    /// Our latest request to raise or cancel our own emergency, until the server has accepted or finally rejected it.
    unacknowledged: Option<Box<Unacknowledged>>,
    /// The timestamp in the last 200 response to one of our re-INVITEs.
    accepted_at: Option<StatementTime>,
    /// The user's latest cancellation.
    cancellation: Option<Cancellation>,
}

/// Our request to raise or cancel our own emergency, which is retried until it has a final outcome.
struct Unacknowledged {
    indications: Indications,
    retry: RetryTimer,
}

/// The values that stay the same through all retries of one cancellation.
#[derive(Clone, Copy)]
struct Cancellation {
    request_id: RequestId,
    time: CancellationTime,
}

/// The urgency that the initial INVITE of an outgoing call requests.
#[derive(Default)]
pub struct InitialUrgency {
    indications: Option<Indications>,
    pub urgency: Urgency,
    /// Whether the user asked for an ordinary call. Any urgency then comes from the user's or the group's emergency
    /// state.
    is_inherited: bool,
    pub request_id: Option<RequestId>,
}

impl InitialUrgency {
    /// Adds the emergency indications to the info body.
    pub fn add_indications(&self, context: &Context, scope: EmergencyScope, info: Info) -> Info {
        self.indications.iter().fold(info, |info, indications| add_indications(context, scope, indications, info))
    }

    /// The headers and bodies that an urgent INVITE adds.
    pub fn content(&self, context: &Context, service: Service) -> Content {
        match self.urgency {
            Urgency::Normal => Content::new(),
            urgency => priority_content(context, service, urgency, self.indications.as_ref()),
        }
    }

    pub fn raises_emergency(&self) -> bool {
        matches!(self.indications, Some(Indications::Raise { kind: EmergencyKind::Emergency, .. }))
    }
}

impl CallPriority {
    fn new(service: Service, kind: CallKind, id: Option<Identity>) -> Self {
        Self {
            counterpart: Counterpart { service, scope: kind.scope(), id },
            kind,
            urgency: Urgency::Normal,
            reinvites: VecDeque::new(),
            own_emergency: None,
            unacknowledged: None,
            accepted_at: None,
            cancellation: None,
        }
    }

    pub fn of(options: &CallOptions) -> Self {
        let counterpart = options.callee().filter(|_| options.kind != CallKind::Adhoc || options.calls_alert_group);
        Self::new(options.service, options.kind, counterpart.cloned())
    }

    /// `group` is the group of a group call.
    pub fn incoming(call_info: &CallProperties, group: Option<Identity>) -> Self {
        let counterpart = if call_info.kind.is_group() { group } else { call_info.peer.clone() };
        Self::new(call_info.service, call_info.kind, counterpart)
    }

    /// Whether an outgoing call would be an ordinary call, since neither the user nor the counterpart is in an
    /// emergency or an imminent peril.
    pub fn is_ordinary(&self, context: &Context) -> bool {
        !context.device.emergencies.is_in_emergency && !context.states_of(&self.counterpart).urgency().is_raised()
    }

    /// Sets the identity of an ad hoc group, unless the group already has an identity.
    pub fn set_group(&mut self, group: Option<Identity>) {
        self.counterpart.id = self.counterpart.id.take().or(group);
    }

    /// Determines the urgency of an outgoing call (6.2.8.3.2 and 6.2.8.3.3). If the call replaces a lost emergency
    /// call, `former` is the emergency of that call.
    pub fn prepare_invite(
        &mut self,
        context: &mut Context,
        options: &CallOptions,
        former: Option<OwnEmergency>,
    ) -> Result<InitialUrgency, ClientError> {
        let is_inherited = !options.urgency.is_raised();
        let indications = match EmergencyKind::of(options.urgency) {
            Some(kind) => Some(self.authorise_raise(context, kind, options.with_alert)?),
            None if context.device.emergencies.is_in_emergency => {
                let with_alert = false;
                self.authorise_raise(context, EmergencyKind::Emergency, with_alert).ok()
            }
            None => None,
        };
        let urgency = self.record_request(context, indications.as_ref());
        indications.iter().for_each(|indications| self.record_own_emergency(context, indications));
        self.own_emergency = former.or(self.own_emergency);
        let request_id = self.own_emergency.map(|own| own.request_id);
        Ok(InitialUrgency { indications, urgency, is_inherited, request_id })
    }

    /// Drops an urgency that the user did not ask for, after the server has rejected the call. Returns whether there
    /// was such an urgency.
    pub fn drop_inherited_urgency(&mut self, context: &mut Context, initial: &mut InitialUrgency) -> bool {
        let has_any = initial.is_inherited && initial.urgency.is_raised();
        if has_any {
            self.undo_request(context, initial);
            context.update_states(&self.counterpart, |machines| machines.apply_urgency(Urgency::Normal));
        }
        has_any
    }

    /// Undoes the request of an outgoing call that was rejected, or was released before the answer.
    pub fn undo_request(&mut self, context: &mut Context, initial: &mut InitialUrgency) {
        if let Some(indications) = std::mem::take(initial).indications {
            context.update_states(&self.counterpart, |machines| machines.handle_rejection(&indications));
        }
        self.own_emergency = None;
    }

    /// Handles the 200 response to the initial INVITE. `id` is the group or user that the server has resolved the call
    /// to.
    pub fn handle_invite_accepted(
        &mut self,
        context: &mut Context,
        initial: InitialUrgency,
        id: Option<Identity>,
        response: &Message,
    ) {
        let InitialUrgency { indications, urgency, .. } = initial;
        if id.is_some() && id != self.counterpart.id {
            let former = self.counterpart.clone();
            self.counterpart.id = id;
            if let Some(indications) = &indications {
                context.update_states(&former, |machines| machines.handle_rejection(indications));
                context.update_states(&self.counterpart, |machines| machines.send_request(indications));
            }
        }
        let info = info_in(response, self.counterpart.service).unwrap_or_default();
        // Only in a group call does the 200 come from the controlling function, and so state the call's real urgency.
        let is_stated = info.callout.stated_at.is_some() && self.counterpart.scope != EmergencyScope::Private;
        let stated = if is_stated { info.urgency() } else { urgency.max(info.urgency()) };
        if is_stated || stated.is_raised() {
            context.record_urgency(&self.counterpart, &info, stated);
        }
        let by = indications.is_some().then(|| context.device.config.user.clone());
        self.transition(context, by, |machines| {
            if let Some(indications) = &indications {
                machines.handle_success(indications, acceptance_in(response));
            }
            machines.apply_urgency(stated);
        });
    }

    /// Applies the urgency of an incoming INVITE. The user has already been told about the call and its urgency.
    pub fn handle_invite(&mut self, context: &mut Context, urgency: Urgency, invite: &Message) {
        self.urgency = urgency;
        context.urgency = urgency;
        context.update_states(&self.counterpart, |machines| machines.apply_urgency(urgency));
        // An ordinary private call does not end an emergency that we, the callee, have raised towards the caller.
        if (urgency.is_raised() || self.counterpart.scope != EmergencyScope::Private)
            && let Some((info, parts)) = self.read_bodies(invite)
        {
            context.record_urgency(&self.counterpart, &info, urgency);
            if info.urgency().is_raised() {
                context.record_alert(&self.counterpart, &info, location_among(&parts, self.counterpart.service));
            }
        }
    }

    /// Whether one of our re-INVITEs that change the urgency awaits its response.
    pub fn has_pending_request(&self) -> bool {
        self.reinvites.iter().any(Option::is_some)
    }

    pub fn is_raising(&self) -> bool {
        matches!(self.unacknowledged.as_deref(), Some(Unacknowledged { indications: Indications::Raise { .. }, .. }))
    }

    /// The urgency of the call. Counts as an emergency while our request to raise or cancel an emergency is
    /// unacknowledged.
    pub fn effective_urgency(&self) -> Urgency {
        if self.unacknowledged.is_some() { Urgency::Emergency } else { self.urgency }
    }

    fn record_own_emergency(&mut self, context: &mut Context, indications: &Indications) {
        if let Indications::Raise { kind: EmergencyKind::Emergency, with_alert } = *indications {
            self.own_emergency = Some(OwnEmergency { request_id: context.next_request_id(), with_alert });
            context.deferred.push(DeferredAction::WithdrawCancellations(self.counterpart.clone()));
        }
    }

    pub fn handle_reinvite(&mut self, context: &mut Context, request: &Message) {
        let Some((info, parts)) = self.read_bodies(request) else { return };
        // Two changes may arrive out of order. Only Resource-Priority then tells which urgency remains.
        let priorities = &context.device.config.documents.priorities[self.counterpart.service.index()];
        let has_priority = request.header(Header::ResourcePriority).is_some();
        let by_header = has_priority.then(|| priorities.urgency_of(request.list(Header::ResourcePriority)));
        if let Some(urgency) = info.stated_urgency(by_header.unwrap_or(self.urgency)) {
            // A 200 says only that our request was accepted, not what other users have raised. So the dialog's latest
            // re-INVITE overrides a 200, even if the 200 has a later timestamp.
            let latest = context.device.emergencies.statements.stamp_of(&self.counterpart.state_key());
            let is_current = context.record_urgency(&self.counterpart, &info, urgency) != Novelty::Stale
                || latest == self.accepted_at;
            let urgency = if is_current { urgency } else { context.latest_urgency(&self.counterpart, &info, urgency) };
            self.transition(context, info.calling_user.clone(), |machines| machines.apply_urgency(urgency));
        }
        context.record_alert(&self.counterpart, &info, location_among(&parts, self.counterpart.service));
    }

    /// Handles the INFO that follows a 200 response with warning 149 (6.2.8.3.7 and 6.2.8.1.13).
    pub fn handle_info(&mut self, context: &mut Context, request: &Message) {
        let Some(info) = info_in(request, self.counterpart.service) else { return };
        let urgency = context.latest_urgency(&self.counterpart, &info, Urgency::Emergency);
        self.transition(context, None, |machines| machines.handle_info(&info, urgency));
        // The server sends an INFO about the alert only if the server has rejected that part of the request.
        if info.indication(EmergencyKind::Alert).is_some() && info.imminent_peril.is_none() {
            context.emit(Event::AlertRefused);
        }
    }

    /// Updates the state machines when the call is released (6.2.8.1.18).
    pub fn release(&mut self, context: &mut Context) {
        context.update_states(&self.counterpart, |machines| {
            self.reinvites.iter().flatten().for_each(|indications| machines.handle_rejection(indications));
            machines.release();
        });
    }

    /// Checks the user's right to raise, sets the emergency state, and returns the indications to send. If the user
    /// profile does not allow the alert, the emergency goes ahead without the alert.
    fn authorise_raise(
        &self,
        context: &mut Context,
        kind: EmergencyKind,
        with_alert: bool,
    ) -> Result<Indications, ClientError> {
        let Counterpart { service, scope, ref id } = self.counterpart;
        if (kind, scope) == (EmergencyKind::ImminentPeril, EmergencyScope::Private) {
            return Err(ClientError::WrongKind);
        }
        let check = |kind| context.device.config.documents.check(service, |rights| rights.may_raise(kind, scope, id));
        check(kind)?;
        let is_refused = with_alert && check(EmergencyKind::Alert).is_err();
        if is_refused {
            context.emit(Event::AlertRefused);
        }
        if kind == EmergencyKind::Emergency {
            context.set_emergency_state(true);
        }
        Ok(Indications::Raise { kind, with_alert: with_alert && !is_refused })
    }

    /// Moves the state machines for a request that we send. Returns the urgency for the Resource-Priority header
    /// (6.2.8.3.3 and 6.2.8.1.12).
    fn record_request(&mut self, context: &mut Context, indications: Option<&Indications>) -> Urgency {
        let known = context.update_states(&self.counterpart, |machines| {
            if let Some(indications) = indications {
                machines.send_request(indications);
            }
        });
        match indications {
            Some(Indications::Raise { kind, .. }) => kind.urgency(),
            Some(Indications::Cancel { .. }) => Urgency::Normal,
            None => known.urgency(),
        }
    }

    /// Runs a transition of the state machines, and tells the user if the call's urgency changes. `by` caused the
    /// change.
    fn transition(&mut self, context: &mut Context, by: Option<Identity>, step: impl FnOnce(&mut StateMachines<'_>)) {
        let urgency = context.update_states(&self.counterpart, step).urgency();
        if urgency != Urgency::Emergency && self.unacknowledged.is_none() {
            self.own_emergency = None;
        }
        if std::mem::replace(&mut self.urgency, urgency) != urgency {
            context.urgency = urgency;
            context.emit(Event::UrgencyChanged(urgency, by));
        }
    }

    fn read_bodies(&self, message: &Message) -> Option<(Info, Vec<Part>)> {
        let parts = multipart::parts_of(message).ok()?;
        Some((Info::from_bodies(&parts, self.counterpart.service).ok()??, parts))
    }
}

/// Adds the indications of a request to the info body.
fn add_indications(context: &Context, scope: EmergencyScope, indications: &Indications, info: Info) -> Info {
    match indications {
        Indications::Raise { kind, with_alert } => info.with_urgency(kind.urgency(), scope, *with_alert),
        Indications::Cancel { kind, alert_of } => {
            let originated_by = alert_of.clone().filter(|owner| *owner != context.device.config.user);
            Info { originated_by, ..info }
                .with_indication(EmergencyKind::Alert, scope, alert_of.as_ref().map(|_| false))
                .with_indication(*kind, scope, false)
        }
    }
}

/// The headers of a request with this urgency, and our location if the request raises the urgency.
fn priority_content(context: &Context, service: Service, urgency: Urgency, request: Option<&Indications>) -> Content {
    let is_raising = matches!(request, Some(Indications::Raise { .. }));
    Content::new()
        .header(Header::ResourcePriority, context.device.config.resource_priority(service, urgency))
        .header(Header::RecvInfo, service.names().info_package)
        .parts(context.location_for_emergency(service).filter(|_| is_raising))
}

fn acceptance_in(response: &Message) -> Acceptance {
    if WarningCode::INFO_PENDING.is_in(response) { Acceptance::InfoPending } else { Acceptance::Whole }
}
