//! The fuzz target that runs the server and the clients through any sequence of user actions, packet losses, crashes
//! and modified messages.

use std::time::Duration;

use callout::internals::client::core::{Action, AlertAction, GroupAction, MediaAction, Publication};
use callout::internals::counters::Counter;
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{AlertOptions, AnswerMode, CallOptions, Service, Urgency};

use super::SERVICES;
use crate::clients::{private_call_to, speech_frame, video_frame};
use crate::emergencies::{cancel, emergency_world, raise};
use crate::groups::{DAVE_REGISTERS, adhoc, crew, mc_id, station};
use crate::world::{Packet, TICK, World};

const USERS: [&str; 4] = ["alice", "bob", "control", "dave"];
const MAX_STEPS: usize = 40;

/// The fuzzer's input, read as a sequence of choices. After the end of the input, every octet reads as zero.
struct Choices<'a>(&'a [u8]);

/// Runs a simulation in which each octet of the input makes one choice.
pub fn calls(input: &[u8]) {
    let (mut choices, mut world) = (Choices(input), emergency_world(0, &[DAVE_REGISTERS]));
    if choices.pick([false, true]) {
        world.use_pre_established_sessions();
    }
    for name in USERS {
        world.add_client(name, |config| {
            config.answer_mode = if name == "bob" { AnswerMode::Manual } else { AnswerMode::Automatic };
            config.password = (name == "dave").then(|| "secret".into());
        });
    }
    world.with_agent("dave", |agent, now| agent.register(now));
    for _ in 0..MAX_STEPS {
        world.run(choices.pick([TICK, Duration::from_millis(1), Duration::ZERO, TICK * 30]));
        if choices.0.is_empty() {
            break;
        }
        step(&mut world, &mut choices);
    }
    world.run(Duration::from_secs(40));
    assert_eq!(world.count(Counter::CallsPanicked), 0);
}

fn step(world: &mut World, choices: &mut Choices<'_>) {
    let ([name, other], service) = ([(); 2].map(|()| choices.pick(USERS)), choices.pick(SERVICES));
    match choices.octet() % 16 {
        0..3 => {
            let options = options(choices, service, other);
            world.with_agent(name, |agent, now| _ = agent.place(now, &options));
        }
        3..9 => {
            let (calls, action) = (world.calls_of(name), action(choices, other));
            // Most random actions are not valid in the call's current state, so ignore the error.
            let _ = calls.iter().cycle().nth(choices.octet().into()).map(|call| world.act(name, *call, action));
        }
        9 => {
            let action = if choices.pick([true, false]) { AlertAction::Raise } else { AlertAction::Cancel };
            let kinds = [
                AlertOptions::to_group(service, mc_id("crew")),
                AlertOptions::to_user(service, mc_id(other)),
                AlertOptions::adhoc(service, [mc_id(other)]),
            ];
            let options = choices.pick(kinds);
            world.with_agent(name, |agent, now| _ = agent.alert(now, action, options));
        }
        10 => {
            let (topic, ids) = choices.pick([
                (MembershipKind::Groups, vec![mc_id("crew")]),
                (MembershipKind::Groups, vec![]),
                (MembershipKind::Aliases, vec![mc_id("chief")]),
            ]);
            let publication = choices.pick([
                Publication::Presence { topic, ids, takes_over: false },
                Publication::Location("1,1".parse().unwrap()),
            ]);
            world.with_agent(name, |agent, now| _ = agent.publish(now, service, publication));
        }
        11 => {
            world.drop_containing =
                choices.pick([None, Some("ACK "), Some(" 200 "), Some("INVITE "), Some("BYE "), Some("MC")])
        }
        12 if choices.pick([true, false]) => world.crash_and_restart(0),
        12 => world.run(choices.pick([5, 5, 35, 35, 35, 130, 130, 1000]) * Duration::from_secs(1)),
        _ => resend_modified(world, choices),
    }
}

fn options(choices: &mut Choices<'_>, service: Service, other: &str) -> CallOptions {
    let options = choices.pick([
        private_call_to(service, other),
        adhoc(service, &[other, "bob"]),
        crew(service),
        station(service),
        CallOptions::to_alias(service, mc_id("chief")),
        CallOptions::adhoc_by_criteria(service, "member:sip:crew@mc.example.org"),
    ]);
    let changes: [fn(CallOptions) -> CallOptions; 8] = [
        |options| options,
        CallOptions::request_to_send,
        CallOptions::emergency,
        CallOptions::emergency_with_alert,
        CallOptions::imminent_peril,
        CallOptions::broadcast,
        CallOptions::force_answer,
        CallOptions::without_control,
    ];
    choices.pick(changes)(choices.pick(changes)(options))
}

fn action(choices: &mut Choices<'_>, other: &str) -> Action {
    let number = choices.octet().into();
    choices.pick([
        Action::Answer,
        Action::Decline,
        Action::HangUp,
        Action::Media(MediaAction::Request(None)),
        Action::Media(MediaAction::Release),
        Action::Media(MediaAction::RequestQueuePosition),
        Action::Media(MediaAction::RequestKeyFrame),
        Action::Media(MediaAction::Send(speech_frame(number))),
        Action::Media(MediaAction::Send(video_frame(number))),
        Action::Group(GroupAction::EndForAll),
        Action::Group(GroupAction::Add(vec![mc_id(other)])),
        Action::Group(GroupAction::Remove(vec![mc_id(other)])),
        Action::Group(GroupAction::Subscribe),
        raise(Urgency::Emergency, number % 2 == 0),
        raise(Urgency::ImminentPeril, false),
        cancel(Some(other).filter(|_| number % 2 == 0)),
    ])
}

/// Sends a recent packet again with some octets replaced. A SIP message may also get a higher CSeq and a new branch, so
/// that the receiver does not take the message for a retransmission.
fn resend_modified(world: &mut World, choices: &mut Choices<'_>) {
    let Some(Packet { from, to, mut bytes }) = world.sent.iter().rev().nth(usize::from(choices.octet() % 32)).cloned()
    else {
        return;
    };
    if choices.pick([true, false]) {
        for start in [&b"CSeq: "[..], b"z9hG4bK"] {
            let found = bytes.windows(start.len()).position(|window| window == start);
            found.into_iter().for_each(|at| bytes.insert(at + start.len(), b'1' + choices.octet() % 9));
        }
    }
    let at = usize::from(u16::from_be_bytes([choices.octet(), choices.octet()])) % (bytes.len() + 1);
    let length = usize::from(choices.octet() % 24);
    // The packet keeps its length, so that Content-Length stays correct.
    bytes[at..].iter_mut().take(length).for_each(|octet| *octet = choices.octet());
    world.send(from, to, bytes);
}

impl Choices<'_> {
    fn octet(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or_default()
    }

    fn pick<T, const N: usize>(&mut self, options: [T; N]) -> T {
        options.into_iter().nth(usize::from(self.octet()) % N).unwrap()
    }
}
