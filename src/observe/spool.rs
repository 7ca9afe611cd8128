//! A bounded queue of items that wait to be written out.

use parking_lot::Mutex;

/// A queue with a limit on the total weight of its items. Adding an item wakes no thread: the writer polls, and takes
/// all items at once.
pub struct Spool<T> {
    capacity: usize,
    /// The items, and the sum of their weights.
    waiting: Mutex<(Vec<T>, usize)>,
}

impl<T> Spool<T> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, waiting: Mutex::default() }
    }

    /// Adds an item if there is room. Returns whether there was room.
    pub fn push(&self, item: T, weight: usize) -> bool {
        let (items, load) = &mut *self.waiting.lock();
        let has_room = *load + weight <= self.capacity;
        if has_room {
            items.push(item);
            *load += weight;
        }
        has_room
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut *self.waiting.lock()).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_beyond_the_capacity_are_refused_until_the_spool_is_emptied() {
        let spool = Spool::new(10);
        assert_eq!([4, 7, 6, 1].map(|weight| spool.push(weight, weight)), [true, false, true, false]);
        assert_eq!(spool.take(), [4, 6]);
        assert!(spool.push(10, 10));
    }
}
