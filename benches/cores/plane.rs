//! The media plane: looking up a call, arbitrating the permission to send, and forwarding a packet.

use std::collections::VecDeque;
use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};

use callout::internals::call_streams::{CallMediaPlane, CallStreams};
use callout::internals::leg::MediaPlane;
use callout::internals::media_plane_control::Ssrcs;
use callout::internals::media_plane_control::server::{
    ControlContext, ControlPolicy, ControlServer, ParticipantInfo, RelayControl,
};
use callout::internals::procedure::{CALLEE, CALLER};
use callout::internals::relay::{Datagram, ForwardingTable, MediaPeer, Relay, Route, Topology};
use callout::internals::server::call_registry::Registry;
use callout::internals::time::Moment;
use callout::internals::wire::control::{ControlMessage, MessageKind};
use callout::internals::wire::rtp::{RtpHeader, Ssrc};
use callout::internals::wire::sdp::{Direction, MediaKind};
use callout::{Priority, Service, Urgency};
use criterion::Criterion;
use rand::SeedableRng;
use rand::rngs::StdRng;

const CALLS: usize = 10_000;

pub fn registry(criterion: &mut Criterion) {
    let registry = Registry::new(2 * CALLS);
    let slots: Vec<_> =
        (0..CALLS).map(|number| registry.reserve().inspect(|slot| slot.publish(number)).unwrap()).collect();
    let mut handles = slots.iter().map(|slot| slot.handle()).cycle();
    for (name, writers) in [("registry/read", 0), ("registry/read while two threads add and remove calls", 2)] {
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            for _ in 0..writers {
                scope.spawn(|| {
                    while !is_done.load(Ordering::Relaxed) {
                        registry.reserve().unwrap().publish(0);
                    }
                });
            }
            criterion.bench_function(name, |bencher| {
                bencher.iter(|| registry.read(handles.next().unwrap(), |call| *call.unwrap()))
            });
            is_done.store(true, Ordering::Relaxed);
        });
    }
}

fn with_plane<R>(
    media: &mut CallStreams,
    outbox: &mut VecDeque<Datagram>,
    act: impl FnOnce(&mut CallMediaPlane) -> R,
) -> R {
    act(&mut CallMediaPlane { media, outbox, changed: &mut Vec::new(), sent_control: &mut Vec::new() })
}

fn relay() -> (Relay, ForwardingTable) {
    let (relay, mut tables) = Relay::new((20_000..21_000).step_by(2), vec![Box::new(|| ())]);
    (relay, tables.remove(0))
}

/// Returns a call's media with every stream connected, and the route of the caller's video.
fn call(relay: &Relay, number: u32) -> (CallStreams, Route) {
    let (mut media, mut routes) = (CallStreams::new(relay.clone(), number.into(), Topology::Pair), Vec::new());
    for (leg, kind) in [CALLER, CALLEE].into_iter().flat_map(|leg| MediaKind::ALL.map(|kind| (leg, kind))) {
        let address = SocketAddr::from((Ipv4Addr::from_bits(0x0a00_0000 + number * 2 + leg.0), 4000 + 2 * kind as u16));
        let peer = MediaPeer { address, rtcp: None, signalling_ip: address.ip(), direction: Direction::SendReceive };
        let port = with_plane(&mut media, &mut VecDeque::new(), |plane| plane.connect(leg, kind, peer)).unwrap();
        routes.push(Route::new(port, address));
    }
    (media, routes[MediaKind::Video.index()])
}

pub fn arbitration(criterion: &mut Criterion) {
    for (service, kinds) in [
        (Service::McPtt, [MessageKind::FloorRequest, MessageKind::FloorRelease]),
        (Service::McVideo, [MessageKind::TransmissionRequest, MessageKind::TransmissionEndRequest]),
    ] {
        let member = ParticipantInfo {
            user: "sip:alice@mc.example.org".parse().unwrap(),
            header_ssrc: Ssrc(1),
            queueing: true,
            max_priority: Priority(0),
            may_send: true,
            may_receive: true,
            may_control_remotely: false,
            proposed_ssrcs: Ssrcs::default(),
            max_streams: None,
            urgency: Urgency::Normal,
        };
        let (relay, mut table) = relay();
        let ((mut media, _), mut outbox, mut random) = (call(&relay, 0), VecDeque::new(), StdRng::seed_from_u64(0));
        let (mut arbiter, policy) = (
            ControlServer::new(service, Urgency::Normal, [CALLER, CALLEE].map(|leg| (leg, member.clone()))),
            ControlPolicy::default(),
        );
        let datagrams = kinds.map(|kind| ControlMessage::new(kind).write(Ssrc(1)));
        criterion.bench_function(&format!("arbitration/{service}, request and release"), |bencher| {
            bencher.iter(|| {
                with_plane(&mut media, &mut outbox, |plane| {
                    let context =
                        &mut ControlContext { now: Moment::START, random: &mut random, plane, policy: &policy };
                    datagrams.iter().for_each(|datagram| arbiter.handle_datagram(context, CALLER, black_box(datagram)));
                });
                assert!(outbox.drain(..).count() >= 4);
                table.apply_commands();
            });
        });
    }
}

pub fn forwarding(criterion: &mut Criterion) {
    let (relay, mut table) = relay();
    let mut calls: Vec<_> = (0..CALLS as u32).map(|number| call(&relay, number)).collect();
    for (media, _) in &mut calls {
        with_plane(media, &mut VecDeque::new(), |plane| {
            plane.permit(CALLER, Ssrcs::default());
            plane.open_path(CALLER, CALLEE);
        });
    }
    table.apply_commands();
    let packet =
        RtpHeader { payload_type: 97, marker: false, sequence: 1, timestamp: 1, ssrc: Ssrc(1) }.write(&[0; 1188]);
    let mut routes = calls.iter().map(|(_, route)| *route).cycle();
    criterion.bench_function("forwarding/one packet among 10,000 calls", |bencher| {
        bencher.iter(|| {
            let mut destination = None;
            let route = routes.next().unwrap();
            table.handle_packet(Moment::START, route, black_box(&packet), |to, _| destination = Some(to), |_, _| ());
            destination.unwrap()
        });
    });
}
