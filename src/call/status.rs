//! What the admin API, the log and the call records show of a call.

use std::net::SocketAddr;

use super::any_call::Call;
use crate::media_plane_control::server::ControlServer;
use crate::procedure::{CALLEE, CALLER, CallKind, CallSummary};
use crate::sip::{Hop, IncomingRequest, LegId};
use crate::wire::Identity;
use crate::wire::sip::Message;

/// One device in a call, as an operator sees it.
#[derive(Clone, Debug)]
pub struct ParticipantStatus {
    pub user: Identity,
    /// False while the device rings.
    pub has_joined: bool,
    /// The device has the floor, or permission to transmit video.
    pub is_sending: bool,
    pub address: Option<SocketAddr>,
    /// The device has reported that it cannot decrypt the media of the call.
    pub lacks_key: bool,
}

/// Some or all of the participants of a call.
#[derive(Default)]
pub struct ParticipantList {
    pub listed: Vec<ParticipantStatus>,
    pub total: usize,
}

impl Call {
    pub fn summary(&self, request: &Message, source: Hop) -> CallSummary {
        let (kind, parties) = self.kind_and_parties();
        let [from, to] = parties.map(|party| Some(party.clone()));
        CallSummary { from, to, ..CallSummary::new(request, source, Some(self.service()), kind) }
    }

    /// The summary of a call that this node has started in the place of a lost call. `source` is the node's own
    /// address.
    pub fn summary_without_request(&self, source: SocketAddr) -> CallSummary {
        let (kind, parties) = self.kind_and_parties();
        let [from, to] = parties.map(|party| Some(party.clone()));
        CallSummary { service: Some(self.service()), kind, from, from_name: None, to, sip_call_id: "".into(), source }
    }

    /// The initiator's INVITE, in a group call that has not handled its first input yet.
    pub fn first_request(&self) -> Option<&IncomingRequest> {
        if let Self::Group(_, Some(pending_join)) = self { Some(&pending_join.invite) } else { None }
    }

    /// Lists the participants, with the senders first, and gives the total number. A group call lists at most `limit`.
    pub fn participants(&self, limit: usize) -> ParticipantList {
        let senders = self.control_server().map(ControlServer::senders).unwrap_or_default();
        if let Self::Group(call, _) = self {
            let describe = |leg| {
                let (is_sending, address) = (senders.contains(&leg), call.legs.get(leg).map(|leg| leg.hop().remote));
                Some(ParticipantStatus { is_sending, address, ..call.participant_status(leg)? })
            };
            let ordered = senders.iter().copied().chain(call.listed_legs().filter(|leg| !senders.contains(leg)));
            let listed = Vec::from_iter(ordered.filter_map(describe).take(limit));
            let total = call.size().max(listed.len());
            return ParticipantList { listed, total };
        }
        let (_, users) = self.kind_and_parties();
        let mut listed = Vec::from([CALLER, CALLEE].map(|side| ParticipantStatus {
            user: users[side.index()].clone(),
            has_joined: side == CALLER || self.is_connected(),
            is_sending: senders.contains(&side),
            address: self.legs().all().nth(side.index()).map(|leg| leg.hop().remote),
            lacks_key: false,
        }));
        listed.sort_by_key(|participant| !participant.is_sending);
        ParticipantList { listed, total: 2 }
    }

    /// The user on a leg whose streams lead to a device.
    pub fn user_on(&self, leg: LegId) -> Option<Identity> {
        match self {
            Self::Private(call) => Some(call.party(leg).user.id.clone()),
            Self::B2bua(call) => Some(call.b2bua.user()?.user.id.clone()),
            Self::Group(call, _) => Some(call.participant_status(leg)?.user),
        }
    }

    /// Whether this server runs the floor or transmission control of the call.
    pub fn is_controlling(&self) -> bool {
        matches!(self, Self::Private(..) | Self::Group(..))
    }

    /// The floor or transmission control server, if this server runs one for the call.
    pub fn control_server(&self) -> Option<&ControlServer> {
        match self {
            Self::Private(call) => call.control_server(),
            Self::Group(call, _) => call.control_server(),
            Self::B2bua(_) => None,
        }
    }

    /// The kind of call, and the identities of the caller and of the callee or the group.
    fn kind_and_parties(&self) -> (CallKind, [&Identity; 2]) {
        match self {
            Self::Private(call) => (CallKind::Private, [CALLER, CALLEE].map(|leg| &call.party(leg).user.id)),
            Self::B2bua(call) => (call.b2bua.kind, call.b2bua.parties.each_ref()),
            Self::Group(call, _) => call.kind_and_parties(),
        }
    }
}
