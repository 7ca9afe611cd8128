//! Group calls, and the affiliations, functional aliases and locations that select their participants.

mod adhoc;
mod adhoc_participants;
mod affiliation;
mod chaos;
mod configured;
mod large_groups;
mod media;

use callout::internals::client::core::{Action, CallNumber, GroupAction, Output, Publication};
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{CallKind, CallOptions, ClientConfig, Identity, Service};

use crate::clients::{SHORT_WAIT, private_call_to};
use crate::world::{USERS, World};

const ADHOC_RIGHTS: &str = "allow-adhoc-group-call = true, allow-adhoc-group-call-participation = true, \
    allow-to-recv-adhoc-group-call-participants-info = true";
const GROUPS: &str = "[adhoc]
[[groups]]
id = 'sip:crew@mc.example.org'
kind = 'prearranged'
members = ['sip:alice@mc.example.org', 'sip:bob@mc.example.org', 'sip:carol@mc.example.org', 'sip:dave@mc.example.org']
# crew
[[groups]]
id = 'sip:station@mc.example.org'
kind = 'chat'
members = ['sip:alice@mc.example.org', 'sip:bob@mc.example.org', 'sip:carol@mc.example.org', 'sip:dave@mc.example.org']
# station
[[aliases]]
id = 'sip:chief@mc.example.org'
users = ['sip:alice@mc.example.org', 'sip:bob@mc.example.org']
# chief
[profiles]";
/// The members of the groups `crew` and `station`. The members are fixed positions, so they are affiliated unless a
/// test gives them passwords.
pub const CREW: [&str; 4] = ["alice", "bob", "carol", "dave"];
/// The configuration edit that changes dave from a fixed position into a user who registers with a password.
pub const DAVE_REGISTERS: (&str, &str) = ("contact = 'sip:dave@192.0.2.14:5060'", "password = 'secret'");

/// A simulation with groups and without clients, in which the fixed positions answer automatically. All users except
/// erin and frank may take part in ad hoc group calls, and the user `control` may change the participants.
pub fn group_world(seed: u64, edits: &[(&str, &str)]) -> World {
    let responder = format!("responder = {{ {ADHOC_RIGHTS}, ");
    let dispatcher =
        format!("dispatcher = {{ {ADHOC_RIGHTS}, allow-to-modify-adhoc-group-call-participants-info = true, ");
    let own = [
        ("responder = { ", &*responder),
        ("dispatcher = { ", &dispatcher),
        ("profile = 'trainee'", "profile = 'responder'"),
        ("profile = 'guarded'", "profile = 'responder'"),
        ("[profiles]", GROUPS),
    ];
    let lines = USERS.map(|name| format!("id = 'sip:{name}@mc.example.org'"));
    let automatic = lines.each_ref().map(|line| format!("{line}\nanswer-mode = 'automatic'"));
    let modes = Vec::from_iter(lines.iter().zip(&automatic).map(|(from, to)| (&**from, &**to)));
    World::with_config(seed, &[&own, &modes[..], edits].concat())
}

fn world(edits: &[(&str, &str)]) -> World {
    group_world(0, edits)
}

fn world_with_clients(edits: &[(&str, &str)], names: &[&'static str], change: impl Fn(&mut ClientConfig)) -> World {
    let mut world = world(edits);
    names.iter().for_each(|name| world.add_client(name, &change));
    world
}

pub fn mc_id(name: &str) -> Identity {
    format!("sip:{name}@mc.example.org").parse().unwrap()
}

/// The options for an ad hoc group call to these users.
pub fn adhoc(service: Service, names: &[&str]) -> CallOptions {
    CallOptions::adhoc(service, names.iter().map(|name| mc_id(name)))
}

/// The options for a call to the prearranged group `crew`.
pub fn crew(service: Service) -> CallOptions {
    CallOptions::new(service, mc_id("crew")).kind(CallKind::Prearranged)
}

/// The options for a call to the chat group `station`.
pub fn station(service: Service) -> CallOptions {
    private_call_to(service, "station").kind(CallKind::Chat)
}

impl World {
    /// Places a call, and runs the simulation for long enough to set the call up.
    pub fn dial(&mut self, name: &str, options: CallOptions) -> CallNumber {
        let call = self.place_call(name, options);
        self.run(SHORT_WAIT);
        call
    }

    /// Does an action in the client's latest call, and runs the simulation for a short time.
    pub fn act_in_latest_call(&mut self, name: &str, action: Action) {
        let call = *self.calls_of(name).last().unwrap();
        self.act(name, call, action).unwrap();
        self.run(SHORT_WAIT);
    }

    pub fn group_action(&mut self, name: &str, action: GroupAction) {
        self.act_in_latest_call(name, Action::Group(action));
    }

    /// The users among `names` whose clients have a call, separated by spaces.
    pub fn users_in_calls(&mut self, names: &[&str]) -> String {
        Vec::from_iter(names.iter().copied().filter(|name| !self.calls_of(name).is_empty())).join(" ")
    }

    pub fn publish(&mut self, name: &str, service: Service, publication: Publication) {
        self.with_agent(name, |agent, now| _ = agent.publish(now, service, publication));
        self.run(SHORT_WAIT);
    }

    /// Publishes the complete set of a user's affiliations or functional aliases, as `topic` selects.
    pub fn publish_presence(&mut self, name: &str, service: Service, topic: MembershipKind, names: &[&str]) {
        let ids = names.iter().map(|name| mc_id(name)).collect();
        self.publish(name, service, Publication::Presence { topic, ids, takes_over: false });
    }

    pub fn session_identity_of(&mut self, name: &str) -> String {
        let session = |output| if let Output::FocusKnown(_, focus) = output { Some(focus.session) } else { None };
        self.take_outputs(name).into_iter().filter_map(session).next_back().unwrap()
    }
}
