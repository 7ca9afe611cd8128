//! A hundred consecutive calls over the same pre-established sessions, on a bad network.

use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, CallNumber, GroupAction, MediaAction, Output};
use callout::{AnswerMode, CallOptions, Event, Frame, Service, Track, Update};
use rand::RngExt;

use crate::chaos::Seed;
use crate::clients::{SECOND, private_call_to};
use crate::emergencies::emergency_world;
use crate::groups::{adhoc, crew};
use crate::world::{Impairments, World, is_protected_seed};

const SEEDS: u64 = 6;
const CALLS: u8 = 100;
const USERS: [&str; 2] = ["alice", "bob"];
const STEP: Duration = Duration::from_millis(20);

#[test]
fn a_session_carries_a_hundred_calls_and_no_packet_of_one_reaches_the_next() {
    (0..SEEDS).chain((0..).find(|seed| is_protected_seed(*seed))).for_each(|seed| run(&Seed(seed)));
}

fn run(Seed(seed): &Seed) {
    let service = if seed % 2 == 0 { McPtt } else { McVideo };
    let crew_of_two = (", 'sip:carol@mc.example.org', 'sip:dave@mc.example.org']\n# crew", "]");
    let mut world = emergency_world(*seed, &[crew_of_two]);
    world.add_clients_with_sessions(service, &USERS);
    world.impairments = Impairments { loss: 0.1, duplication: 0.2, reordering: 0.3, max_delay: 400 };
    let (mut frames, mut on_both_sessions) = (0, 0);
    for number in 0..CALLS {
        let [caller, callee] = if world.random.random_bool(0.5) { USERS } else { [USERS[1], USERS[0]] };
        let options = match world.random.random_range(0..5) {
            0 => private_call_to(service, callee).answer_mode(AnswerMode::Manual),
            1 => private_call_to(service, callee).without_control(),
            // A protected ad hoc group call is set up on demand, and would not use the session.
            2 if !is_protected_seed(*seed) => adhoc(service, &[callee]),
            3 => crew(service),
            _ => private_call_to(service, callee),
        };
        let mut call = OneCall { world: &mut world, service, number, connected: [None; 2], frames: 0 };
        on_both_sessions += u8::from(call.play(caller, options));
        frames += call.frames;
    }
    assert_eq!(on_both_sessions, CALLS);
    // With more servers, the signalling takes longer, and leaves less time for media in each short call.
    assert!(frames > 5 * usize::from(CALLS) / world.hosts.len(), "{frames}");
    let is_loss = |output: &Output| matches!(output, Output::Update(Update::SessionLost(..)));
    assert!(USERS.iter().all(|name| !world.take_outputs(name).iter().any(is_loss)));
    world.impairments = Impairments::default();
    world.close_all(&USERS);
}

/// The state of one of the hundred calls.
struct OneCall<'a> {
    world: &'a mut World,
    service: Service,
    number: u8,
    /// The handle of the connected call at each of [`USERS`].
    connected: [Option<CallNumber>; 2],
    frames: usize,
}

impl OneCall<'_> {
    /// Runs the call. One user sends until the call ends, so that packets are still in transit when the next call
    /// begins. Returns whether both users had the call on their pre-established sessions.
    fn play(&mut self, caller: &str, options: CallOptions) -> bool {
        self.world.place_call(caller, options);
        self.wait_until(|call| call.connected.iter().all(Option::is_some));
        let mut is_on_sessions = true;
        for (name, call) in USERS.into_iter().zip(self.connected) {
            self.world.with_agent(name, |agent, _| is_on_sessions &= agent.is_pre_established(call.unwrap()));
        }
        let [sender, leaver] = [(); 2].map(|()| self.world.random.random_range(0..2));
        let _ = self.act(sender, Action::Media(MediaAction::Request(None)));
        for step in 0..40 {
            let _ = self.act(sender, Action::Media(MediaAction::Send(self.frame(step))));
            self.step();
        }
        if !self.act(leaver, Action::Group(GroupAction::EndForAll)) {
            self.act(leaver, Action::HangUp);
        }
        // Only the initiator can end an ad hoc group call for everyone, so the other user hangs up too.
        self.world.run(STEP);
        self.act(1 - leaver, Action::HangUp);
        self.wait_until(OneCall::are_sessions_free);
        is_on_sessions
    }

    fn are_sessions_free(&mut self) -> bool {
        // Wait for every server. Otherwise the next group call could join the previous call, while the BYE that ends
        // the previous call is still in transit between two servers.
        let has_ended = self.world.hosts.iter().all(|host| host.node.active_calls() == 0);
        let mut is_free = self.connected == [None; 2] && has_ended;
        USERS.iter().for_each(|name| self.world.with_agent(name, |agent, _| is_free &= agent.free_sessions() == 1));
        let session_handles = self
            .world
            .node
            .calls
            .handles()
            .filter_map(|handle| self.world.node.calls.read(handle, |entry| entry?.session_handle.clone()));
        is_free && session_handles.filter(|session_handle| session_handle.is_free()).count() == 2
    }

    fn act(&mut self, user: usize, action: Action) -> bool {
        self.connected[user].is_some_and(|call| self.world.act(USERS[user], call, action).is_ok())
    }

    /// A frame whose last octet identifies the call.
    fn frame(&self, step: u32) -> Frame {
        match self.service {
            McPtt => Frame::new(Track::Speech, vec![0x4c, 0, 0, 0, 0, self.number], STEP * step),
            _ => Frame::new(Track::Video, vec![0, 0, 0, 1, 0x65, 0x80, self.number + 1], STEP * step),
        }
    }

    fn wait_until(&mut self, condition: impl Fn(&mut Self) -> bool) {
        let deadline = self.world.now + SECOND * 30;
        while !condition(self) {
            assert!(self.world.now < deadline, "call {} is stuck: {:?}", self.number, self.connected);
            self.step();
        }
    }

    fn step(&mut self) {
        self.world.run(STEP);
        for (user, name) in USERS.into_iter().enumerate() {
            for (call, event) in self.world.take_events(name) {
                match event {
                    Event::Incoming(AnswerMode::Manual) => self.world.act(name, call, Action::Answer).unwrap(),
                    Event::Connected => assert_eq!(self.connected[user].replace(call), None, "call {}", self.number),
                    Event::Ended(reason) => {
                        assert_eq!(self.connected[user].take(), Some(call), "call {}: {reason}", self.number)
                    }
                    Event::Frame(frame) => {
                        assert_eq!(frame.data, self.frame(0).data, "in call {}", self.number);
                        self.frames += 1;
                    }
                    _ => {}
                }
            }
        }
    }
}
