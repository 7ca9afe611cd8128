//! Emergencies in the call loop: pre-emption of the one current call, and raising and cancelling from the keyboard.

use super::{AnswerPolicy, CallLoop, CurrentCall, LostGroupCall, Role};
use crate::cli::device::report::EventReport;
use crate::cli::device::screen::Key;
use crate::client::{Alert, Call, Event};
use crate::wire::Identity;
use crate::{EndReason, Update, Urgency};

impl CallLoop {
    /// Returns whether the event belongs to the current call. An incoming call may first become the current call, for
    /// example by replacing a less urgent call.
    pub(super) async fn admit(&mut self, call: &Call, event: &Event) -> bool {
        let is_new = matches!(event, Event::Incoming(_));
        let is_of_group = |group: Option<&Identity>| group.is_some() && group == call.group();
        let is_return = is_of_group(self.lost_group_call.as_ref().map(|lost_group_call| &lost_group_call.group));
        match &self.current {
            Some(current) if current.call == *call => return true,
            _ if !is_new => return false,
            // This client's INVITE to the group has crossed the incoming INVITE. The server keeps the client's own leg,
            // and ends the other leg.
            Some(CurrentCall { call: outgoing, is_connected: false, .. })
                if outgoing.is_outgoing() && outgoing.service() == call.service() && is_of_group(outgoing.peer()) =>
            {
                return false;
            }
            Some(current)
                if !current.is_raising
                    && (call.urgency() > current.call.urgency()
                        || (is_of_group(current.call.group()) && current.call.service() == call.service())) =>
            {
                let former = current.call.clone();
                former.make_way().await;
                if !is_of_group(former.group()) {
                    self.screen.show(EventReport::of(&former, &Event::Ended(EndReason::Preempted)));
                    self.handle_lost_call(&former);
                }
                self.playback.abort_all();
                self.sinks.end_stream();
            }
            None if is_return => self.lost_group_call = None,
            None if matches!(self.role, Role::Callee { .. }) || call.urgency().is_raised() => {}
            _ => {
                self.screen.show(EventReport::of(call, event));
                self.screen.show_notice("That call has been refused, since this program has room for one");
                call.make_way().await;
                return false;
            }
        }
        self.lost_group_call.iter_mut().for_each(|lost_group_call| lost_group_call.until = None);
        let urgency_originator = call.peer().filter(|_| call.urgency().is_raised()).cloned();
        self.current = Some(CurrentCall { urgency_originator, ..CurrentCall::new(call.clone()) });
        true
    }

    /// Handles a call that ended against the user's will. If the call was a group call, a caller keeps running to be
    /// invited back. Otherwise the command has failed.
    pub(super) fn handle_lost_call(&mut self, call: &Call) {
        match call.group().filter(|_| matches!(self.role, Role::Caller { .. })) {
            Some(group) => _ = self.lost_group_call.get_or_insert(LostGroupCall { group: group.clone(), until: None }),
            None => self.has_failed = true,
        }
    }

    pub(super) fn apply_update(&mut self, update: &Update, user: &Identity) {
        match update {
            Update::Alert(alert) => self.apply_alert(alert, user),
            Update::CancellationSettled(outcome) => {
                self.is_cancelling = false;
                self.has_failed |= outcome.is_err();
            }
            _ => {}
        }
    }

    /// What to do with a ringing call. A call that reaches a caller is an emergency.
    pub(super) fn answer_policy(&self) -> AnswerPolicy {
        match self.role {
            Role::Callee { answer_policy, .. } => answer_policy,
            Role::Caller { .. } if self.screen.has_keyboard() => AnswerPolicy::Ask,
            Role::Caller { .. } => AnswerPolicy::Answer,
        }
    }

    fn apply_alert(&mut self, alert: &Alert, user: &Identity) {
        let Some(current) = &mut self.current else { return };
        let is_party = current.call.peer() == Some(&alert.user) || alert.user == *user;
        if alert.group.as_ref() == current.call.group() && (alert.group.is_some() || is_party) {
            current.alert_originator = alert.cancelled_by.is_none().then(|| alert.user.clone());
        }
    }

    pub(super) async fn change_urgency(&mut self, key: Key) {
        let Some(CurrentCall { call, alert_originator, is_raising, .. }) = &mut self.current else { return };
        let outcome = match (&key, alert_originator) {
            (Key::Emergency, _) => call.raise_emergency().await,
            (Key::ImminentPeril, _) => call.raise_imminent_peril().await,
            (_, Some(originator)) => call.cancel_emergency_and_alert(originator.clone()).await,
            (_, None) => call.cancel_urgency().await,
        };
        match outcome {
            Ok(()) => *is_raising = key == Key::Emergency && call.urgency() != Urgency::Emergency,
            Err(error) => self.screen.show(EventReport::of_error("error", &error)),
        }
    }
}

impl CurrentCall {
    /// Switches to the media of the user who made the call urgent. Returns whether the received sender has changed.
    pub(super) async fn switch_to_urgency_originator(&mut self) -> bool {
        let Some(originator) = &self.urgency_originator else { return false };
        let position = self.senders.iter().position(|sender| sender.user() == Some(originator));
        let Some(index @ 1..) = position else { return false };
        let _ = self.call.stop_receiving(&self.senders[0]).await;
        self.senders.swap(0, index);
        self.receive_first_sender().await;
        true
    }
}
