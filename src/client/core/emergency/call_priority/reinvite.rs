//! Our own re-INVITEs that raise or cancel the urgency of a call, and their retries (TS 24.281 6.2.8).

use super::{CallPriority, Cancellation, Unacknowledged, acceptance_in, add_indications, priority_content};
use crate::client::call_options::Target;
use crate::client::core::emergency::{Counterpart, OwnEmergency, RetryAction, RetryTimer, UnfinishedCancellation};
use crate::client::core::{AlertAction, Context, DeferredAction, LEG, UrgencyAction};
use crate::client::{AlertOptions, ClientError, Delay, EndReason, Event, Refusal, Update};
use crate::sip::{Command, MAX_QUEUED_REINVITES, Session};
use crate::time::Moment;
use crate::wire::sip::{Content, Message, Status};
use crate::wire::xml::{CalloutExtension, CancellationTime};
use crate::wire::{EmergencyKind, EmergencyScope, Identity, Indications, Info, Urgency};

impl CallPriority {
    /// Raises or cancels the urgency of a connected call, by re-INVITE.
    pub fn act(
        &mut self,
        context: &mut Context,
        session: &mut Session,
        action: UrgencyAction,
    ) -> Result<(), ClientError> {
        let indications = match action {
            UrgencyAction::CancelledByMessage { is_emergency_cancelled } => {
                let kept = self.own_emergency.filter(|_| !is_emergency_cancelled);
                self.own_emergency = kept.map(|own| OwnEmergency { with_alert: false, ..own });
                return Ok(());
            }
            _ if self.reinvites.len() >= MAX_QUEUED_REINVITES => return Err(ClientError::TooManyRequests),
            UrgencyAction::Raise { urgency, with_alert } => {
                self.authorise_raise(context, EmergencyKind::of(urgency).ok_or(ClientError::WrongKind)?, with_alert)?
            }
            UrgencyAction::Cancel { alert_of } => self.authorise_cancel(context, alert_of)?,
        };
        self.record_own_emergency(context, &indications);
        let (Indications::Raise { kind, .. } | Indications::Cancel { kind, .. }) = indications;
        if kind == EmergencyKind::Emergency && self.own_emergency.is_some() {
            self.unacknowledged =
                Some(Unacknowledged { indications: indications.clone(), retry: RetryTimer::new(context.now) }.into());
        }
        self.send_request(context, session, &indications);
        Ok(())
    }

    /// Raises or cancels the emergency of a call that is not connected yet. The call ends with the returned reason. An
    /// emergency is then raised in a new call. A cancellation is sent by MESSAGE, because the server may already have
    /// received the emergency.
    pub fn act_unconnected(&mut self, context: &mut Context, action: UrgencyAction) -> Result<EndReason, ClientError> {
        let (indications, reason) = match (action, self.own_emergency) {
            (UrgencyAction::Raise { urgency: Urgency::Emergency, with_alert }, None) => {
                (self.authorise_raise(context, EmergencyKind::Emergency, with_alert)?, EndReason::Cancelled)
            }
            (UrgencyAction::Cancel { alert_of }, Some(_)) => {
                (self.authorise_cancel(context, alert_of)?, EndReason::HungUp)
            }
            _ => return Err(ClientError::NotConnected),
        };
        self.record_own_emergency(context, &indications);
        self.unacknowledged = Some(Unacknowledged { indications, retry: RetryTimer::new(context.now) }.into());
        Ok(reason)
    }

    /// Sends a re-INVITE that does not change the urgency.
    pub fn send_reinvite(
        &mut self,
        context: &mut Context,
        session: &mut Session,
        content: Content,
    ) -> Result<(), ClientError> {
        if self.reinvites.len() >= MAX_QUEUED_REINVITES {
            return Err(ClientError::TooManyRequests);
        }
        self.reinvites.push_back(None);
        session.queue_reinvite(&mut context.sip(), content);
        Ok(())
    }

