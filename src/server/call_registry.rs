//! The registry of a node's calls: a fixed table of slots, each tagged with a generation. Reading takes no lock.

use std::collections::BTreeSet;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

/// The identifier of one call in the registry. A handle is never reused, because the next call in the same slot has the
/// next generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallHandle {
    slot: u32,
    generation: u32,
}

impl CallHandle {
    /// Returns the handle that identifies a refused request, which has no slot.
    pub fn of_refusal(number: u32) -> Self {
        Self { slot: u32::MAX - 1, generation: number }
    }

    pub fn slot(self) -> usize {
        self.slot as usize
    }

    pub fn to_bits(self) -> u64 {
        u64::from(self.generation) << 32 | u64::from(self.slot)
    }

    pub fn from_bits(bits: u64) -> Self {
        Self { slot: bits as u32, generation: (bits >> 32) as u32 }
    }
}

/// A table of values that any thread can look up by [`CallHandle`].
pub struct Registry<T> {
    slots: Box<[ArcSwapOption<(CallHandle, T)>]>,
    free_slots: Mutex<FreeSlots>,
}

/// The free slots of a registry.
#[derive(Default)]
struct FreeSlots {
    /// The last handle of each slot that has been used and is free again.
    returned: Vec<CallHandle>,
    /// The slots from this index on have never been used.
    used: u32,
}

/// A reserved slot of the registry. Dropping the reservation frees the slot.
pub struct Slot<T> {
    registry: Arc<Registry<T>>,
    handle: CallHandle,
}

impl<T> Registry<T> {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { slots: (0..capacity).map(|_| ArcSwapOption::empty()).collect(), free_slots: Mutex::default() })
    }

    /// Reserves a free slot. Returns `None` if the registry is full.
    pub fn reserve(self: &Arc<Self>) -> Option<Slot<T>> {
        let mut free_slots = self.free_slots.lock();
        let handle = match free_slots.returned.pop() {
            Some(former) => CallHandle { generation: former.generation.wrapping_add(1), ..former },
            None if (free_slots.used as usize) < self.slots.len() => {
                free_slots.used += 1;
                CallHandle { slot: free_slots.used - 1, generation: 0 }
            }
            None => return None,
        };
        Some(Slot { registry: self.clone(), handle })
    }

    /// Reserves exactly the slots of these handles, for resumed calls. The registry must be unused. The result has
    /// `None` for a slot that is out of range or that an earlier handle has taken.
    pub fn reserve_handles(self: &Arc<Self>, handles: impl Iterator<Item = CallHandle>) -> Vec<Option<Slot<T>>> {
        let mut taken = BTreeSet::new();
        let mut is_free = |handle: &CallHandle| handle.slot() < self.slots.len() && taken.insert(handle.slot);
        let slots = handles.map(|handle| is_free(&handle).then(|| Slot { registry: self.clone(), handle })).collect();
        let used = taken.last().map_or(0, |last| last + 1);
        let between = (0..used).rev().filter(|slot| !taken.contains(slot));
        *self.free_slots.lock() =
            FreeSlots { returned: between.map(|slot| CallHandle { slot, generation: 0 }).collect(), used };
        slots
    }

    /// Calls `read` with the value of a handle, or with `None` if that call has ended or is not yet published.
    pub fn read<R>(&self, handle: CallHandle, read: impl FnOnce(Option<&T>) -> R) -> R {
        let entry = self.slots.get(handle.slot as usize).map(ArcSwapOption::load);
        let entry = entry.as_deref().and_then(Option::as_deref);
        read(entry.filter(|(current, _)| *current == handle).map(|(_, value)| value))
    }

    pub fn handles(&self) -> impl Iterator<Item = CallHandle> {
        let used = self.free_slots.lock().used as usize;
        self.slots[..used].iter().filter_map(|slot| slot.load().as_deref().map(|(handle, _)| *handle))
    }

    /// Calls `pick` for every entry, and collects the results that are `Some`.
    pub fn collect<R>(&self, mut pick: impl FnMut(&T) -> Option<R>) -> Vec<R> {
        let used = self.free_slots.lock().used as usize;
        self.slots[..used].iter().filter_map(|slot| pick(&slot.load().as_deref()?.1)).collect()
    }

    pub fn count(&self) -> usize {
        let free_slots = self.free_slots.lock();
        free_slots.used as usize - free_slots.returned.len()
    }
}

impl<T> Slot<T> {
    pub fn handle(&self) -> CallHandle {
        self.handle
    }

    /// Makes the value visible to readers.
    pub fn publish(&self, value: T) {
        self.registry.slots[self.handle.slot as usize].store(Some(Arc::new((self.handle, value))));
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        self.registry.slots[self.handle.slot as usize].store(None);
        self.registry.free_slots.lock().returned.push(self.handle);
    }
}
