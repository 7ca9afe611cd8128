//! How a call speaks to one device: by a SIP session of its own, or through a pre-established one.

use super::media::MediaPlane;
use super::pre_established::PreEstablishedLeg;
use super::release_cause::ReleaseCause;
use crate::procedure::emergency::Effects;
use crate::procedure::pre_established::SessionCommand;
use crate::procedure::{CallIdentifiers, Readmission, focus};
use crate::security::hop::Srtcp;
use crate::sip::{Context, Event, Hop, Leg, Rejection, Reoffer, Report, Session};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Status};

/// The methods are those of [`Session`].
#[expect(clippy::large_enum_variant, reason = "a box would cost every call on demand an allocation")]
pub enum CallLeg {
    OnDemand(Session),
    Lent(Box<PreEstablishedLeg>),
}

/// What comes from a device.
#[derive(Debug)]
pub enum Signal {
    Sip(Event),
    Keeper(Box<Report>),
}

impl CallLeg {
    /// Tells the relay what kind of hop the streams of `leg` are on, before they are connected.
    pub fn prepare(&self, media: &mut dyn MediaPlane, leg: Leg, service: Service) {
        media.protect(leg, self.srtcp(service));
        if self.hop().server.is_some() {
            media.pin(leg);
        }
    }

    /// Gives a caller who has not been answered another session identity, and its group.
    pub fn rename(&mut self, service: Service, names: &dyn CallIdentifiers, group: Option<&Identity>) {
        match self {
            Self::OnDemand(session) => session.set_contact(focus(service, session.hop(), names)),
            Self::Lent(lent) => lent.rename(names, group),
        }
    }

    pub fn trying(&self, context: &mut Context<'_>) {
        match self {
            Self::OnDemand(session) => session.trying(context),
            Self::Lent(lent) => lent.trying(context),
        }
    }

    /// One who has called by REFER is sent none.
    pub fn progress(&mut self, context: &mut Context<'_>, status: Status, content: Content) {
        match self {
            Self::OnDemand(session) => session.progress(context, status, content),
            Self::Lent(lent) => lent.trying(context),
        }
    }

    pub fn refuse(&mut self, context: &mut Context<'_>, status: Status, content: &Content) {
        match self {
            Self::OnDemand(session) => session.refuse(context, status, content),
            Self::Lent(lent) => lent.refuse(context, status, content),
        }
    }

    /// `ending` is that of the whole call.
    pub fn end(&mut self, context: &mut Context<'_>, content: &Content, ending: Option<&ReleaseCause>) {
        match self {
            Self::OnDemand(session) => session.end(context, content),
            Self::Lent(lent) => lent.end(context, ending),
        }
    }

    pub fn inform(&mut self, context: &mut Context<'_>, service: Service, body: Part) {
        match self {
            Self::OnDemand(session) => session.inform(context, service, body),
            Self::Lent(lent) => lent.order(SessionCommand::Inform(body)),
        }
    }

    pub fn propose(&mut self, context: &mut Context<'_>, content: Content) {
        match self {
            Self::OnDemand(session) => session.propose(context, content),
            Self::Lent(lent) => lent.propose(content),
        }
    }

    /// The description of a pre-established session stays as it is.
    pub fn amend(&mut self, change: impl FnOnce(&mut Description)) {
        if let Self::OnDemand(session) = self {
            session.amend(change);
        }
    }

    /// [`Self::resume`] must come before its answer. A keeper defers every one by itself.
    pub fn defer(&mut self, context: &mut Context<'_>, reoffer: &Reoffer) {
        if let Self::OnDemand(session) = self {
            session.defer(context, reoffer.clone(), None);
        }
    }

    pub fn resume(&mut self) {
        if let Self::OnDemand(session) = self {
            session.take_deferred();
        }
    }

    pub fn has_proposals(&self) -> bool {
        match self {
            Self::OnDemand(session) => session.has_proposals(),
            Self::Lent(lent) => lent.proposals > 0,
        }
    }