    /// Handles the final response to one of our re-INVITEs. Returns whether the request will be retried.
    pub fn handle_reinvite_response(&mut self, context: &mut Context, response: &Message) -> bool {
        let Some(Some(indications)) = self.reinvites.pop_front() else { return false };
        let (is_accepted, refusal) = (response.status().is_some_and(Status::is_success), Refusal::of(response));
        let mut is_retried = false;
        if !self.has_pending_request()
            && let Some(Unacknowledged { indications: wanted, retry }) = self.unacknowledged.as_deref_mut()
        {
            // A re-INVITE gets 488 if it crosses a change of the protection, and 487 if it crosses the release.
            let has_crossed = [Status::NOT_ACCEPTABLE_HERE.0, Status::REQUEST_TERMINATED.0].contains(&refusal.status());
            is_retried = has_crossed || refusal.is_temporary() || refusal.needs_registration();
            if is_retried {
                let delay = retry.schedule_retry(context, Delay::Refused(refusal));
                report_delay(context, wanted, delay);
            } else {
                self.unacknowledged = None;
            }
        }
        if let Some((info, _)) = self.read_bodies(response).filter(|_| is_accepted) {
            let (Indications::Raise { kind, .. } | Indications::Cancel { kind, .. }) = indications;
            let is_raising = matches!(indications, Indications::Raise { .. });
            let info = Info { calling_user: Some(context.device.config.user.clone()), ..info };
            let info = info.with_indication(kind, self.counterpart.scope, is_raising);
            let urgency = info.stated_urgency(self.urgency).unwrap_or(self.urgency);
            context.record_urgency(&self.counterpart, &info, urgency);
            self.accepted_at = info.callout.stated_at;
            context.record_own_alert(&self.counterpart, &indications, &info);
        }
        let by = Some(context.device.config.user.clone());
        self.transition(context, by, |machines| match is_accepted {
            true => machines.handle_success(&indications, acceptance_in(response)),
            false => machines.handle_rejection(&indications),
        });
        is_retried
    }

    /// Retransmits our unacknowledged request at once, because there is a sign that the server can be reached again.
    pub fn retransmit_now(&self, context: &mut Context, session: &Session) {
        let outstanding = session.outstanding_request().filter(|_| self.unacknowledged.is_some());
        context.commands.extend(outstanding.map(|branch| (LEG, Command::RetransmitNow(branch))));
    }

