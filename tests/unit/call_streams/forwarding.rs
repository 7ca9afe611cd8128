//! Tests of both backends on real sockets. The test's thread is the worker, so the test decides when a round runs.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use callout::internals::call_streams::{CallMediaPlane, CallStreams};
use callout::internals::counters::{Counter, Counters};
use callout::internals::leg::MediaPlane;
use callout::internals::media_plane_control::Ssrcs;
use callout::internals::media_plane_control::server::RelayControl;
use callout::internals::procedure::{CALLEE, CALLER};
use callout::internals::relay::batch::{Batch, MAX_DATAGRAM, Span};
use callout::internals::relay::forwarding_table::TableCommand;
use callout::internals::relay::handle::WAKE_THRESHOLD;
use callout::internals::relay::socket_io::{Backend, Received, SendFailure, WorkerSetup};
use callout::internals::relay::worker::Worker;
use callout::internals::relay::{BackendChoice, MediaPeer, Relay, Route, Sockets, Topology, WorkerSettings};
use callout::internals::transport::bind_udp;
use callout::internals::wire::Dscp;
use callout::internals::wire::sdp::{Direction, MediaKind};
use nix::errno::Errno;
use nix::sys::eventfd::EventFd;

const BACKENDS: [BackendChoice; 2] = [BackendChoice::IoUring, BackendChoice::Mmsg];
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// A relay with one stream from `source` to `sink`.
struct Fixture {
    worker: Worker,
    counters: Arc<Counters>,
    source: UdpSocket,
    sink: UdpSocket,
    _media: CallStreams,
}

fn free_ports(count: u16) -> std::ops::RangeInclusive<u16> {
    let first = rand::random_range(5000..16_000) * 2;
    first..=first + count - 1
}

fn packet(number: usize, size: usize) -> Vec<u8> {
    let mut packet = [&[0x80, 96][..], &(number as u16).to_be_bytes(), &[0; 8]].concat();
    packet.resize(size, number as u8);
    packet
}

impl Fixture {
    fn new(backend: BackendChoice) -> Self {
        Self::with_tuning(LOOPBACK, WorkerSettings::new(backend, 1, Duration::from_micros(200)))
    }

    fn with_tuning(ip: IpAddr, tuning: WorkerSettings) -> Self {
        let sockets = Arc::new(Sockets::bind(&[ip], &free_ports(16), Dscp::default()).unwrap());
        let (relay, mut tables) = Relay::new(sockets.pairs(), vec![Box::new(|| ())]);
        let [source, sink] = [(); 2].map(|()| bind_udp(SocketAddr::new(ip, 0)).unwrap());
        sink.set_nonblocking(false).unwrap();
        sink.set_read_timeout(Some(Duration::from_secs(5))).unwrap();

        let mut media = CallStreams::new(relay, 0, Topology::Pair);
        let [Route { port, .. }, _] = connect(&mut media, [&source, &sink].map(|socket| socket.local_addr().unwrap()));
        source.connect((ip, port)).unwrap();

        let receiving = sockets.ids().collect();
        let setup = WorkerSetup { sockets, receiving, wake_fd: EventFd::new().unwrap().into(), settings: tuning };
        let counters = Arc::<Counters>::default();
        let worker = Worker::new(setup, tables.remove(0), counters.clone(), Arc::new(|_, _| ())).unwrap();
        Self { worker, counters, source, sink, _media: media }
    }

    fn send(&self, packets: &[Vec<u8>]) {
        packets.iter().for_each(|packet| assert_eq!(self.source.send(packet).unwrap(), packet.len()));
    }

    /// Runs rounds until `count` more packets have been forwarded. Returns the number of rounds.
    fn forward(&mut self, count: usize) -> usize {
        let goal = self.counters.get(Counter::PacketsForwarded) + count as u64;
        let rounds = (1..=2 * count + 2).find(|_| {
            self.worker.round().unwrap();
            self.counters.get(Counter::PacketsForwarded) >= goal
        });
        rounds.expect("the worker spins, or has lost packets")
    }

    fn assert_arrive(&self, packets: &[Vec<u8>]) {
        let mut buffer = [0; 4096];
        for packet in packets {
            let length = self.sink.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], packet);
        }
    }

    fn assert_relays(&mut self, packets: &[Vec<u8>]) {
        self.send(packets);
        self.forward(packets.len());
        self.assert_arrive(packets);
    }
}

