//! What the owner knows of its packs, snapshots and holders: one file, written whole.
//!
//! Fields are stored by position. Add new ones at the end, with `#[serde(default)]` and a new version,
//! since an older release would take the longer list for damage.

use std::collections::{BTreeMap, HashMap};

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::progress::Problems;
use super::runs::{Holdings, add_holdings};
use crate::format::record::{History, Record};
use crate::format::{PackId, SnapshotId, pb};
use crate::policy::{Slot, Slots};

/// A pack's number in this ledger. Later packs have higher ones.
pub type PackNo = u32;
pub type PackSet = RoaringBitmap;

#[derive(Default, Serialize, Deserialize)]
pub struct Ledger {
    pub writer: u64,
    pub history: History,
    /// The highest sequence given to a record or a snapshot, here or in a merged history.
    pub sequence: u64,
    /// The newest record, as it was signed, and a hash of what it says.
    #[serde(with = "serde_bytes")]
    pub record: Vec<u8>,
    pub record_hash: u64,
    /// The newest record that made all before it unnecessary.
    pub settled: u64,
    /// The sequence at the last merge. Other writers' records are needed until a later one settles.
    pub merged: u64,
    /// Signed records of other histories, found and not merged yet.
    pub foreign: Vec<serde_bytes::ByteBuf>,
    pub next_pack: PackNo,
    pub packs: BTreeMap<PackNo, Pack>,
    /// Oldest first.
    pub snapshots: Vec<Snap>,
    pub peers: BTreeMap<Slot, Peer>,
    pub folders: BTreeMap<String, FolderNotes>,
    pub replacement: Option<Replacement>,
    /// Of this installation, when the ledger was last opened.
    pub generation: u64,
    /// A newer installation has taken over.
    pub superseded: bool,
    /// On the steady clock.
    pub last_audit: f64,
    pub last_prune: f64,
    /// On the steady clock. Infinite until `resume`.
    pub paused_until: Option<f64>,
    #[serde(skip)]
    numbers: HashMap<PackId, PackNo>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Pack {
    pub id: PackId,
    pub length: u32,
    pub is_catalog: bool,
    /// The catalog pack that lists this data pack's chunks.
    pub manifest_in: Option<PackNo>,
    /// The last is the one being completed; earlier ones go once it is as safe.
    pub codings: SmallVec<[Coding; 1]>,
    /// Disks that have it whole.
    pub copies: Slots,
    pub has_recipe: bool,
    /// Its bytes are on our disk: in the catalog, or in the cache.
    pub is_local: bool,
    /// Made of files that may soon change again, so worth a place in the cache.
    pub volatile: bool,
    /// Came with a merge, and not every holder has said since whether it has a row.
    pub adopted: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Coding {
    pub k: u8,
    pub rows: SmallVec<[Row; 8]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub slot: Slot,
    pub row: u8,
    pub state: RowState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub enum RowState {
    /// Acknowledged to us, or proven since.
    Held,
    /// In a listing, and next in line for an audit.
    Listed,
    /// Not needed. Deleted at the next visit, unless it is needed again by then.
    Surplus,
    /// Its holder wants the space back. Deleted once it has been replaced.
    Leaving,
    /// Failed an audit.
    Bad,
}

impl From<RowState> for u8 {
    fn from(state: RowState) -> Self {
        state as Self
    }
}

impl TryFrom<u8> for RowState {
    type Error = u8;

    fn try_from(byte: u8) -> Result<Self, u8> {
        [Self::Held, Self::Listed, Self::Surplus, Self::Leaving, Self::Bad]
            .get(usize::from(byte))
            .copied()
            .ok_or(byte)
    }
}

impl RowState {
    /// Whether safety may rest on it.
    pub fn counts(self) -> bool {
        matches!(self, Self::Held | Self::Listed)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Some pack has yet to reach k.
    Pending,
    /// Named by every record from this sequence on.
    Published(u64),
    /// Can never be completed. Kept only so that the next scan need not read everything.
    Abandoned,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Snap {
    pub id: SnapshotId,
    pub folder: String,
    pub time: i64,
    pub order: (u64, u64),
    pub partial: bool,
    pub files: u64,
    pub bytes: u64,
    pub stage: Stage,
    /// Its data packs, and the catalog packs that lead to them.
    pub needs: PackSet,
    /// The catalog lacks some of what it refers to.
    pub has_gaps: bool,
    /// Retention leaves it alone until then, on the steady clock.
    pub pinned_until: f64,
}

impl Snap {
    pub fn new(id: SnapshotId, snapshot: &pb::Snapshot, stage: Stage, needs: PackSet) -> Self {
        let pb::Snapshot { time, partial, files, bytes, .. } = *snapshot;
        Self {
            id,
            folder: snapshot.folder.clone(),
            time,
            order: snapshot.order(),
            partial,
            files,
            bytes,
            stage,
            needs,
            has_gaps: false,
            pinned_until: 0.0,
        }
    }

    /// Nothing that it refers to is missing.
    pub fn is_intact(&self, out_of_reach: &PackSet) -> bool {
        !self.has_gaps && self.needs.is_disjoint(out_of_reach)
    }

    pub fn since(&self) -> Option<u64> {
        match self.stage {
            Stage::Published(sequence) => Some(sequence),
            _ => None,
        }
    }
}

/// How we stand with one holder.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    /// Has given a whole listing since the ledger began or last merged.
    pub listed: bool,
    /// What its digest should be.
    pub digest: [u8; 16],
    /// The newest of our records that it has.
    pub record: u64,
    /// May have something to delete.
    pub untidy: bool,
    /// When it last answered: the date, and the steady clock.
    pub last_seen: Option<(i64, f64)>,
    /// Seconds since then in which we tried and could have reached it.
    pub missed: f64,
    pub quota: u64,
    pub used: u64,
    pub deleted: u64,
    pub room: u64,
    /// On our steady clock.
    pub evicts_at: Option<f64>,
    pub purges_at: Option<f64>,
    /// Has lost data or given a false proof since it last passed a full sample, so its acknowledgements are checked.
    pub distrusted: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FolderNotes {
    /// Packs of a scan that has not finished.
    pub loose: PackSet,
    /// When a scan last finished: the date, and the steady clock.
    pub last_scan: Option<(i64, f64)>,
    /// The dates around the last long time without a backup.
    pub gap: Option<(i64, i64)>,
    /// Why the last scan failed.
    pub problem: Option<String>,
    pub skipped: Problems,
    pub unsettled: Problems,
    /// How often each file has changed before its pack could reach k.
    pub restless: BTreeMap<serde_bytes::ByteBuf, u8>,
}

/// Packs that take over from others once they are as safe.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Replacement {
    pub old: PackSet,
    pub new: PackSet,
    /// Data packs whose manifests move, and where to.
    pub manifests: Vec<(PackNo, PackNo)>,
    pub started: f64,
}

impl Peer {
    /// The part of its room that is kept for catalogs.
    pub fn reserved(&self) -> u64 {
        (self.quota.min(self.used + self.room) / 50).min(64 << 20)
    }
}

impl Pack {
    pub fn coding_mut(&mut self, k: u8) -> &mut Coding {
        // One that we did not start does not become the target.
        let place = self.codings.iter().position(|coding| coding.k == k).unwrap_or_else(|| {
            self.codings.insert(0, Coding { k, rows: SmallVec::new() });
            0
        });
        &mut self.codings[place]
    }

    pub fn rows(&self) -> impl Iterator<Item = (u8, &Row)> {
        self.codings.iter().flat_map(|coding| coding.rows.iter().map(|row| (coding.k, row)))
    }

    pub fn fragment_length(&self, k: u8) -> u64 {
        crate::format::erasure::row_length(self.length as usize, k) as u64
    }

    /// Each holder with the bytes it has of this pack.
    pub fn holdings(&self) -> impl Iterator<Item = (Slot, u64)> {
        let rows = self.rows().map(|(k, row)| (row.slot, self.fragment_length(k)));
        rows.chain(self.copies.iter().map(|slot| (*slot, self.length.into())))
    }

    pub fn add_copy(&mut self, slot: Slot) {
        if let Err(place) = self.copies.binary_search(&slot) {
            self.copies.insert(place, slot);
        }
    }

    pub fn drop_holder(&mut self, slot: Slot) {
        self.copies.retain(|other| *other != slot);
        self.codings.iter_mut().for_each(|coding| coding.rows.retain(|row| row.slot != slot));
    }
}

impl Coding {
    pub fn set(&mut self, row: Row) {
        match self.rows.binary_search_by_key(&row.slot, |row| row.slot) {
            Ok(place) => self.rows[place] = row,
            Err(place) => self.rows.insert(place, row),
        }
    }

    pub fn row_mut(&mut self, slot: Slot) -> Option<&mut Row> {
        self.rows.iter_mut().find(|row| row.slot == slot)
    }
}

impl Ledger {
    pub fn new(writer: u64) -> Self {
        Self { writer, ..Self::default() }
    }

    /// Rebuilds what is not stored.
    pub fn loaded(mut self) -> Self {
        self.numbers = self.packs.iter().map(|(no, pack)| (pack.id, *no)).collect();
        self
    }

    pub fn number(&self, id: PackId) -> Option<PackNo> {
        self.numbers.get(&id).copied()
    }

    /// The pack with this id, added if it is new.
    pub fn entry(&mut self, id: PackId, length: u32, is_catalog: bool) -> (PackNo, &mut Pack) {
        let no = *self.numbers.entry(id).or_insert_with(|| {
            self.next_pack += 1;
            self.next_pack
        });
        (
            no,
            self.packs.entry(no).or_insert_with(|| Pack {
                id,
                length,
                is_catalog,
                ..Pack::default()
            }),
        )
    }

    pub fn remove_pack(&mut self, no: PackNo) {
        if let Some(pack) = self.packs.remove(&no) {
            self.numbers.remove(&pack.id);
        }
    }

    pub fn packs_in<'a>(&'a self, set: &'a PackSet) -> impl Iterator<Item = (PackNo, &'a Pack)> {
        // Usually the next in the set is the next in the ledger, which saves the search.
        let mut rest = self.packs.range(..);
        set.iter().filter_map(move |no| {
            let next = rest.next().filter(|(next, _)| **next == no).or_else(|| {
                rest = self.packs.range(no..);
                rest.next().filter(|(next, _)| **next == no)
            });
            Some((no, next?.1))
        })
    }

    pub fn all_packs(&self) -> impl Iterator<Item = (PackNo, &Pack)> {
        self.packs.iter().map(|(no, pack)| (*no, pack))
    }

    pub fn peer(&mut self, slot: Slot) -> &mut Peer {
        self.peers.entry(slot).or_default()
    }

    pub fn notes(&mut self, folder: &str) -> &mut FolderNotes {
        self.folders.entry(folder.to_owned()).or_default()
    }

    /// Makes all that is written from now on sort after a record. One of an earlier generation
    /// sorts first anyway.
    pub fn follow(&mut self, record: &Record) {
        if record.head.generation >= self.generation {
            self.sequence = self.sequence.max(record.key.sequence);
        }
    }

    pub fn next_sequence(&mut self) -> u64 {
        self.sequence = self.sequence.saturating_add(1);
        self.sequence
    }

    pub fn add_snapshot(&mut self, snap: Snap) {
        self.snapshots.retain(|other| other.id != snap.id);
        self.snapshots
            .insert(self.snapshots.partition_point(|other| other.order <= snap.order), snap);
    }

    pub fn snapshot(&self, id: SnapshotId) -> Option<&Snap> {
        self.snapshots.iter().find(|snap| snap.id == id)
    }

    pub fn published(&self) -> impl DoubleEndedIterator<Item = &Snap> {
        self.snapshots.iter().filter(|snap| snap.since().is_some())
    }

    /// A folder's snapshots that are or may become restorable, newest first.
    pub fn newest<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = &'a Snap> {
        self.snapshots
            .iter()
            .rev()
            .filter(move |snap| snap.folder == folder && snap.stage != Stage::Abandoned)
    }

    pub fn published_needs(&self) -> PackSet {
        roaring::MultiOps::union(self.published().map(|snap| &snap.needs))
    }

    /// The packs of scans that have not finished.
    pub fn loose(&self) -> PackSet {
        roaring::MultiOps::union(self.folders.values().map(|notes| &notes.loose))
    }

    /// The packs that should be with holders.
    pub fn wanted(&self) -> PackSet {
        let snapshots = self
            .snapshots
            .iter()
            .filter(|snap| snap.stage != Stage::Abandoned)
            .map(|snap| &snap.needs);
        let replacing = self.replacement.as_ref().map(|replacement| replacement.new.clone());
        roaring::MultiOps::union(snapshots) | self.loose() | replacing.unwrap_or_default()
    }

    /// The packs that must not be forgotten.
    pub fn kept(&self) -> PackSet {
        let mut kept =
            self.wanted() | roaring::MultiOps::union(self.snapshots.iter().map(|snap| &snap.needs));
        let manifests: PackSet =
            self.packs_in(&kept).filter_map(|(_, pack)| pack.manifest_in).collect();
        kept |= manifests;
        kept
    }

    pub fn holdings(&self) -> Holdings {
        add_holdings(Holdings::new(), self.all_packs())
    }
}
