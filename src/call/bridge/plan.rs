//! An INVITE that has passed, and that is to go on to another server or has come from one.

use super::setup::Setup;
use super::{Bridge, Focus, Readmission};
use crate::call::CallKind;
use crate::call::anchor::Ports;
use crate::call::device::Device;
use crate::call::emergency::Shortfall;
use crate::call::invitation::{Invitation, Party};
use crate::call::link::Link;
use crate::call::partner::traffic_of;
use crate::call::preestablished::{Loan, Subject};
use crate::call::streams::Streams;
use crate::call::{CALLEE, CALLER, Desk, Names, Refusal, Sender, focus, plain_contact};
use crate::directory::{Function, Passage, Seat};
use crate::sip::{Hop, Incoming};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::MediaStatement;

pub struct BridgePlan {
    pub(in crate::call) invitation: Invitation,
    pub(in crate::call) station: Station,
    pub(in crate::call) devices: Vec<Device>,
    pub(in crate::call) way_back: Hop,
    pub(in crate::call) focus: Focus,
    pub(in crate::call) urgency: Urgency,
    pub(in crate::call) loan: Option<Loan>,
    pub(in crate::call) shortfall: Option<Box<Shortfall>>,
    pub(in crate::call) seat: Option<Seat>,
    pub(in crate::call) passage: Option<Passage>,
    /// Of a request that goes to a group's node, in case this node must take that one's place.
    pub(in crate::call) sender: Option<Sender>,
    /// The caller's bindings have changed by an implicit affiliation.
    pub(in crate::call) has_affiliated: bool,
}

/// What this node is to the call.
pub enum Station {
    Originating(Party),
    Terminating(Party),
    /// On the way to this function.
    Gateway(Function),
}

impl Station {
    pub(super) fn called_function(&self) -> Function {
        match self {
            Self::Originating(_) => Function::Controlling,
            Self::Terminating(_) => Function::Terminating,
            Self::Gateway(function) => *function,
        }
    }
}

impl BridgePlan {
    pub(in crate::call) fn new(
        invitation: Invitation,
        station: Station,
        (devices, way_back): (Vec<Device>, Hop),
        focus: Focus,
    ) -> Self {
        Self {
            invitation,
            station,
            devices,
            way_back,
            focus,
            urgency: Urgency::Normal,
            loan: None,
            shortfall: None,
            seat: None,
            passage: None,
            sender: None,
            has_affiliated: false,
        }
    }

    /// With the caller's link.
    pub(in crate::call) fn carry_out(
        self,
        invite: &Incoming,
        names: &dyn Names,
        desk: &mut Desk<'_>,
    ) -> Result<(Link, Bridge), Refusal> {
        let Self { invitation, station, devices, way_back, urgency, loan, shortfall, seat, passage, sender, .. } = self;
        let readmission = sender.map(|sender| Readmission { request: invite.clone().into(), sender }.into());
        let (service, info) = (invitation.service, &invitation.info);
        let contact = match station.called_function() {
            Function::Controlling => focus(service, way_back, names),
            Function::Terminating => plain_contact(service, way_back),
        };
        let subject = Subject::of(info, info.request_uri.as_ref());
        let caller =
            Link::to_caller((service, invite, way_back), loan.map(|loan| (loan, subject)), contact, names, desk)?;
        let bridge = Bridge {
            service,
            station,
            traffic: traffic_of(info),
            kind: info.session_type.as_ref().map_or(CallKind::Unknown, CallKind::of),
            parties: [invitation.caller.clone(), invitation.callee.clone()],
            called_alias: info.called_alias.clone(),
            focus: self.focus,
            seat,
            urgency,
            is_clear_for_raiser: info.callout.media == Some(MediaStatement::NoKey),
            streams: [CALLER, CALLEE].map(|leg| Streams::new(service, leg, Ports::default())),
            header_ssrcs: [invitation.offer.control().and_then(|control| control.header_ssrc), None],
            last_petition: None,
            setup: Some(Setup::new(invitation, devices, shortfall, passage, readmission).into()),
        };
        Ok((caller, bridge))
    }
}
