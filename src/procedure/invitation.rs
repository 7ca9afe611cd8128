//! What the originating participating, controlling and terminating participating functions hand
//! each other. On one node that is a function call, with no SIP in between.

use std::sync::Arc;

use crate::directory::Raised;
use crate::procedure::emergency::{EmergencyNotification, PartialRefusal};
use crate::wire::identity::Identity;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Message, Name};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::Info;
use crate::wire::xml::location::Report;

#[derive(Debug)]
pub struct Invitation {
    pub service: Service,
    /// From the binding, never from a body.
    pub caller: Identity,
    pub callee: Identity,
    pub commencement: Commencement,
    pub info: Info,
    pub offer: Description,
    /// The headers and bodies that pass through unchanged.
    pub passed_on: Content,
    /// The values of the caller's Resource-Priority, for the controlling function to check.
    pub resource_priority: Vec<String>,
    /// In an emergency.
    pub location: Option<Report>,
    /// Once the controlling function has found one.
    pub emergency: Option<Box<Emergency>>,
}

#[derive(Debug)]
pub struct Emergency {
    pub raised: Arc<Raised>,
    /// `None` if it was raised before this call.
    pub notification: Option<EmergencyNotification>,
    pub partial_refusal: Option<Box<PartialRefusal>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commencement {
    /// The callee's setting decides.
    Unspecified,
    /// `Answer-Mode`.
    Requested(AnswerMode),
    /// `Priv-Answer-Mode: Auto`.
    Forced,
    /// `Priv-Answer-Mode: Manual`, and any `Answer-Mode`.
    ForcedManual(Option<AnswerMode>),
}

impl Invitation {
    pub fn new(service: Service, [caller, callee]: [Identity; 2], info: Info, offer: Description) -> Self {
        Self {
            service,
            caller,
            callee,
            commencement: Commencement::Unspecified,
            info,
            offer,
            passed_on: Content::default(),
            resource_priority: Vec::new(),
            location: None,
            emergency: None,
        }
    }

    pub fn urgency(&self) -> Urgency {
        if self.emergency.is_some() { Urgency::Emergency } else { self.info.urgency() }
    }
}

impl Commencement {
    /// As a request has it.
    pub fn of(request: &Message) -> Self {
        match [Name::PrivAnswerMode, Name::AnswerMode].map(|name| request.header(name).and_then(AnswerMode::parse)) {
            [Some(AnswerMode::Automatic), _] => Self::Forced,
            [Some(AnswerMode::Manual), mode] => Self::ForcedManual(mode),
            [None, mode] => mode.map_or(Self::Unspecified, Self::Requested),
        }
    }
}
