//! The order in which port pairs are allocated.
//!
//! The least used pair comes first. Among equally used pairs, the pair that has been unchanged for longest comes first,
//! which keeps the late packets of one call out of the next call. Each change takes constant time.

use std::collections::BTreeSet;
use std::iter::successors;

use foldhash::HashMap;

/// An index into [`PortPool::pairs`].
type Place = u16;

/// The port pairs, ordered by how many streams use each pair.
pub struct Rota {
    pairs: Vec<Pair>,
    places: HashMap<u16, Place>,
    /// For each number of leases, a linked list of the pairs that have that number.
    queues: Vec<Queue>,
    /// The index of the first queue that is not empty.
    fewest: usize,
}

#[derive(Clone, Copy)]
struct Pair {
    port: u16,
    leases: u32,
    before: Option<Place>,
    after: Option<Place>,
}

#[derive(Clone, Copy, Default)]
struct Queue {
    first: Option<Place>,
    last: Option<Place>,
}

impl Rota {
    pub fn new(ports: impl IntoIterator<Item = u16>) -> Self {
        let mut rota = Self { pairs: Vec::new(), places: HashMap::default(), queues: Vec::new(), fewest: 0 };
        for (place, port) in (0..=Place::MAX).zip(BTreeSet::from_iter(ports)) {
            rota.pairs.push(Pair { port, leases: 0, before: None, after: None });
            rota.places.insert(port, place);
            rota.enqueue(place);
        }
        rota
    }

    /// The even port of each pair, in the order of allocation.
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        let places = |queue: &Queue| successors(queue.first, |place| self.pair(*place).after);
        self.queues.iter().skip(self.fewest).flat_map(places).map(|place| self.pair(place).port)
    }

    pub fn has(&self, port: u16) -> bool {
        self.places.contains_key(&port)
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
        let Some(&place) = self.places.get(&port) else { return };
        self.dequeue(place);
        let leases = step(self.pair(place).leases);
        self.pair_mut(place).leases = leases;
        self.enqueue(place);
        if (leases as usize) < self.fewest || self.queues[self.fewest].first.is_none() {
            self.fewest = leases as usize;
        }
    }

    fn enqueue(&mut self, place: Place) {
        let leases = self.pair(place).leases as usize;
        if leases == self.queues.len() {
            self.queues.push(Queue::default());
        }
        let before = self.queues[leases].last.replace(place);
        match before {
            Some(before) => self.pair_mut(before).after = Some(place),
            None => self.queues[leases].first = Some(place),
        }
        *self.pair_mut(place) = Pair { before, after: None, ..self.pair(place) };
    }

    fn dequeue(&mut self, place: Place) {
        let Pair { leases, before, after, .. } = self.pair(place);
        match before {
            Some(before) => self.pair_mut(before).after = after,
            None => self.queues[leases as usize].first = after,
        }
        match after {
            Some(after) => self.pair_mut(after).before = before,
            None => self.queues[leases as usize].last = before,
        }
    }

    fn pair(&self, place: Place) -> Pair {
        self.pairs[usize::from(place)]
    }

    fn pair_mut(&mut self, place: Place) -> &mut Pair {
        &mut self.pairs[usize::from(place)]
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_order_is_by_leases_and_then_by_the_last_change() {
        let (mut rota, mut random) = (Rota::new([8, 2, 6, 4]), StdRng::seed_from_u64(0));
        let mut expected = vec![(2, 0), (4, 0), (6, 0), (8, 0)];
        for _ in 0..5000 {
            assert!(rota.ports().eq(expected.iter().map(|(port, _)| *port)), "{expected:?}");
            assert_eq!(rota.fewest, expected[0].1);
            let (port, leases) = expected.remove(random.random_range(0..4));
            if leases > 0 && random.random_bool(0.55) {
                rota.release(port);
                expected.push((port, leases - 1));
            } else {
                rota.lease(port);
                expected.push((port, leases + 1));
            }
            expected.sort_by_key(|(_, leases)| *leases);
        }
    }
}
