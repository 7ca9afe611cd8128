use std::net::SocketAddr;

use super::variant::{Body, Call};
use crate::control::server::Arbiter;
use crate::leg::CallLeg;
use crate::procedure::{CALLEE, CALLER, CallKind, CallSummary};
use crate::sip::{Hop, Incoming, Leg};
use crate::wire::identity::Identity;
use crate::wire::sip::Message;

#[derive(Clone, Debug)]
pub struct ParticipantStatus {
    pub user: Identity,
    /// Otherwise it rings.
    pub has_joined: bool,
    /// It has the floor, or leave to send video.
    pub is_sending: bool,
    pub address: Option<SocketAddr>,
    /// The device has said that it cannot open the media of the call.
    pub lacks_key: bool,
}

impl Call {
    /// `None` for a pre-established session.
    pub fn heading(&self, request: &Message, source: Hop) -> Option<CallSummary> {
        let (kind, parties) = self.title()?;
        let [from, to] = parties.map(|party| Some(party.clone()));
        Some(CallSummary { from, to, ..CallSummary::new(request, source, Some(self.service), kind) })
    }

    /// For a call that this node has started in the place of a lost one. `source` is the node's own address.
    pub fn heading_without_request(&self, source: SocketAddr) -> Option<CallSummary> {
        let (kind, parties) = self.title()?;
        let [from, to] = parties.map(|party| Some(party.clone()));
        Some(CallSummary {
            service: Some(self.service),
            kind,
            from,
            from_name: None,
            to,
            sip_call_id: "".into(),
            source,
        })
    }

    /// Of a group call that has yet to start.
    pub fn first_request(&self) -> Option<&Incoming> {
        if let Body::Group(_, Some(joining)) = &self.body { Some(&joining.invite) } else { None }
    }

    /// The senders come first. Also gives how many there are in all.
    pub fn attendees(&self, limit: usize) -> (Vec<ParticipantStatus>, usize) {
        let (legs, senders) = (&self.legs, self.arbiter().map(Arbiter::senders).unwrap_or_default());
        match &self.body {
            Body::Private(_) | Body::Bridged(_) => {}
            Body::Group(core, _) => {
                let describe = |leg| {
                    let address = legs.get(leg).map(|link| link.hop().remote);
                    Some(ParticipantStatus { is_sending: senders.contains(&leg), address, ..core.attendee(leg)? })
                };
                let ordered = senders.iter().copied().chain(core.legs().filter(|leg| !senders.contains(leg)));
                let attendees = Vec::from_iter(ordered.filter_map(describe).take(limit));
                let count = core.size().max(attendees.len());
                return (attendees, count);
            }
            Body::Session(_) => return Default::default(),
        }
        let mut addresses = legs.all().map(CallLeg::hop).map(|hop| hop.remote);
        let parties = self.title().into_iter().flat_map(|(_, parties)| parties).zip([CALLER, CALLEE]);
        let mut attendees = Vec::from_iter(parties.map(|(user, leg)| ParticipantStatus {
            user: user.clone(),
            has_joined: leg == CALLER || self.is_connected(),
            is_sending: senders.contains(&leg),
            address: addresses.next(),
            lacks_key: false,
        }));
        attendees.sort_by_key(|attendee| !attendee.is_sending);
        (attendees, 2)
    }

    /// Of a group call.
    pub fn attendee_on(&self, leg: Leg) -> Option<ParticipantStatus> {
        if let Body::Group(core, _) = &self.body { core.attendee(leg) } else { None }
    }

    /// For a leg that has streams with a device.
    pub fn user_on(&self, leg: Leg) -> Option<Identity> {
        match &self.body {
            Body::Private(core) => Some(core.party(leg).user.id.clone()),
            Body::Bridged(core) => Some(core.b2bua.user()?.user.id.clone()),
            Body::Group(core, _) => Some(core.attendee(leg)?.user),
            Body::Session(_) => None,
        }
    }

    /// Whether it is this node that decides who may send.
    pub fn arbitrates(&self) -> bool {
        matches!(self.body, Body::Private(..) | Body::Group(..))
    }

    /// The floor or transmission control server, if this server runs one for the call.
    pub(super) fn arbiter(&self) -> Option<&Arbiter> {
        match &self.body {
            Body::Private(core) => core.arbiter(),
            Body::Group(core, _) => core.arbiter(),
            Body::Bridged(_) | Body::Session(_) => None,
        }
    }

    fn title(&self) -> Option<(CallKind, [&Identity; 2])> {
        Some(match &self.body {
            Body::Private(core) => (CallKind::Private, [CALLER, CALLEE].map(|leg| &core.party(leg).user.id)),
            Body::Bridged(core) => (core.b2bua.kind(), core.b2bua.parties().each_ref()),
            Body::Group(core, _) => core.title(),
            Body::Session(_) => return None,
        })
    }
}
