//! Properties that the floor and transmission control servers must have under any sequence of messages. The tests judge
//! a server from outside, by the messages that it sends and by the changes that it asks of the relay.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use callout::internals::media_plane_control::Ssrcs;
use callout::internals::media_plane_control::server::{
    ControlContext, ControlPolicy, ControlServer, ParticipantInfo, RelayControl, RtpActivity,
};
use callout::internals::sip::LegId;
use callout::internals::time::Moment;
use callout::internals::wire::Ssrc;
use callout::internals::wire::control::cause::RejectCause;
use callout::internals::wire::control::{ControlMessage, MessageKind, QueuePosition, ReceptionMode, field};
use callout::{Identity, Priority, Service, Urgency};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use rand::SeedableRng;
use rand::rngs::StdRng;

const MEMBERS: u32 = 6;

/// A queued request, as the server's snapshot shows it.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Request {
    leg: LegId,
    priority: Priority,
}

#[derive(Clone, Debug)]
enum Step {
    Request(LegId, u8),
    Release(LegId),
    AskPosition(LegId),
    Receive { receiver: LegId, sender: LegId },
    StopReceiving { receiver: LegId, sender: LegId },
    SendMedia(LegId),
    Wait(u64),
}

#[derive(Default)]
struct Relay {
    sent: Vec<(LegId, ControlMessage)>,
    permitted: BTreeMap<LegId, RtpActivity>,
    paths: BTreeSet<(LegId, LegId)>,
    /// The senders that were permitted since the last check, in the order of their grants.
    newly_permitted: Vec<LegId>,
}

impl RelayControl for Relay {
    fn send_control(&mut self, to: LegId, datagram: Vec<u8>) {
        self.sent.extend(ControlMessage::parse_all(&datagram).map(|(_, message)| (to, message)));
    }

    fn permit(&mut self, sender: LegId, _: Ssrcs) {
        self.permitted.insert(sender, RtpActivity::default());
        self.newly_permitted.push(sender);
    }

    fn forbid(&mut self, sender: LegId) {
        self.permitted.remove(&sender);
        self.paths.retain(|(from, _)| *from != sender);
    }

    fn open_path(&mut self, from: LegId, to: LegId) {
        self.paths.insert((from, to));
    }

    fn close_path(&mut self, from: LegId, to: LegId) {
        self.paths.remove(&(from, to));
    }

    fn request_key_frame(&mut self, _: LegId, _: Ssrc) {}

    fn activity(&self, sender: LegId) -> RtpActivity {
        self.permitted.get(&sender).copied().unwrap_or_default()
    }
}

struct Bench {
    service: Service,
    members: Vec<ParticipantInfo>,
    server: ControlServer,
    relay: Relay,
    policy: ControlPolicy,
    random: StdRng,
    now: Moment,
    /// The participants who have asked to send and have not given up, each with the priority of the request.
    asking: BTreeMap<LegId, Priority>,
    /// The pairs of sender and receiver for which the receiver has asked for the video.
    wanted: BTreeSet<(LegId, LegId)>,
}

fn user(leg: LegId) -> Identity {
    format!("sip:user{}@example.org", leg.0).parse().unwrap()
}

fn member(leg: LegId) -> ParticipantInfo {
    ParticipantInfo {
        user: user(leg),
        header_ssrc: Ssrc(leg.0),
        queueing: true,
        max_priority: Priority(255),
        may_send: true,
        may_receive: true,
        may_control_remotely: false,
        proposed_ssrcs: Ssrcs::default(),
        max_streams: None,
        urgency: Urgency::Normal,
    }
}

impl Bench {
    fn new(service: Service, members: Vec<ParticipantInfo>, policy: ControlPolicy) -> Self {
        let (server, random) = (
            ControlServer::new(service, Urgency::Normal, (0..).map(LegId).zip(members.clone())),
            StdRng::seed_from_u64(0),
        );
        let (relay, asking, wanted) = Default::default();
        let mut bench = Self { service, members, server, relay, policy, random, now: Moment::START, asking, wanted };
        bench.with(|server, context| server.start(context, None));
        bench
    }

