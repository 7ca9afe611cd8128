//! The urgency of one call (TS 24.281 6.2.8): the request in the initial INVITE, and the server's changes.
//! Our later requests to raise or cancel are in [`reinvite`].

mod reinvite;

use std::collections::VecDeque;

use super::tracking::Novelty;
use super::{Counterpart, Leftover, Pending, Raising};
use crate::client::core::messages::location_among;
use crate::client::core::{Context, Particulars};
use crate::client::states::{Acceptance, Machines};
use crate::client::{CallKind, CallOptions, ClientError, Event};
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::rights::{Alarm, Claim, Scope};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name};
use crate::wire::urgency::Urgency;
use crate::wire::warning::WarningCode;
use crate::wire::xml::extension::{AsOf, RequestId, Stamp};
use crate::wire::xml::info::Info;

/// The urgency of one call, and our unfinished requests to change the urgency.
pub struct Stake {
    pub counterpart: Counterpart,
    /// The urgency that the server has confirmed.
    pub urgency: Urgency,
    /// The indications of each of our re-INVITEs that await a response, oldest first. `None` for a re-INVITE that does
    /// not change the urgency.
    asked: VecDeque<Option<Claim>>,
    /// The emergency that our user has raised in this call, until the emergency is rejected or has ended.
    raising: Option<Raising>,
    /// Our latest request to raise or cancel our own emergency, until the server has accepted or finally rejected it.
    unacknowledged: Option<Box<Unacknowledged>>,
    /// The timestamp in the last 200 response to one of our re-INVITEs.
    accepted_at: Option<Stamp>,
    /// The user's latest cancellation.
    cancellation: Option<Cancellation>,
}

/// Our request to raise or cancel our own emergency, which is retried until it has a final outcome.
struct Unacknowledged {
    claim: Claim,
    pending: Pending,
}

/// The values that stay the same through all retries of one cancellation.
#[derive(Clone, Copy)]
struct Cancellation {
    request_id: RequestId,
    as_of: AsOf,
}

/// The urgency that the initial INVITE of an outgoing call requests.
#[derive(Default)]
pub struct Opening {
    claim: Option<Claim>,
    pub urgency: Urgency,
    /// Whether the user asked for an ordinary call. Any urgency then comes from the user's or the group's emergency
    /// state.
    is_inherited: bool,
    pub request_id: Option<RequestId>,
}

impl Opening {
    /// Adds the emergency indications to the info body. Also returns the headers and bodies that go with them.
    pub fn express(&self, context: &Context<'_>, service: Service, kind: CallKind, info: Info) -> (Info, Content) {
        match self.urgency {
            Urgency::Normal => (info, Content::new()),
            urgency => express(context, service, kind.scope(), self.claim.as_ref(), urgency, info),
        }
    }

    pub fn raises_emergency(&self) -> bool {
        matches!(self.claim, Some(Claim::Raise { alarm: Alarm::Emergency, .. }))
    }
}

