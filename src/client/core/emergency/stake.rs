//! The emergency and imminent peril procedures of one call (TS 24.281 6.2.8): raising, cancelling, and applying the
//! server's changes.

use std::collections::VecDeque;

use super::{AlertAction, Counterpart, Due, Leftover, Pending, location_among};
use crate::client::core::{Context, LEG, Output};
use crate::client::options::Target;
use crate::client::states::{Acceptance, Machines};
use crate::client::{AlertOptions, CallKind, CallOptions, ClientError, Delay, EndReason, Event, Refusal, Update};
use crate::sip::{Command, MAX_PROPOSALS, Session};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::rights::{Alarm, Claim, Scope};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::WarningCode;
use crate::wire::xml::extension::{AsOf, Extension, RequestId, Stamp};
use crate::wire::xml::info::Info;

/// A request of the user to change the urgency of a call.
#[derive(Debug)]
pub enum UrgencyAction {
    Raise {
        urgency: Urgency,
        with_alert: bool,
    },
    /// Cancels the emergency or the imminent peril, whichever the call has. Also cancels the alert of `alert_of`.
    Cancel {
        alert_of: Option<Identity>,
    },
    /// The user has cancelled the alert outside the call, and perhaps the emergency too. A replacement call must not
    /// raise them again.
    Disown {
        is_emergency_cancelled: bool,
    },
}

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
    unacknowledged: Option<Box<(Claim, Pending)>>,
    /// The timestamp in the last 200 response to one of our re-INVITEs.
    accepted_at: Option<Stamp>,
    /// The user's latest cancellation.
    cancellation: Option<(RequestId, AsOf)>,
}

/// An emergency that our user has raised. The value stays the same through all retries and replacement calls.
#[derive(Clone, Copy, Debug)]
pub struct Raising {
    pub request_id: RequestId,
    pub with_alert: bool,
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
            urgency => express(context, (service, kind.scope()), self.claim.as_ref(), urgency, info),
        }
    }

    pub fn raises_emergency(&self) -> bool {
        matches!(self.claim, Some(Claim::Raise { alarm: Alarm::Emergency, .. }))
    }
}

