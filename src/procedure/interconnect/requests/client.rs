//! One shard's requests to other servers that belong to no call: those that it passes on, what it
//! publishes of its users, and its probes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::forward::Relay;
use super::probe::Probe;
use super::publisher::{Publication, Publisher};
use crate::directory::{Function, Partner};
use crate::procedure::context::RequestContext;
use crate::procedure::group_call::Reentry;
use crate::procedure::identifiers::CallIdentifiers;
use crate::procedure::interconnect::{Forward, with_asserted_identity};
use crate::procedure::targets::ForkTarget;
use crate::sip::{Branch, Command, Event, Hop, Incoming, Leg, Rejection, ServerId};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Method, Status};

/// Of each kind and for each server, so that one that is slow takes no room from the others.
const MAX_UNDER_WAY: usize = 1 << 15;

/// After a partner has failed to take something that must reach it.
pub const RETRY_TIME: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct PeerClient {
    pub(super) errands: Errands,
    publisher: Publisher,
}

/// What a courier needs, and where it puts what the host is to do.
pub struct PeerContext<'a, 'b> {
    pub context: &'a mut RequestContext<'b>,
    pub names: &'a dyn CallIdentifiers,
    pub commands: &'a mut Vec<(Leg, Command)>,
    pub news: Vec<News>,
}

pub enum News {
    /// A partner has confirmed or refused one of this user's groups or aliases.
    Changed(Identity),

    Down(ServerId),
    /// Every shard is to call [`PeerClient::publish_anew`].
    Back(ServerId),
    /// The rest concern nodes. This one has been down for its resume-time.
    Lost(ServerId),
    StillLost(ServerId),
    /// The node may no longer have its dialogs with us.
    InDoubt(ServerId),
    NodeAnswered(ServerId),
    /// The node that was asked has not taken the request, and is now among the shunned.
    Unplaced(Box<Reentry>),
}

#[derive(Default)]
pub struct Errands {
    by_leg: BTreeMap<Leg, (ServerId, Errand)>,
    counts: BTreeMap<(ServerId, Kind), usize>,
    deadlines: BTreeSet<(Moment, Leg)>,
    last_leg: u32,
}

/// How long an errand takes its room.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Transaction,
    Subscription,
}

pub enum Errand {
    Relay(Box<Relay>),

    Publication(Box<Publication>),
    Probe(Box<Probe>),
    /// With the end of its node's response-time.
    Reentry(Branch, Moment, Box<Reentry>),
}

impl PeerClient {
    pub fn forward(
        &mut self,
        round: &mut PeerContext<'_, '_>,
        request: Box<Incoming>,
        way_back: Hop,
        forward: Forward,
    ) {
        let leg = self.errands.new_leg();
        let kind = if request.message.method() == Method::Subscribe { Kind::Subscription } else { Kind::Transaction };
        match forward.to.server().filter(|server| self.errands.has_room(*server, kind)) {
            Some(server) => {
                if let Some(relay) = Relay::start(round, (leg, server), (request, way_back), forward) {
                    self.errands.insert(leg, server, Errand::Relay(relay.into()));
                }
            }
            None => {
                round.commands.push((leg, request.reject(Rejection::unavailable("too much waits for that partner"))))
            }
        }
    }

    /// Asks the node that has a group's call, or is to have it, to invite a device.
    pub fn ask_for_reentry(&mut self, round: &mut PeerContext<'_, '_>, node: &Partner, mut reentry: Box<Reentry>) {
        let (leg, service, context) = (self.errands.new_leg(), reentry.service, &*round.context);
        let to = ForkTarget::of_partner((node, Function::Controlling), service, &reentry.user, context);
        let until = context.now + context.directory.partners.server(node.server).response_time;
        let content =
            to.with_deadline(context.directory, until, with_asserted_identity(service, reentry.content(), context));
        let has_room = self.errands.has_room(node.server, Kind::Transaction);
        reentry.shunned.push(node.server);
        match has_room.then(|| round.send(leg, (&to, service), Method::Message, content)).flatten() {
            Some(branch) => self.errands.insert(leg, node.server, Errand::Reentry(branch, until, reentry)),
            None => round.news.push(News::Unplaced(reentry)),
        }
    }

    /// For a user of this shard's whose bindings or location may have changed.
    pub fn follow_change(&mut self, round: &mut PeerContext<'_, '_>, user: &Identity) {
        self.publisher.follow_change(round.context, user);
        self.publisher.send_due(round, &mut self.errands);
    }

    /// [`Self::follow_change`] must follow.
    pub fn note_start(&mut self, user: &Identity) {
        self.publisher.note_start(user);
    }

    /// At the start for all servers, and for one that may have restarted.
    pub fn publish_anew(
        &mut self,
        context: &RequestContext<'_>,
        server: Option<ServerId>,
        is_own: impl Fn(&Identity) -> bool,
    ) {
        if context.directory.partners.own_role.has(Function::Terminating) {
            self.publisher.start_again(context, server, is_own);
        }
    }

