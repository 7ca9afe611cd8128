//! Group calls, and the affiliations, functional aliases and locations that select their participants.

mod adhoc;
mod chaos;
mod crowds;
mod media;
mod members;
mod presence;
mod standing;

use callout::internals::client::core::{Action, CallId, Declaration, GroupAction, Output};
use callout::internals::wire::xml::presence::Topic;
use callout::{CallKind, CallOptions, ClientConfig, Identity, Service};

use crate::clients::{A_WHILE, to};
use crate::world::{USERS, World};

const RIGHTS: &str = "allow-adhoc-group-call = true, allow-adhoc-group-call-participation = true, \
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
pub const DAVE_LOGS_ON: (&str, &str) = ("contact = 'sip:dave@192.0.2.14:5060'", "password = 'secret'");

/// A simulation with groups and without clients, in which the fixed positions answer automatically. All users except
/// erin and frank may take part in ad hoc group calls, and the user `control` may change the participants.
pub fn world_of(seed: u64, edits: &[(&str, &str)]) -> World {
    let responder = format!("responder = {{ {RIGHTS}, ");
    let dispatcher = format!("dispatcher = {{ {RIGHTS}, allow-to-modify-adhoc-group-call-participants-info = true, ");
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
    World::with(seed, &[&own, &modes[..], edits].concat())
}

fn world(edits: &[(&str, &str)]) -> World {
    world_of(0, edits)
}

fn world_with_clients(edits: &[(&str, &str)], names: &[&'static str], change: impl Fn(&mut ClientConfig)) -> World {
    let mut world = world(edits);
    names.iter().for_each(|name| world.add_client(name, &change));
    world
}

pub fn id(name: &str) -> Identity {
    format!("sip:{name}@mc.example.org").parse().unwrap()
}

/// The options for an ad hoc group call to these users.
pub fn adhoc(service: Service, names: &[&str]) -> CallOptions {
    CallOptions::adhoc(service, names.iter().map(|name| id(name)))
}

/// The options for a call to the prearranged group `crew`.
pub fn crew(service: Service) -> CallOptions {
    CallOptions::new(service, id("crew")).kind(CallKind::Prearranged)
}

/// The options for a call to the chat group `station`.
pub fn station(service: Service) -> CallOptions {
    to(service, "station").kind(CallKind::Chat)
}

impl World {
    /// Places a call, and runs the simulation for long enough to set the call up.
    pub fn dial(&mut self, name: &str, options: CallOptions) -> CallId {
        let call = self.place(name, options);
        self.run(A_WHILE);
        call
    }

    /// Does an action in the client's latest call, and runs the simulation for a short time.
    pub fn does(&mut self, name: &str, action: Action) {
        let call = *self.calls_of(name).last().unwrap();
        self.act(name, call, action).unwrap();
        self.run(A_WHILE);
    }

    pub fn manage(&mut self, name: &str, action: GroupAction) {
        self.does(name, Action::Group(action));
    }

    /// The users among `names` whose clients have a call, separated by spaces.
    pub fn present(&mut self, names: &[&str]) -> String {
        Vec::from_iter(names.iter().copied().filter(|name| !self.calls_of(name).is_empty())).join(" ")
    }

    pub fn declare(&mut self, name: &str, service: Service, declaration: Declaration) {
        self.with_agent(name, |agent, now| _ = agent.declare(now, service, declaration));
        self.run(A_WHILE);
    }

    /// Publishes the complete set of a user's affiliations or functional aliases, as `topic` selects.
    pub fn hold(&mut self, name: &str, service: Service, topic: Topic, names: &[&str]) {
        let ids = names.iter().map(|name| id(name)).collect();
        self.declare(name, service, Declaration::Holdings { topic, ids, takes_over: false });
    }

    pub fn session_of(&mut self, name: &str) -> String {
        let session = |output| if let Output::Identified(_, focus) = output { Some(focus.session) } else { None };
        self.outputs(name).into_iter().filter_map(session).next_back().unwrap()
    }
}
