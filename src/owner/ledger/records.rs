//! Our recovery records: the newest one, the history behind it, and other histories not merged yet.
//!
//! A recovery record names the snapshots, the catalog and the friends, and is copied whole to every
//! holder. This type alone answers "may we write?" and "is some history unmerged?".
//!
//! Invariants:
//! - A record is sent only after it is on our own disk: [`Records::sign`] makes it, the ledger file
//!   is saved, and only then does [`Records::release`] make it the current one.
//! - `sequence` never goes down, and is at least that of every record of our generation seen.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use prost::Message;

use super::catalog_search::CatalogSearch;
use super::changes::Changes;
use super::pack::PackSet;
use super::released::ReleasedPacks;
use crate::format::history::History;
use crate::format::record::{Record, RecordKey};
use crate::format::{VERSION, pb};
use crate::store::friends::FriendList;
use crate::store::home::Me;

/// The part of [`Records`] that is kept in the ledger file.
#[derive(Clone, Default)]
pub(super) struct StoredRecords {
    /// A random number that names this ledger's line of records.
    pub writer: u64,
    pub history: History,
    /// The highest sequence given to a record or a snapshot, here or in a merged history.
    pub sequence: u64,
    /// The newest record, as it was signed.
    pub newest: Vec<u8>,
    /// A hash of what the newest record says, to tell whether another would say anything new.
    pub content_hash: u64,
    /// The sequence of the newest record that has made all before it unnecessary.
    pub settled: u64,
    /// The sequence at the last merge. Other writers' records are needed until a later one settles.
    pub merged: u64,
    /// Records found on holders that our history does not include yet.
    pub unmerged: BTreeMap<RecordKey, Record>,
    /// The generation of this installation when the ledger was last opened.
    pub generation: u64,
    /// `recover` on another machine has taken over.
    pub superseded: bool,
    /// The writers that this ledger gave up, on finding that another copy of it used them too.
    pub former_writers: BTreeSet<u64>,
    /// Another copy of this home has written in this generation.
    pub forked: bool,
    /// Those of `unmerged` whose catalog no friend has, and that hold nothing else up.
    pub set_aside: BTreeSet<RecordKey>,
    pub released: ReleasedPacks,
    pub search: CatalogSearch,
}

pub struct Records {
    stored: StoredRecords,
    /// The newest record that is on our own disk, and so may be sent.
    current: Option<Arc<Record>>,
    /// Something has happened that may call for a new record.
    is_due: bool,
    /// The unmerged records cannot be merged until another holder is online.
    merge_waits: bool,
    /// The friend list as it was when last checked for changes.
    friends_seen: Option<Arc<FriendList>>,
    changes: Changes,
}

impl Records {
    /// For a ledger that starts from nothing.
    pub fn new(writer: u64) -> Self {
        Self::from_stored(StoredRecords { writer, ..StoredRecords::default() }, None)
    }

    pub(super) fn from_stored(stored: StoredRecords, current: Option<Record>) -> Self {
        Self {
            stored,
            current: current.map(Arc::new),
            is_due: true,
            merge_waits: false,
            friends_seen: None,
            changes: Changes::default(),
        }
    }

    pub(super) fn stored(&self) -> &StoredRecords {
        &self.stored
    }

    /// What the operations since the last call have asked for.
    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// Notes the generation that the keys have. Returns true if it is new, which means that
    /// `recover` has made this the live machine, and that others may have written meanwhile.
    pub fn enter_generation(&mut self, generation: u64) -> bool {
        if self.stored.generation == generation {
            return false;
        }
        self.stored.generation = generation;
        self.stored.superseded = false;
        self.stored.forked = false;
        self.stored.content_hash = 0;
        true
    }

    /// Whether the record is ours, or has been merged, or is included in one that has.
    pub fn knows(&self, key: RecordKey) -> bool {
        self.stored.history.covers(key)
    }

    /// Whether another copy of this home has written to the holders. It may still be running, and
    /// holders cannot tell the two apart, so nothing may be deleted until `recover` picks one.
    pub fn is_forked(&self) -> bool {
        self.stored.forked
    }

    /// False once another machine has taken over: nothing may then be sent or deleted.
    pub fn may_write(&self) -> bool {
        !self.stored.superseded
    }

    pub fn mark_superseded(&mut self) {
        self.stored.superseded = true;
        self.changes |= Changes::ALL;
    }

    /// Takes a sequence for a new snapshot or record.
    pub fn next_sequence(&mut self) -> u64 {
        self.stored.sequence = self.stored.sequence.saturating_add(1);
        self.stored.sequence
    }

