//! The relay's worker threads. Each worker receives a batch of packets, looks each packet up in its table, and forwards
//! it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::batch::{Batch, OutgoingPacket};
use super::forwarding_table::{ForwardingTable, MediaEvent};
use super::handle::{Relay, Wake};
use super::port_allocator::worker_of;
use super::segmentation::Segmentation;
use super::socket_io::{self, Backend, Received, SendFailure, WorkerSettings, WorkerSetup};
use super::{Sockets, StreamOwner};
use crate::counters::{Counter, Counters};
use crate::relay::BackendChoice;
use crate::threads;
use crate::time::Moment;
use crate::transport::clock;

/// Delivers a stream's event to the call's actor.
pub type EventCallback = Arc<dyn Fn(StreamOwner, MediaEvent<'_>) + Send + Sync>;

/// The running worker threads. Dropping this value stops them.
pub struct Workers {
    threads: Vec<(JoinHandle<()>, Arc<EventFd>)>,
    stop: Arc<AtomicBool>,
    /// The backend in use. Never the automatic choice.
    pub backend: BackendChoice,
}

impl Workers {
    pub fn start(
        sockets: &Arc<Sockets>,
        mut settings: WorkerSettings,
        counters: &Arc<Counters>,
        report: EventCallback,
    ) -> io::Result<(Self, Relay)> {
        let new_wake_fd = |_| Ok(Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?));
        let wake_fds = (0..settings.workers).map(new_wake_fd).collect::<io::Result<Vec<_>>>()?;
        let wakes = wake_fds.iter().cloned().map(|wake_fd| Box::new(move || wake_worker(&wake_fd)) as Wake);
        let (relay, tables) = Relay::new(sockets.pairs(), wakes.collect());

        let mut workers = Self { threads: Vec::new(), stop: Arc::default(), backend: settings.backend };
        for (number, (table, wake_fd)) in tables.into_iter().zip(wake_fds).enumerate() {
            let receiving = sockets.ids().filter(|id| worker_of(id.port, settings.workers) == number).collect();
            let setup = WorkerSetup { sockets: sockets.clone(), receiving, wake_fd: wake_fd.clone(), settings };
            let (counters, report, stop) = (counters.clone(), report.clone(), workers.stop.clone());
            let (ready, readiness) = std::sync::mpsc::channel();
            // An io_uring belongs to the thread that created it, so the worker is built on its own thread.
            let run = move || match Worker::new(setup, table, counters, report) {
                Ok(worker) if ready.send(Ok(worker.backend.kind())).is_ok() => worker.run(&stop),
                Ok(_) => {}
                Err(error) => drop(ready.send(Err(error))),
            };
            workers.threads.push((threads::spawn(format!("relay-{number}"), run)?, wake_fd));
            workers.backend = readiness.recv().map_err(io::Error::other)??;
            // After one worker has fallen back, the others start with the fallback and do not repeat the warning.
            if workers.backend == BackendChoice::Mmsg {
                settings.backend = BackendChoice::Mmsg;
            }
        }
        Ok((workers, relay))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        for (thread, wake_fd) in self.threads.drain(..) {
            wake_worker(&wake_fd);
            let _ = thread.join();
        }
    }
}

fn wake_worker(wake_fd: &EventFd) {
    // The write fails only if the eventfd's counter is full, and then the worker is being woken anyway.
    let _ = wake_fd.write(1);
}

/// The state of one worker thread.
pub struct Worker {
    pub backend: Box<dyn Backend>,
    sockets: Arc<Sockets>,
    table: ForwardingTable,
    counters: Arc<Counters>,
    report: EventCallback,
    received: Vec<Received>,
    batch: Batch,
    failures: Vec<SendFailure>,
    pub segmentation: Segmentation,
}

impl Worker {
    pub fn new(
        setup: WorkerSetup,
        table: ForwardingTable,
        counters: Arc<Counters>,
        report: EventCallback,
    ) -> io::Result<Self> {
        let (sockets, capacity) = (setup.sockets.clone(), usize::from(setup.settings.buffers));
        Ok(Self {
            backend: socket_io::open(setup)?,
            sockets,
            table,
            counters,
            report,
            received: Vec::with_capacity(capacity),
            batch: Batch::with_capacity(capacity),
            failures: Vec::with_capacity(capacity),
            segmentation: Segmentation::new(),
        })
    }

    fn run(mut self, stop: &AtomicBool) {
        const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
        while !stop.load(Ordering::Acquire) {
            if let Err(error) = self.round() {
                tracing::error!("the relay cannot use its sockets: {error}");
                std::thread::sleep(PAUSE_AFTER_ERROR);
            }
        }
    }

    /// Receives one batch of packets, and forwards it.
    pub fn round(&mut self) -> io::Result<()> {
        self.received.clear();
        self.backend.receive(&mut self.received)?;
        self.table.apply_commands();
        self.batch.clear();
        let now = clock::now();
        for &Received { route, span } in &self.received {
            let Some(span) = span else {
                self.table.counters.add(Counter::DroppedOversized, 1);
                continue;
            };
            let forward = |to, urgency| self.batch.push(to, self.sockets.class_of(urgency), span);
            self.table.handle_packet(now, route, self.backend.bytes(span), forward, &*self.report);
        }
        self.segmentation.expire(now);
        self.batch.group(|route| self.segmentation.is_allowed_to(route.peer_ip));
        self.failures.clear();
        self.backend.send(&self.batch, &mut self.failures);
        let unsent = self.resend_failed_runs(now);
        self.table.counters.add(Counter::DroppedUnsent, unsent);
        self.table.counters.add(Counter::PacketsForwarded, self.batch.packets().len() - unsent);
        for datagram in self.table.rewritten_rtcp.drain(..) {
            let is_sent = self.sockets.send_datagram(&datagram).is_ok();
            self.table.counters.add(if is_sent { Counter::PacketsForwarded } else { Counter::DroppedUnsent }, 1);
        }
        self.counters.merge(&mut self.table.counters);
        Ok(())
    }

    /// Sends the failed runs again packet by packet, through a spare socket if necessary. Returns the number of packets
    /// that are lost.
    fn resend_failed_runs(&mut self, now: Moment) -> usize {
        let mut unsent = 0;
        for &SendFailure { run, errno } in &self.failures {
            let run = self.batch.run(run);
            if errno == Errno::EIO && run.len() > 1 {
                self.segmentation.record_refusal(now, run[0].route.peer_ip);
            }
            let send = |packet: &OutgoingPacket| {
                self.sockets.send(packet.route, packet.class, self.backend.bytes(packet.span))
            };
            unsent += run.iter().map(send).filter(Result::is_err).count();
        }
        unsent
    }
}
