//! Users join and leave group calls and send media at random over a bad network. No state may be left at the end.

use std::time::Duration;

use callout::internals::client::core::{Action, GroupAction, MediaAction, Output, Publication};
use callout::{AnswerMode, CallOptions, MediaProtection, Service};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{adhoc, crew, group_world, mc_id, station};
use crate::chaos::{Seed, Totals, finish_run};
use crate::clients::{speech_frame, video_frame};
use crate::world::{Impairments, World};

const SEEDS: u64 = 300;
const USERS: [&str; 5] = ["alice", "bob", "carol", "control", "dave"];
/// These edits limit the duration of calls. Without a limit, a chat group call correctly lasts for ever, and so does a
/// call in which a user keeps sending.
const EDITS: [(&str, &str); 4] = [
    ("[adhoc]", "[adhoc]\nmax-duration = '10m'"),
    ("# crew", "max-duration = '10m'\nvideo-senders = 2"),
    ("# station", "max-duration = '10m'\nmax-participants = 3"),
    ("shards = 3", "shards = 3\nsession-interval = '90s'"),
];

#[test]
fn joins_leaves_loss_and_competing_senders_leak_no_state() {
    let mut totals = Totals::default();
    (0..SEEDS).for_each(|seed| run(&Seed(seed), &mut totals, |_| ()));
    // The runs prove little unless they cover enough connected calls, refusals, grants and frames.
    let Totals { connected, refused, grants, frames } = totals;
    assert!(
        connected > SEEDS * 2 && refused > SEEDS / 4 && grants.min(frames) > 1000,
        "{connected} {refused} {grants} {frames}"
    );
}

#[test]
fn crashes_at_any_moment_leak_no_state() {
    let mut totals = Totals::default();
    (0..60).for_each(|seed| run(&Seed(seed), &mut totals, World::crash_at_random));
    assert!(totals.grants.min(totals.frames) > 50, "{} {}", totals.grants, totals.frames);
}

#[test]
fn full_mailboxes_and_a_failing_store_leak_no_state() {
    let mut totals = Totals::default();
    (0..60).for_each(|seed| run(&Seed(seed), &mut totals, World::inject_faults_at_random));
    assert!(totals.grants.min(totals.frames) > 50, "{} {}", totals.grants, totals.frames);
}

fn run(Seed(seed): &Seed, totals: &mut Totals, inject_fault: fn(&mut World)) {
    let mut world = group_world(*seed, &EDITS);
    if seed % 5 < 2 {
        world.use_pre_established_sessions();
    }
    for name in USERS {
        world.add_client(name, |config| {
            config.answer_mode = if name == "dave" { AnswerMode::Manual } else { AnswerMode::Automatic };
            // The user `control` is a member of neither group, and so has no group key.
            if name == "control" {
                config.protection.media = MediaProtection::Preferred;
            }
        });
    }
    world.impairments = Impairments { loss: 0.15, duplication: 0.2, reordering: 0.2, max_delay: 300 };
    let service = if seed % 3 == 0 { Service::McPtt } else { Service::McVideo };
    let mut sessions = Vec::new();
    for step in 0..100 {
        let name = *USERS.choose(&mut world.random).unwrap();
        let session = |output| if let Output::FocusKnown(_, focus) = output { Some(focus.session) } else { None };
        sessions.extend(world.take_outputs(name).into_iter().filter_map(session));
        match world.calls_of(name).choose(&mut world.random).filter(|_| world.random.random_bool(0.95)) {
            Some(&call) => {
                let action = choose_action(&mut world, step % 60);
                // Most random actions are not valid in the call's current state, so ignore the error.
                let _ = world.act(name, call, action);
            }
            None => start_at_random(&mut world, name, service, &sessions),
        }
        let pause = *[0, 10, 100, 400, 1000].choose(&mut world.random).unwrap();
        world.run(Duration::from_millis(pause));
        inject_fault(&mut world);
    }
    finish_run(&mut world, *seed, &USERS, totals);
}

fn start_at_random(world: &mut World, name: &str, service: Service, sessions: &[String]) {
    let others = Vec::from_iter(USERS.sample(&mut world.random, 3).copied());
    let options = match (world.random.random_range(0..12), sessions.last()) {
        (0..3, _) => adhoc(service, &others),
        (3, _) => {
            CallOptions::adhoc_by_criteria(service, "alias:sip:chief@mc.example.org|member:sip:crew@mc.example.org")
        }
        (4..6, Some(session)) => CallOptions::rejoin(service, session).unwrap(),
        (6, _) => crew(service).broadcast(),
        (7..9, _) => station(service),
        (9, _) => {
            let publication = Publication::Location("1,1".parse().unwrap());
            return world.with_agent(name, |agent, now| _ = agent.publish(now, service, publication));
        }
        _ => crew(service),
    };
    let asks = world.random.random_bool(0.5);
    world.place_call(name, if asks { options.request_to_send() } else { options });
}

fn choose_action(world: &mut World, step: u32) -> Action {
    let other = vec![mc_id(USERS.choose(&mut world.random).unwrap())];
    match world.random.random_range(0..50) {
        0 => Action::Decline,
        1..4 => Action::HangUp,
        4 => Action::Group(GroupAction::EndForAll),
        5 => Action::Group(GroupAction::Add(other)),
        6 => Action::Group(GroupAction::Remove(other)),
        7..10 => Action::Group(GroupAction::Subscribe),
        10..14 => Action::Answer,
        14..24 => Action::Media(MediaAction::Request(None)),
        24..27 => Action::Media(MediaAction::Release),
        27 => Action::Media(MediaAction::RequestKeyFrame),
        28..39 => Action::Media(MediaAction::Send(speech_frame(step))),
        _ => Action::Media(MediaAction::Send(video_frame(step / 10 * 10))),
    }
}