    /// A sequence that no record has yet, and that every later record will have reached.
    pub fn upcoming_sequence(&self) -> u64 {
        self.stored.sequence + 1
    }

    /// The sequence of the newest record that we have signed, saved or not.
    pub fn newest_sequence(&self) -> Option<u64> {
        self.stored.history.newest(self.stored.writer)
    }

    /// The record that may be sent to holders. One under a writer that we have given up may not,
    /// since the other copy's records could seem to include it.
    pub fn current(&self) -> Option<&Arc<Record>> {
        self.current.as_ref().filter(|record| record.key.writer == self.stored.writer)
    }

    pub fn current_sequence(&self) -> Option<u64> {
        self.current().map(|record| record.key.sequence)
    }

    /// Whether the record that may be sent says all that the ledger does.
    pub fn is_up_to_date(&self) -> bool {
        !self.is_due && self.current_sequence() == self.newest_sequence()
    }

    pub fn is_due(&self) -> bool {
        self.is_due
    }

    pub fn mark_due(&mut self) {
        self.is_due = true;
    }

    /// The publisher has begun to look at what a record would say now.
    pub fn clear_due(&mut self) {
        self.is_due = false;
    }

    /// Records carry friends' addresses, so a changed list calls for a new one.
    pub fn notice_friend_list(&mut self, friends: Arc<FriendList>) {
        let is_known = self.friends_seen.as_ref().is_some_and(|seen| Arc::ptr_eq(seen, &friends));
        self.is_due |= !is_known;
        self.friends_seen = Some(friends);
    }

    /// Signs a new record, unless it would say what the newest says and `force` is not set.
    /// Every holder has one of our records with at least the sequence `held_by_all`.
    pub fn sign(
        &mut self,
        me: &Me,
        body: &pb::RecordBody,
        guardians: Vec<Vec<u8>>,
        held_by_all: u64,
        force: bool,
    ) -> Option<Record> {
        // A merge alone calls for a new record, so that the merged ones can be deleted. Not while
        // forked: each copy of the home would merge the other's answer, and answer it, for ever.
        let merged = if self.is_forked() { 0 } else { self.stored.merged };
        let merged = merged.to_be_bytes().to_vec();
        let content = [body.encode_to_vec(), guardians.concat(), merged].concat();
        let hash = u64::from_be_bytes(blake3::hash(&content).as_bytes().as_chunks().0[0]);
        if hash == self.stored.content_hash && !force {
            return None;
        }
        // Another copy of the home notices us at any holder that has a record that it lacks, and
        // then takes a new writer.
        let writer = self.stored.writer;
        let has_met_all_since_merge = self.includes_all_merges(held_by_all);
        let in_doubt_after = |of: u64| match of == writer {
            true => held_by_all,
            false if has_met_all_since_merge => u64::MAX,
            false => 0,
        };
        let head = pb::Record {
            version: VERSION,
            owner: me.keys.identity().to_vec(),
            generation: me.generation,
            installation: me.installation.to_vec(),
            writer,
            sequence: self.next_sequence(),
            parents: self.stored.history.parents(in_doubt_after),
            guardians,
            sealed: Vec::new(),
        };
        let record = Record::make(&me.keys, head, body);
        self.stored.history.add_own(record.key);
        self.stored.newest = record.signed.encode_to_vec();
        self.stored.content_hash = hash;
        self.changes |= Changes::SAVE;
        Some(record)
    }

    /// Notes the packs that a record does not lead to. Call this for every record as it is signed.
    pub fn note_unreferenced(&mut self, record: &Record, packs: PackSet) {
        self.stored.released.record_signed(record.key.sequence, packs);
    }

    /// The packs that none of our records from `sequence` on leads to, as far as is known.
    pub fn unreferenced_from(&self, sequence: u64) -> PackSet {
        self.stored.released.by(sequence)
    }

    /// Whether our record with this sequence includes every history that we have merged.
    pub fn includes_all_merges(&self, sequence: u64) -> bool {
        sequence > self.stored.merged
    }

    /// Allows a signed record to be sent. Call this only after the ledger file has been saved.
    pub fn release(&mut self, record: Record) {
        self.current = Some(Arc::new(record));
    }

    /// Whether `record` includes every history that we have merged.
    pub fn has_nothing_beyond(&self, record: &Record) -> bool {
        History::of(record).includes(&self.stored.history, |writer| writer != self.stored.writer)
    }

    /// The sequence of the newest of our own records among `keys`, or 0.
    pub fn newest_own(&self, keys: &[RecordKey]) -> u64 {
        let is_own = |key: &&RecordKey| key.writer == self.stored.writer && self.knows(**key);
        keys.iter().filter(is_own).map(|key| key.sequence).max().unwrap_or(0)
    }

