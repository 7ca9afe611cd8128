//! An established session across a restart. Its transactions do not survive, so what was under way is sent again.

use super::refresh::Exchanges;
use super::{Session, State};
use crate::saved::{self, Clocks};
use crate::security::hop::Shield;
use crate::sip::dialog::Dialog;
use crate::sip::session_timer::SessionTimer;
use crate::sip::{Hop, Leg, Routing};
use crate::time::Moment;
use crate::wire::service::Service;

/// Past any description that was sent but not saved.
const VERSION_STEP: u32 = 64;

impl Session {
    /// `None` unless it is established.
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
            proposals: exchanges.proposals().iter().map(saved::Content::of).collect(),
        })
    }

    /// At `probe_at` the peer is asked whether it still has the session, which may have ended just before a crash.
    pub fn resume(
        saved: &saved::Session,
        service: Service,
        (hop, shield): (Hop, Shield),
        (clocks, probe_at): (Clocks, Moment),
    ) -> Option<Self> {
        let mut local = saved.local.read(service)?;
        local.origin.version = local.origin.version.wrapping_add(VERSION_STEP);
        let proposals = saved.proposals.iter().map(saved::Content::read).collect::<Option<Vec<_>>>()?;
        let start_at = if hop.routing == Routing::Flow && hop.transport.is_reliable() {
            // Its connection has gone, so nothing can be sent until the peer refreshes on a new one.
            None
        } else if saved.owes_offer || !proposals.is_empty() {
            Some(clocks.now)
        } else {
            Some(probe_at)
        };
        Some(Self {
            leg: Leg(saved.leg),
            dialog: Dialog::resume(&saved.dialog, hop, shield),
            contact: saved.contact.clone(),
            timer: SessionTimer::resume(&saved.timer, clocks),
            local: Some(local),
            peer_allows_update: saved.peer_allows_update,
            probe: None,
            state: State::Established(Exchanges::resume(proposals, saved.owes_offer, start_at)),
        })
    }
}