/// Runs of one size that end in a shorter packet, as video frames do, with packets of other sizes between the runs.
fn video_frames() -> Vec<Vec<u8>> {
    let sizes = [30, 1200, 1200, 1200, 700, 1200, 1200, 1300, 13, 13, MAX_DATAGRAM];
    sizes.repeat(3).into_iter().enumerate().map(|(number, size)| packet(number, size)).collect()
}

/// Gives the caller and the callee a video stream each, and lets the caller send.
fn connect(media: &mut CallStreams, [caller, callee]: [SocketAddr; 2]) -> [Route; 2] {
    let (outbox, changed, sent_control) = (&mut VecDeque::new(), &mut Vec::new(), &mut Vec::new());
    let mut plane = CallMediaPlane { media, outbox, changed, sent_control };
    let routes = [(CALLER, caller), (CALLEE, callee)].map(|(leg, address)| {
        let peer = MediaPeer { address, rtcp: None, signalling_ip: address.ip(), direction: Direction::SendReceive };
        Route::new(plane.connect(leg, MediaKind::Video, peer).unwrap(), address)
    });
    plane.permit(CALLER, Ssrcs::default());
    plane.open_path(CALLER, CALLEE);
    routes
}

#[test]
fn packets_arrive_unchanged_and_in_order_over_ipv4_and_ipv6() {
    for backend in BACKENDS {
        for (ip, window) in [(LOOPBACK, 200), (LOOPBACK, 0), (Ipv6Addr::LOCALHOST.into(), 200)] {
            Fixture::with_tuning(ip, WorkerSettings::new(backend, 1, Duration::from_micros(window)))
                .assert_relays(&video_frames());
        }
    }
}

#[test]
fn forwarding_allocates_nothing() {
    for backend in BACKENDS {
        let (mut fixture, packets) = (Fixture::new(backend), video_frames());
        // The first round adds the call's paths to the table, which allocates.
        fixture.assert_relays(&packets[..1]);
        let allocations = allocation_counter::measure(|| (0..50).for_each(|_| fixture.assert_relays(&packets)));
        assert_eq!(allocations.count_total, 0, "{backend:?}");
        assert_eq!(fixture.counters.get(Counter::PacketsForwarded), 1651, "{backend:?}");
    }
}

#[test]
fn receiving_resumes_after_the_buffers_or_the_completion_queue_have_run_out() {
    for backend in BACKENDS {
        for (buffers, completions, bursts) in [(8, 4096, 1), (1024, 16, 10)] {
            let tuning = WorkerSettings { buffers, completions, ..WorkerSettings::new(backend, 1, Duration::ZERO) };
            let mut fixture = Fixture::with_tuning(LOOPBACK, tuning);
            (0..bursts)
                .for_each(|_| fixture.assert_relays(&(0..100).map(|number| packet(number, 100)).collect::<Vec<_>>()));
        }
    }
}

#[test]
fn a_datagram_that_is_too_large_is_counted_and_never_cut_short() {
    for backend in BACKENDS {
        let mut fixture = Fixture::new(backend);
        fixture.send(&[MAX_DATAGRAM + 1, 2049, 9000].map(|size| packet(0, size)));
        fixture.assert_relays(&[packet(1, 100)]);
        assert_eq!(fixture.counters.get(Counter::DroppedOversized), 3);
    }
}

/// A backend that behaves like a network device without segmentation offload.
struct NoSegmentation(Box<dyn Backend>, Errno);

impl Backend for NoSegmentation {
    fn kind(&self) -> BackendChoice {
        self.0.kind()
    }

    fn receive(&mut self, received: &mut Vec<Received>) -> std::io::Result<()> {
        self.0.receive(received)
    }

    fn bytes(&self, span: Span) -> &[u8] {
        self.0.bytes(span)
    }

    fn send(&mut self, batch: &Batch, failures: &mut Vec<SendFailure>) {
        match batch.runs().any(|run| run.len() > 1) {
            true => failures.extend((0..batch.runs().len()).map(|run| SendFailure { run, errno: self.1 })),
            false => self.0.send(batch, failures),
        }
    }
}

