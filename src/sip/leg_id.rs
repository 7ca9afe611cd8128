//! The identifier of a leg within its call, and a map that has such identifiers as keys.

/// The identifier of a session, a subscription or a participant within its call. A call never uses a number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LegId(pub u32);

impl LegId {
    /// The highest leg number. The server uses the bits above this number to record the shard that has the leg's
    /// dialog.
    pub const MAX_NUMBER: u32 = (1 << 23) - 1;

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A map from legs to values. The map is one sorted vector, because most calls have two legs and there are very many
/// calls.
#[derive(Clone, Debug)]
pub struct LegMap<T>(Vec<(LegId, T)>);

impl<T> LegMap<T> {
    pub fn with_capacity(legs: usize) -> Self {
        Self(Vec::with_capacity(legs))
    }

    pub fn get(&self, leg: LegId) -> Option<&T> {
        Some(&self.0[self.position(leg).ok()?].1)
    }

    pub fn get_mut(&mut self, leg: LegId) -> Option<&mut T> {
        self.position(leg).ok().map(|position| &mut self.0[position].1)
    }

    pub fn contains(&self, leg: LegId) -> bool {
        self.position(leg).is_ok()
    }

    pub fn get_or_insert_with(&mut self, leg: LegId, new: impl FnOnce() -> T) -> &mut T {
        let position = self.position(leg).unwrap_or_else(|position| {
            // A `Vec` would otherwise start with capacity for four entries.
            if self.0.len() < 2 {
                self.0.reserve_exact(1);
            }
            self.0.insert(position, (leg, new()));
            position
        });
        &mut self.0[position].1
    }

    pub fn remove(&mut self, leg: LegId) -> Option<T> {
        self.position(leg).ok().map(|position| self.0.remove(position).1)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (LegId, &T)> {
        self.0.iter().map(|(leg, value)| (*leg, value))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|(_, value)| value)
    }

    /// Returns a copy of the keys, so that the caller may change the map while iterating.
    pub fn legs(&self) -> impl Iterator<Item = LegId> + use<T> {
        smallvec::SmallVec::<[LegId; 4]>::from_iter(self.0.iter().map(|(leg, _)| *leg)).into_iter()
    }

    fn position(&self, leg: LegId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&leg, |(leg, _)| *leg)
    }
}

impl<T> Default for LegMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> FromIterator<(LegId, T)> for LegMap<T> {
    fn from_iter<I: IntoIterator<Item = (LegId, T)>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort_by_key(|(leg, _)| *leg);
        Self(entries)
    }
}
