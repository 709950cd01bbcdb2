//! How many requests are served at once, so that no peer can crowd out the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// Counts what is in progress, for each key and in all.
pub struct Admission<K> {
    counts: Mutex<BTreeMap<K, usize>>,
    each: usize,
    all: usize,
}

pub struct Ticket<K: Ord>(Arc<Admission<K>>, K);

impl<K: Ord + Copy> Admission<K> {
    pub fn new(each: usize, all: usize) -> Arc<Self> {
        Arc::new(Self { counts: Mutex::default(), each, all })
    }

    /// The second half of the room is only for keys that have nothing in progress.
    pub fn admit(self: &Arc<Self>, key: K) -> Option<Ticket<K>> {
        let mut counts = self.counts.lock();
        let (own, total) = (counts.get(&key).copied().unwrap_or(0), counts.values().sum::<usize>());
        let room = if own == 0 { self.all } else { self.all / 2 };
        (own < self.each && total < room).then(|| {
            counts.insert(key, own + 1);
            Ticket(self.clone(), key)
        })
    }
}

impl<K: Ord> Drop for Ticket<K> {
    fn drop(&mut self) {
        let mut counts = self.0.counts.lock();
        match counts.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = counts.remove(&self.1),
        }
    }
}
