//! The two sides of a private call or a back-to-back call, which are `CALLER` and `CALLEE`.
//!
//! An array of two holds one value for each side, in that order.

use super::call_leg::CallLeg;
use super::context::CallContext;
use super::offer_answer::Ports;
use super::release_cause::{CallResult, ReleaseCause};
use super::set::LegSet;
use super::streams::Streams;
use crate::media_plane_control::Ssrcs;
use crate::procedure::{CALLEE, CALLER};
use crate::sip::LegId;
use crate::wire::{Description, Part, Service};

/// The legs and the streams of a two-party call. While the callee is invited, the callee's side may have several legs.
pub struct Sides {
    pub legs: LegSet,
    pub streams: [Streams; 2],
}

impl Sides {
    pub fn new(service: Service, caller: CallLeg) -> Self {
        let streams = [CALLER, CALLEE].map(|side| Streams::new(service, side, Ports::default()));
        Self { legs: LegSet::with_caller(caller), streams }
    }

    /// The leg on one side, as [`LegSet::side`] chooses it.
    pub fn leg(&mut self, side: LegId) -> &mut CallLeg {
        self.legs.side(side)
    }

    /// Our SDP on the leg that [`Self::leg`] gives.
    pub fn local_sdp(&self, side: LegId) -> Option<&Description> {
        self.legs.all().take(side.index() + 1).last()?.local_description()
    }

    /// Applies one side's answer to a later offer. The call ends if the answer cannot be used.
    pub fn apply_later_answer(&mut self, context: &mut CallContext<'_>, side: LegId, sdp: &Part) -> CallResult {
        let applied = self.streams[side.index()].apply_later_answer(context, self.legs.side(side), sdp);
        applied.map_err(|_| ReleaseCause::UnusableAnswer(side))
    }
}

/// The side that a leg is on. Each attempt to reach the callee has a leg of its own.
pub fn side_of(leg: LegId) -> LegId {
    if leg == CALLER { CALLER } else { CALLEE }
}

pub fn opposite(side: LegId) -> LegId {
    if side == CALLER { CALLEE } else { CALLER }
}

/// Lets media cross a call in which this server does no floor or transmission control. `flows` says for each side
/// whether the media of that side goes to the other side.
pub fn open_paths(context: &mut CallContext<'_>, flows: [bool; 2]) {
    for from in [CALLER, CALLEE].into_iter().filter(|side| flows[side.index()]) {
        context.media.permit(from, Ssrcs::default());
        context.media.open_path(from, opposite(from));
    }
}
