//! Requests that start something: a log-on, a subscription, a new call, or a way into a group's call.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use dashmap::Entry;

use super::screening::may_be_urgent;
use super::{Dispatcher, LogOn, Output, Work};
use crate::call::Call;
use crate::leg::{Input, PreEstablishedLeg};
use crate::observe::{Counter, Ladder, Party, Story};
use crate::procedure::emergency::{Effects, mark_deliveries_unconfirmed};
use crate::procedure::group_call::{Destination, Joining, Watcher};
use crate::procedure::pre_established::{Opening, Referred, SessionCommand, admit_refer};
use crate::procedure::registration::{Upload, receive_upload, unprotect_and_take_key};
use crate::procedure::{
    Admitted, CALLER, CallSummary, Clause, Refusal, RequestContext, Sender, Subscription, admit_invite,
    admit_subscription, handle_request, lack_of_resources,
};
use crate::server::names::{self, CallNames};
use crate::server::node::Node;
use crate::server::overload::RequestKind;
use crate::server::registry::Handle;
use crate::server::runner::{Index, Runner};
use crate::sip::{Command, FIXED_POSITION_START, Incoming, Rejection};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sip::{Content, Method, Name, Status};
use crate::wire::urgency::Urgency;

struct Admission {
    start: Start,
    /// The caller, if it has been affiliated on the way.
    affiliated: Option<Identity>,
}

/// Where a request stood in the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Queueing {
    InTurn,
    /// It has passed the queue of an overloaded server by looking like an emergency, and must turn out to be one.
    Jumped,
}

enum Start {
    /// A call with two sides, or a pre-established session.
    Own(Runner),
    Group(Box<Joining>),
}

impl Dispatcher {
    /// For a REGISTER, a PUBLISH or a MESSAGE outside a call.
    pub(super) fn handle_notice(&mut self, now: Moment, mut request: Box<Incoming>, upload: Option<Upload>) {
        let mut request_context = self.node.request_context(self.directory.load(), now, &mut self.random);
        if let Err(refusal) = upload.map_or(Ok(()), |upload| receive_upload(upload, &mut request_context)) {
            return self.refuse_upload(now, request, &refusal);
        }
        let opened = unprotect_and_take_key(&mut request, &request_context);
        let (proven, uploads) = (request_context.proven, request_context.uploads);
        let Some(accepted) = self.consider(now, &request, Counter::LogOnsRefused, |_, request_context| {
            (request_context.proven, request_context.uploads) = (proven, uploads);
            opened.and_then(|()| handle_request(&request, request_context))
        }) else {
            return;
        };
        tracing::debug!(from = %request.source.remote, "{}", accepted.what);
        accepted.ignored.iter().for_each(|refusal| self.note_refusal(now, &request, refusal, Counter::LogOnsRefused));
        if let Some(notification) = &accepted.relayed {
            return self.relay_notification(now, notification, Some(request));
        }
        if let Some(forward) = accepted.forward {
            for user in accepted.changed {
                self.announce_unasked(now, user);
            }
            let way_back = request.source;
            return self
                .with_peer_client(now, |peer_client, round| peer_client.forward(round, request, way_back, *forward));
        }
        if request.message.method() == Method::Register {
            accepted.changed.iter().for_each(|user| self.follow_start(now, user));
        }
        let changed = accepted.changed.iter().cloned().chain(accepted.moved).collect();
        let to_store = [accepted.changed, self.spread_unstored(now, accepted.effects)].concat();
        let log_on = LogOn { request, content: accepted.content, changed, receipt: accepted.receipt.map(Box::new) };
        self.outputs.push_back(Output::Store(to_store, Some(log_on)));
    }

    pub(super) fn handle_subscribe(&mut self, now: Moment, request: Box<Incoming>) {
        match self.consider(now, &request, Counter::SubscriptionsRefused, |_, request_context| {
            admit_subscription(&request, request_context)
        }) {
            Some(Subscription::Presence(watch)) => {
                let node = self.node.clone();
                let names = CallNames { node: &node, shard: self.shard, call: Handle::NONE };
                self.with_watchers(now, |watchers, request_context, commands| {
                    watchers.accept(request_context, commands, &names, request, watch)
                });
            }
            Some(Subscription::Conference(watcher)) => self.watch(now, watcher),
            Some(Subscription::Forwarded(forward, way_back)) => {
                self.with_peer_client(now, |peer_client, round| peer_client.forward(round, request, way_back, *forward))
            }
            None => {}
        }
    }

