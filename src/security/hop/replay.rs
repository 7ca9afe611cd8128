//! Replay protection under one key (RFC 3711 3.3.2). The state lasts as long as the key, or a packet of one call
//! could be played into the next.
//!
//! A peer that restarts begins a run at any index, higher or lower, so each run has windows of its own.

use std::collections::VecDeque;

use super::indexes::COUNTED_BY_KEY;
use crate::security::srtp::{WideWindow, Windows};
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;

const MAX_RUNS: usize = 16;
/// How far a sender's threads and sockets may reorder the packets by which a run is first recognised.
const MAX_REORDERING: u32 = 1 << 10;
/// After a longer gap, the packets that follow count as another run.
const MAX_GAP: u32 = 1 << 16;

pub type Source = (Service, Ssrc);

pub struct ReplayState {
    /// For a sender that counts each SSRC from zero.
    by_source: Windows<Source>,
    /// The latest run comes first.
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
    /// Known once a packet has come with a prefix.
    ssrc: Option<Ssrc>,
    lowest: u32,
    highest: u32,
    seen: RunWindows,
}

enum RunWindows {
    BySource {
        windows: Windows<Source>,
        /// The highest index of the sources that have been forgotten.
        evicted: u64,
    },
    ByKey(WideWindow),
}

impl ReplayState {
    pub fn new(scope: ReplayScope) -> Self {
        Self { by_source: Windows::default(), runs: VecDeque::new(), scope }
    }

    /// Says whether an authentic packet is new. `run_ssrc` is from the packet's prefix.
    pub fn admit(&mut self, run_ssrc: Option<Ssrc>, source: Source, index: u32) -> bool {
        if index < COUNTED_BY_KEY {
            return self.by_source.admit(source, index.into(), drop);
        }
        let position = self.find_run(run_ssrc, index).unwrap_or_else(|| self.begin_run(index));
        let run = &mut self.runs[position];
        (run.ssrc, run.lowest, run.highest) = (run.ssrc.or(run_ssrc), run.lowest.min(index), run.highest.max(index));
        match &mut run.seen {
            RunWindows::ByKey(window) => window.admit(index),
            RunWindows::BySource { windows, evicted } => {
                let was_evicted = u64::from(index) <= *evicted && windows.of(&source).is_none();
                !was_evicted && windows.admit(source, index.into(), |old| *evicted = old.highest.max(*evicted))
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
            ReplayScope::PerKey => RunWindows::ByKey(WideWindow::default()),
            ReplayScope::PerSource => RunWindows::BySource { windows: Windows::default(), evicted: 0 },
        };
        self.runs.truncate(MAX_RUNS - 1);
        // Most keys only ever have one run, and a server may hold a million keys.
        self.runs.reserve_exact(1);
        self.runs.push_front(Run { ssrc: None, lowest: index, highest: index, seen });
        0
    }
}
