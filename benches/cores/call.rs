//! A whole call through the cores of the server and of two clients, without sockets.

use std::hint::black_box;
use std::time::Duration;

use callout::internals::client::core::Action;
use callout::{AnswerMode, CallOptions, Event, Service};
use criterion::Criterion;

#[path = "../../tests/simulator/host.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod host;
#[path = "../../tests/simulator/layouts.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod layouts;
#[path = "../../tests/simulator/shared_store.rs"]
mod shared_store;
#[path = "../../tests/simulator/user_view.rs"]
mod user_view;
#[path = "../../tests/simulator/world/mod.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod world;

use world::{TICK, World};

fn world() -> World {
    let mut world = World::new();
    ["alice", "bob"].into_iter().for_each(|name| world.add_client(name, |_| ()));
    world
}

fn make_call(world: &mut World, service: Service) {
    let callee = "sip:bob@mc.example.org".parse().unwrap();
    let call = world
        .place_call("alice", CallOptions::new(service, callee).answer_mode(AnswerMode::Automatic).request_to_send());
    world.run(TICK);
    world.act("alice", call, Action::HangUp).unwrap();
    world.run(TICK);
    assert!(world.take_events("alice").iter().any(|(_, event)| matches!(event, Event::Granted(_))));
    black_box(world.take_events("bob"));
}

/// A client's INVITE, as it is on the wire.
pub fn invite() -> Vec<u8> {
    let mut world = world();
    make_call(&mut world, Service::McVideo);
    world.sent.remove(0).bytes
}

pub fn whole_call(criterion: &mut Criterion) {
    for service in [Service::McVideo, Service::McPtt] {
        let mut world = world();
        criterion.bench_function(&format!("whole call/{service}, server and both clients"), |bencher| {
            bencher.iter(|| {
                make_call(&mut world, service);
                world.run(Duration::from_secs(1));
                world.sent.clear();
            });
        });
    }
}