    pub(super) fn handle_invite(&mut self, now: Moment, invite: &Incoming, readmitted: Option<Sender>) {
        let (shard, mut effects) = (self.shard, Effects::default());
        let queueing = self.queueing_of(now, invite);
        let admission = self.consider(now, invite, Counter::CallsRefused, |node, request_context| {
            request_context.readmitted = readmitted;
            admit(node, shard, invite, queueing, request_context, &mut effects)
        });
        self.spread(now, effects);
        if let Some(admission) = admission {
            self.start(now, invite, admission);
        }
    }

    pub(super) fn handle_refer(&mut self, now: Moment, refer: Box<Incoming>, readmitted: Option<Sender>) {
        let (shard, mut effects) = (self.shard, Effects::default());
        let session_handle = names::session_handle_of(&self.node, &refer.message);
        let queueing = self.queueing_of(now, &refer);
        let referred = self.consider(now, &refer, Counter::CallsRefused, |node, request_context| {
            request_context.readmitted = readmitted;
            match admit_refer(&refer, session_handle, node.capacity(), &mut effects, request_context)? {
                Referred::Call(admitted) => make_room(node, shard, &refer, queueing, admitted, request_context).map(Ok),
                no_call => Ok(Err(no_call)),
            }
        });
        self.spread(now, effects);
        match referred {
            Some(Ok(admission)) => self.start(now, &refer, admission),
            Some(Err(Referred::Leave(session_handle))) => {
                if let Some((call, leg)) =
                    session_handle.last_call().map(|(number, leg)| (Handle::from_bits(number), leg))
                {
                    let party = self.node.story_of(call).and_then(|story| story.progress().ladder.party_on(leg));
                    if let Some(party) = party {
                        self.witness.introduce(&self.node, &refer.message, call, party);
                    }
                }
                session_handle.order(SessionCommand::Leave(refer))
            }
            Some(Err(Referred::Failed(reservation, refusal))) => {
                self.note_refusal(now, &refer, &refusal, Counter::CallsRefused);
                let accepted = refer.respond(Status::OK, &Content::new().header(Name::ReferSub, false));
                self.transactions.execute(now, None, accepted);
                PreEstablishedLeg::fail(reservation, &refusal);
            }
            _ => {}
        }
    }

    fn queueing_of(&self, now: Moment, request: &Incoming) -> Queueing {
        if self.node.overload.holds(now, RequestKind::Call)
            && may_be_urgent(&self.node, &request.message, request.source)
        {
            Queueing::Jumped
        } else {
            Queueing::InTurn
        }
    }

    fn start(&mut self, now: Moment, invite: &Incoming, Admission { start, affiliated }: Admission) {
        if let Some(user) = affiliated {
            self.announce_unasked(now, user);
        }
        match start {
            Start::Own(runner) => {
                self.witness.introduce(&self.node, &invite.message, runner.handle(), Party::CALLER);
                self.transactions.execute(now, Some((runner.handle(), CALLER)), Command::Adopt(invite.key));
                self.outputs.push_back(Output::Start(runner));
            }
            Start::Group(joining) => self.join(now, joining),
        }
    }

    /// A fixed position never registers, so our client says in its first OPTIONS that it has started and knows nothing.
    pub(super) fn follow_start_of_fixed_position(&mut self, now: Moment, options: &Incoming) {
        let (message, directory) = (&options.message, self.node.directory());
        let has_started = message.lists(Name::Supported, FIXED_POSITION_START)
            && self.node.settings.trusts(options.source.remote.ip());
        let identity = message.uri_in(Name::From).filter(|_| has_started).and_then(|uri| uri.parse().ok());
        if let Some(user) =
            identity.and_then(|identity| directory.owner_of(&identity)).filter(|user| user.contact.is_some())
        {
            self.follow_start(now, &user.id);
            self.announce(now, &user.id);
        }
    }

    /// A device of the user may have restarted, and is to be told again by every server. [`Self::announce`] must follow.
    fn follow_start(&mut self, now: Moment, user: &Identity) {
        mark_deliveries_unconfirmed(user, &self.node.request_context(self.directory.load(), now, &mut self.random));
        if !self.node.directory().partners.all.is_empty() {
            self.outputs.push_back(Output::Pass(self.node.shards.of(user.as_str()), Work::Started(user.clone())));
        }
    }