    /// Whether the device itself has answered every proposal. Another server answers before its device has.
    pub fn is_settled_with_device(&self) -> bool {
        !self.has_proposals() && self.hop().server.is_none()
    }

    /// A pre-established session keeps the media protection that it was set up with.
    pub fn can_change_protection(&self) -> bool {
        matches!(self, Self::OnDemand(_))
    }

    /// Asks the peer at the given time whether it still has the dialog. A pre-established session is not asked.
    pub fn probe_once(&mut self, at: Moment) {
        if let Self::OnDemand(session) = self {
            session.doubt(at);
        }
    }

    /// Has the caller's request admitted again. A REFER needs the ports of its pre-established session, so it goes
    /// through that session's mailbox, behind the message that returns those ports.
    pub fn readmit(&self, effects: &mut Effects, readmission: Box<Readmission>) {
        match self {
            Self::OnDemand(_) => effects.readmission = Some(readmission),
            Self::Lent(lent) => lent.order(SessionCommand::Readmit(readmission)),
        }
    }

    pub fn session_mut(&mut self) -> Option<&mut Session> {
        if let Self::OnDemand(session) = self { Some(session) } else { None }
    }

    pub fn reoffer(&mut self, context: &mut Context<'_>, change: impl FnOnce(&mut Description)) {
        match self {
            Self::OnDemand(session) => session.reoffer(context, change),
            Self::Lent(lent) => {
                change(&mut lent.local);
                lent.order(SessionCommand::Reoffer(lent.local.clone()));
            }
        }
    }

    pub fn accept_reoffer(
        &mut self,
        context: &mut Context<'_>,
        reoffer: Reoffer,
        content: Content,
        change: impl FnOnce(&mut Description),
    ) {
        match self {
            Self::OnDemand(session) => session.accept_reoffer(context, reoffer, content, change),
            Self::Lent(lent) => {
                change(&mut lent.local);
                lent.order(SessionCommand::Accept(content, lent.local.clone()));
                lent.local.settle();
            }
        }
    }

    pub fn refuse_reoffer(&mut self, context: &mut Context<'_>, reoffer: Reoffer, rejection: Rejection) {
        match self {
            Self::OnDemand(session) => session.refuse_reoffer(context, reoffer, rejection),
            Self::Lent(lent) => lent.order(SessionCommand::Refuse(rejection)),
        }
    }

    pub fn handle_signal(&mut self, context: &mut Context<'_>, signal: Signal) -> Option<Report> {
        match (self, signal) {
            (Self::OnDemand(session), Signal::Sip(event)) => session.handle_event(context, event),
            (Self::Lent(lent), Signal::Keeper(report)) => lent.translate(context, *report),
            (link, signal) => {
                signal.discard(context, link.leg());
                None
            }
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<Report> {
        let Self::OnDemand(session) = self else { return None };
        session.handle_timeout(context)
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.session()?.deadline()
    }

    pub fn leg(&self) -> Leg {
        match self {
            Self::OnDemand(session) => session.leg(),
            Self::Lent(lent) => lent.leg,
        }
    }

    pub fn hop(&self) -> Hop {
        match self {
            Self::OnDemand(session) => session.hop(),
            Self::Lent(lent) => lent.hop,
        }
    }

    fn srtcp(&self, service: Service) -> Option<Srtcp> {
        match self {
            Self::OnDemand(session) => session.dialog().shield.srtcp(service),
            Self::Lent(lent) => lent.session_handle.shield.srtcp(service),
        }
    }

    pub fn local_description(&self) -> Option<&Description> {
        match self {
            Self::OnDemand(session) => session.local_description(),
            Self::Lent(lent) => Some(&lent.local),
        }
    }

    pub fn session(&self) -> Option<&Session> {
        if let Self::OnDemand(session) = self { Some(session) } else { None }
    }
}

impl Signal {
    /// For one whose link has gone.
    pub fn discard(self, context: &mut Context<'_>, leg: Leg) {
        if let Self::Sip(event) = self {
            context.commands.extend(event.unwanted().map(|command| (leg, command)));
        }
    }
}
