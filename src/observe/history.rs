//! The most recent calls that have ended, and the most recent refusals.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Outcome, Story};

/// The number of traces that are kept in each [`HistoryClass`].
const KEPT: usize = 500;

/// The traces of recently ended calls and refused requests.
#[derive(Default)]
pub struct History(Mutex<Shelves>);

#[derive(Default)]
struct Shelves {
    by_shelf: [VecDeque<Arc<Story>>; 4],
    by_number: HashMap<u64, Arc<Story>>,
    latest_refusal: Option<Arc<Story>>,
}

/// Each class has its own limit. So successful calls cannot push out a failed call, and a flood of refusals cannot push
/// out an emergency.
enum Shelf {
    Urgent,
    Failed,
    Fine,
    NoCall,
}

impl History {
    pub(super) fn file(&self, story: Arc<Story>, outcome: Outcome) {
        let shelf = match outcome {
            _ if story.urgency().is_raised() => Shelf::Urgent,
            _ if !story.heading.kind.is_call() => Shelf::NoCall,
            Outcome::Refused | Outcome::Lost | Outcome::Stopped => Shelf::Failed,
            Outcome::Completed | Outcome::Cancelled => Shelf::Fine,
        };
        let Shelves { by_shelf, by_number, latest_refusal } = &mut *self.0.lock();
        let shelf = &mut by_shelf[shelf as usize];
        if shelf.len() == KEPT
            && let Some(oldest) = shelf.pop_front()
        {
            by_number.remove(&oldest.id.number);
        }
        if outcome == Outcome::Refused {
            *latest_refusal = Some(story.clone());
        }
        by_number.insert(story.id.number, story.clone());
        shelf.push_back(story);
    }

    pub fn find(&self, number: u64) -> Option<Arc<Story>> {
        self.0.lock().by_number.get(&number).cloned()
    }

    /// All traces, in no particular order.
    pub fn all(&self) -> Vec<Arc<Story>> {
        self.0.lock().by_number.values().cloned().collect()
    }

    /// The most recent refusal, worded as in the log.
    pub fn latest_refusal(&self) -> Option<String> {
        let story = self.0.lock().latest_refusal.clone()?;
        Some(story.progress().end.as_ref()?.refusal.as_ref()?.to_string())
    }
}