    fn with<R>(&mut self, act: impl FnOnce(&mut ControlServer, &mut ControlContext<'_>) -> R) -> R {
        act(
            &mut self.server,
            &mut ControlContext {
                now: self.now,
                random: &mut self.random,
                plane: &mut self.relay,
                policy: &self.policy,
            },
        )
    }

    /// Delivers a message to the server, and returns the messages that the server sends back to `from`.
    fn send(&mut self, from: LegId, message: &ControlMessage) -> Vec<ControlMessage> {
        self.relay.sent.clear();
        self.with(|server, context| server.handle_datagram(context, from, &message.write(Ssrc(0))));
        self.relay.sent.iter().filter(|(to, _)| *to == from).map(|(_, answer)| answer.clone()).collect()
    }

    fn expect(&mut self, from: LegId, message: ControlMessage, responses: &[MessageKind]) -> ControlMessage {
        let got = self.send(from, &message);
        let answer = got.iter().find(|answer| responses.contains(&answer.kind)).cloned();
        answer.unwrap_or_else(|| panic!("{} got only {got:?}", message.kind))
    }

    fn queued(&self) -> Vec<Request> {
        let queue = self.server.snapshot().queue;
        queue.iter().map(|saved| Request { leg: LegId(saved.leg), priority: Priority(saved.priority) }).collect()
    }

    fn pick(&self, floor: MessageKind, transmission: MessageKind) -> ControlMessage {
        ControlMessage::new(if self.service == Service::McPtt { floor } else { transmission })
    }

    /// Performs one step, and checks that each request gets a response.
    fn perform(&mut self, step: &Step) {
        use MessageKind::*;
        let about = |kind, sender| ControlMessage::new(kind).with(field::SENDER, &user(sender));
        match *step {
            Step::Request(from, priority) => {
                self.asking.insert(from, Priority(priority).min(self.members[from.index()].max_priority));
                let request = self.pick(FloorRequest, TransmissionRequest).with(field::PRIORITY, &Priority(priority));
                let responses = match self.service {
                    Service::McPtt => [FloorGranted, FloorDeny, FloorQueuePositionInfo],
                    _ => [TransmissionGranted, TransmissionRejected, QueuePositionInfo],
                };
                if self.members[from.index()].queueing {
                    self.expect(from, request, &responses);
                } else if !self.send(from, &request).iter().any(|answer| responses.contains(&answer.kind)) {
                    // A participant without queueing gets no queue position. The response is the grant that follows the
                    // revocation.
                    let waiting = self.queued().into_iter().find(|waiting| waiting.leg == from);
                    assert!(waiting.is_some_and(|waiting| waiting.priority >= self.policy.pre_emptive_priority));
                }
            }
            Step::Release(from) => {
                self.asking.remove(&from);
                let responses = [FloorIdle, FloorTaken, TransmissionEndResponse];
                self.expect(from, self.pick(FloorRelease, TransmissionEndRequest), &responses);
            }
            Step::AskPosition(from) => {
                let request = self.pick(FloorQueuePositionRequest, QueuePositionRequest);
                let told = self
                    .expect(from, request, &[FloorQueuePositionInfo, QueuePositionInfo])
                    .get(field::QUEUE_INFO)
                    .unwrap()
                    .position;
                let place = self.queued().iter().position(|waiting| waiting.leg == from);
                assert_eq!(told, place.map_or(QueuePosition::NOT_QUEUED, |place| QueuePosition(place as u8 + 1)));
            }
            Step::Receive { .. } | Step::StopReceiving { .. } if self.service == Service::McPtt => {}
            Step::Receive { receiver, sender } => {
                self.wanted.insert((sender, receiver));
                let response = self.expect(receiver, about(ReceiveMediaRequest, sender), &[ReceiveMediaResponse]);
                assert_eq!(response.get(field::RESULT), Some(self.relay.paths.contains(&(sender, receiver))));
            }
            Step::StopReceiving { receiver, sender } => {
                self.wanted.remove(&(sender, receiver));
                self.expect(receiver, about(MediaReceptionEndRequest, sender), &[MediaReceptionEndResponse]);
                assert!(!self.relay.paths.contains(&(sender, receiver)));
            }
            Step::SendMedia(from) => match self.relay.permitted.get_mut(&from) {
                Some(activity) => {
                    *activity = RtpActivity { first: activity.first.or(Some(self.now)), last: Some(self.now) }
                }
                None => self.with(|server, context| server.handle_unpermitted_media(context, from)),
            },
            Step::Wait(milliseconds) => {
                let until = self.now + Duration::from_millis(milliseconds);
                while let Some(deadline) = self.server.deadline().filter(|deadline| *deadline <= until) {
                    self.now = deadline;
                    self.checked(|bench| _ = bench.with(ControlServer::handle_timeout));
                    assert!(self.server.deadline().is_none_or(|next| next > deadline), "a timer spins");
                }
                self.now = until;
            }
        }
    }

    fn checked(&mut self, act: impl FnOnce(&mut Self)) {
        let before = self.queued();
        self.relay.newly_permitted.clear();
        act(self);
        let (permitted, after) = (&self.relay.permitted, &self.queued());

        let limit = if self.service == Service::McPtt { 1 } else { self.policy.max_transmissions };
        assert!(permitted.len() <= limit, "too many senders");
        assert!(after.is_empty() || permitted.len() == limit, "a request waits though a place is free");
        assert!(
            permitted.keys().all(|sender| self.members[sender.index()].may_send && self.asking.contains_key(sender))
        );

        let must_ask = self.service == Service::McVideo && self.policy.reception_mode == ReceptionMode::Manual;
        for (from, to) in &self.relay.paths {
            assert!(permitted.contains_key(from) && from != to && self.members[to.index()].may_receive);
            assert!(!must_ask || self.wanted.contains(&(*from, *to)), "video that was not asked for");
        }

        assert!(after.is_sorted_by(|a, b| a.priority >= b.priority), "the queue is out of order");
        assert!(after.iter().all(|waiting| self.asking.get(&waiting.leg) == Some(&waiting.priority)));
        let kept = |these: &[Request], those: &[Request]| {
            these.iter().filter(|r| those.contains(r)).copied().collect::<Vec<_>>()
        };
        assert_eq!(kept(&before, after), kept(after, &before), "a request has overtaken its equal");
        let first_in_line = before.iter().map(|waiting| waiting.leg);
        assert!(
            first_in_line.zip(&self.relay.newly_permitted).all(|(first, granted)| first == *granted),
            "a grant out of order"
        );
    }
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let leg = || (0..MEMBERS).prop_map(LegId);
    let step = prop_oneof![
        6 => (leg(), prop::sample::select(&[0, 1, 5, 199, 200, 255][..])).prop_map(|(leg, priority)| Step::Request(leg, priority)),
        3 => leg().prop_map(Step::Release),
        1 => leg().prop_map(Step::AskPosition),
        3 => (leg(), leg()).prop_map(|(receiver, sender)| Step::Receive { receiver, sender }),
        1 => (leg(), leg()).prop_map(|(receiver, sender)| Step::StopReceiving { receiver, sender }),
        3 => leg().prop_map(Step::SendMedia),
        2 => (0..6000u64).prop_map(Step::Wait),
    ];
    prop::collection::vec(step, 1..120)
}

fn members() -> impl Strategy<Value = Vec<ParticipantInfo>> {
    let mostly = || prop::bool::weighted(0.8);
    let traits = (mostly(), mostly(), mostly(), prop::sample::select(&[0, 5, 255, 255][..]));
    prop::collection::vec(traits, MEMBERS as usize).prop_map(|traits| {
        let with_traits = |((queueing, may_send, may_receive, priority), leg)| ParticipantInfo {
            queueing,
            may_send,
            may_receive,
            max_priority: Priority(priority),
            ..member(LegId(leg))
        };
        traits.into_iter().zip(0..).map(with_traits).collect()
    })
}

proptest! {
    #![proptest_config(Config { cases: 1000, rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_control_servers_keep_their_invariants(
        service in prop::sample::select(&[Service::McVideo, Service::McPtt][..]),
        members in members(),
        max_transmissions in 1..4usize,
        queue_size in 0..6usize,
        reception_mode in prop::sample::select(&[ReceptionMode::Manual, ReceptionMode::Automatic][..]),
        steps in steps(),
    ) {
        let mut bench = Bench::new(service, members, ControlPolicy { max_transmissions, queue_size, reception_mode, ..ControlPolicy::default() });
        for step in &steps {
            match step {
                Step::Wait(_) => bench.perform(step),
                _ => bench.checked(|bench| bench.perform(step)),
            }
        }
        // A pre-emptive request is granted even if the pre-empted sender never releases the permission.
        let first = bench.queued().first().copied();
        bench.perform(&Step::Wait(5001));
        if let Some(first) = first.filter(|first| !bench.members[first.leg.index()].queueing) {
            prop_assert!(!bench.queued().contains(&first));
        }
    }
}

