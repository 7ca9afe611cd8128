//! A bounded queue of items that wait to be written out.

use parking_lot::Mutex;

/// A queue with a limit on the total weight of its items. Adding an item wakes no thread: the writer polls, and takes
/// all items at once.
pub struct ExportQueue<T> {
    capacity: usize,
    waiting: Mutex<Waiting<T>>,
}

struct Waiting<T> {
    items: Vec<T>,
    total_weight: usize,
}

impl<T> ExportQueue<T> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, waiting: Mutex::new(Waiting { items: Vec::new(), total_weight: 0 }) }
    }

    /// Adds an item, unless the total weight would exceed the capacity. Returns whether the item was added.
    pub fn push(&self, item: T, weight: usize) -> bool {
        let Waiting { items, total_weight } = &mut *self.waiting.lock();
        let fits = *total_weight + weight <= self.capacity;
        if fits {
            items.push(item);
            *total_weight += weight;
        }
        fits
    }

    pub fn take_all(&self) -> Vec<T> {
        std::mem::replace(&mut *self.waiting.lock(), Waiting { items: Vec::new(), total_weight: 0 }).items
    }
}
