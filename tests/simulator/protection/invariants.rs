//! During a group call, the group key changes and members are added and barred at random. Every user who is shown as
//! joined hears the talker or is told why not. A barred user gets no packet later than a second after the barring.

use std::collections::{BTreeMap, BTreeSet};

use callout::internals::client::core::{Action, MediaAction};
use callout::internals::counters::Counter;
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{Event, Service, Urgency};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::chaos::Seed;
use crate::clients::{SECOND, SERVICES, speech_frame, video_frame};
use crate::emergencies::{LONG_HANG_TIME, cancel, emergency_world, raise};
use crate::groups::{CREW, crew, mc_id};
use crate::layouts::Layout;
use crate::registrar::PASSWORDS;
use crate::world::{Impairments, PRECONFIGURED_GROUP, PROTECTED, World, is_protected_seed};

const SEEDS: u64 = 12;
const FRAMES: u32 = 10;

#[derive(Debug, Default)]
struct Totals {
    heard: usize,
    told: usize,
    barred_in_call: usize,
    added_in_call: usize,
}

/// The simulation of one seed, with the state that the test expects.
struct Run<'a> {
    world: World,
    service: Service,
    members: BTreeSet<&'static str>,
    /// The users whose devices have a password that is no longer valid.
    locked_out: BTreeSet<&'static str>,
    /// The barred users, each with the length of `World::sent` one second after the barring.
    barred: BTreeMap<&'static str, usize>,
    /// Pairs of a listener and a talker. The listener has been told that it lacks the talker's key, and has not heard
    /// the talker since.
    told: BTreeSet<(&'static str, &'static str)>,
    frames: u32,
    totals: &'a mut Totals,
}

#[test]
fn every_joined_user_hears_or_is_told_why_not_and_a_barred_user_gets_no_packet() {
    let (mut totals, seeds) = (Totals::default(), Layout::current().seed_count(SEEDS));
    (0..seeds).for_each(|seed| run(&Seed(seed), &mut totals));
    // The runs prove little unless each of the four cases occurs often enough.
    let Totals { heard, told, barred_in_call, added_in_call } = totals;
    assert!([heard, told, barred_in_call, added_in_call].iter().all(|total| *total > seeds as usize), "{totals:?}");
}

fn run(Seed(seed): &Seed, totals: &mut Totals) {
    let passwords = [(PASSWORDS[0].0, "password = 'secret' # alice"), (PASSWORDS[1].0, "password = 'secret' # bob")];
    let protection = if is_protected_seed(*seed) { &[][..] } else { &[PROTECTED, PRECONFIGURED_GROUP] };
    let mut world = emergency_world(*seed, &[&[LONG_HANG_TIME], &passwords[..], protection].concat());
    let service = SERVICES[*seed as usize % 2];
    CREW.into_iter().for_each(|name| world.register_with_copied_keys(name));
    // The network neither loses nor reorders packets, so a missing frame always shows a fault.
    world.impairments = Impairments { duplication: 0.1, ..Impairments::default() };
    let (locked_out, barred, told) = Default::default();
    let mut run = Run { world, service, members: CREW.into(), locked_out, barred, told, frames: 0, totals };
    ["alice", "bob"].into_iter().for_each(|name| run.affiliate(name));
    for _ in 0..30 {
        run.step();
        run.talk();
        run.barred.iter().for_each(|(name, since)| assert_eq!(run.world.media_sent_to(name, *since), 0, "{name}"));
    }
    assert_eq!(run.world.count(Counter::CallsPanicked), 0);
}