#[test]
fn a_pre_empted_talker_keeps_the_floor_for_the_grace_time_and_no_longer() {
    let mut bench = Bench::new(Service::McPtt, [0, 1].map(LegId).map(member).into(), ControlPolicy::default());
    [Step::Request(LegId(0), 5), Step::SendMedia(LegId(0)), Step::Request(LegId(1), 200), Step::Wait(2999)]
        .iter()
        .for_each(|step| bench.perform(step));
    let revocations =
        bench.relay.sent.iter().filter(|(to, message)| {
            *to == LegId(0) && message.get(field::REJECT_CAUSE) == Some(RejectCause::PRE_EMPTED)
        });
    assert_eq!((revocations.count(), &bench.relay.paths), (3, &[(LegId(0), LegId(1))].into()));
    bench.perform(&Step::Wait(1));
    assert_eq!(bench.relay.paths, [(LegId(1), LegId(0))].into());
}

#[test]
fn a_message_that_asks_for_an_acknowledgement_gets_that_first() {
    let mut bench = Bench::new(Service::McPtt, [0, 1].map(LegId).map(member).into(), ControlPolicy::default());
    let responses = bench.send(LegId(0), &ControlMessage::new(MessageKind::FloorRelease).requiring_ack());
    assert_eq!(
        (responses[0].acknowledged(), responses[1].kind),
        (Some(MessageKind::FloorRelease), MessageKind::FloorIdle)
    );
}

