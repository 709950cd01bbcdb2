//! Which records this very copy of the home has signed.
//!
//! A home that has been rolled back or copied goes on with the same writer and the same sequences
//! as its other self, so the history alone takes the other's records for its own. The keys listed
//! here tell them apart, because a key includes its record's hash.
//!
//! Invariant: this is on disk before the ledger, so it has every record that was ever sent from
//! this copy. A home without the file trusts its history so far, and lists records from then on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::format::record::{Record, RecordKey};

/// Records older than so many are trusted to be ours. They cannot hide a fork, because a copy that
/// has written on has newer ones too, unless it stopped that many records ago.
const MAX_KEYS: usize = 4096;

/// Stored by position.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct OwnRecords {
    /// For each writer that this home has been, the sequence up to which all is trusted.
    trusted: BTreeMap<u64, u64>,
    /// The later records of those writers that we have signed or merged.
    keys: BTreeSet<RecordKey>,
    /// The generation in which a record of another copy was last found.
    forked_in: Option<u64>,
}

impl OwnRecords {
    /// Starts on a writer, or trusts what was written while this list was not being kept.
    pub(super) fn resume(&mut self, writer: u64, newest: Option<RecordKey>) {
        let trusted = self.trusted.entry(writer).or_default();
        if let Some(newest) = newest.filter(|key| key.writer == writer && !self.keys.contains(key))
        {
            *trusted = newest.sequence.max(*trusted);
        }
    }

    /// Notes a record that we have signed or merged.
    pub(super) fn add(&mut self, key: RecordKey) {
        if !self.is_from_another_copy(key) {
            return;
        }
        self.keys.insert(key);
        if self.keys.len() > MAX_KEYS
            && let Some(oldest) = self.keys.iter().min_by_key(|key| key.sequence).copied()
        {
            self.keys.remove(&oldest);
            let trusted = self.trusted.entry(oldest.writer).or_default();
            *trusted = oldest.sequence.max(*trusted);
        }
    }

    /// Whether a record carries one of our writers, though we have neither signed nor merged it.
    pub(super) fn is_from_another_copy(&self, key: RecordKey) -> bool {
        let is_listed_from = |trusted: &u64| key.sequence > *trusted;
        self.trusted.get(&key.writer).is_some_and(is_listed_from) && !self.keys.contains(&key)
    }

    /// Whether a record goes on from one of our writers without being ours. A copy that has noticed
    /// the fork first writes under a new writer, so the key alone does not show this.
    pub(super) fn is_fork(&self, record: &Record) -> bool {
        let is_ours = |writer: u64| self.trusted.contains_key(&writer);
        let follows_ours = record.head.parents.iter().any(|parent| is_ours(parent.writer));
        self.is_from_another_copy(record.key) || (follows_ours && !is_ours(record.key.writer))
    }

    pub(super) fn mark_forked(&mut self, generation: u64) {
        self.forked_in = Some(generation);
    }

    /// `recover` starts a new generation, in which holders refuse the other copy's writes.
    pub(super) fn is_forked_in(&self, generation: u64) -> bool {
        self.forked_in == Some(generation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::fragment::Key;

    fn key(writer: u64, sequence: u64, check: u64) -> RecordKey {
        RecordKey::parse(&[writer, sequence, check].map(u64::to_be_bytes).concat()).unwrap()
    }

    #[test]
    fn a_home_from_before_the_list_trusts_its_past_and_tells_later_records_apart() {
        let mut own = OwnRecords::default();
        own.resume(7, Some(key(7, 5, 0)));
        own.add(key(7, 6, 1));
        let keys = [key(7, 3, 9), key(7, 6, 1), key(8, 9, 0), key(7, 6, 2), key(7, 7, 0)];
        assert_eq!(
            keys.map(|key| own.is_from_another_copy(key)),
            [false, false, false, true, true]
        );
    }

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let mut own = OwnRecords::default();
        own.resume(7, Some(key(7, 5, 0)));
        own.add(key(7, 6, 1));
        own.mark_forked(2);
        let bytes = [0x93, 0x81, 7, 5, 0x91, 0x93, 7, 6, 1, 2];
        assert_eq!(rmp_serde::to_vec(&own).unwrap(), bytes);
    }
}
