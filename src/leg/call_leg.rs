//! One leg of a call, on demand or over a pre-established session.

use super::context::CallContext;
use super::pre_established::PreEstablishedLeg;
use super::relay_interface::MediaPlane;
use super::release_cause::ReleaseCause;
use crate::procedure::{EmergencyEffects, Readmission, Refusal, SessionCommand, focus_contact};
use crate::security::Srtcp;
use crate::sip::{Hop, LegId, Rejection, Reoffer, Session};
use crate::time::Moment;
use crate::wire::sip::{Content, Header, Status};
use crate::wire::{Description, Identity, Part, Service, Urgency};

/// The signalling between a call and one device or server. Most methods do what the [`Session`] method of the same name
/// does.
#[expect(clippy::large_enum_variant, reason = "a box would cost every call on demand an allocation")]
pub enum CallLeg {
    /// The call has a SIP session of its own with the peer.
    OnDemand(Session),
    /// The call uses the device's pre-established session.
    PreEstablished(Box<PreEstablishedLeg>),
}

impl CallLeg {
    /// Gives the relay the SRTCP keys for the streams of `leg`, and turns latching off if the peer is a server. This
    /// must come before the streams are connected.
    pub fn configure_relay(&self, media: &mut dyn MediaPlane, leg: LegId, service: Service) {
        media.protect(leg, self.srtcp(service));
        if self.hop().server.is_some() {
            media.mark_peer_as_server(leg);
        }
    }

    /// Changes the session identity and the group that the caller's responses will name. The caller must not have had
    /// its final response yet.
    pub fn set_session_identity(&mut self, service: Service, session_token: &str, group: Option<&Identity>) {
        match self {
            Self::OnDemand(session) => session.set_contact(focus_contact(service, session.hop(), session_token)),
            Self::PreEstablished(pre_established) => pre_established.set_session_identity(session_token, group),
        }
    }

    pub fn send_trying(&self, context: &mut CallContext<'_>) {
        match self {
            Self::OnDemand(session) => session.send_trying(&mut context.sip()),
            Self::PreEstablished(pre_established) => pre_established.send_trying(context),
        }
    }

    /// Sends an 18x. A caller who used REFER gets only a 100 (TS 24.281 10.2.2.3.1.2, on a provisional response).
    pub fn send_progress(&mut self, context: &mut CallContext<'_>, status: Status, content: Content) {
        match self {
            Self::OnDemand(session) => session.send_progress(&mut context.sip(), status, content),
            Self::PreEstablished(pre_established) => pre_established.send_trying(context),
        }
    }

    pub fn reject(&mut self, context: &mut CallContext<'_>, status: Status, content: &Content) {
        match self {
            Self::OnDemand(session) => session.reject(&mut context.sip(), status, content),
            Self::PreEstablished(pre_established) => pre_established.reject(context, status, content),
        }
    }

    /// Ends the leg in the way that its state requires. `content` goes into a BYE. `cause` is set when the whole call
    /// is released, and gives the reason in a Disconnect.
    pub fn end(&mut self, context: &mut CallContext<'_>, content: &Content, cause: Option<&ReleaseCause>) {
        match self {
            Self::OnDemand(session) => session.end(&mut context.sip(), content),
            Self::PreEstablished(pre_established) => pre_established.end(context, cause),
        }
    }

    pub fn send_info(&mut self, context: &mut CallContext<'_>, service: Service, body: Part) {
        match self {
            Self::OnDemand(session) => session.send_info(&mut context.sip(), service, body),
            Self::PreEstablished(pre_established) => pre_established.send_command(SessionCommand::SendInfo(body)),
        }
    }

    pub fn queue_reinvite(&mut self, context: &mut CallContext<'_>, content: Content) {
        match self {
            Self::OnDemand(session) => session.queue_reinvite(&mut context.sip(), content),
            Self::PreEstablished(pre_established) => pre_established.queue_reinvite(content),
        }
    }

    /// Sends a re-INVITE with these bodies, and with the Resource-Priority of the call's urgency.
    pub fn notify_urgency(
        &mut self,
        context: &mut CallContext<'_>,
        service: Service,
        urgency: Urgency,
        bodies: impl IntoIterator<Item = Part>,
    ) {
        let priority = context.settings.of(service).resource_priorities.of(urgency);
        self.queue_reinvite(context, Content::new().header(Header::ResourcePriority, priority).parts(bodies));
    }

    /// Changes our SDP without sending it. The SDP of a pre-established session is not changed.
    pub fn change_local_sdp(&mut self, change: impl FnOnce(&mut Description)) {
        if let Self::OnDemand(session) = self {
            session.change_local_sdp(change);
        }
    }