#[test]
fn only_a_member_with_the_right_starts_and_stops_anothers_video() {
    let members = vec![ParticipantInfo { may_control_remotely: true, ..member(LegId(0)) }, member(LegId(1))];
    let mut bench = Bench::new(Service::McVideo, members, ControlPolicy::default());
    let mut direct = |from: LegId, kind, target| {
        let responses = bench.send(from, &ControlMessage::new(kind).with(field::USER_ID, &user(target)));
        (responses.last().unwrap().get(field::RESULT).unwrap(), bench.relay.sent[0].1.kind)
    };
    assert!(!direct(LegId(1), MessageKind::RemoteTransmissionRequest, LegId(0)).0);
    assert_eq!(
        direct(LegId(0), MessageKind::RemoteTransmissionRequest, LegId(1)),
        (true, MessageKind::TransmissionGranted)
    );
    assert_eq!(
        direct(LegId(0), MessageKind::RemoteTransmissionCancelRequest, LegId(1)),
        (true, MessageKind::TransmissionRevoked)
    );
}

#[test]
fn a_receiver_is_held_to_its_limit_of_streams() {
    let members =
        vec![ParticipantInfo { max_streams: Some(1), ..member(LegId(0)) }, member(LegId(1)), member(LegId(2))];
    let mut bench = Bench::new(Service::McVideo, members, ControlPolicy::default());
    for sender in [LegId(1), LegId(2)] {
        [Step::Request(sender, 0), Step::Receive { receiver: LegId(0), sender }]
            .iter()
            .for_each(|step| bench.perform(step));
    }
    assert_eq!(bench.relay.paths, [(LegId(1), LegId(0))].into());
    assert_eq!(bench.relay.sent[0].1.get(field::REJECT_CAUSE), Some(RejectCause::TOO_MANY_STREAMS));
}
