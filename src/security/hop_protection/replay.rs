//! SRTCP replay protection under one key (RFC 3711 3.3.2).
//!
//! The state lasts as long as the key, because otherwise a packet of one call could be replayed into the next call. A
//! peer that restarts begins a new run of indexes at any value, higher or lower, so each run has its own windows.

use std::collections::VecDeque;

use super::indexes::COUNTED_BY_KEY;
use crate::security::srtp::{ReplayWindow, ReplayWindows, WideReplayWindow};
use crate::wire::{Service, Ssrc};

const MAX_RUNS: usize = 16;
/// How far a sender's threads and sockets may reorder the first packets of a run, by which the run is recognised.
const MAX_REORDERING: u32 = 1 << 10;
/// After a larger gap in the indexes, the packets that follow count as another run.
const MAX_GAP: u32 = 1 << 16;

/// The sender of a packet under a hop's key. The two services number their SSRCs independently.
pub type Source = (Service, Ssrc);

/// The SRTCP indexes that have been received under one key.
pub struct ReplayState {
    /// The windows for a sender that counts each SSRC from zero.
    by_source: ReplayWindows<Source>,
    /// The runs of a sender that has one counter for the key. The latest run comes first.
    runs: VecDeque<Run>,
    scope: ReplayScope,
}

/// How many replay windows a run has.
pub enum ReplayScope {
    /// One for each source, under a CSK.
    PerSource,
    /// One wide window, under an SPK, which has too many sources for a window each.
    PerKey,
}

struct Run {
    /// The run's own SSRC, which is known once a packet has come with a prefix.
    ssrc: Option<Ssrc>,
    lowest: u32,
    highest: u32,
    seen: RunWindows,
}

enum RunWindows {
    BySource {
        windows: ReplayWindows<Source>,
        /// The highest index of the sources whose windows have been evicted.
        evicted: u64,
    },
    ByKey(WideReplayWindow),
}

impl ReplayState {
    pub fn new(scope: ReplayScope) -> Self {
        Self { by_source: ReplayWindows::default(), runs: VecDeque::new(), scope }
    }

    /// Records an authenticated packet, and returns whether the packet is new. `run_ssrc` is from the packet's prefix.
    pub fn check_and_record(&mut self, run_ssrc: Option<Ssrc>, source: Source, index: u32) -> bool {
        if index < COUNTED_BY_KEY {
            return self.by_source.check_and_record(source, index.into(), drop);
        }
        let position = self.find_run(run_ssrc, index).unwrap_or_else(|| self.begin_run(index));
        let run = &mut self.runs[position];
        (run.ssrc, run.lowest, run.highest) = (run.ssrc.or(run_ssrc), run.lowest.min(index), run.highest.max(index));
        match &mut run.seen {
            RunWindows::ByKey(window) => window.check_and_record(index),
            RunWindows::BySource { windows, evicted } => {
                let was_evicted = u64::from(index) <= *evicted && windows.get(&source).is_none();
                let on_evict = |window: ReplayWindow| *evicted = window.highest.max(*evicted);
                !was_evicted && windows.check_and_record(source, index.into(), on_evict)
            }
        }
    }

    fn find_run(&self, ssrc: Option<Ssrc>, index: u32) -> Option<usize> {
        let reaches = |from: u32, run: &Run| (from - MAX_REORDERING..=run.highest + MAX_GAP).contains(&index);
        if ssrc.is_none() {
            return self.runs.iter().position(|run| reaches(run.lowest, run));
        }
        let named = self.runs.iter().position(|run| run.ssrc == ssrc);
        named.or_else(|| self.runs.iter().position(|run| run.ssrc.is_none() && reaches(run.highest, run)))
    }

    fn begin_run(&mut self, index: u32) -> usize {
        let seen = match self.scope {
            ReplayScope::PerKey => RunWindows::ByKey(WideReplayWindow::default()),
            ReplayScope::PerSource => RunWindows::BySource { windows: ReplayWindows::default(), evicted: 0 },
        };
        self.runs.truncate(MAX_RUNS - 1);
        // Most keys only ever have one run, and a server may hold a million keys.
        self.runs.reserve_exact(1);
        self.runs.push_front(Run { ssrc: None, lowest: index, highest: index, seen });
        0
    }
}