    pub fn handle_event(&mut self, round: &mut PeerContext<'_, '_>, leg: Leg, event: Event) {
        let Some((server, errand)) = self.errands.remove(leg) else {
            return round.commands.extend(event.unwanted().map(|command| (leg, command)));
        };
        match (errand, event) {
            (Errand::Relay(mut relay), event) => {
                if relay.handle_event(round, event).is_continue() {
                    self.errands.insert(leg, server, Errand::Relay(relay));
                }
            }
            (errand, Event::Response { response, .. }) if response.status().is_some_and(|it| !it.is_provisional()) => {
                self.conclude(round, server, errand, Some(&response))
            }
            (errand, Event::Failed { .. }) => self.conclude(round, server, errand, None),
            (errand, event) => {
                round.commands.extend(event.unwanted().map(|command| (leg, command)));
                self.errands.insert(leg, server, errand);
            }
        }
    }

    pub fn handle_timeout(&mut self, round: &mut PeerContext<'_, '_>) {
        while let Some(&(_, leg)) =
            self.errands.deadlines.first().filter(|(deadline, _)| *deadline <= round.context.now)
        {
            let Some((server, errand)) = self.errands.remove(leg) else { continue };
            if let Some(branch) = errand.timed_request() {
                round.commands.push((leg, Command::Abandon(branch)));
                self.conclude(round, server, errand, None);
            }
        }
        self.send_due_probes(round);
        self.publisher.send_due(round, &mut self.errands);
    }

    /// The probes that are due are the host's to watch, since any call may make one so.
    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.errands.deadlines.first().map(|(deadline, _)| *deadline), self.publisher.deadline()])
    }

    fn conclude(
        &mut self,
        round: &mut PeerContext<'_, '_>,
        server: ServerId,
        errand: Errand,
        response: Option<&Message>,
    ) {
        let (now, status) = (round.context.now, response.and_then(Message::status));
        if status.is_none() {
            round.context.directory.partners.server(server).health.suspect(now);
        }
        match errand {
            Errand::Probe(probe) => self.conclude_probe(round, server, *probe, response),
            Errand::Reentry(..) if status.is_some_and(Status::is_success) => {}
            Errand::Reentry(.., reentry) => round.news.push(News::Unplaced(reentry)),
            Errand::Publication(publication) => {
                self.publisher.conclude(round, *publication, response);
                self.publisher.send_due(round, &mut self.errands);
            }
            Errand::Relay(_) => {}
        }
    }
}

impl PeerContext<'_, '_> {
    /// `None` if it has no hop.
    pub(super) fn send(
        &mut self,
        leg: Leg,
        (to, service): (&ForkTarget, Service),
        method: Method,
        content: Content,
    ) -> Option<Branch> {
        let mut dialog = to.dialog(service, leg, self.names, self.context)?;
        let (branch, command) = dialog.command(method, &content, self.context.random);
        self.commands.push((leg, command));
        Some(branch)
    }
}

impl Errands {
    pub(super) fn new_leg(&mut self) -> Leg {
        loop {
            self.last_leg = self.last_leg % Leg::MAX_NUMBER + 1;
            if !self.by_leg.contains_key(&Leg(self.last_leg)) {
                return Leg(self.last_leg);
            }
        }
    }

    fn has_room(&self, server: ServerId, kind: Kind) -> bool {
        let is_full = self.by_leg.len() >= Leg::MAX_NUMBER as usize / 2;
        !is_full && self.counts.get(&(server, kind)).is_none_or(|count| *count < MAX_UNDER_WAY)
    }

    pub(super) fn insert(&mut self, leg: Leg, server: ServerId, errand: Errand) {
        *self.counts.entry((server, errand.kind())).or_default() += 1;
        self.deadlines.extend(errand.deadline().map(|deadline| (deadline, leg)));
        self.by_leg.insert(leg, (server, errand));
    }

    fn remove(&mut self, leg: Leg) -> Option<(ServerId, Errand)> {
        let (server, errand) = self.by_leg.remove(&leg)?;
        self.counts.entry((server, errand.kind())).and_modify(|count| *count -= 1);
        if let Some(deadline) = errand.deadline() {
            self.deadlines.remove(&(deadline, leg));
        }
        Some((server, errand))
    }
}

impl Errand {
    fn kind(&self) -> Kind {
        match self {
            Self::Relay(relay) if relay.expires_at.is_some() => Kind::Subscription,
            _ => Kind::Transaction,
        }
    }

    /// Any other ends with its transaction.
    fn deadline(&self) -> Option<Moment> {
        match self {
            Self::Relay(relay) => relay.expires_at,
            Self::Probe(probe) => Some(probe.until),
            Self::Reentry(_, until, _) => Some(*until),
            Self::Publication(_) => None,
        }
    }

    /// The request that is given up at the deadline.
    fn timed_request(&self) -> Option<Branch> {
        match self {
            Self::Probe(probe) => Some(probe.branch),
            Self::Reentry(branch, ..) => Some(*branch),
            Self::Relay(_) | Self::Publication(_) => None,
        }
    }
}

pub fn is_worth_retrying(status: Option<Status>) -> bool {
    status.is_none_or(|status| status == Status::REQUEST_TIMEOUT || (500..600).contains(&status.0))
}
