//! Limits on how many requests are served at once, so that no peer can crowd out the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// Counts the requests in progress for each peer. `K` is whatever identifies a peer.
pub struct Admission<K> {
    in_progress: Mutex<BTreeMap<K, usize>>,
    limits: AdmissionLimits,
}

/// The most requests that may be in progress at once.
pub struct AdmissionLimits {
    pub per_peer: usize,
    pub total: usize,
}

/// Counts as one request in progress until it is dropped.
pub struct Ticket<K: Ord> {
    admission: Arc<Admission<K>>,
    peer: K,
}

impl<K: Ord + Copy> Admission<K> {
    pub fn new(limits: AdmissionLimits) -> Arc<Self> {
        Arc::new(Self { in_progress: Mutex::default(), limits })
    }

    /// Admits one more request from `peer`, or returns `None` if a limit has been reached. Half
    /// of the total is reserved for peers that have nothing in progress.
    pub fn admit(self: &Arc<Self>, peer: K) -> Option<Ticket<K>> {
        let mut in_progress = self.in_progress.lock();
        let from_peer = in_progress.get(&peer).copied().unwrap_or(0);
        let total: usize = in_progress.values().sum();
        let total_limit = if from_peer == 0 { self.limits.total } else { self.limits.total / 2 };
        if from_peer >= self.limits.per_peer || total >= total_limit {
            return None;
        }
        in_progress.insert(peer, from_peer + 1);
        Some(Ticket { admission: self.clone(), peer })
    }
}

impl<K: Ord> Drop for Ticket<K> {
    fn drop(&mut self) {
        let mut in_progress = self.admission.in_progress.lock();
        if let Some(count @ 2..) = in_progress.get_mut(&self.peer) {
            *count -= 1;
        } else {
            in_progress.remove(&self.peer);
        }
    }
}
