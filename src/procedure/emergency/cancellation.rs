//! Decides which emergencies and alerts a cancellation ends. A cancellation ends those that were outstanding when the
//! user asked, and none that have been raised since.

use std::sync::Arc;

use super::authorise::{EmergencyAuthorisation, alert_clause};
use super::notification::emergency_state_time;
use crate::procedure::{Refusal, RequestContext};
use crate::state::EmergencyState;
use crate::wire::sip::Status;
use crate::wire::xml::{CalloutExtension, CancellationTime, RequestId, StatementTime};
use crate::wire::{EmergencyKind, Identity, Info};

/// The facts by which a cancellation is ordered against the states that it names. Both fields are `None` for the device
/// of another maker, whose cancellation ends every outstanding state (TS 24.281 11.2.3).
#[derive(Clone, Copy)]
pub struct Cancellation {
    pub request_id: Option<RequestId>,
    pub cancellation_time: Option<CancellationTime>,
}

impl Cancellation {
    pub fn of(info: &Info) -> Self {
        Self { request_id: info.callout.request_id, cancellation_time: info.callout.cancellation_time }
    }

    /// Orders the two by their request IDs. Returns `None` unless the same run of the same client has raised the state.
    fn precedes_by_request_id(&self, sender: &Identity, raised: &EmergencyState) -> Option<bool> {
        raised.request_id().filter(|_| raised.user == *sender)?.is_later_than(self.request_id?)
    }

    /// Whether the state is newer than the cancellation, and so stays.
    pub fn precedes(&self, sender: &Identity, raised: &EmergencyState) -> bool {
        self.precedes_by_request_id(sender, raised).unwrap_or_else(|| match self.cancellation_time {
            None => false,
            Some(CancellationTime::Unknown) => true,
            Some(CancellationTime::Known { last_statement, asked_at }) => {
                StatementTime::of(raised.since) > last_statement
                    || raised.renewed_at().is_some_and(|at| StatementTime::of(at) > asked_at)
            }
        })
    }
}

impl EmergencyAuthorisation<'_> {
    /// Refuses with 412 and the time of the server, if the client needs that time to say when its user asked. `named`
    /// are the states that the cancellation names.
    pub fn check_can_be_ordered(
        &self,
        cancellation: Cancellation,
        named: &[Arc<EmergencyState>],
        context: &RequestContext<'_>,
    ) -> Result<(), Refusal> {
        let sender = &self.party.user.id;
        let has_order = |raised: &Arc<EmergencyState>| cancellation.precedes_by_request_id(sender, raised).is_some();
        if cancellation.cancellation_time != Some(CancellationTime::Unknown) || named.iter().all(has_order) {
            return Ok(());
        }
        let (stated_at, request_id) = (Some(emergency_state_time(context)), cancellation.request_id);
        let info = Info::from(CalloutExtension { stated_at, request_id, ..CalloutExtension::default() });
        let cause = "the client needs the server's time to order its cancellation, and will ask again";
        let refusal = Refusal::with_status(Status::CONDITIONAL_REQUEST_FAILED, alert_clause(self.service), cause);
        Err(refusal.with_info(self.service, &info))
    }

    /// The outstanding alert that a cancellation for `owner` names.
    pub fn alert_of(&self, owner: &Identity, context: &RequestContext<'_>) -> Option<Arc<EmergencyState>> {
        let outstanding = context.state.emergencies.outstanding_on(self.service, self.target_of_alert(owner));
        outstanding.into_iter().find(|raised| raised.kind == EmergencyKind::Alert && raised.user == *owner)
    }

    /// The target of the alert of `owner`. The private alert of the other party has the sender as its target.
    pub fn target_of_alert(&self, owner: &Identity) -> &Identity {
        if self.target == owner { &self.party.user.id } else { self.target }
    }
}
