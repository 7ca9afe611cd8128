//! Random private calls over a network that loses, duplicates and reorders packets. No state may be left at the end.

use std::collections::HashMap;
use std::time::Duration;

use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::{AnswerMode, CallKind, Event, Service, Track};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::clients::{private_call_to, speech_frame, video_frame};
use crate::world::{Impairments, World};

const SEEDS: u64 = 1000;
/// Limits on the duration of a call. Without a limit, a call in which a user keeps the permission to send video
/// correctly lasts for ever.
const DURATION_LIMITS: [(&str, &str); 3] = [
    ("\"2h\"", "'10m'"),
    ("dispatcher = { ", "dispatcher = { max-private-call-duration = '10m', "),
    ("trainee = { ", "trainee = { max-private-call-duration = '10m', "),
];
const USERS: [&str; 4] = ["alice", "bob", "carol", "control"];

/// The counts over all seeds, which show that the random actions have exercised real calls.
#[derive(Default)]
pub struct Totals {
    pub connected: u64,
    pub refused: u64,
    pub grants: usize,
    pub frames: usize,
}

/// The seed of one run. If the run panics, dropping this value prints the seed.
pub struct Seed(pub u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the failing seed is {}", self.0);
        }
    }
}

#[test]
fn a_thousand_seeds_with_loss_duplication_and_reordering_leak_no_state() {
    let mut totals = Totals::default();
    (0..SEEDS).for_each(|seed| run(&Seed(seed), &mut totals, |_| ()));
    // The runs prove little unless they cover enough connected calls, refusals, grants and frames.
    let Totals { connected, refused, grants, frames } = totals;
    assert!(
        connected > SEEDS && refused > SEEDS / 2 && grants.min(frames) > 1000,
        "{connected} {refused} {grants} {frames}"
    );
}

#[test]
fn full_mailboxes_and_a_failing_store_leak_no_state() {
    let mut totals = Totals::default();
    (0..100).for_each(|seed| run(&Seed(seed), &mut totals, World::inject_faults_at_random));
    assert!(totals.grants.min(totals.frames) > 50, "{} {}", totals.grants, totals.frames);
}

#[test]
fn crashes_at_any_moment_leak_no_state() {
    let mut totals = Totals::default();
    (0..150).for_each(|seed| run(&Seed(seed), &mut totals, World::crash_at_random));
    assert!(totals.grants.min(totals.frames) > 100, "{} {}", totals.grants, totals.frames);
}

fn run(Seed(seed): &Seed, totals: &mut Totals, inject_fault: fn(&mut World)) {
    let mut world = World::with_config(
        *seed,
        &[
            DURATION_LIMITS[0],
            DURATION_LIMITS[1],
            DURATION_LIMITS[2],
            ("shards = 3", "shards = 3\nsession-interval = '90s'"),
        ],
    );
    if seed % 5 < 2 {
        world.use_pre_established_sessions();
    }
    USERS.into_iter().for_each(|name| world.add_client(name, |_| ()));
    world.impairments = Impairments { loss: 0.2, duplication: 0.2, reordering: 0.2, max_delay: 300 };
    for step in 0..60 {
        act_at_random(&mut world, step);
        let pause = *[0, 10, 100, 400, 1500].choose(&mut world.random).unwrap();
        world.run(Duration::from_millis(pause));
        inject_fault(&mut world);
    }
    finish_run(&mut world, *seed, &USERS, totals);
}

/// Ends a run, checks that no state is left, and adds the run's counts to `totals`. In half of the runs the users hang
/// up. In the other half the calls must end by their own timers, and in some of those runs a device has vanished.
pub fn finish_run(world: &mut World, seed: u64, users: &[&str], totals: &mut Totals) {
    world.clear_faults();
    match seed % 4 {
        0 | 1 => users.iter().for_each(|name| {
            world.calls_of(name).into_iter().for_each(|call| drop(world.act(name, call, Action::HangUp)))
        }),
        2 => world.remove_client("carol"),
        _ => {}
    }
    world.run(Duration::from_secs(15 * 60));
    // A subscription that one server has lost in a crash must expire at the next server.
    if world.hosts.iter().any(|host| host.starts > 1) {
        world.run(Duration::from_secs(3600));
    }
    world.release_pre_established_sessions();
    world.assert_nothing_is_left();

    assert_eq!(world.count(Counter::CallsPanicked), 0);
    totals.connected += world.count(Counter::CallsConnected);
    totals.refused += world.count(Counter::CallsRefused);
    users.iter().filter(|name| **name != "carol").for_each(|name| check_events(world, name, totals));
}

fn act_at_random(world: &mut World, step: u32) {
    let [name, other] = [(); 2].map(|()| *USERS.choose(&mut world.random).unwrap());
    let calls = world.calls_of(name);
    let Some(&call) = calls.choose(&mut world.random).filter(|_| world.random.random_bool(0.93)) else {
        let mut options =
            private_call_to(*[Service::McVideo, Service::McPtt].choose(&mut world.random).unwrap(), other);
        for _ in 0..3 {
            options = match world.random.random_range(0..12) {
                0..4 => options.answer_mode(AnswerMode::Automatic),
                4..8 => options.request_to_send(),
                8 => options.without_control(),
                9 => options.kind(*[CallKind::VideoPush, CallKind::VideoPull].choose(&mut world.random).unwrap()),
                _ => options,
            };
        }
        world.place_call(name, options);
        return;
    };
    let action = match world.random.random_range(0..40) {
        0 => Action::Decline,
        1 => Action::HangUp,
        2..10 => Action::Answer,
        10..18 => Action::Media(MediaAction::Request(None)),
        18..21 => Action::Media(MediaAction::Release),
        21 => Action::Media(MediaAction::RequestQueuePosition),
        22..31 => Action::Media(MediaAction::Send(speech_frame(step))),
        _ => Action::Media(MediaAction::Send(video_frame(step))),
    };
    // Most random actions are not valid in the call's current state, so ignore the error.
    let _ = world.act(name, call, action);
}

/// Checks that each call ends exactly once, that no event follows the end, and that every received frame was sent.
fn check_events(world: &mut World, name: &str, totals: &mut Totals) {
    let mut has_ended = HashMap::new();
    for (call, event) in world.take_events(name) {
        assert_ne!(has_ended.insert(call, matches!(event, Event::Ended(_))), Some(true), "{event:?} after the end");
        match event {
            Event::Granted(_) => totals.grants += 1,
            Event::Frame(frame) => {
                let make = if frame.track == Track::Video { video_frame } else { speech_frame };
                assert!((0..60).any(|step| make(step).data == frame.data), "a damaged frame");
                totals.frames += 1;
            }
            _ => {}
        }
    }
    assert!(has_ended.values().all(|has_ended| *has_ended));
}