    /// Postpones the response to a re-INVITE. [`Self::end_deferral`] must come before that response is sent. The actor
    /// of a pre-established session defers every re-INVITE by itself.
    pub fn defer(&mut self, context: &mut CallContext<'_>, reoffer: &Reoffer) {
        if let Self::OnDemand(session) = self {
            session.defer(&mut context.sip(), reoffer.clone(), None);
        }
    }

    pub fn end_deferral(&mut self) {
        if let Self::OnDemand(session) = self {
            session.take_deferred();
        }
    }

    pub fn has_queued_reinvites(&self) -> bool {
        match self {
            Self::OnDemand(session) => session.has_queued_reinvites(),
            Self::PreEstablished(pre_established) => pre_established.pending_reinvites > 0,
        }
    }

    /// Whether the device itself has responded to all our re-INVITEs. This is never known when the peer is a server,
    /// because a server responds before its device has.
    pub fn is_confirmed_by_device(&self) -> bool {
        !self.has_queued_reinvites() && self.hop().server.is_none()
    }

    /// A pre-established session keeps the media protection that it was set up with.
    pub fn can_change_protection(&self) -> bool {
        matches!(self, Self::OnDemand(_))
    }

    /// Asks the peer at the given time whether it still has the dialog. A pre-established session is not asked.
    pub fn probe_once(&mut self, at: Moment) {
        if let Self::OnDemand(session) = self {
            session.probe_once(at);
        }
    }

    /// Has the caller's request admitted again. A REFER needs the ports of its pre-established session, so it goes
    /// through that session's mailbox, behind the message that returns those ports.
    pub fn readmit(&self, effects: &mut EmergencyEffects, readmission: Box<Readmission>) {
        match self {
            Self::OnDemand(_) => effects.readmission = Some(readmission),
            Self::PreEstablished(pre_established) => pre_established.send_command(SessionCommand::Readmit(readmission)),
        }
    }

    pub fn session_mut(&mut self) -> Option<&mut Session> {
        if let Self::OnDemand(session) = self { Some(session) } else { None }
    }

    /// Changes our SDP, and sends the result as a new offer.
    pub fn reoffer(&mut self, context: &mut CallContext<'_>, change: impl FnOnce(&mut Description)) {
        match self {
            Self::OnDemand(session) => session.reoffer(&mut context.sip(), change),
            Self::PreEstablished(pre_established) => {
                change(&mut pre_established.local_sdp);
                pre_established.send_command(SessionCommand::Reoffer(pre_established.local_sdp.clone()));
            }
        }
    }

    /// Responds to the peer's re-INVITE or UPDATE with 200. `change` turns our SDP into the answer.
    pub fn accept_reoffer(
        &mut self,
        context: &mut CallContext<'_>,
        reoffer: Reoffer,
        content: Content,
        change: impl FnOnce(&mut Description),
    ) {
        match self {
            Self::OnDemand(session) => session.accept_reoffer(&mut context.sip(), reoffer, content, change),
            Self::PreEstablished(pre_established) => {
                change(&mut pre_established.local_sdp);
                pre_established
                    .send_command(SessionCommand::AcceptReinvite(content, pre_established.local_sdp.clone()));
                pre_established.local_sdp.drop_initial_parameters();
            }
        }
    }

    pub fn reject_reoffer(&mut self, context: &mut CallContext<'_>, reoffer: Reoffer, rejection: Rejection) {
        match self {
            Self::OnDemand(session) => session.reject_reoffer(&mut context.sip(), reoffer, rejection),
            Self::PreEstablished(pre_established) => {
                pre_established.send_command(SessionCommand::RejectReinvite(rejection))
            }
        }
    }

    /// Rejects the peer's re-INVITE or UPDATE, and logs the refusal.
    pub fn refuse_reoffer(&mut self, context: &mut CallContext<'_>, reoffer: Reoffer, refusal: Refusal) {
        self.reject_reoffer(context, reoffer, *refusal.rejection.clone());
        context.refusals.push(refusal);
    }

    pub fn leg(&self) -> LegId {
        match self {
            Self::OnDemand(session) => session.leg(),
            Self::PreEstablished(pre_established) => pre_established.leg,
        }
    }

    pub fn hop(&self) -> Hop {
        match self {
            Self::OnDemand(session) => session.hop(),
            Self::PreEstablished(pre_established) => pre_established.hop,
        }
    }

    fn srtcp(&self, service: Service) -> Option<Srtcp> {
        match self {
            Self::OnDemand(session) => session.dialog().security.srtcp(service),
            Self::PreEstablished(pre_established) => pre_established.session_handle.security.srtcp(service),
        }
    }

    pub fn local_description(&self) -> Option<&Description> {
        match self {
            Self::OnDemand(session) => session.local_description(),
            Self::PreEstablished(pre_established) => Some(&pre_established.local_sdp),
        }
    }

    pub fn session(&self) -> Option<&Session> {
        if let Self::OnDemand(session) = self { Some(session) } else { None }
    }
}
