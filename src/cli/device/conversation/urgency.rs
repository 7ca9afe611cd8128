//! Emergencies in the call loop: pre-emption of the one current call, and raising and cancelling from the keyboard.

use super::{Conversation, Current, Interrupted, Response, Role};
use crate::cli::device::report::Report;
use crate::cli::device::screen::Key;
use crate::client::{Alert, Call, Event};
use crate::wire::identity::Identity;
use crate::{EndReason, Update, Urgency};

impl Conversation {
    /// Returns whether the event belongs to the current call. An incoming call may first become the current call, for
    /// example by replacing a less urgent call.
    pub(super) async fn admit(&mut self, call: &Call, event: &Event) -> bool {
        let is_new = matches!(event, Event::Incoming(_));
        let is_of_group = |group: Option<&Identity>| group.is_some() && group == call.group();
        let is_return = is_of_group(self.interrupted.as_ref().map(|interrupted| &interrupted.group));
        match &self.current {
            Some(current) if current.call == *call => return true,
            _ if !is_new => return false,
            // This client's INVITE to the group has crossed the incoming INVITE. The server keeps the client's own leg,
            // and ends the other leg.
            Some(Current { call: own, is_connected: false, .. })
                if own.is_outgoing() && own.service() == call.service() && is_of_group(own.peer()) =>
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
                    self.screen.show(Report::of(&former, &Event::Ended(EndReason::Preempted)));
                    self.note_interruption(&former);
                }
                self.playback.abort_all();
                self.sinks.end_stream();
            }
            None if is_return => self.interrupted = None,
            None if matches!(self.role, Role::Callee { .. }) || call.urgency().is_raised() => {}
            _ => {
                self.screen.show(Report::of(call, event));
                self.screen.show(Report::notice("That call has been refused, since this program has room for one"));
                call.make_way().await;
                return false;
            }
        }
        self.interrupted.iter_mut().for_each(|interrupted| interrupted.until = None);
        let raiser = call.peer().filter(|_| call.urgency().is_raised()).cloned();
        self.current = Some(Current { raiser, ..Current::new(call.clone()) });
        true
    }

    /// Handles a call that ended against the user's will. If the call was a group call, a caller keeps running to be
    /// invited back. Otherwise the command has failed.
    pub(super) fn note_interruption(&mut self, call: &Call) {
        match call.group().filter(|_| matches!(self.role, Role::Caller { .. })) {
            Some(group) => _ = self.interrupted.get_or_insert(Interrupted { group: group.clone(), until: None }),
            None => self.has_failed = true,
        }
    }

    pub(super) fn note_update(&mut self, update: &Update, user: &Identity) {
        match update {
            Update::Alert(alert) => self.note_alert(alert, user),
            Update::CancellationSettled(outcome) => {
                self.is_cancelling = false;
                self.has_failed |= outcome.is_err();
            }
            _ => {}
        }
    }

    /// What to do with a ringing call. A call that reaches a caller is an emergency.
    pub(super) fn response(&self) -> Response {
        match self.role {
            Role::Callee { response, .. } => response,
            Role::Caller { .. } if self.screen.has_keys() => Response::Ask,
            Role::Caller { .. } => Response::Answer,
        }
    }

    fn note_alert(&mut self, alert: &Alert, user: &Identity) {
        let Some(current) = &mut self.current else { return };
        let is_party = current.call.peer() == Some(&alert.user) || alert.user == *user;
        if alert.group.as_ref() == current.call.group() && (alert.group.is_some() || is_party) {
            current.alerter = alert.cancelled_by.is_none().then(|| alert.user.clone());
        }
    }

    pub(super) async fn change_urgency(&mut self, key: Key) {
        let Some(Current { call, alerter, is_raising, .. }) = &mut self.current else { return };
        let outcome = match (&key, alerter) {
            (Key::Emergency, _) => call.raise_emergency().await,
            (Key::ImminentPeril, _) => call.raise_imminent_peril().await,
            (_, Some(owner)) => call.cancel_emergency_and_alert(owner.clone()).await,
            (_, None) => call.cancel_urgency().await,
        };
        match outcome {
            Ok(()) => *is_raising = key == Key::Emergency && call.urgency() != Urgency::Emergency,
            Err(error) => self.screen.show(Report::of_error("error", &error)),
        }
    }
}

impl Current {
    /// Switches to the media of the user who made the call urgent. Returns whether the received sender has changed.
    pub(super) async fn turn_to_raiser(&mut self) -> bool {
        let raiser =
            self.senders.iter().position(|sender| self.raiser.is_some() && sender.user() == self.raiser.as_ref());
        let Some(index @ 1..) = raiser else { return false };
        let _ = self.call.stop_receiving(&self.senders[0]).await;
        self.senders.swap(0, index);
        self.watch_first().await;
        true
    }
}
