//! A deletion plan: what may go, and why.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::format::SnapshotId;
use crate::format::fragment::FragmentKey;
use crate::format::record::RecordKey;
use crate::owner::ledger::{LocalFile, PackNo};
use crate::policy::Slot;

#[derive(Debug, Clone, PartialEq)]
pub enum Target {
    Snapshot(SnapshotId),
    /// A pack's entry in the ledger.
    Pack(PackNo),
    /// The same, where a history that we could not read may need the pack, so holders keep it.
    UnclaimedPack(PackNo),
    /// All records before this sequence, wherever later listings show them.
    RecordsBefore(u64),
    /// A row, which is marked as surplus now and judged again when its holder is next listed.
    Row {
        pack: PackNo,
        k: u8,
        slot: Slot,
    },
    /// The snapshots' references to the packs that a repack has replaced.
    OldPacksOfRepack,
    /// The packs that a repack has made, when it is called off.
    NewPacksOfRepack,
    /// A fragment on the holder that the scope is about.
    Fragment(FragmentKey),
    /// A record on the holder that the scope is about.
    Record(RecordKey),
    /// The ledger's claim on a pack's recipe and cached bytes.
    LocalCopy(PackNo),
    /// A file on our own disk, by name.
    File(LocalFile, String),
    Holder(Slot),
}

/// The names of the variants are in the JSON of `forget` and `prune`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Forgotten,
    Expired,
    CheckpointOvertaken,
    Abandoned,
    TooManyPending,
    Unreferenced,
    NewerRecordSettled,
    Repacked,
    RepackTimedOut,
    Recoded,
    Surplus,
    MovedElsewhere,
    Damaged,
    Uploaded,
    HolderRemoved,
    Expunged,
}

impl fmt::Display for Reason {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        to.write_str(match self {
            Self::Forgotten => "you named it",
            Self::Expired => "no retention rule keeps it",
            Self::CheckpointOvertaken => "a later snapshot of its folder is restorable",
            Self::Abandoned => "it can never be completed",
            Self::TooManyPending => "too many newer snapshots are waiting for friends too",
            Self::Unreferenced => "nothing refers to it",
            Self::NewerRecordSettled => "a newer record has taken its place",
            Self::Repacked => "what was needed of it is as safe in new packs",
            Self::RepackTimedOut => "holders did not take the new packs in time",
            Self::Recoded => "a newer coding of its pack is as safe",
            Self::Surplus => "the backup is as safe without it",
            Self::MovedElsewhere => "other holders have taken over from this one",
            Self::Damaged => "it failed an audit",
            Self::Uploaded => "its pack is with the holders",
            Self::HolderRemoved => "you removed it",
            Self::Expunged => "it has been made again without what you expunged",
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Deletion {
    pub target: Target,
    pub reason: Reason,
}

/// Something that was meant to go and has to stay, where that calls for a change.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reprieve {
    /// A surplus row that its pack has come to need, and that counts again.
    Row { pack: PackNo, k: u8, slot: Slot },
    /// A leaving holder whose data has yet to be uploaded to others.
    Holder,
}

/// Only the `deletion` module can make one, so holding one proves that `decide` allowed it.
#[derive(Debug)]
pub struct Deletions {
    items: Vec<Deletion>,
    reprieves: Vec<Reprieve>,
}

impl Deletions {
    pub(super) fn none() -> Self {
        Self { items: Vec::new(), reprieves: Vec::new() }
    }

    pub(super) fn of(targets: impl IntoIterator<Item = Target>, reason: Reason) -> Self {
        let mut deletions = Self::none();
        for target in targets {
            deletions.add(target, reason);
        }
        deletions
    }

    pub(super) fn add(&mut self, target: Target, reason: Reason) {
        self.items.push(Deletion { target, reason });
    }

    pub(super) fn reprieve(&mut self, reprieve: Reprieve) {
        self.reprieves.push(reprieve);
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Deletion> {
        self.items.iter()
    }

    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        self.items.iter().map(|deletion| &deletion.target)
    }

    pub fn reprieves(&self) -> &[Reprieve] {
        &self.reprieves
    }
}
