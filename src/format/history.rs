//! Which recovery records a record, or a ledger, takes account of.
//!
//! One number for each writer would do, if a home could not be rolled back or copied. But two
//! copies of a home go on with the same writer and the same sequences. So the recent records of
//! each writer are listed one by one with a part of their hash, and only older ones are trusted by
//! their sequence alone.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::pb;
use super::record::{Record, RecordKey};

/// The most records of one writer that are listed. A copy of the home goes unnoticed only if it
/// stopped writing before so many were made here, and no holder of its records was met since.
const MAX_LISTED: usize = 4096;
/// The fewest and the most of them that a record carries, at about 7 bytes each.
const MIN_CARRIED: usize = 16;
const MAX_CARRIED: usize = 1024;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(BTreeMap<u64, Line>);

/// The records of one writer. Stored by position.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredLine")]
struct Line {
    /// Every record up to this sequence is included.
    trusted: u64,
    /// The later records that are included.
    listed: BTreeSet<Mark>,
}

/// A record's sequence, and the start of its hash.
type Mark = (u64, u32);

#[derive(Deserialize)]
#[serde(untagged)]
enum StoredLine {
    Version1(u64),
    Version2(u64, BTreeSet<Mark>),
}

impl From<StoredLine> for Line {
    fn from(stored: StoredLine) -> Self {
        match stored {
            StoredLine::Version1(trusted) => Self { trusted, listed: BTreeSet::new() },
            StoredLine::Version2(trusted, listed) => Self { trusted, listed },
        }
    }
}

fn mark_of(key: RecordKey) -> Mark {
    (key.sequence, (key.check >> 32) as u32)
}

impl Line {
    fn of(parent: &pb::Parent) -> Self {
        let listed = parent.sequences.iter().copied().zip(parent.checks.iter().copied());
        Self { trusted: parent.listed_after.unwrap_or(parent.sequence), listed: listed.collect() }
    }

    fn newest(&self) -> u64 {
        self.listed.last().map_or(0, |(sequence, _)| *sequence).max(self.trusted)
    }

    fn covers(&self, mark: Mark) -> bool {
        mark.0 <= self.trusted || self.listed.contains(&mark)
    }

    fn includes(&self, other: &Self) -> bool {
        other.trusted <= self.newest() && other.listed.iter().all(|mark| self.covers(*mark))
    }

    fn extend(&mut self, other: Self) {
        self.trusted = self.trusted.max(other.trusted);
        self.listed.extend(other.listed);
        self.shorten_to(MAX_LISTED);
    }

    /// Trusts the oldest of the listed records, until at most `length` are left.
    fn shorten_to(&mut self, length: usize) {
        if let Some((sequence, _)) = self.listed.iter().nth_back(length) {
            self.trusted = self.trusted.max(*sequence);
        }
        self.listed.retain(|(sequence, _)| *sequence > self.trusted);
    }
}

impl History {
    /// `record` and everything that it includes.
    pub fn of(record: &Record) -> Self {
        let mut history = Self::default();
        history.add(record);
        history
    }

    /// Whether this history includes the record with that key.
    pub fn covers(&self, key: RecordKey) -> bool {
        self.0.get(&key.writer).is_some_and(|line| line.covers(mark_of(key)))
    }

    /// Whether it includes all that `other` has of the writers that pass `is_meant`.
    pub fn includes(&self, other: &Self, is_meant: impl Fn(u64) -> bool) -> bool {
        let mut lines = other.0.iter().filter(|(writer, _)| is_meant(**writer));
        lines.all(|(writer, line)| self.0.get(writer).is_some_and(|own| own.includes(line)))
    }

    /// The highest sequence of a writer.
    pub fn newest(&self, writer: u64) -> Option<u64> {
        self.0.get(&writer).map(Line::newest)
    }

    /// Extends this history to include `record` and everything that `record` includes.
    pub fn add(&mut self, record: &Record) {
        self.add_parents_of(record);
        let itself = Line { trusted: 0, listed: BTreeSet::from([mark_of(record.key)]) };
        self.0.entry(record.key.writer).or_default().extend(itself);
    }

