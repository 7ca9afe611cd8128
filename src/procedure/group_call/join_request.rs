//! A request to start or join a group call, after the checks that need no running call.

use std::sync::Arc;

use super::adhoc_selection::Selection;
use super::conference::no_such_call;
use super::kind::{Kind, group_call_clause};
use crate::directory::{Group, Permit};
use crate::procedure::emergency::Details;
use crate::procedure::party::Party;
use crate::procedure::pre_established::SessionReservation;
use crate::procedure::refusal::Refusal;
use crate::sip::{Hop, Incoming};
use crate::wire::identity::Identity;
use crate::wire::rights::Claim;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::Content;
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::RequestId;
use crate::wire::xml::info::Info;
use crate::wire::xml::location::Report;

/// A user who may start a group call or join one.
#[derive(Debug)]
pub struct JoinRequest {
    pub service: Service,
    pub destination: Destination,
    /// Its bindings have changed by an implicit affiliation.
    pub has_affiliated: bool,
    /// What its call is to have. For one who rejoins by a session, only the call can verify that.
    pub urgency: Urgency,
    /// If it comes by REFER.
    pub reservation: Option<SessionReservation>,
    pub claim: Option<Claim>,
    pub request_id: Option<RequestId>,
    /// The signed body says that the offer is in clear for lack of the group's key.
    pub lacks_key: bool,
    pub party: Party,
    /// `None` at the limit of group calls.
    pub permit: Option<Permit>,
    pub way_back: Hop,
    pub offer: Description,
    /// These three are for the members' invitations.
    pub info: Info,
    pub location: Option<Report>,
    pub passed_on: Content,
}

#[derive(Debug)]
pub enum Destination {
    /// Its call, whether that is running or not.
    Group(Arc<Group>),
    /// A new group, or that of an alert.
    Adhoc(Identity, Selection),
    /// The opaque part of a session identity.
    Session(String),
}

#[derive(Debug)]
pub struct Joining {
    pub invite: Box<Incoming>,
    pub join_request: JoinRequest,
}

impl Destination {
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

    pub fn details(&self) -> Details {
        Details { report: self.location.clone(), request_id: self.request_id, ..Details::default() }
    }
}

impl Joining {
    /// For when there is no call to join.
    pub fn no_such_call(&self) -> Refusal {
        no_such_call(group_call_clause(self.join_request.service, Kind::Adhoc))
    }
}
