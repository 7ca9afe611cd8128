//! The invitation that the originating participating, controlling and terminating participating functions pass to each
//! other. Within one node, the functions call each other, and no SIP passes between them.

use std::sync::Arc;

use super::call_request::Commencement;
use super::call_summary::CallKind;
use super::party::CallParty;
use super::refusal::Clause;
use crate::procedure::{EmergencyNotification, PartialRefusal};
use crate::sip::Hop;
use crate::state::EmergencyState;
use crate::wire::sip::{Content, Message};
use crate::wire::xml::location::LocationReport;
use crate::wire::{Description, Identity, Info, Service, Urgency};

/// The contents of an INVITE between two functions.
#[derive(Debug)]
pub struct Invitation {
    pub service: Service,
    /// The MC ID of the caller, taken from the binding and never from a body.
    pub caller: Identity,
    pub callee: Identity,
    pub commencement: Commencement,
    pub info: Info,
    pub offer: Description,
    /// The headers and bodies that pass through unchanged.
    pub forwarded: Content,
    /// The values of the caller's Resource-Priority, for the controlling function to check.
    pub resource_priority: Vec<String>,
    /// The location of the caller, in an emergency or with an implicit request to send media.
    pub location: Option<LocationReport>,
    /// Set by the controlling function if the call is an emergency call.
    pub emergency: Option<Box<PrivateEmergency>>,
}

/// The emergency of a private call.
#[derive(Debug)]
pub struct PrivateEmergency {
    pub state: Arc<EmergencyState>,
    /// `None` if the emergency was raised before this call.
    pub notification: Option<EmergencyNotification>,
    pub partial_refusal: Option<Box<PartialRefusal>>,
}

/// A call that has passed the originating participating function, and is ready for the controlling function.
pub struct OriginatedCall<'a> {
    pub invitation: Invitation,
    pub caller: CallParty,
    /// The caller's INVITE or REFER.
    pub message: &'a Message,
    /// The hop over which later requests go to the caller.
    pub return_hop: Hop,
}

impl Invitation {
    pub fn new(service: Service, caller: Identity, callee: Identity, info: Info, offer: Description) -> Self {
        Self {
            service,
            caller,
            callee,
            commencement: Commencement::Unspecified,
            info,
            offer,
            forwarded: Content::default(),
            resource_priority: Vec::new(),
            location: None,
            emergency: None,
        }
    }

    pub fn terminating_clause(&self) -> Clause {
        CallKind::of_info(&self.info).terminating_clause(self.service)
    }

    pub fn urgency(&self) -> Urgency {
        if self.emergency.is_some() { Urgency::Emergency } else { self.info.urgency() }
    }
}
