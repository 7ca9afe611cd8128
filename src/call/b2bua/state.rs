//! The state of a back-to-back call. A participating function or a gateway anchors the media and passes the signalling
//! on. It does not decide who may send (TS 24.581 6.4).
//!
//! The focus is the controlling function. Depending on this server's role, the focus is on the caller's side or on the
//! callee's side.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;

use crate::directory::{Function, TrafficKind};
use crate::leg::{CallContext, CallResult, ReleaseCause, Sides, opposite};
use crate::procedure::interconnect::{B2buaRole, RemoteFocus, hide_topology};
use crate::procedure::{CALLEE, CALLER, CallKind, CallParty, PartialRefusal, info_body_of, info_of};
use crate::sip::{IncomingRequest, LegId, Reoffer};
use crate::state::{BarReason, Barring, SharedPermit};
use crate::wire::control::{ControlMessage, ControlProtocol};
use crate::wire::sip::{Content, Header, Message};
use crate::wire::topology_hiding::masked;
use crate::wire::xml::MediaStatement;
use crate::wire::{Description, Identity, Info, Service, Ssrc, Urgency, rtcp};

/// The state that a back-to-back call has in every stage. Each array has the value for the caller's side and then the
/// value for the callee's side.
pub struct B2bua {
    pub service: Service,
    pub(super) role: B2buaRole,
    pub(super) traffic: TrafficKind,
    pub kind: CallKind,
    /// The caller, and the callee or the group.
    pub parties: [Identity; 2],
    pub(super) called_alias: Option<Identity>,
    pub(super) focus: RemoteFocus,
    /// Counts a group call against the user's limit of simultaneous group calls.
    pub(super) shared_permit: Option<SharedPermit>,
    pub urgency: Urgency,
    /// The controlling function has last stated that the media is unprotected, because a user who raised the emergency
    /// lacks the key.
    pub(super) is_clear_for_originator: bool,
    pub sides: Sides,
    /// The SSRC that each side has asked for in the header of the control messages that it receives.
    pub(super) header_ssrcs: [Option<Ssrc>; 2],
    /// The user's latest re-INVITE, until the controlling function has responded to it.
    pub(super) pending_reinvite: Option<Box<PendingReinvite>>,
}

/// A re-INVITE that the user has sent, and that waits for the controlling function's response.
pub struct PendingReinvite {
    pub reoffer: Reoffer,
    pub offer: Option<Description>,
    pub info: Option<Info>,
    pub partial_refusal: Option<Box<PartialRefusal>>,
    /// The user has cancelled the re-INVITE after we passed it on.
    pub is_cancelled: bool,
    /// The info bodies of earlier, cancelled re-INVITEs that still wait for the controlling function's response, oldest
    /// first.
    pub earlier: VecDeque<Option<Info>>,
}

impl B2bua {
    pub fn is_gateway(&self) -> bool {
        matches!(self.role, B2buaRole::Gateway(_))
    }

    /// Passes an INFO on. All INFOs of the controlling function are passed on, and of a device only its key reports.
    pub fn forward_info(&mut self, context: &mut CallContext<'_>, from: LegId, request: &Message) {
        let reports_key = || info_of(request, self.service).is_some_and(|info| info.callout.lacks_key.is_some());
        if let Some(body) = info_body_of(request, self.service).filter(|_| from == self.focus_side() || reports_key()) {
            self.sides.leg(opposite(from)).send_info(context, self.service, body);
        }
    }

    pub fn check_barring(&self, context: &CallContext<'_>, barring: &Barring) -> CallResult {
        let Some(party) = self.user() else { return Ok(()) };
        let (user, group) = (&party.user.id, &self.parties[CALLEE.index()]);
        // Membership is checked only for the groups of this cluster. Only a partner system knows the members of that
        // system's groups.
        let has_group_changed = self.focus.partner.node.is_some() && barring.groups.contains(group);
        if has_group_changed && !context.directory.is_member(user, group) {
            return Err(ReleaseCause::Barred(user.clone(), BarReason::NoLongerMember));
        }
        party.check_barring(self.service, barring)
    }

