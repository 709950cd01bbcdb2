//! Looking out for a holder that answers late, and knows of a later record than the others.

use std::collections::BTreeMap;

use tokio::time::Instant;

use super::source::MAX_GRACE;
use crate::format::record::RecordKey;

pub struct RecordWatch {
    /// The last record of each writer that was known at the start.
    latest: BTreeMap<u64, RecordKey>,
    pub until: Instant,
    /// A later record has turned up before `until`.
    pub has_seen_later: bool,
    /// One has turned up after that.
    pub has_missed_later: bool,
}

impl RecordWatch {
    pub fn new(known: impl Iterator<Item = RecordKey>) -> Self {
        let mut latest = BTreeMap::new();
        for key in known {
            let last = latest.entry(key.writer).or_insert(key);
            *last = key.max(*last);
        }
        Self {
            latest,
            until: Instant::now() + MAX_GRACE,
            has_seen_later: false,
            has_missed_later: false,
        }
    }

    pub fn look_at(&mut self, listed: &[RecordKey]) {
        let is_later = |key: &RecordKey| {
            let last = self.latest.get(&key.writer);
            last.is_none_or(|last| key.sequence >= last.sequence && key != last)
        };
        if listed.iter().any(is_later) {
            self.has_seen_later |= Instant::now() < self.until;
            self.has_missed_later = !self.has_seen_later;
        }
    }
}
