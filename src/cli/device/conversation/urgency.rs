//! What emergencies do to a conversation, which has room for one call.

use super::{Conversation, Current, Response, Role};
use crate::cli::device::report::Report;
use crate::cli::device::screen::Key;
use crate::client::{Alert, Call, Event};
use crate::wire::identity::Identity;

impl Conversation {
    /// Says whether the event is that of the current call, which a more urgent one replaces.
    pub(super) async fn admit(&mut self, call: &Call, event: &Event) -> bool {
        let is_new = matches!(event, Event::Incoming(_));
        match &self.current {
            Some(current) if current.call == *call => return true,
            Some(current) if is_new && call.urgency() > current.call.urgency() => {
                current.call.hang_up().await;
                self.playback.abort_all();
                self.sinks.end_stream();
            }
            None if is_new => {}
            _ => {
                if is_new || matches!(event, Event::Ended(_)) {
                    self.screen.show(Report::of(call, event));
                    call.hang_up().await;
                }
                return false;
            }
        }
        let raiser = call.peer().filter(|_| call.urgency().is_raised()).cloned();
        self.current = Some(Current { raiser, ..Current::new(call.clone()) });
        true
    }

    /// What becomes of a call that rings. One that reaches a caller is an emergency.
    pub(super) fn response(&self) -> Response {
        match self.role {
            Role::Callee { response, .. } => response,
            Role::Caller { .. } if self.screen.has_keys() => Response::Ask,
            Role::Caller { .. } => Response::Answer,
        }
    }

    pub(super) fn note_alert(&mut self, alert: &Alert, user: &Identity) {
        let Some(current) = &mut self.current else { return };
        let is_party = current.call.peer() == Some(&alert.user) || alert.user == *user;
        if alert.group.as_ref() == current.call.group() && (alert.group.is_some() || is_party) {
            current.alerter = alert.cancelled_by.is_none().then(|| alert.user.clone());
        }
    }

    pub(super) async fn change_urgency(&mut self, key: Key) {
        let Some(Current { call, alerter, .. }) = &self.current else { return };
        let outcome = match (key, alerter) {
            (Key::Emergency, _) => call.raise_emergency().await,
            (Key::ImminentPeril, _) => call.raise_imminent_peril().await,
            (_, Some(owner)) => call.cancel_emergency_and_alert(owner.clone()).await,
            (_, None) => call.cancel_urgency().await,
        };
        if let Err(error) = outcome {
            self.screen.show(Report::of_error("error", &error));
        }
    }
}

impl Current {
    /// Says whether we now watch another sender.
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