impl Run<'_> {
    fn step(&mut self) {
        let name = *CREW.choose(&mut self.world.random).unwrap();
        let is_joined = self.joined().contains(&name);
        match self.world.random.random_range(0..12) {
            0..2 => {
                self.world.change_group_key("crew");
                self.give_keys(name, true);
            }
            2..4 => {
                let is_reloaded = self.world.random.random_bool(0.5);
                self.give_keys(name, is_reloaded);
            }
            4..6 if self.members.len() > 2 && self.members.remove(name) => {
                self.write_members();
                self.record_barred(name, is_joined);
            }
            6 if ["alice", "bob"].contains(&name) && self.locked_out.is_empty() => {
                self.locked_out.insert(name);
                self.world.reload(&format!("'secret' # {name}"), "'another'");
                self.record_barred(name, is_joined);
            }
            4..10 => self.add_member(),
            10 if is_joined => _ = self.act(name, raise(Urgency::Emergency, false)),
            _ if is_joined => _ = self.act(name, cancel(None)),
            _ => {}
        }
        self.world.run(SECOND);
    }

    fn give_keys(&mut self, name: &'static str, is_reloaded: bool) {
        self.world.copy_keys_to(name);
        if is_reloaded {
            self.world.renew_keys_of(name);
        }
    }

    fn add_member(&mut self) {
        let Some(name) = CREW.into_iter().find(|name| self.members.insert(name)) else { return };
        self.write_members();
        if !self.locked_out.contains(name) {
            self.barred.remove(name);
            self.affiliate(name);
            self.world.run(SECOND * 2);
            self.totals.added_in_call += usize::from(self.joined().contains(&name));
        }
    }

    fn affiliate(&mut self, name: &str) {
        self.world.publish_presence(name, self.service, MembershipKind::Groups, &["crew"]);
    }

    fn write_members(&mut self) {
        let members = Vec::from_iter(self.members.iter().map(|name| format!("'{}'", mc_id(name)))).join(", ");
        self.world.reload_with(|text| {
            let (before, rest) = text.split_once("kind = 'prearranged'\n").unwrap();
            format!("{before}kind = 'prearranged'\nmembers = [{members}]\n{}", rest.split_once('\n').unwrap().1)
        });
    }

    fn record_barred(&mut self, name: &'static str, was_joined: bool) {
        self.world.run(SECOND);
        self.barred.entry(name).or_insert(self.world.sent.len());
        self.totals.barred_in_call += usize::from(was_joined);
        assert!(!self.joined().contains(&name), "{name} is still shown as joined");
    }

    fn joined(&mut self) -> Vec<&'static str> {
        CREW.into_iter()
            .filter(|name| self.world.user_view(name).calls.values().any(|call| call.is_connected))
            .collect()
    }

    fn act(&mut self, name: &str, action: Action) -> bool {
        let call = self.world.calls_of(name).pop();
        let is_accepted = call.is_some_and(|call| self.world.act(name, call, action).is_ok());
        self.world.run(SECOND / 10);
        is_accepted
    }

    fn talk(&mut self) {
        if self.joined().is_empty() {
            let allowed = self.members.difference(&self.locked_out).copied().choose(&mut self.world.random).unwrap();
            // The device may have got its key folder while the user was not a member.
            self.give_keys(allowed, true);
            self.world.dial(allowed, crew(self.service));
            self.world.run(SECOND);
        }
        let joined = self.joined();
        let Some(&talker) = joined.choose(&mut self.world.random) else { return };
        assert!(self.act(talker, Action::Media(MediaAction::Request(None))));
        self.world.run(SECOND / 2);
        let frame = if self.service == Service::McPtt { speech_frame } else { video_frame };
        for number in self.frames..self.frames + FRAMES {
            assert!(
                self.act(talker, Action::Media(MediaAction::Send(frame(number)))),
                "{talker} has not got the floor"
            );
        }
        self.frames += FRAMES;
        self.act(talker, Action::Media(MediaAction::Release));
        self.world.run(SECOND);

        let talkers_events = self.world.take_events(talker);
        for listener in joined.into_iter().filter(|name| *name != talker) {
            let events = self.world.take_events(listener);
            let heard = events.iter().filter(|(_, event)| matches!(event, Event::Frame(_))).count();
            if events.iter().any(|(_, event)| matches!(event, Event::KeyMissing(_))) {
                // In an emergency the talker falls back to the listener's key, so the talker needs no notification.
                let is_named = |event: &Event| matches!(event, Event::ListenerLacksKey(it) if *it == mc_id(listener));
                let is_served =
                    self.world.user_view(talker).calls.values().any(|call| call.urgency == Urgency::Emergency);
                assert!(
                    is_served || talkers_events.iter().any(|(_, event)| is_named(event)),
                    "{talker} is not told of {listener}"
                );
                self.told.insert((listener, talker));
                self.totals.told += 1;
            } else if heard == FRAMES as usize {
                self.told.remove(&(listener, talker));
                self.totals.heard += 1;
            } else {
                assert!(
                    self.told.contains(&(listener, talker)),
                    "{listener} has heard {heard} frames of {talker}: {events:?}"
                );
            }
        }
    }
}