    pub fn handle_timeout(&mut self, context: &mut Context, session: &mut Session) {
        let Some(Unacknowledged { indications, retry }) = self.unacknowledged.as_deref_mut() else { return };
        let indications = indications.clone();
        match retry.poll(context, session.outstanding_request()) {
            Some(RetryAction::Retry(_)) => self.send_request(context, session, &indications),
            Some(RetryAction::Retransmitted(delay)) => report_delay(context, &indications, delay),
            None => {}
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.unacknowledged.as_ref()?.retry.deadline()
    }

    /// Passes on the unfinished work of a call that is ending. Returns the emergency that a new call must raise,
    /// either because the server has not acknowledged the emergency or because the call was lost. An unacknowledged
    /// cancellation is scheduled to go by MESSAGE.
    pub fn transfer_unfinished(&mut self, context: &mut Context, reason: &EndReason) -> Option<OwnEmergency> {
        let Counterpart { service, scope, ref id } = self.counterpart;
        let is_lost = matches!(reason, EndReason::ServerLost | EndReason::Lost);
        match self.unacknowledged.take().map(|unacknowledged| *unacknowledged) {
            Some(Unacknowledged { indications: Indications::Cancel { alert_of, .. }, .. }) => {
                let has_alert = alert_of.as_ref() == Some(&context.device.config.user);
                let action = if has_alert { AlertAction::Cancel } else { AlertAction::CancelEmergency };
                // The emergency state of an ad hoc group ends with the call, so there is nothing left to cancel.
                let Some(id) = id.clone().filter(|_| scope != EmergencyScope::Adhoc) else {
                    context.report(Update::CancellationSettled(Err(ClientError::Ended)));
                    return None;
                };
                let options = AlertOptions::to(service, scope, Target::One(id)).and_emergency();
                let cancellation_time = self.cancellation.map_or(CancellationTime::NO_STATEMENT, |known| known.time);
                context.emit(Event::CancellationDelayed(Delay::CallLost));
                let cancellation = UnfinishedCancellation { action, options, cancellation_time };
                context.deferred.push(DeferredAction::CancelByMessage(cancellation.into()));
                None
            }
            Some(Unacknowledged { indications, mut retry }) if *reason == EndReason::HungUp => {
                let delay = retry.schedule_retry(context, Delay::NoAnswer);
                report_delay(context, &indications, delay);
                None
            }
            Some(_) => self.own_emergency,
            None => self.own_emergency.filter(|_| is_lost && self.urgency == Urgency::Emergency),
        }
    }

    fn send_request(&mut self, context: &mut Context, session: &mut Session, indications: &Indications) {
        // Our state machines track only our own alert, so they are not given another user's alert.
        let mut tracked = indications.clone();
        if let Indications::Cancel { alert_of, .. } = &mut tracked {
            alert_of.take_if(|owner| *owner != context.device.config.user);
        }
        let urgency = self.record_request(context, Some(&tracked));
        let Counterpart { service, scope, ref id } = self.counterpart;
        let request_uri = id.clone().filter(|_| scope != EmergencyScope::Private);
        let client_id = Some(context.device.client_id.clone());
        let (request_id, cancellation_time) = match (indications, self.cancellation, self.own_emergency) {
            (Indications::Cancel { .. }, Some(Cancellation { request_id, time }), _) => (request_id, Some(time)),
            (Indications::Raise { kind: EmergencyKind::Emergency, .. }, _, Some(raised)) => (raised.request_id, None),
            _ => (context.next_request_id(), None),
        };
        let callout =
            CalloutExtension { request_id: Some(request_id), cancellation_time, ..CalloutExtension::default() };
        let info =
            Info { session_type: Some(self.kind.session_type()), request_uri, client_id, callout, ..Info::default() };
        let info = add_indications(context, scope, indications, info);
        let content = priority_content(context, service, urgency, Some(indications));
        let content = context.device.identity_header().merge(content).prepend_part(info.to_part(service));
        self.reinvites.push_back(Some(tracked));
        session.queue_reinvite(&mut context.sip(), content);
    }

    /// Checks the user's right to cancel, and returns the indications to send (6.2.8.3.6 and 6.2.8.3.8).
    fn authorise_cancel(
        &mut self,
        context: &mut Context,
        alert_of: Option<Identity>,
    ) -> Result<Indications, ClientError> {
        let Counterpart { service, scope, .. } = self.counterpart;
        let raised_by = |indications: &Indications| {
            if let Indications::Raise { kind, .. } = indications { Some(*kind) } else { None }
        };
        let in_flight = self.reinvites.iter().flatten().rev().find_map(raised_by);
        let raised = self.own_emergency.map(|_| EmergencyKind::Emergency).or(in_flight);
        let own = raised.map(EmergencyKind::urgency).unwrap_or_default();
        let kind = EmergencyKind::of(self.urgency.max(own)).ok_or(ClientError::NotUrgent)?;
        let config = &context.device.config;
        let check = |kind| config.documents.check(service, |rights| rights.may_cancel(kind, scope));
        check(kind)?;
        let alert_of = alert_of.filter(|_| kind == EmergencyKind::Emergency);
        let is_refused = alert_of.is_some() && check(EmergencyKind::Alert).is_err();
        let keeps_alert = context.states_of(&self.counterpart).has_alert() && alert_of.as_ref() != Some(&config.user);
        let has_raised = raised.is_some() || context.states_of(&self.counterpart).has_raised_emergency();
        if kind == EmergencyKind::Emergency && has_raised && !keeps_alert {
            context.set_emergency_state(false);
        }
        if is_refused {
            context.emit(Event::AlertRefused);
        }
        let keys = self.counterpart.cancellation_keys(alert_of.as_ref());
        let time = context.device.emergencies.statements.cancellation_time(context.now, &keys);
        self.cancellation = Some(Cancellation { request_id: context.next_request_id(), time });
        Ok(Indications::Cancel { kind, alert_of: alert_of.filter(|_| !is_refused) })
    }
}

fn report_delay(context: &mut Context, indications: &Indications, delay: Option<Delay>) {
    let is_raising = matches!(indications, Indications::Raise { .. });
    let event = if is_raising { Event::EmergencyDelayed } else { Event::CancellationDelayed };
    delay.into_iter().for_each(|delay| context.emit(event(delay)));
}
