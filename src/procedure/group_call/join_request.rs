//! A request to start or join a group call, after the checks that need no running call.

use std::sync::Arc;

use super::adhoc_selection::AdhocMembers;
use crate::directory::Group;
use crate::procedure::emergency::EmergencyDetails;
use crate::procedure::{CallParty, SessionReservation};
use crate::sip::{Hop, IncomingRequest};
use crate::state::Permit;
use crate::wire::sip::Content;
use crate::wire::xml::RequestId;
use crate::wire::xml::location::LocationReport;
use crate::wire::{Description, Identity, Indications, Info, Service, Urgency};

/// The request of a user who may start a group call or join one.
#[derive(Debug)]
pub struct JoinRequest {
    pub service: Service,
    pub target: JoinTarget,
    /// Whether an implicit affiliation has changed the bindings of the user.
    pub has_affiliated: bool,
    /// The urgency that the call is to have. For a rejoin by session identity, this is only the claim, which the
    /// running call must verify.
    pub urgency: Urgency,
    /// The pre-established session, if the request is a REFER.
    pub reservation: Option<SessionReservation>,
    pub indications: Option<Indications>,
    pub request_id: Option<RequestId>,
    /// The signed info body says that the offer is unprotected because the caller lacks the key of the group.
    pub lacks_key: bool,
    pub party: CallParty,
    /// `None` if the user is at the limit of group calls.
    pub permit: Option<Permit>,
    pub return_hop: Hop,
    pub offer: Description,
    /// The info body, the location, and the other headers and bodies, for the invitations to the members.
    pub info: Info,
    pub location: Option<LocationReport>,
    pub forwarded: Content,
}

/// The call that a request is for.
#[derive(Debug)]
pub enum JoinTarget {
    /// The call of a prearranged or chat group, whether or not that call is running.
    Group(Arc<Group>),
    /// An ad hoc call, for a new group or for the group of an alert.
    Adhoc(Identity, AdhocMembers),
    /// A running ad hoc call, by the opaque part of its session identity.
    Session(String),
}

/// A [`JoinRequest`] together with its INVITE or REFER, on the way to the call.
#[derive(Debug)]
pub struct PendingJoin {
    pub invite: Box<IncomingRequest>,
    pub join_request: JoinRequest,
}

impl JoinTarget {
    pub fn group(&self) -> Option<&Identity> {
        match self {
            Self::Group(group) => Some(&group.id),
            Self::Adhoc(id, _) => Some(id),
            Self::Session(_) => None,
        }
    }
}

impl JoinRequest {
    pub fn user(&self) -> &Identity {
        &self.party.user.id
    }

    pub fn emergency_details(&self) -> EmergencyDetails {
        EmergencyDetails { report: self.location.clone(), request_id: self.request_id, ..EmergencyDetails::default() }
    }
}