    pub(super) fn add_parents_of(&mut self, record: &Record) {
        for parent in &record.head.parents {
            self.0.entry(parent.writer).or_default().extend(Line::of(parent));
        }
    }

    /// Adds a record that was made from this very history, whose parents say nothing new.
    pub fn add_own(&mut self, key: RecordKey) {
        let line = self.0.entry(key.writer).or_default();
        line.listed.insert(mark_of(key));
        line.shorten_to(MAX_LISTED);
    }

    /// The parents that a new record lists to say that it includes this history. `in_doubt_after`
    /// gives for each writer the sequence after which another copy's records may yet turn up.
    pub fn parents(&self, in_doubt_after: impl Fn(u64) -> u64) -> Vec<pb::Parent> {
        let parent = |(&writer, line): (&u64, &Line)| {
            let after = in_doubt_after(writer);
            let in_doubt = line.listed.iter().filter(|(sequence, _)| *sequence > after).count();
            let mut carried = line.clone();
            carried.shorten_to(in_doubt.clamp(MIN_CARRIED, MAX_CARRIED));
            let (sequences, checks) = carried.listed.iter().copied().unzip();
            let listed_after = Some(carried.trusted);
            pb::Parent { writer, sequence: line.newest(), listed_after, sequences, checks }
        };
        self.0.iter().map(parent).collect()
    }
}

/// Splits records into the *heads*, which no other record includes, and the rest. Both lists are
/// newest first and have no duplicates. More than one head means that histories have diverged.
pub fn heads(mut records: Vec<Record>) -> (Vec<Record>, Vec<Record>) {
    records.sort_by_key(|record| std::cmp::Reverse(record.order()));
    records.dedup_by_key(|record| record.key);
    let mut ancestors = History::default();
    for record in &records {
        ancestors.add_parents_of(record);
    }
    records.into_iter().partition(|record| !ancestors.covers(record.key))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::keys::Keys;

    /// Writes the next record of writer 7. `name` makes it differ from another copy's.
    fn write(history: &mut History, name: &str, in_doubt_after: u64) -> Record {
        let head = pb::Record {
            version: 1,
            writer: 7,
            sequence: history.newest(7).unwrap_or(0) + 1,
            parents: history.parents(|_| in_doubt_after),
            ..pb::Record::default()
        };
        let body = pb::RecordBody { name: name.into(), ..pb::RecordBody::default() };
        let record = Record::make(&Keys::for_test(1), head, &body);
        history.add_own(record.key);
        record
    }

    #[test]
    fn a_copy_that_has_written_more_does_not_hide_the_other_copy() {
        let mut desktop = History::default();
        let shared = write(&mut desktop, "both", 0);
        let mut laptop = desktop.clone();
        let early = write(&mut desktop, "desktop", 1);
        let late = (0..100).map(|_| write(&mut laptop, "laptop", 1)).last().unwrap();
        assert!(!History::of(&late).covers(early.key));
        assert_eq!(
            heads(vec![shared.clone(), early.clone(), late.clone()]),
            (vec![late, early], vec![shared])
        );
    }

    #[test]
    fn a_record_stays_short_while_every_holder_is_up_to_date() {
        let mut history = History::default();
        let first = write(&mut history, "", 0);
        let last = (1..100).map(|held| write(&mut history, "", held)).last().unwrap();
        assert_eq!(last.head.parents[0].checks.len(), MIN_CARRIED);
        assert!(History::of(&last).covers(first.key));
    }

    #[test]
    fn both_stored_forms_are_read() {
        let version_1: History = rmp_serde::from_slice(&[0x81, 7, 5]).unwrap();
        assert_eq!(version_1.0[&7], Line { trusted: 5, listed: BTreeSet::new() });
        let bytes = [0x81, 7, 0x92, 5, 0x91, 0x92, 6, 9];
        let version_2: History = rmp_serde::from_slice(&bytes).unwrap();
        assert_eq!(version_2.0[&7], Line { trusted: 5, listed: BTreeSet::from([(6, 9)]) });
        assert_eq!(rmp_serde::to_vec(&version_2).unwrap(), bytes);
    }
}
