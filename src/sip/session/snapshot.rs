//! The snapshot of an established session, and its restoration after a restart. Transactions do not survive a restart,
//! so a request that was outstanding is sent again.

use super::Session;
use super::state::{Exchanges, OfferState, State};
use crate::security::SecurityContext;
use crate::sip::dialog::Dialog;
use crate::sip::session_timer::SessionTimer;
use crate::sip::{Hop, LegId, Routing};
use crate::snapshot::{self, Clocks};
use crate::time::Moment;
use crate::wire::Service;

/// The SDP version of a restored session jumps this far, in order to pass every version that was sent but not saved.
const VERSION_JUMP: u32 = 64;

impl Session {
    /// Returns `None` unless the session is established.
    pub fn snapshot(&self, route: snapshot::SavedRoute, clocks: Clocks) -> Option<snapshot::Session> {
        let (State::Established(exchanges), Some(local)) = (&self.state, &self.local_sdp) else { return None };
        Some(snapshot::Session {
            leg: self.leg.0,
            dialog: self.dialog.snapshot(route),
            contact: self.contact.clone(),
            timer: self.timer.snapshot(clocks),
            local: snapshot::Sdp::of(local),
            peer_allows_update: self.peer_allows_update,
            owes_offer: exchanges.owes_offer(),
            pending_reinvites: exchanges.reinvites_to_save().iter().map(snapshot::Content::of).collect(),
        })
    }

    /// Restores a session. At `probe_at` the peer is asked whether it still has the session, because the session may
    /// have ended just before a crash.
    pub fn restore(
        saved: &snapshot::Session,
        service: Service,
        hop: Hop,
        security: SecurityContext,
        clocks: Clocks,
        probe_at: Moment,
    ) -> Option<Self> {
        let mut local = saved.local.restore(service)?;
        local.origin.version = local.origin.version.wrapping_add(VERSION_JUMP);
        let reinvites = saved.pending_reinvites.iter().map(snapshot::Content::restore);
        let queued_reinvites = reinvites.collect::<Option<Vec<_>>>()?;
        let retry_at = if hop.routing == Routing::Flow && hop.transport.is_reliable() {
            // The peer's connection has gone, so nothing can be sent until the peer refreshes the session on a new
            // connection.
            None
        } else if saved.owes_offer || !queued_reinvites.is_empty() {
            Some(clocks.now)
        } else {
            Some(probe_at)
        };
        let offer_state = if saved.owes_offer { OfferState::Unsent } else { OfferState::Agreed };
        let exchanges = Exchanges { queued_reinvites, offer_state, needs_probe: true, retry_at, ..Default::default() };
        let dialog = Dialog::restore(&saved.dialog, hop, security);
        Some(Self {
            local_sdp: Some(local),
            peer_allows_update: saved.peer_allows_update,
            state: State::Established(exchanges),
            ..Self::new(LegId(saved.leg), dialog, saved.contact.clone(), SessionTimer::restore(&saved.timer, clocks))
        })
    }
}
