//! The order in which port pairs are allocated.
//!
//! The least used pair comes first. Among equally used pairs, the pair that has been unchanged for longest comes first,
//! which keeps the late packets of one call out of the next call. Each change takes constant time.

use std::collections::BTreeSet;
use std::iter::successors;

use foldhash::HashMap;

/// An index into [`PortPool::pairs`].
type PairIndex = u16;

/// The port pairs, ordered by how many streams use each pair.
pub struct PortPool {
    pairs: Vec<Pair>,
    indexes: HashMap<u16, PairIndex>,
    /// For each number of leases, a linked list of the pairs that have that number.
    queues: Vec<Queue>,
    /// The index of the first queue that is not empty.
    pub fewest_leases: usize,
}

#[derive(Clone, Copy)]
struct Pair {
    port: u16,
    leases: u32,
    previous: Option<PairIndex>,
    next: Option<PairIndex>,
}

#[derive(Clone, Copy, Default)]
struct Queue {
    first: Option<PairIndex>,
    last: Option<PairIndex>,
}

impl PortPool {
    pub fn new(ports: impl IntoIterator<Item = u16>) -> Self {
        let mut pool = Self { pairs: Vec::new(), indexes: HashMap::default(), queues: Vec::new(), fewest_leases: 0 };
        for (index, port) in (0..=PairIndex::MAX).zip(BTreeSet::from_iter(ports)) {
            pool.pairs.push(Pair { port, leases: 0, previous: None, next: None });
            pool.indexes.insert(port, index);
            pool.enqueue(index);
        }
        pool
    }

    /// The even port of each pair, in the order of allocation.
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        let indexes = |queue: &Queue| successors(queue.first, |index| self.pair(*index).next);
        self.queues.iter().skip(self.fewest_leases).flat_map(indexes).map(|index| self.pair(index).port)
    }

    pub fn contains(&self, port: u16) -> bool {
        self.indexes.contains_key(&port)
    }

    /// The number of leases of each pair.
    pub fn leases(&self) -> impl ExactSizeIterator<Item = u32> {
        self.pairs.iter().map(|pair| pair.leases)
    }

    pub fn lease(&mut self, port: u16) {
        self.change(port, |leases| leases + 1);
    }

    pub fn release(&mut self, port: u16) {
        self.change(port, |leases| leases - 1);
    }

    fn change(&mut self, port: u16, step: impl FnOnce(u32) -> u32) {
        let Some(&index) = self.indexes.get(&port) else { return };
        self.dequeue(index);
        let leases = step(self.pair(index).leases);
        self.pair_mut(index).leases = leases;
        self.enqueue(index);
        if (leases as usize) < self.fewest_leases || self.queues[self.fewest_leases].first.is_none() {
            self.fewest_leases = leases as usize;
        }
    }

    fn enqueue(&mut self, index: PairIndex) {
        let leases = self.pair(index).leases as usize;
        if leases == self.queues.len() {
            self.queues.push(Queue::default());
        }
        let previous = self.queues[leases].last.replace(index);
        match previous {
            Some(previous) => self.pair_mut(previous).next = Some(index),
            None => self.queues[leases].first = Some(index),
        }
        *self.pair_mut(index) = Pair { previous, next: None, ..self.pair(index) };
    }

    fn dequeue(&mut self, index: PairIndex) {
        let Pair { leases, previous, next, .. } = self.pair(index);
        match previous {
            Some(previous) => self.pair_mut(previous).next = next,
            None => self.queues[leases as usize].first = next,
        }
        match next {
            Some(next) => self.pair_mut(next).previous = previous,
            None => self.queues[leases as usize].last = previous,
        }
    }

    fn pair(&self, index: PairIndex) -> Pair {
        self.pairs[usize::from(index)]
    }

    fn pair_mut(&mut self, index: PairIndex) -> &mut Pair {
        &mut self.pairs[usize::from(index)]
    }
}
