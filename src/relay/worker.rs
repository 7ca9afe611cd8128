//! The relay's threads: each receives a batch, looks it up in its table, and sends it on.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::batch::Batch;
use super::kernel::{self, Backend, Failure, Received, Station};
use super::segmentation::Segmentation;
use super::{Datagram, Owner, Relay, Report, Sockets, Table, Wake, worker_of};
use crate::config::BackendChoice;
use crate::observe::{Counter, Counters};
use crate::time::Moment;
use crate::transport::{clock, threads};

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub backend: BackendChoice,
    pub workers: usize,
    /// How long a worker lets packets gather. Waking costs more than forwarding does.
    pub window: Duration,
    /// A power of two, for each worker.
    pub buffers: u16,
    /// The size of the ring's completion queue.
    pub completions: u32,
}

impl Tuning {
    pub fn new(backend: BackendChoice, workers: usize, window: Duration) -> Self {
        Self { backend, workers, window, buffers: 1024, completions: 4096 }
    }
}

pub type Reporter = Arc<dyn Fn(Owner, Report<'_>) + Send + Sync>;

/// The running workers. They stop on drop.
pub struct Workers {
    threads: Vec<(JoinHandle<()>, Arc<EventFd>)>,
    stop: Arc<AtomicBool>,
    backend: (BackendChoice, &'static str),
}

impl Workers {
    pub fn start(
        sockets: &Arc<Sockets>,
        tuning: Tuning,
        counters: &Arc<Counters>,
        report: Reporter,
    ) -> io::Result<(Self, Relay)> {
        let new_alarm = |_| Ok(Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?));
        let alarms = (0..tuning.workers).map(new_alarm).collect::<io::Result<Vec<_>>>()?;
        let wakes = alarms.iter().cloned().map(|alarm| Box::new(move || ring(&alarm)) as Wake);
        let (relay, tables) = Relay::new(sockets.pairs(), wakes.collect());

        let mut workers = Self { threads: Vec::new(), stop: Arc::default(), backend: (tuning.backend, "") };
        let mut tuning = tuning;
        for (number, (table, alarm)) in tables.into_iter().zip(alarms).enumerate() {
            let own = sockets.ids().filter(|id| worker_of(id.port, tuning.workers) == number).collect();
            let station = Station { sockets: sockets.clone(), own, alarm: alarm.clone(), tuning };
            let (counters, report, stop) = (counters.clone(), report.clone(), workers.stop.clone());
            let (ready, readiness) = std::sync::mpsc::channel();
            // A ring belongs to the thread that made it.
            let thread = threads::spawn(format!("relay-{number}"), move || {
                match Worker::new(station, table, counters, report) {
                    Ok(worker) if ready.send(Ok(worker.backend.kind())).is_ok() => worker.run(&stop),
                    Ok(_) => {}
                    Err(error) => drop(ready.send(Err(error))),
                }
            })?;
            workers.threads.push((thread, alarm));
            let (kind, name) = readiness.recv().map_err(io::Error::other)??;
            // Once one has fallen back, the others need not say so again.
            tuning.backend = if kind == BackendChoice::Mmsg { kind } else { tuning.backend };
            workers.backend = (kind, name);
        }
        Ok((workers, relay))
    }

    pub fn backend(&self) -> (BackendChoice, &'static str) {
        self.backend
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        for (thread, alarm) in self.threads.drain(..) {
            ring(&alarm);
            let _ = thread.join();
        }
    }
}

fn ring(alarm: &EventFd) {
    // It fails only when its count is full, and then it is ringing already.
    let _ = alarm.write(1);
}

pub(super) struct Worker {
    pub backend: Box<dyn Backend>,
    sockets: Arc<Sockets>,
    table: Table,
    counters: Arc<Counters>,
    report: Reporter,
    received: Vec<Received>,
    batch: Batch,
    failures: Vec<Failure>,
    pub segmentation: Segmentation,
}

impl Worker {
    pub fn new(station: Station, table: Table, counters: Arc<Counters>, report: Reporter) -> io::Result<Self> {
        let (sockets, capacity) = (station.sockets.clone(), usize::from(station.tuning.buffers));
        Ok(Self {
            backend: kernel::open(station)?,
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

    pub fn round(&mut self) -> io::Result<()> {
        self.received.clear();
        self.backend.receive(&mut self.received)?;
        self.table.catch_up();
        self.batch.clear();
        let now = clock::now();
        for &Received { route, span } in &self.received {
            match span {
                Some(span) => {
                    let forward = |to, urgency| self.batch.push(to, self.sockets.class_of(urgency), span);
                    self.table.handle_packet(now, route, self.backend.bytes(span), forward, &*self.report);
                }
                None => self.table.tally.add(Counter::DroppedOversized, 1),
            }
        }
        self.segmentation.forget_if_due(now);
        self.batch.group(|route| self.segmentation.works_to(route.peer_ip));
        self.failures.clear();
        self.backend.send(&self.batch, &mut self.failures);
        let unsent = self.recover(now);
        self.table.tally.add(Counter::DroppedUnsent, unsent);
        self.table.tally.add(Counter::PacketsForwarded, self.batch.packets().len() - unsent);
        for Datagram { route, urgency, bytes } in self.table.resealed.drain(..) {
            let is_sent = self.sockets.send(route, self.sockets.class_of(urgency), &bytes).is_ok();
            self.table.tally.add(if is_sent { Counter::PacketsForwarded } else { Counter::DroppedUnsent }, 1);
        }
        self.counters.absorb(&mut self.table.tally);
        Ok(())
    }

    /// Sends the runs that have failed packet by packet, by a spare socket if need be, and counts what is lost.
    fn recover(&mut self, now: Moment) -> usize {
        let mut unsent = 0;
        for &Failure { run, errno } in &self.failures {
            let run = self.batch.run(run);
            if errno == Errno::EIO && run.len() > 1 {
                self.segmentation.note_refusal(now, run[0].route.peer_ip);
            }
            let results =
                run.iter().map(|packet| self.sockets.send(packet.route, packet.class, self.backend.bytes(packet.span)));
            unsent += results.filter(Result::is_err).count();
        }
        unsent
    }
}