    /// For a change of a user's bindings whose being stored nobody waits for.
    pub(super) fn announce_unasked(&mut self, now: Moment, user: Identity) {
        self.announce(now, &user);
        self.outputs.push_back(Output::Store(vec![user], None));
    }

    /// Hands an entrant to its call, or starts that. One atomic insert decides who starts a group's.
    pub(super) fn join(&mut self, now: Moment, joining: Box<Joining>) {
        let node = self.node.clone();
        let key = joining.join_request.destination.group().map(|group| (joining.join_request.service, group.clone()));
        let (running, vacancy) = match (&joining.join_request.destination, key.map(|key| node.group_calls.entry(key))) {
            (_, Some(Entry::Occupied(entry))) => (Some(*entry.get()), None),
            (_, Some(Entry::Vacant(entry))) => (None, Some(entry)),
            (Destination::Session(session), None) => (names::read_session(&node, session), None),
            (_, None) => (None, None),
        };
        if let Some(call) = running {
            if let Some(story) = node.calls.read(call, |entry| entry?.story.clone()) {
                let party = story.progress().ladder.seat(joining.join_request.user(), None);
                self.witness.introduce(&node, &joining.invite.message, call, party);
            }

            let busy = self.too_busy(&joining.invite);
            return match self.offer(now, call, Input::Join(joining), busy) {
                // That call is just starting or just ending.
                Some(Input::Join(joining)) if joining.join_request.destination.group().is_some() => {
                    self.outputs.push_back(Output::Pass(self.shard, Work::Join(joining)));
                }
                Some(Input::Join(joining)) => {
                    self.refuse(now, &joining.invite, &joining.no_such_call(), Counter::CallsRefused)
                }
                _ => {}
            };
        }
        let Some(vacancy) = vacancy else {
            return self.refuse(now, &joining.invite, &joining.no_such_call(), Counter::CallsRefused);
        };
        let slot = match node.room_for(joining.join_request.urgency) {
            Ok(slot) => slot,
            Err(refusal) => return self.refuse(now, &joining.invite, &refusal, Counter::CallsRefused),
        };
        match Call::group(joining, &mut node.request_context(self.directory.load(), now, &mut self.random)) {
            Ok(call) => {
                let (handle, first) = (slot.handle(), call.first_request());
                if let Some(invite) = first {
                    self.witness.introduce(&node, &invite.message, handle, Party::CALLER);
                }
                let story = first.and_then(|invite| {
                    open_story(&node, now, handle, &call, call.heading(&invite.message, invite.source))
                });
                let index = Index::of_group(&node, vacancy.insert(handle).key().clone());
                self.outputs.push_back(Output::Start(Runner::new(node.clone(), slot, index, call, story)));
            }
            Err(joining) => self.refuse(now, &joining.invite, &joining.no_such_call(), Counter::CallsRefused),
        }
    }

    pub(super) fn watch(&mut self, now: Moment, watcher: Box<Watcher>) {
        let busy = self.too_busy(&watcher.subscribing.request);
        let call = names::read_session(&self.node, &watcher.session).unwrap_or(Handle::NONE);
        if let Some(Input::Watch(watcher)) = self.offer(now, call, Input::Watch(watcher), busy) {
            self.refuse(now, &watcher.subscribing.request, &watcher.no_such_call(), Counter::SubscriptionsRefused);
        }
    }

    pub(super) fn announce(&mut self, now: Moment, user: &Identity) {
        self.repeat_alarms(now, user);
        self.tell_calls_and_subscribers(user);
    }

    /// Those that a change of this user's may concern.
    pub(super) fn tell_calls_and_subscribers(&mut self, user: &Identity) {
        let node = &self.node;
        let directory = node.directory();
        let groups = directory
            .groups_of(user)
            .iter()
            .flat_map(|group| crate::Service::ALL.map(|service| (service, group.id.clone())));
        let mut calls = Vec::from_iter(groups.filter_map(|key| node.group_calls.get(&key).map(|call| *call)));
        calls.extend(node.calls_with_criteria.iter().map(|call| *call));
        for call in calls {
            node.calls.read(call, |entry| entry.map(|entry| entry.tell_of_change(user)));
        }
        self.outputs.extend((0..node.shards.count).map(|shard| Output::Pass(shard, Work::Changed(user.clone()))));
    }