impl Stake {
    fn new(service: Service, kind: CallKind, id: Option<Identity>) -> Self {
        Self {
            counterpart: Counterpart { service, scope: kind.scope(), id },
            urgency: Urgency::Normal,
            asked: VecDeque::new(),
            raising: None,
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
    pub fn incoming(particulars: &Particulars, group: Option<Identity>) -> Self {
        Self::new(
            particulars.service,
            particulars.kind,
            if particulars.kind.is_group() { group } else { particulars.peer.clone() },
        )
    }

    /// Whether an outgoing call would be an ordinary call, since neither the user nor the counterpart is in an
    /// emergency or an imminent peril.
    pub fn is_calm(&self, context: &Context<'_>) -> bool {
        !context.device.emergencies.is_in_emergency && !context.states_of(&self.counterpart).urgency().is_raised()
    }

    /// Sets the identity of an ad hoc group, unless the group already has an identity.
    pub fn name(&mut self, group: Option<Identity>) {
        self.counterpart.id = self.counterpart.id.take().or(group);
    }

    /// Determines the urgency of an outgoing call (6.2.8.3.2 and 6.2.8.3.3). If the call replaces a lost emergency
    /// call, `former` is the emergency of that call.
    pub fn open(
        &mut self,
        context: &mut Context<'_>,
        options: &CallOptions,
        former: Option<Raising>,
    ) -> Result<Opening, ClientError> {
        let is_inherited = !options.urgency.is_raised();
        let claim = match Alarm::of(options.urgency) {
            Some(alarm) => Some(self.raising(context, alarm, options.with_alert)?),
            None if context.device.emergencies.is_in_emergency => {
                let with_alert = false;
                self.raising(context, Alarm::Emergency, with_alert).ok()
            }
            None => None,
        };
        let urgency = self.request(context, claim.as_ref());
        claim.iter().for_each(|claim| self.note_raising(context, claim));
        self.raising = former.or(self.raising);
        Ok(Opening { claim, urgency, is_inherited, request_id: self.raising.map(|raising| raising.request_id) })
    }

    /// Drops an urgency that the user did not ask for, after the server has rejected the call. Returns whether there
    /// was such an urgency.
    pub fn disinherit(&mut self, context: &mut Context<'_>, opening: &mut Opening) -> bool {
        let has_any = opening.is_inherited && opening.urgency.is_raised();
        if has_any {
            self.withdraw(context, std::mem::take(opening));
            context.change(&self.counterpart, |machines| machines.follow(Urgency::Normal));
        }
        has_any
    }

    /// Undoes the request of an outgoing call that was rejected, or was released before the answer.
    pub fn withdraw(&mut self, context: &mut Context<'_>, opening: Opening) {
        if let Some(claim) = opening.claim {
            context.change(&self.counterpart, |machines| machines.refuse(&claim));
        }
        self.raising = None;
    }

    /// Handles the 200 response to the initial INVITE. `id` is the group or user that the server has resolved the call
    /// to.
    pub fn connect(&mut self, context: &mut Context<'_>, opening: Opening, id: Option<Identity>, response: &Message) {
        let Opening { claim, urgency, .. } = opening;
        if id.is_some() && id != self.counterpart.id {
            if let Some(claim) = &claim {
                context.change(&self.counterpart, |machines| machines.refuse(claim));
            }
            self.counterpart.id = id;
            if let Some(claim) = &claim {
                context.change(&self.counterpart, |machines| machines.request(claim));
            }
        }
        let info = self.read(response).map(|(info, _)| info).unwrap_or_default();
        // Only in a group call does the 200 come from the controlling function, and so state the call's real urgency.
        let is_stated = info.callout.stated_at.is_some() && self.counterpart.scope != Scope::Private;
        let stated = if is_stated { info.urgency() } else { urgency.max(info.urgency()) };
        if is_stated || stated.is_raised() {
            context.hear_state(&self.counterpart, &info, stated);
        }
        let by = claim.is_some().then(|| context.device.config.user.clone());
        self.step(context, by, |machines| {
            if let Some(claim) = &claim {
                machines.accept(claim, acceptance_in(response));
            }
            machines.follow(stated);
        });
    }

    /// Applies the urgency of an incoming INVITE. The user has already been told about the call and its urgency.
    pub fn receive(&mut self, context: &mut Context<'_>, urgency: Urgency, invite: &Message) {
        self.urgency = urgency;
        context.urgency = urgency;
        context.change(&self.counterpart, |machines| machines.follow(urgency));
        // An ordinary private call does not end an emergency that we, the callee, have raised towards the caller.
        if (urgency.is_raised() || self.counterpart.scope != Scope::Private)
            && let Some((info, parts)) = self.read(invite)
        {
            context.hear_state(&self.counterpart, &info, urgency);
            if info.urgency().is_raised() {
                context.hear_alert(&self.counterpart, &info, location_among(&parts, self.counterpart.service));
            }
        }
    }

    /// Whether one of our re-INVITEs that change the urgency awaits its response.
    pub fn is_asking(&self) -> bool {
        self.asked.iter().any(Option::is_some)
    }

    pub fn is_raising(&self) -> bool {
        matches!(self.unacknowledged.as_deref(), Some(Unacknowledged { claim: Claim::Raise { .. }, .. }))
    }

    /// The urgency of the call. Counts as an emergency while our request to raise or cancel an emergency is
    /// unacknowledged.
    pub fn rank(&self) -> Urgency {
        if self.unacknowledged.is_some() { Urgency::Emergency } else { self.urgency }
    }

    fn note_raising(&mut self, context: &mut Context<'_>, claim: &Claim) {
        if let Claim::Raise { alarm: Alarm::Emergency, with_alert } = *claim {
            self.raising = Some(Raising { request_id: context.next_request_id(), with_alert });
            context.device.emergencies.leftovers.push(Leftover::Raised(self.counterpart.clone()));
        }
    }

    pub fn handle_reinvite(&mut self, context: &mut Context<'_>, request: &Message) {
        let Some((info, parts)) = self.read(request) else { return };
        // Two changes may arrive out of order. Only Resource-Priority then tells which urgency remains.
        let priorities = &context.device.config.documents.priorities[self.counterpart.service.index()];
        let by_header =
            request.header(Name::ResourcePriority).map(|_| priorities.urgency_of(request.list(Name::ResourcePriority)));
        if let Some(urgency) = info.urgency_stated(by_header.unwrap_or(self.urgency)) {
            // A 200 says only that our request was accepted, not what other users have raised. So the dialog's latest
            // re-INVITE overrides a 200, even if the 200 has a later timestamp.
            let latest = context.device.emergencies.heard.stamp_of(&self.counterpart.state());
            let is_current =
                context.hear_state(&self.counterpart, &info, urgency) != Novelty::Stale || latest == self.accepted_at;
            let urgency = if is_current { urgency } else { context.latest_urgency(&self.counterpart, &info, urgency) };
            self.step(context, info.calling_user.clone(), |machines| machines.follow(urgency));
        }
        context.hear_alert(&self.counterpart, &info, location_among(&parts, self.counterpart.service));
    }

    /// Handles the INFO that follows a 200 response with warning 149 (6.2.8.3.7 and 6.2.8.1.13).
    pub fn handle_info(&mut self, context: &mut Context<'_>, request: &Message) {
        let Some((info, _)) = self.read(request) else { return };
        let urgency = context.latest_urgency(&self.counterpart, &info, Urgency::Emergency);
        self.step(context, None, |machines| machines.inform(&info, urgency));
        // The server sends an INFO about the alert only if the server has rejected that part of the request.
        if info.indication(Alarm::Alert).is_some() && info.imminent_peril.is_none() {
            context.tell(Event::AlertRefused);
        }
    }

    /// Updates the state machines when the call is released (6.2.8.1.18).
    pub fn release(&mut self, context: &mut Context<'_>) {
        context.change(&self.counterpart, |machines| {
            self.asked.iter().flatten().for_each(|claim| machines.refuse(claim));
            machines.release();
        });
    }

    /// Checks the user's right to raise, sets the emergency state, and returns the indications to send. If the user
    /// profile does not allow the alert, the emergency goes ahead without the alert.
    fn raising(&self, context: &mut Context<'_>, alarm: Alarm, with_alert: bool) -> Result<Claim, ClientError> {
        let Counterpart { service, scope, ref id } = self.counterpart;
        if (alarm, scope) == (Alarm::ImminentPeril, Scope::Private) {
            return Err(ClientError::WrongKind);
        }
        let check = |alarm| context.device.config.documents.check(service, |rights| rights.may_raise(alarm, scope, id));
        check(alarm)?;
        let is_refused = with_alert && check(Alarm::Alert).is_err();
        if is_refused {
            context.tell(Event::AlertRefused);
        }
        if alarm == Alarm::Emergency {
            context.set_emergency_state(true);
        }
        Ok(Claim::Raise { alarm, with_alert: with_alert && !is_refused })
    }

    /// Moves the state machines for a request that we send. Returns the urgency for the Resource-Priority header
    /// (6.2.8.3.3 and 6.2.8.1.12).
    fn request(&mut self, context: &mut Context<'_>, claim: Option<&Claim>) -> Urgency {
        let known = context.change(&self.counterpart, |machines| {
            if let Some(claim) = claim {
                machines.request(claim);
            }
        });
        match claim {
            Some(Claim::Raise { alarm, .. }) => alarm.urgency(),
            Some(Claim::Cancel { .. }) => Urgency::Normal,
            None => known.urgency(),
        }
    }

    /// Runs a transition of the state machines, and tells the user if the call's urgency changes. `by` caused the
    /// change.
    fn step(&mut self, context: &mut Context<'_>, by: Option<Identity>, step: impl FnOnce(&mut Machines<'_>)) {
        let urgency = context.change(&self.counterpart, step).urgency();
        if urgency != Urgency::Emergency && self.unacknowledged.is_none() {
            self.raising = None;
        }
        if std::mem::replace(&mut self.urgency, urgency) != urgency {
            context.urgency = urgency;
            context.tell(Event::UrgencyChanged(urgency, by));
        }
    }

    fn read(&self, message: &Message) -> Option<(Info, Vec<Part>)> {
        let parts = multipart::parts_of(message).ok()?;
        Some((Info::among(&parts, self.counterpart.service).ok()??, parts))
    }
}

/// Adds the indications of a request to the info body. Also returns the headers and bodies that go with them.
fn express(
    context: &Context<'_>,
    service: Service,
    scope: Scope,
    claim: Option<&Claim>,
    urgency: Urgency,
    info: Info,
) -> (Info, Content) {
    let content = Content::new()
        .header(Name::ResourcePriority, context.device.config.documents.priorities[service.index()].of(urgency))
        .header(Name::RecvInfo, service.names().info_package);
    match claim {
        Some(Claim::Raise { alarm, with_alert }) => {
            (info.raising(alarm.urgency(), scope, *with_alert), content.parts(context.location_for_emergency(service)))
        }
        Some(Claim::Cancel { alarm, alert_of }) => {
            let originated_by = alert_of.clone().filter(|owner| *owner != context.device.config.user);
            let info = Info { originated_by, ..info }.indicating(Alarm::Alert, scope, alert_of.as_ref().map(|_| false));
            (info.indicating(*alarm, scope, false), content)
        }
        None => (info, content),
    }
}

fn acceptance_in(response: &Message) -> Acceptance {
    if WarningCode::INFO_PENDING.is_in(response) { Acceptance::InfoPending } else { Acceptance::Whole }
}
