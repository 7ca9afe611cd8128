//! Periodic probes of whether the peer still has the session.
//!
//! A probe is an OPTIONS within the dialog. A peer that has lost the dialog responds with 481 (RFC 3261 12.2.1.2).
//! Without probes, a lost BYE or a restart would go unnoticed until the session timer expires.

use std::time::Duration;

use super::state::{Probe, State};
use super::{LossCause, Session, SessionEvent, SipContext};
use crate::sip::{Branch, Command, RequestKind, TransactionEvent, TransactionFailure};
use crate::time::Moment;
use crate::wire::Warning;
use crate::wire::sip::{Content, Header, Message, Method, Status};

/// The Warning text in a 481 from a server that has lost a call in a restart. Some servers respond with 481 to any
/// OPTIONS in an early dialog, so only a 481 with this text ends a call that is still ringing.
pub const LOST_IN_RESTART: &str = "the call was lost in a restart";

/// The interval between probes in an urgent call.
pub const URGENT_PROBE_INTERVAL: Duration = Duration::from_secs(3);

impl Session {
    /// Starts probing, or changes the interval. A probe that gets no response does not end the session, because the
    /// peer may be back in coverage before the session expires.
    pub fn probe_every(&mut self, now: Moment, interval: Duration, content: Content) {
        let due = now + interval;
        match &mut self.probe {
            Some(probe) => (probe.interval, probe.content, probe.due) = (interval, content, due.min(probe.due)),
            None => self.probe = Some(Probe { interval, content, due, outstanding: None, provisional: None }.into()),
        }
    }

    pub fn stop_probing(&mut self) {
        self.probe = None;
    }

    /// Sends the next probe at once. The owner calls this when it has a reason to suspect that the peer has lost the
    /// session.
    pub fn probe_now(&mut self, context: &mut SipContext<'_>) {
        if let Some(probe) = &mut self.probe {
            probe.due = context.now;
            self.send_due_probe(context);
        }
    }

    pub(super) fn probe_deadline(&self) -> Option<Moment> {
        self.probe.as_ref().filter(|_| !matches!(self.state, State::Ended)).map(|probe| probe.due)
    }

    pub(super) fn record_early_dialog(&mut self, provisional: &Message) {
        if let Some(probe) = self.probe.as_mut().filter(|_| provisional.tag_of_to().is_some()) {
            probe.provisional = Some(provisional.clone().into());
        }
    }

    pub(super) fn send_due_probe(&mut self, context: &mut SipContext<'_>) {
        let Some(probe) = self.probe.as_mut().filter(|probe| probe.due <= context.now) else { return };
        probe.due = context.now + probe.interval;
        if let Some(branch) = probe.outstanding {
            return context.commands.push((self.leg, Command::RetransmitNow(branch)));
        }
        let branch = Branch::new(context.random);
        let transmit = match (&self.state, &probe.provisional) {
            (State::Calling(_), Some(early)) => {
                self.dialog.early_request(early, Method::Options, branch, &probe.content)
            }
            // A request with a higher CSeq must not overtake one that is being retransmitted.
            (State::Established(exchanges), _) if exchanges.outstanding_request().is_some() => return,
            (State::Called(_) | State::Established(_), _) => {
                self.dialog.request(Method::Options, branch, &probe.content)
            }
            (State::Calling(_) | State::Ended, _) => return,
        };
        probe.outstanding = Some(branch);
        self.push(context, Command::Request { branch, kind: RequestKind::Other, transmit });
    }

    pub(super) fn is_probe(&self, event: &TransactionEvent) -> bool {
        let (TransactionEvent::Response { branch, .. } | TransactionEvent::Failed { branch, .. }) = event else {
            return false;
        };
        self.probe.as_ref().is_some_and(|probe| probe.outstanding == Some(*branch))
    }

    pub(super) fn handle_probe_event(
        &mut self,
        context: &mut SipContext<'_>,
        event: TransactionEvent,
    ) -> Option<SessionEvent> {
        let response = if let TransactionEvent::Response { response, .. } = event { Some(response) } else { None };
        let status = response.as_ref().and_then(|response| response.status());
        if status.is_some_and(Status::is_provisional) {
            return None;
        }
        self.probe.as_mut()?.outstanding = None;
        let response = response.filter(|_| status == Some(Status::DOES_NOT_EXIST))?;
        let has_restarted =
            response.list(Header::Warning).filter_map(Warning::parse).any(|warning| warning.text == LOST_IN_RESTART);
        let event = match self.state {
            State::Established(_) => SessionEvent::Lost(LossCause::DialogUnknown),
            State::Called(_) if has_restarted => SessionEvent::Lost(LossCause::DialogUnknown),
            State::Calling(_) if has_restarted => SessionEvent::Failed(TransactionFailure::Unreachable),
            _ => return None,
        };
        self.end(context, &Content::new());
        Some(event)
    }

    /// Stops probing, and gives up the probe that is outstanding, because the session is ending.
    pub(super) fn abandon_probe(&mut self, context: &mut SipContext<'_>) {
        if let Some(branch) = self.probe.take().and_then(|probe| probe.outstanding) {
            self.push(context, Command::Abandon(branch));
        }
    }
}