    /// Runs a procedure on a request that belongs to no call. If it refuses or panics, answers so.
    fn consider<T>(
        &mut self,
        now: Moment,
        request: &Incoming,
        refusals: Counter,
        procedure: impl FnOnce(&Arc<Node>, &mut RequestContext<'_>) -> Result<T, Refusal>,
    ) -> Option<T> {
        let node = &self.node;
        let mut request_context = node.request_context(self.directory.load(), now, &mut self.random);
        let outcome = catch_unwind(AssertUnwindSafe(|| procedure(node, &mut request_context))).unwrap_or_else(|_| {
            node.counters.count(Counter::CallsPanicked);
            Err(Refusal::open(Status::SERVER_INTERNAL_ERROR, Clause::sip("21.5.1"), "an internal error"))
        });
        if outcome.is_ok()
            && let Some(connection) = request.source.connection
        {
            self.outputs.push_back(Output::Vouch(connection, request_context.proven));
        }
        outcome.inspect_err(|refusal| self.refuse(now, request, refusal, refusals)).ok()
    }

    fn too_busy(&self, request: &Incoming) -> (usize, Command) {
        (self.node.shards.of(request.message.call_id()), request.reject(Rejection::unavailable("the call is too busy")))
    }
}

fn admit(
    node: &Arc<Node>,
    shard: usize,
    invite: &Incoming,
    queueing: Queueing,
    request_context: &mut RequestContext<'_>,
    effects: &mut Effects,
) -> Result<Admission, Refusal> {
    let key = key_of(node, invite);
    if node.invites.contains(&key) {
        return Err(Refusal::open(Status::LOOP_DETECTED, Clause::sip("8.2.2.2"), "this call exists already"));
    }
    let Some(opening) = Opening::admit(invite, request_context).transpose()? else {
        let admitted = admit_invite(invite, node.capacity(), effects, request_context)?;
        return make_room(node, shard, invite, queueing, admitted, request_context);
    };
    node.check_open(Urgency::Normal)?;
    let has_room = |_: &_| node.session_handles.count() < node.limits.pre_established && queueing == Queueing::InTurn;
    let slot = node.calls.reserve().filter(has_room);
    let slot = slot.ok_or_else(|| no_room("the server is overloaded, or holds calls.max-pre-established sessions"))?;
    let session = Call::session(invite, opening, &CallNames { node, shard, call: slot.handle() }, request_context)?;
    let runner = Runner::new(node.clone(), slot, Index::of_invite(node, key), session, None);
    Ok(Admission { start: Start::Own(runner), affiliated: None })
}

fn make_room(
    node: &Arc<Node>,
    shard: usize,
    invite: &Incoming,
    queueing: Queueing,
    admitted: Admitted,
    request_context: &mut RequestContext<'_>,
) -> Result<Admission, Refusal> {
    let (urgency, key) = (admitted.urgency(), key_of(node, invite));
    if queueing == Queueing::Jumped && !urgency.is_raised() {
        return Err(no_room("the server is overloaded, and the call only looked like an emergency"));
    }
    let affiliated = admitted.affiliated();
    let plan = match admitted {
        Admitted::Group(join_request) => {
            let joining = Joining { invite: invite.clone().into(), join_request };
            return Ok(Admission { start: Start::Group(joining.into()), affiliated });
        }
        Admitted::TwoSided(plan) => plan,
    };
    let slot = node.room_for(urgency)?;
    let call = Call::two_sided(invite, plan, &CallNames { node, shard, call: slot.handle() }, request_context)?;
    let story =
        open_story(node, request_context.now, slot.handle(), &call, call.heading(&invite.message, invite.source));
    let runner = Runner::new(node.clone(), slot, Index::of_invite(node, key), call, story);
    Ok(Admission { start: Start::Own(runner), affiliated })
}

pub(super) fn open_story(
    node: &Node,
    now: Moment,
    handle: Handle,
    call: &Call,
    heading: Option<CallSummary>,
) -> Option<Arc<Story>> {
    let story = Story::new(node.id_of(handle), heading?, call.rank().0, (now, (node.wall_clock)(now)));
    if let Some(initiator) = story.heading.from.clone().filter(|_| call.is_group()) {
        story.progress().ladder = Ladder::of_group(initiator);
    }
    Some(story.into())
}

fn key_of(node: &Node, request: &Incoming) -> u64 {
    node.key_of_invite(request.message.call_id(), request.message.tag_of_from())
}

fn no_room(reason: &str) -> Refusal {
    lack_of_resources(Clause::sip("21.5.1"), reason)
}
