//! Our own re-INVITEs that raise or cancel the urgency of a call, and their retries (TS 24.281 6.2.8).

use super::{Cancellation, Stake, Unacknowledged, acceptance_in, express};
use crate::client::core::emergency::{Counterpart, Due, Leftover, Pending, Raising};
use crate::client::core::{AlertAction, Context, LEG, Output, UrgencyAction};
use crate::client::options::Target;
use crate::client::{AlertOptions, CallKind, ClientError, Delay, EndReason, Event, Refusal, Update};
use crate::sip::{Command, MAX_PROPOSALS, Session};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::rights::{Alarm, Claim, Scope};
use crate::wire::sip::{Content, Message, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::{AsOf, Extension};
use crate::wire::xml::info::Info;

impl Stake {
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
        let (Claim::Raise { alarm, .. } | Claim::Cancel { alarm, .. }) = claim;
        if alarm == Alarm::Emergency && self.raising.is_some() {
            self.unacknowledged =
                Some(Unacknowledged { claim: claim.clone(), pending: Pending::new(context.now) }.into());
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
        self.unacknowledged = Some(Unacknowledged { claim, pending: Pending::new(context.now) }.into());
        Ok(reason)
    }

    /// Sends a re-INVITE that does not change the urgency.
    pub fn propose(
        &mut self,
        context: &mut Context<'_>,
        session: &mut Session,
        content: Content,
    ) -> Result<(), ClientError> {
        if self.asked.len() >= MAX_PROPOSALS {
            return Err(ClientError::TooManyRequests);
        }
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
            && let Some(Unacknowledged { claim: wanted, pending }) = self.unacknowledged.as_deref_mut()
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
            let info = Info { calling_user: Some(context.device.config.user.clone()), ..info };
            let info = info.indicating(alarm, self.counterpart.scope, is_raising);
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

    /// Retransmits our unacknowledged request at once, because there is a sign that the server can be reached again.
    pub fn hasten(&self, context: &mut Context<'_>, session: &Session) {
        let outstanding = session.outstanding_request().filter(|_| self.unacknowledged.is_some());
        context.commands.extend(outstanding.map(|branch| (LEG, Command::Repeat(branch))));
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>, session: &mut Session, kind: CallKind) {
        let Some(Unacknowledged { claim, pending }) = self.unacknowledged.as_deref_mut() else { return };
        let claim = claim.clone();
        match pending.poll(context, session.outstanding_request()) {
            Some(Due::Retry(_)) => self.send(context, session, kind, &claim),
            Some(Due::Waiting(delay)) => tell_of_delay(context, &claim, delay),
            None => {}
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.unacknowledged.as_ref()?.pending.deadline()
    }

    /// Hands over the unfinished work of a call that is ending. Returns the emergency that a new call must raise,
    /// either because the server has not acknowledged the emergency or because the call was lost. An unacknowledged
    /// cancellation is scheduled to go by MESSAGE.
    pub fn leave_undone(&mut self, context: &mut Context<'_>, reason: &EndReason) -> Option<Raising> {
        let Counterpart { service, scope, ref id } = self.counterpart;
        let is_lost = matches!(reason, EndReason::ServerLost | EndReason::Lost);
        match self.unacknowledged.take().map(|unacknowledged| *unacknowledged) {
            Some(Unacknowledged { claim: Claim::Cancel { alert_of, .. }, .. }) => {
                let has_alert = alert_of.as_ref() == Some(&context.device.config.user);
                let action = if has_alert { AlertAction::Cancel } else { AlertAction::CancelEmergency };
                // The emergency state of an ad hoc group ends with the call, so there is nothing left to cancel.
                let Some(id) = id.clone().filter(|_| scope != Scope::Adhoc) else {
                    context.outputs.push_back(Output::Update(Update::CancellationSettled(Err(ClientError::Ended))));
                    return None;
                };
                let options = AlertOptions::to(service, scope, Target::One(id)).and_emergency();
                let as_of = self.cancellation.map_or(AsOf::NOTHING_HEARD, |cancellation| cancellation.as_of);
                context.tell(Event::CancellationDelayed(Delay::CallLost));
                context.device.emergencies.leftovers.push(Leftover::Cancel(action, options.into(), as_of));
                None
            }
            Some(Unacknowledged { claim, mut pending }) if *reason == EndReason::HungUp => {
                let delay = pending.fail(context, Delay::NoAnswer);
                tell_of_delay(context, &claim, delay);
                None
            }
            Some(_) => self.raising,
            None => self.raising.filter(|_| is_lost && self.urgency == Urgency::Emergency),
        }
    }

    fn send(&mut self, context: &mut Context<'_>, session: &mut Session, kind: CallKind, claim: &Claim) {
        let own = self.as_own(context, claim);
        let urgency = self.request(context, Some(&own));
        let Counterpart { service, scope, ref id } = self.counterpart;
        let request_uri = id.clone().filter(|_| scope != Scope::Private);
        let client_id = Some(context.device.client_id.clone());
        let (request_id, as_of) = match (claim, self.cancellation, self.raising) {
            (Claim::Cancel { .. }, Some(Cancellation { request_id, as_of }), _) => (request_id, Some(as_of)),
            (Claim::Raise { alarm: Alarm::Emergency, .. }, _, Some(raising)) => (raising.request_id, None),
            _ => (context.next_request_id(), None),
        };
        let callout = Extension { request_id: Some(request_id), as_of, ..Extension::default() };
        let info = Info { session_type: Some(kind.session_type()), request_uri, client_id, callout, ..Info::default() };
        let (info, content) = express(context, service, scope, Some(claim), urgency, info);
        let content = context.device.identity().merge(content).first_part(info.to_part(service));
        self.asked.push_back(Some(own));
        session.propose(&mut context.sip(), content);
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
        self.cancellation = Some(Cancellation { request_id: context.next_request_id(), as_of });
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
}

fn tell_of_delay(context: &mut Context<'_>, claim: &Claim, delay: Option<Delay>) {
    let event = if matches!(claim, Claim::Raise { .. }) { Event::EmergencyDelayed } else { Event::CancellationDelayed };
    delay.into_iter().for_each(|delay| context.tell(event(delay)));
}
