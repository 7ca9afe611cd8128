//! The relay's worker threads. Each worker receives a batch of packets, looks each packet up in its table, and forwards
//! it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::batch::Batch;
use super::handle::{Relay, Wake};
use super::kernel::{self, Backend, Failure, Received, Station, Tuning};
use super::ports::worker_of;
use super::segmentation::Segmentation;
use super::table::{Report, Table};
use super::{Datagram, Owner, Sockets};
use crate::config::BackendChoice;
use crate::observe::{Counter, Counters};
use crate::time::Moment;
use crate::transport::{clock, threads};

/// Delivers a stream's event to the call's actor.
pub type Reporter = Arc<dyn Fn(Owner, Report<'_>) + Send + Sync>;

/// The running worker threads. Dropping this value stops them.
pub struct Workers {
    threads: Vec<(JoinHandle<()>, Arc<EventFd>)>,
    stop: Arc<AtomicBool>,
    backend: BackendChoice,
}

impl Workers {
    pub fn start(
        sockets: &Arc<Sockets>,
        mut tuning: Tuning,
        counters: &Arc<Counters>,
        report: Reporter,
    ) -> io::Result<(Self, Relay)> {
        let new_alarm = |_| Ok(Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?));
        let alarms = (0..tuning.workers).map(new_alarm).collect::<io::Result<Vec<_>>>()?;
        let wakes = alarms.iter().cloned().map(|alarm| Box::new(move || ring(&alarm)) as Wake);
        let (relay, tables) = Relay::new(sockets.pairs(), wakes.collect());

        let mut workers = Self { threads: Vec::new(), stop: Arc::default(), backend: tuning.backend };
        for (number, (table, alarm)) in tables.into_iter().zip(alarms).enumerate() {
            let own = sockets.ids().filter(|id| worker_of(id.port, tuning.workers) == number).collect();
            let station = Station { sockets: sockets.clone(), own, alarm: alarm.clone(), tuning };
            let (counters, report, stop) = (counters.clone(), report.clone(), workers.stop.clone());
            let (ready, readiness) = std::sync::mpsc::channel();
            // An io_uring belongs to the thread that created it, so the worker is built on its own thread.
            let thread = threads::spawn(format!("relay-{number}"), move || {
                match Worker::new(station, table, counters, report) {
                    Ok(worker) if ready.send(Ok(worker.backend.kind())).is_ok() => worker.run(&stop),
                    Ok(_) => {}
                    Err(error) => drop(ready.send(Err(error))),
                }
            })?;
            workers.threads.push((thread, alarm));
            workers.backend = readiness.recv().map_err(io::Error::other)??;
            // After one worker has fallen back, the others start with the fallback and do not repeat the warning.
            if workers.backend == BackendChoice::Mmsg {
                tuning.backend = BackendChoice::Mmsg;
            }
        }
        Ok((workers, relay))
    }

    /// The backend in use, and its name for the operator.
    pub fn backend(&self) -> (BackendChoice, &'static str) {
        (self.backend, if self.backend == BackendChoice::Mmsg { "recvmmsg/sendmmsg" } else { "io_uring" })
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
    // The write fails only if the eventfd's counter is full, and then the worker is being woken anyway.
    let _ = alarm.write(1);
}

/// The state of one worker thread.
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

    /// Receives one batch of packets, and forwards it.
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

    /// Sends the failed runs again packet by packet, through a spare socket if necessary. Returns the number of packets
    /// that are lost.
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