impl Stake {
    pub fn new(service: Service, kind: CallKind, id: Option<Identity>) -> Self {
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
            None if context.device.emergencies.is_in_emergency => self.raising(context, Alarm::Emergency, false).ok(),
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

    /// Raises or cancels the urgency of a connected call, by re-INVITE.
    pub fn act(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        kind: CallKind,
        action: UrgencyAction,
    ) -> Result<(), ClientError> {
        let claim = match action {
            UrgencyAction::Disown { is_emergency_cancelled } => {
                let kept = self.raising.filter(|_| !is_emergency_cancelled);
                self.raising = kept.map(|raising| Raising { with_alert: false, ..raising });
                return Ok(());
            }
            _ if self.asked.len() >= MAX_PROPOSALS => return Err(ClientError::TooManyRequests),
            UrgencyAction::Raise { urgency, with_alert } => {
                self.raising(context, Alarm::of(urgency).ok_or(ClientError::WrongKind)?, with_alert)?
            }
            UrgencyAction::Cancel { alert_of } => self.cancelling(context, alert_of)?,
        };
        self.note_raising(context, &claim);
        let is_own = matches!(
            claim,
            Claim::Raise { alarm: Alarm::Emergency, .. } | Claim::Cancel { alarm: Alarm::Emergency, .. }
        ) && self.raising.is_some();
        if is_own {
            self.unacknowledged = Some((claim.clone(), Pending::new(context.now)).into());
        }
        self.send(context, session, kind, &claim);
        Ok(())
    }

    /// Raises or cancels the emergency of a call that is not connected yet. The call ends with the returned reason. An
    /// emergency is then raised in a new call. A cancellation is sent by MESSAGE, because the server may already have
    /// received the emergency.
    pub fn act_unconnected(
        &mut self,
        context: &mut Context<'_>,
        action: UrgencyAction,
    ) -> Result<EndReason, ClientError> {
        let (claim, reason) = match (action, self.raising) {
            (UrgencyAction::Raise { urgency: Urgency::Emergency, with_alert }, None) => {
                (self.raising(context, Alarm::Emergency, with_alert)?, EndReason::Cancelled)
            }
            (UrgencyAction::Cancel { alert_of }, Some(_)) => (self.cancelling(context, alert_of)?, EndReason::HungUp),
            _ => return Err(ClientError::NotConnected),
        };
        self.note_raising(context, &claim);
        self.unacknowledged = Some((claim, Pending::new(context.now)).into());
        Ok(reason)
    }

    /// Retransmits our unacknowledged request at once, because there is a sign that the server can be reached again.
    pub fn hasten(&self, context: &mut Context<'_>, session: &Session) {
        let outstanding = session.outstanding_request().filter(|_| self.unacknowledged.is_some());
        context.commands.extend(outstanding.map(|branch| (LEG, Command::Repeat(branch))));
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>, session: &mut Session, kind: CallKind) {
        let Some((claim, pending)) = self.unacknowledged.as_deref_mut() else { return };
        let claim = claim.clone();
        match pending.poll(context, session.outstanding_request()) {
            Some(Due::Retry(_)) => self.send(context, session, kind, &claim),
            Some(Due::Waiting(delay)) => tell_of_delay(context, &claim, delay),
            None => {}
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.unacknowledged.as_ref()?.1.deadline()
    }

    /// Whether one of our re-INVITEs that change the urgency awaits its response.
    pub fn is_asking(&self) -> bool {
        self.asked.iter().any(Option::is_some)
    }

    pub fn is_raising(&self) -> bool {
        matches!(self.unacknowledged.as_deref(), Some((Claim::Raise { .. }, _)))
    }

    /// The urgency of the call. Counts as an emergency while our request to raise or cancel an emergency is
    /// unacknowledged.
    pub fn rank(&self) -> Urgency {
        if self.unacknowledged.is_some() { Urgency::Emergency } else { self.urgency }
    }

    /// Hands over the unfinished work of a call that is ending. Returns the emergency that a new call must raise,
    /// either because the server has not acknowledged the emergency or because the call was lost. An unacknowledged
    /// cancellation is scheduled to go by MESSAGE.
    pub fn leave_undone(&mut self, context: &mut Context<'_>, reason: &EndReason) -> Option<Raising> {
        let Counterpart { service, scope, ref id } = self.counterpart;
        let is_lost = matches!(reason, EndReason::ServerLost | EndReason::Lost);
        match self.unacknowledged.take().map(|unacknowledged| *unacknowledged) {
            Some((Claim::Cancel { alert_of, .. }, _)) => {
                let has_alert = alert_of.as_ref() == Some(&context.device.config.user);
                let action = if has_alert { AlertAction::Cancel } else { AlertAction::CancelEmergency };
                // The emergency state of an ad hoc group ends with the call, so there is nothing left to cancel.
                let target = id.clone().filter(|_| scope != Scope::Adhoc).map(Target::One);
                let options = target.map(|target| AlertOptions::to(service, scope, target).and_emergency());
                match options {
                    Some(options) => {
                        context.tell(Event::CancellationDelayed(Delay::CallLost));
                        context.device.emergencies.leftovers.push(Leftover::Cancel(
                            action,
                            options.into(),
                            self.cancellation.map_or(AsOf::NOTHING_HEARD, |(_, as_of)| as_of),
                        ));
                    }
                    None => {
                        context.outputs.push_back(Output::Update(Update::CancellationSettled(Err(ClientError::Ended))))
                    }
                }
                None
            }
            Some((claim, mut pending)) if *reason == EndReason::HungUp => {
                let delay = pending.fail(context, Delay::NoAnswer);
                tell_of_delay(context, &claim, delay);
                None
            }
            Some(_) => self.raising,
            None => self.raising.filter(|_| is_lost && self.urgency == Urgency::Emergency),
        }
    }

    fn note_raising(&mut self, context: &mut Context<'_>, claim: &Claim) {
        if let Claim::Raise { alarm: Alarm::Emergency, with_alert } = *claim {
            self.raising = Some(Raising { request_id: context.next_request_id(), with_alert });
            context.device.emergencies.leftovers.push(Leftover::Raised(self.counterpart.clone()));
        }
    }

    fn send(&mut self, context: &mut Context<'_>, session: &mut Session, kind: CallKind, claim: &Claim) {
        let own = self.as_own(context, claim);
        let urgency = self.request(context, Some(&own));
        let Counterpart { service, scope, ref id } = self.counterpart;
        let request_uri = id.clone().filter(|_| scope != Scope::Private);
        let client_id = Some(context.device.client_id.clone());
        let (request_id, as_of) = match (claim, self.cancellation, self.raising) {
            (Claim::Cancel { .. }, Some((request_id, as_of)), _) => (request_id, Some(as_of)),
            (Claim::Raise { alarm: Alarm::Emergency, .. }, _, Some(raising)) => (raising.request_id, None),
            _ => (context.next_request_id(), None),
        };
        let callout = Extension { request_id: Some(request_id), as_of, ..Extension::default() };
        let info = Info { session_type: Some(kind.session_type()), request_uri, client_id, callout, ..Info::default() };
        let (info, content) = express(context, (service, scope), Some(claim), urgency, info);
        let content = context.device.identity().merge(content).first_part(info.to_part(service));
        self.asked.push_back(Some(own));
        session.propose(&mut context.sip(), content);
    }

    /// Sends a re-INVITE that does not change the urgency.
    pub fn propose(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        content: Content,
    ) -> Result<(), ClientError> {
        self.check_room()?;
        self.asked.push_back(None);
        session.propose(&mut context.sip(), content);
        Ok(())
    }

    /// Handles the final response to one of our re-INVITEs. Returns whether the request will be retried.
    pub fn conclude(&mut self, context: &mut Context<'_>, response: &Message) -> bool {
        let Some(Some(claim)) = self.asked.pop_front() else { return false };
        let (is_accepted, refusal) =
            (response.status().is_some_and(|status| status.is_success()), Refusal::of(response));
        let mut is_retried = false;
        if !self.is_asking()
            && let Some((wanted, pending)) = self.unacknowledged.as_deref_mut()
        {
            // A re-INVITE gets 488 if it crosses a change of the protection, and 487 if it crosses the release.
            let has_crossed = [Status::NOT_ACCEPTABLE_HERE.0, Status::REQUEST_TERMINATED.0].contains(&refusal.status());
            is_retried = has_crossed || refusal.may_pass() || refusal.shows_us_forgotten();
            if is_retried {
                let delay = pending.fail(context, Delay::Refused(refusal));
                tell_of_delay(context, wanted, delay);
            } else {
                self.unacknowledged = None;
            }
        }
        if let Some((info, _)) = self.read(response).filter(|_| is_accepted) {
            let (Claim::Raise { alarm, .. } | Claim::Cancel { alarm, .. }) = claim;
            let is_raising = matches!(claim, Claim::Raise { .. });
            let info = Info { calling_user: Some(context.device.config.user.clone()), ..info }.indicating(
                alarm,
                self.counterpart.scope,
                is_raising,
            );
            let urgency = info.urgency_stated(self.urgency).unwrap_or(self.urgency);
            context.hear_state(&self.counterpart, &info, urgency);
            self.accepted_at = info.callout.stated_at;
            context.hear_own_alert(&self.counterpart, &claim, info.callout.stated_at);
        }
        let by = Some(context.device.config.user.clone());
        self.step(context, by, |machines| match is_accepted {
            true => machines.accept(&claim, acceptance_in(response)),
            false => machines.refuse(&claim),
        });
        is_retried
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
                context.hear_state(&self.counterpart, &info, urgency).is_some() || latest == self.accepted_at;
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

    fn check_room(&self) -> Result<(), ClientError> {
        if self.asked.len() < MAX_PROPOSALS { Ok(()) } else { Err(ClientError::TooManyRequests) }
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

    /// Checks the user's right to cancel, and returns the indications to send (6.2.8.3.6 and 6.2.8.3.8).
    fn cancelling(&mut self, context: &mut Context<'_>, alert_of: Option<Identity>) -> Result<Claim, ClientError> {
        let Counterpart { service, scope, .. } = self.counterpart;
        let raised = self
            .asked
            .iter()
            .rev()
            .find_map(|claim| if let Some(Claim::Raise { alarm, .. }) = claim { Some(*alarm) } else { None });
        let own =
            if self.raising.is_some() { Urgency::Emergency } else { raised.map(Alarm::urgency).unwrap_or_default() };
        let alarm = Alarm::of(self.urgency.max(own)).ok_or(ClientError::NotUrgent)?;
        let config = &context.device.config;
        let check = |alarm| config.documents.check(service, |rights| rights.may_cancel(alarm, scope));
        check(alarm)?;
        let alert_of = alert_of.filter(|_| alarm == Alarm::Emergency);
        let is_refused = alert_of.is_some() && check(Alarm::Alert).is_err();
        let keeps_alert = context.states_of(&self.counterpart).has_alert() && alert_of.as_ref() != Some(&config.user);
        let has_raised =
            raised.is_some() || self.raising.is_some() || context.states_of(&self.counterpart).has_raised_emergency();
        if alarm == Alarm::Emergency && has_raised && !keeps_alert {
            context.set_emergency_state(false);
        }
        if is_refused {
            context.tell(Event::AlertRefused);
        }
        let as_of = context.device.emergencies.heard.as_of(context.now, &self.counterpart.topics(alert_of.as_ref()));
        self.cancellation = Some((context.next_request_id(), as_of));
        Ok(Claim::Cancel { alarm, alert_of: alert_of.filter(|_| !is_refused) })
    }

    /// Removes another user's alert from a cancellation, because our state machines track only our own alert.
    fn as_own(&self, context: &Context<'_>, claim: &Claim) -> Claim {
        match claim.clone() {
            Claim::Cancel { alarm, alert_of } => {
                Claim::Cancel { alarm, alert_of: alert_of.filter(|owner| *owner == context.device.config.user) }
            }
            raise => raise,
        }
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
    (service, scope): (Service, Scope),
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

fn tell_of_delay(context: &mut Context<'_>, claim: &Claim, delay: Option<Delay>) {
    let event = if matches!(claim, Claim::Raise { .. }) { Event::EmergencyDelayed } else { Event::CancellationDelayed };
    delay.into_iter().for_each(|delay| context.tell(event(delay)));
}

fn acceptance_in(response: &Message) -> Acceptance {
    if WarningCode::INFO_PENDING.is_in(response) { Acceptance::InfoPending } else { Acceptance::Whole }
}