    pub fn writer(&self) -> u64 {
        self.stored.writer
    }

    /// The sequence of the newest record that has made all before it unnecessary.
    pub fn settled(&self) -> u64 {
        self.stored.settled
    }

    /// Whether this ledger has ever taken in a history that it did not write.
    pub fn has_merged(&self) -> bool {
        self.stored.merged > 0
    }

    /// Whether a record has settled that includes every history that we have merged.
    pub fn has_settled_since_merge(&self) -> bool {
        self.stored.settled > self.stored.merged
    }

    pub(super) fn settle(&mut self, sequence: u64) {
        self.stored.settled = sequence;
        self.changes |= Changes::SAVE;
    }

    /// Whether holders have a history that ours does not include. Until it is merged, we do not
    /// know which snapshots exist, so nothing may be deleted.
    pub fn has_unmerged(&self) -> bool {
        self.stored.unmerged.keys().any(|key| !self.stored.set_aside.contains(key))
    }

    /// Whether some history is known that only a disk could still complete.
    pub fn has_set_aside(&self) -> bool {
        !self.stored.set_aside.is_empty()
    }

    /// Stops waiting for these records, once those of their snapshots that could be read are in the
    /// ledger. They stay unmerged, so they stay with the holders, and are tried again.
    pub fn set_aside(&mut self, keys: impl IntoIterator<Item = RecordKey>) {
        let unmerged = keys.into_iter().filter(|key| self.stored.unmerged.contains_key(key));
        self.stored.set_aside.extend(unmerged);
        self.changes |= Changes::ALL;
    }

    /// The search for the catalog of the records that are unmerged now.
    pub fn search(&self) -> CatalogSearch {
        let wanted = self.stored.unmerged.keys().copied().collect();
        let search = &self.stored.search;
        if search.wanted == wanted { search.clone() } else { CatalogSearch::new(wanted) }
    }

    pub fn keep_search(&mut self, search: CatalogSearch) {
        if self.stored.search != search {
            self.stored.search = search;
            self.changes |= Changes::SAVE;
        }
    }

    /// With those that have been set aside.
    pub fn unmerged(&self) -> &BTreeMap<RecordKey, Record> {
        &self.stored.unmerged
    }

    /// Notes a record that we do not know. If it is from another copy of this home, we go on as
    /// `spare_writer`, so that every reader sees two histories from here on.
    pub fn add_unmerged(&mut self, record: Record, spare_writer: impl FnOnce() -> u64) {
        let theirs = History::of(&record);
        let is_in_theirs = |writer: &u64| theirs.newest(*writer).is_some();
        let goes_on_from_ours = is_in_theirs(&self.stored.writer)
            || self.stored.former_writers.iter().any(is_in_theirs);
        if goes_on_from_ours && record.head.generation == self.stored.generation {
            self.stored.forked = true;
            self.changes |= Changes::SAVE;
        }
        if !self.stored.history.includes(&theirs, |writer| writer == self.stored.writer) {
            self.stored.former_writers.insert(self.stored.writer);
            self.stored.writer = spare_writer();
            self.stored.content_hash = 0;
            self.changes |= Changes::ALL;
        }
        self.sort_after(&record);
        self.stored.unmerged.insert(record.key, record);
        self.merge_waits = false;
    }

    /// Whether another history is known, and nothing is known to keep it from being merged.
    pub fn can_merge(&self) -> bool {
        !self.stored.unmerged.is_empty() && !self.merge_waits && self.may_write()
    }

    pub fn merge_waits(&self) -> bool {
        self.merge_waits
    }

    /// Says whether merging has to wait for another holder to come online.
    pub fn set_merge_waits(&mut self, waits: bool) {
        self.merge_waits = waits;
    }

    /// Adds `records` to our history, once all their snapshots are in the ledger.
    pub fn finish_merge(&mut self, records: &[Record]) {
        for record in records {
            self.stored.history.add(record);
            self.sort_after(record);
        }
        self.stored.merged = self.next_sequence();
        let unmerged = std::mem::take(&mut self.stored.unmerged);
        self.stored.unmerged = unmerged.into_iter().filter(|(key, _)| !self.knows(*key)).collect();
        self.stored.set_aside.retain(|key| self.stored.unmerged.contains_key(key));
        self.stored.search = self.search();
        self.changes |= Changes::ALL;
    }

    /// Makes all that is written from now on sort after `record`. One of an earlier generation
    /// sorts first anyway.
    pub fn sort_after(&mut self, record: &Record) {
        if record.head.generation >= self.stored.generation {
            self.stored.sequence = self.stored.sequence.max(record.key.sequence);
        }
    }
}
