//! The snapshot of an established session, and its restoration after a restart. Transactions do not survive a restart,
//! so a request that was outstanding is sent again.

use super::Session;
use super::state::{Exchanges, OfferState, State};
use crate::saved::{self, Clocks};
use crate::security::hop::Shield;
use crate::sip::dialog::Dialog;
use crate::sip::session_timer::SessionTimer;
use crate::sip::{Hop, Leg, Routing};
use crate::time::Moment;
use crate::wire::service::Service;

/// The SDP version of a restored session jumps this far, in order to pass every version that was sent but not saved.
const VERSION_JUMP: u32 = 64;

impl Session {
    /// Returns `None` unless the session is established.
    pub fn save(&self, way: saved::Way, clocks: Clocks) -> Option<saved::Session> {
        let (State::Established(exchanges), Some(local)) = (&self.state, &self.local) else { return None };
        Some(saved::Session {
            leg: self.leg.0,
            dialog: self.dialog.save(way),
            contact: self.contact.clone(),
            timer: self.timer.save(clocks),
            local: saved::Sdp::of(local),
            peer_allows_update: self.peer_allows_update,
            owes_offer: exchanges.owes_offer(),
            proposals: exchanges.reinvites_to_save().iter().map(saved::Content::of).collect(),
        })
    }

    /// Restores a session. At `probe_at` the peer is asked whether it still has the session, because the session may
    /// have ended just before a crash.
    pub fn resume(
        saved: &saved::Session,
        service: Service,
        (hop, shield): (Hop, Shield),
        (clocks, probe_at): (Clocks, Moment),
    ) -> Option<Self> {
        let mut local = saved.local.read(service)?;
        local.origin.version = local.origin.version.wrapping_add(VERSION_JUMP);
        let reinvites = saved.proposals.iter().map(saved::Content::read).collect::<Option<Vec<_>>>()?;
        let start_at = if hop.routing == Routing::Flow && hop.transport.is_reliable() {
            // The peer's connection has gone, so nothing can be sent until the peer refreshes the session on a new
            // connection.
            None
        } else if saved.owes_offer || !reinvites.is_empty() {
            Some(clocks.now)
        } else {
            Some(probe_at)
        };
        let offer_state = if saved.owes_offer { OfferState::Unsent } else { OfferState::Agreed };
        Some(Self {
            leg: Leg(saved.leg),
            dialog: Dialog::resume(&saved.dialog, hop, shield),
            contact: saved.contact.clone(),
            timer: SessionTimer::resume(&saved.timer, clocks),
            local: Some(local),
            peer_allows_update: saved.peer_allows_update,
            probe: None,
            state: State::Established(Exchanges::restore(reinvites, offer_state, start_at)),
        })
    }
}
