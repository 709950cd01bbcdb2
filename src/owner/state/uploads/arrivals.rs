//! How much of the uploads in flight has arrived, and how fast bytes have been arriving lately.
//!
//! This is only shown to the user. On a slow line one fragment takes minutes, and a figure that
//! counted only whole ones would stand still meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::owner::ledger::rules::transfers::TransferKey;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// The speed is taken over at most this long.
const WINDOW: Duration = Duration::from_secs(30);
/// A pause this long ends one run of uploads, and its speed says nothing of the next.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Arrivals {
    /// The bytes that the holder has reported of each transfer.
    counters: BTreeMap<TransferKey, Arc<AtomicU64>>,
    /// All bytes that had arrived at each time, oldest first.
    samples: VecDeque<(Instant, u64)>,
}

impl Arrivals {
    pub(super) fn transfer_started(&mut self, key: TransferKey) {
        self.counters.insert(key, Arc::default());
    }

    pub(super) fn transfer_ended(&mut self, key: TransferKey) {
        self.counters.remove(&key);
    }

    pub fn counter(&self, key: TransferKey) -> Arc<AtomicU64> {
        self.counters.get(&key).cloned().unwrap_or_default()
    }

    /// The bytes that have arrived of the transfers in flight that `is_meant` accepts.
    pub fn in_flight(&self, is_meant: impl Fn(&TransferKey) -> bool) -> u64 {
        let meant = self.counters.iter().filter(|(key, _)| is_meant(key));
        meant.map(|(_, counter)| counter.load(Ordering::Relaxed)).sum()
    }

    /// Call this several times a second while there are transfers. `acknowledged` counts the bytes
    /// of those that have ended.
    pub(super) fn sample(&mut self, acknowledged: u64) {
        let since_last = self.samples.back().map(|(at, _)| at.elapsed());
        if self.counters.is_empty() || since_last.is_some_and(|it| it < SAMPLE_INTERVAL) {
            return;
        }
        if since_last.is_some_and(|it| it > LONGEST_PAUSE) {
            self.samples.clear();
        }
        self.samples.retain(|(at, _)| at.elapsed() <= WINDOW);
        self.samples.push_back((Instant::now(), acknowledged + self.in_flight(|_| true)));
    }

    /// In bytes a second, unless nothing has been arriving.
    pub fn speed(&self) -> Option<f64> {
        let (start, before) = self.samples.front()?;
        let (now, after) = self.samples.back().filter(|(at, _)| at.elapsed() <= LONGEST_PAUSE)?;
        // Holders report every few seconds, so the time since the last report says nothing, unless
        // it is so long that they have stalled.
        let (last_news, _) = self.samples.iter().find(|(_, bytes)| bytes == after)?;
        let end = if *now - *last_news > LONGEST_PAUSE { now } else { last_news };
        let seconds = (*end - *start).as_secs_f64();
        (after > before).then(|| (after - before) as f64 / seconds)
    }
}
