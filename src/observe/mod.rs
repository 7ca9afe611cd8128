//! What the server has done, for an operator to look at.

mod counters;

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

pub use self::counters::{Counter, Counters, Tally};
use crate::call::Refusal;

/// The last few refusals, with their reasons.
#[derive(Default)]
pub struct RecentRefusals(Mutex<VecDeque<String>>);

impl RecentRefusals {
    const KEPT: usize = 32;

    pub fn push(&self, refusal: &Refusal) {
        let mut recent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        recent.truncate(Self::KEPT - 1);
        recent.push_front(refusal.to_string());
    }

    pub fn latest(&self) -> Option<String> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).front().cloned()
    }
}