    /// Passes floor or transmission control messages on. The call control messages of a pre-established session are for
    /// one hop only, and are dropped.
    pub fn forward_control(&self, context: &mut CallContext<'_>, from: LegId, mut datagram: Vec<u8>) {
        let is_forwarded = |message: ControlMessage| message.kind.protocol() != ControlProtocol::Session;
        if ControlMessage::parse_all(&datagram).all(|(_, message)| is_forwarded(message)) {
            let to = opposite(from);
            if let Some(ssrc) = self.header_ssrcs[to.index()] {
                rtcp::set_app_ssrc(&mut datagram, ssrc);
            }
            context.media.send_control(to, datagram);
        }
    }

    /// The content of the BYE that we pass on (TS 24.281 6.3.2.1.5 and 6.3.2.2.8.1). The Reason header says whether an
    /// ad hoc call is to end for all participants.
    pub fn bye_content(&self, context: &CallContext<'_>, side: LegId, bye: &IncomingRequest) -> Content {
        let info = info_body_of(&bye.message, self.service);
        let content = Content::new().copy_header(Header::Reason, &bye.message).parts(info);
        self.with_identity(context, side, &bye.message, bye.source.remote, content)
    }

    /// Adds the P-Asserted-Identity of a message that came from `side`. A server's header is passed on unchanged. A
    /// device's header is passed on only if it comes from a trusted address.
    pub fn with_identity(
        &self,
        context: &CallContext<'_>,
        side: LegId,
        message: &Message,
        source: SocketAddr,
        content: Content,
    ) -> Content {
        match self.user().filter(|_| side != self.focus_side()) {
            Some(party) => party.add_asserted_identity(message, context.settings.trusts(source.ip()), content),
            None => content.copy_header(Header::PAssertedIdentity, message),
        }
    }

    /// A gateway hides the addresses of one side from the other side. In any other role the content is not changed.
    pub fn hide_topology_at_gateway(&self, context: &CallContext<'_>, content: Content) -> Content {
        if self.is_gateway() { hide_topology(&content, &context.settings.domain) } else { content }
    }

    pub fn hide_topology_in_refusal(&self, context: &CallContext<'_>, cause: ReleaseCause) -> ReleaseCause {
        match cause {
            ReleaseCause::Refused(mut refusal) if self.is_gateway() => {
                refusal.rejection.content = hide_topology(&refusal.rejection.content, &context.settings.domain);
                if let Some(warning) = &mut refusal.rejection.warning {
                    warning.text = masked(&warning.text);
                }
                refusal.into()
            }
            other => other,
        }
    }

    pub fn apply_stated_urgency(&mut self, context: &mut CallContext<'_>, info: &Info) {
        self.urgency = info.stated_urgency(self.urgency).unwrap_or(self.urgency);
        context.media.set_urgency(self.urgency);
        self.is_clear_for_originator =
            info.callout.media.map_or(self.is_clear_for_originator, |statement| statement == MediaStatement::NoKey);
    }

    pub fn is_private(&self) -> bool {
        self.traffic == TrafficKind::PrivateCalls
    }

    /// The user whom this participating function serves. `None` at a gateway.
    pub fn user(&self) -> Option<&CallParty> {
        match &self.role {
            B2buaRole::Originating(party) | B2buaRole::Terminating(party) => Some(party),
            B2buaRole::Gateway(_) => None,
        }
    }

    /// The side on which the controlling function is.
    pub fn focus_side(&self) -> LegId {
        if self.role.called_function() == Function::Controlling { CALLEE } else { CALLER }
    }
}

impl fmt::Display for B2bua {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [caller, callee] = &self.parties;
        write!(f, "{} leg of a call from {caller}", self.service)?;
        if callee != caller {
            write!(f, " to {callee}")?;
        }
        write!(f, ", controlled by {},", self.focus.partner)
    }
}