#[test]
fn a_run_that_cannot_be_segmented_is_sent_again_and_eio_turns_segmentation_off_for_its_peer() {
    for (errno, stays_on) in [(Errno::EIO, false), (Errno::EINVAL, true)] {
        let mut fixture = Fixture::new(BackendChoice::IoUring);
        fixture.worker.backend = Box::new(NoSegmentation(fixture.worker.backend, errno));
        (0..2).for_each(|_| fixture.assert_relays(&[0, 1, 2].map(|number| packet(number, 1200))));
        assert_eq!(fixture.worker.segmentation.is_allowed_to(LOOPBACK), stays_on);
        assert_eq!(fixture.counters.get(Counter::DroppedUnsent), 0);
    }
}

#[test]
fn a_send_that_the_kernel_refuses_is_reported_by_both_back_ends() {
    for backend in BACKENDS {
        let mut fixture = Fixture::new(backend);
        fixture.assert_relays(&[packet(0, 100)]);
        let (mut batch, mut failures) = (Batch::with_capacity(2), Vec::new());
        let port = fixture.source.peer_addr().unwrap().port();
        for peer in [(LOOPBACK, 0).into(), fixture.sink.local_addr().unwrap()] {
            batch.push(Route::new(port, peer), None, Span::new(0, 20).unwrap());
        }
        batch.group(|_| true);
        fixture.worker.backend.send(&batch, &mut failures);
        assert!(matches!(failures[..], [SendFailure { run: 0, errno: Errno::EINVAL }]), "{backend:?}: {failures:?}");
        assert_eq!(fixture.sink.recv(&mut [0; 100]).unwrap(), 20, "the next run still leaves");
    }
}

#[test]
fn a_run_is_one_destination_one_size_and_within_the_kernels_limits() {
    let lengths = |packets: &[(u16, usize)], segmentation| {
        let mut batch = Batch::with_capacity(0);
        for (port, size) in packets {
            batch.push(Route::new(2, (LOOPBACK, *port).into()), None, Span::new(0, *size).unwrap());
        }
        batch.group(|_| segmentation);
        batch.runs().map(<[_]>::len).collect::<Vec<_>>()
    };
    let interleaved = [(1, 900), (2, 900), (1, 900), (2, 900), (1, 50), (2, 901), (1, 50)];
    assert_eq!(lengths(&interleaved, true), [3, 1, 2, 1]);
    assert_eq!(lengths(&interleaved, false), [1; 7]);
    assert_eq!(lengths(&[(1, 100); 70], true), [64, 6]);
    assert_eq!(lengths(&[(1, 1300); 70], true), [50, 20]);
}

#[test]
fn ports_that_another_program_holds_are_skipped() {
    let range = free_ports(8);
    let held = UdpSocket::bind((LOOPBACK, range.start() + 3)).unwrap();
    let pairs: Vec<_> = Sockets::bind(&[LOOPBACK], &range, Dscp::default()).unwrap().pairs().collect();
    assert!(!pairs.contains(&(held.local_addr().unwrap().port() - 1)), "{pairs:?}");
    assert!(pairs.contains(&(range.start() + 4)), "{pairs:?}");
}

#[test]
fn rewritten_rtcp_is_limited_in_each_period() {
    const RECEIVER_REPORT: &[u8] = &[0x80, 201, 0, 1, 0, 0, 0, 7];
    let (relay, mut tables) = Relay::new([2, 4], vec![Box::new(|| ())]);
    let mut media = CallStreams::new(relay, 0, Topology::Gateway);
    let [from, _] = connect(&mut media, [4000, 5000].map(|port| SocketAddr::new(LOOPBACK, port)));
    let mut table = tables.remove(0);
    table.apply_commands();
    for (milliseconds, expected) in [(1, 8), (250, 8), (251, 16)] {
        let now = callout::internals::time::Moment::START + Duration::from_millis(milliseconds);
        (0..20).for_each(|_| table.handle_packet(now, from, RECEIVER_REPORT, |_, _| panic!("unchanged"), |_, _| ()));
        assert_eq!(table.rewritten_rtcp.len(), expected);
    }
}

#[test]
fn a_worker_is_woken_though_two_shards_have_passed_the_threshold_together() {
    let wakes = Arc::new(std::sync::atomic::AtomicUsize::new(0));
    let counted = wakes.clone();
    let wake = Box::new(move || _ = counted.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
    let (relay, _tables) = Relay::new([20_000], vec![wake]);
    // These stand for the commands of another shard, which checked the queue's length before it reached the threshold.
    (0..WAKE_THRESHOLD).for_each(|_| relay.resume_latching());
    relay.send(20_000, TableCommand::ResumeLatching);
    assert_eq!(wakes.load(std::sync::atomic::Ordering::Relaxed), 1);
}
