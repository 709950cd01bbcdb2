//! The ledger's entry for one pack: its codings, and which holder has which row.
//!
//! These types are stored by position, so their fields must keep their order.

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::format::PackId;
use crate::format::erasure::row_length;
use crate::format::fragment::FragmentKey;
use crate::policy::{Slot, Slots};

/// A pack's number in this ledger. Later packs have higher numbers.
pub type PackNo = u32;
pub type PackSet = RoaringBitmap;

/// The bytes that a fragment takes on a holder beyond its row.
pub const HEADER: u64 = 400;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Pack {
    pub id: PackId,
    pub length: u32,
    pub is_catalog: bool,
    /// For a data pack, the catalog pack that lists its chunks.
    pub manifest_in: Option<PackNo>,
    /// The last is the target, which uploads complete. Earlier ones go once it is as safe.
    pub codings: SmallVec<[Coding; 1]>,
    /// The holders that have the whole pack, sorted.
    pub copies: Slots,
    /// A recipe on our disk says how to make it again from the user's files.
    pub has_recipe: bool,
    /// Its bytes are on our disk: in the catalog, or in the cache.
    pub is_local: bool,
    /// Its files may soon change again, or have, so it is worth a place in the cache.
    pub volatile: bool,
    /// It came with a merge, and not every holder has said since whether it has a row.
    pub adopted: bool,
    /// It is small and new, so it may go out as whole copies. See `rules::fresh`. It came with
    /// version 2.
    #[serde(default)]
    pub fresh: bool,
}

/// One erasure coding of a pack. Any `k` different rows rebuild the pack.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Coding {
    pub k: u8,
    /// Sorted by holder.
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
    /// The holder acknowledged it to us, or has proven it since.
    Held,
    /// Known only from a listing, so it is first in line for an audit.
    Listed,
    /// Not needed. It is deleted at the next sync, unless it is needed again by then.
    Surplus,
    /// Its holder wants the space back. It is deleted once it has been replaced.
    Leaving,
    /// It failed an audit.
    Bad,
}

/// A repacking: new packs that take over from old ones once they are as safe.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Replacement {
    pub old: PackSet,
    pub new: PackSet,
    /// Data packs whose manifests move, each with the catalog pack that it moves to.
    pub manifests: Vec<(PackNo, PackNo)>,
    /// On the steady clock.
    pub started: f64,
    /// The first record that names the new packs beside the old. It came with version 2.
    #[serde(default)]
    pub first_record: Option<u64>,
}

/// The files that a pack can have on our own disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LocalFile {
    Catalog,
    Recipe,
    Cache,
}

impl From<RowState> for u8 {
    fn from(state: RowState) -> Self {
        state as Self
    }
}

impl TryFrom<u8> for RowState {
    type Error = u8;

    fn try_from(byte: u8) -> Result<Self, u8> {
        let states = [Self::Held, Self::Listed, Self::Surplus, Self::Leaving, Self::Bad];
        states.get(usize::from(byte)).copied().ok_or(byte)
    }
}

impl RowState {
    /// Whether safety may rest on the row.
    pub fn counts(self) -> bool {
        matches!(self, Self::Held | Self::Listed)
    }
}

impl LocalFile {
    /// Where the bytes of a pack are kept.
    pub fn for_bytes(is_catalog: bool) -> Self {
        if is_catalog { Self::Catalog } else { Self::Cache }
    }
}

impl Pack {
    /// Whether it reaches a sleeping friend only by way of a download and the cache.
    pub fn is_relayed(&self) -> bool {
        self.volatile && !self.has_recipe
    }

    /// Whether it is fresh, and has gone out as whole copies.
    pub fn is_copied(&self) -> bool {
        self.fresh && self.codings.last().is_some_and(|target| target.k == 1)
    }

    /// Whether friends have whole copies of it that a bulk code is to replace.
    pub fn has_passing_copies(&self) -> bool {
        let mut old = self.codings.iter().rev().skip(1);
        self.is_copied() || old.any(|coding| coding.k == 1 && !coding.rows.is_empty())
    }

    /// Whether holders have enough to rebuild it, if they are all still there.
    pub fn has_been_sent(&self) -> bool {
        let has_k = |coding: &Coding| coding.rows.len() >= coding.k.into();
        !self.copies.is_empty() || self.codings.iter().any(has_k)
    }

    /// Every row of every coding, each with its coding's k.
    pub fn rows(&self) -> impl Iterator<Item = (u8, &Row)> {
        self.codings.iter().flat_map(|coding| coding.rows.iter().map(|row| (coding.k, row)))
    }

    pub fn has_row_that_is(&self, state: RowState) -> bool {
        self.rows().any(|(_, row)| row.state == state)
    }

    /// Whether safety still rests on a coding other than the target.
    pub fn has_old_coding(&self) -> bool {
        let mut old = self.codings.iter().rev().skip(1);
        old.any(|coding| coding.rows.iter().any(|row| row.state.counts()))
    }

    pub fn fragment_length(&self, k: u8) -> u64 {
        row_length(self.length as usize, k) as u64
    }

    /// Each holder with the bytes that it has of this pack.
    pub fn holdings(&self) -> impl Iterator<Item = (Slot, u64)> {
        let rows = self.rows().map(|(k, row)| (row.slot, self.fragment_length(k)));
        rows.chain(self.copies.iter().map(|slot| (*slot, self.length.into())))
    }

    /// The name of a whole copy on its holder: the only row of a coding with k = 1.
    pub fn copy_key(&self) -> FragmentKey {
        FragmentKey { pack: self.id, k: 1, row: 0 }
    }

    /// The fragments that could be downloaded from one holder.
    pub fn keys_on(&self, slot: Slot) -> Vec<FragmentKey> {
        let rows = self.rows().filter(|(_, row)| row.slot == slot && row.state != RowState::Bad);
        let keys = rows.map(|(k, row)| FragmentKey { pack: self.id, k, row: row.row });
        keys.chain(self.copies.contains(&slot).then(|| self.copy_key())).collect()
    }

    /// The coding with this k. One that is new here goes first, so it does not become the target.
    pub(super) fn coding_mut(&mut self, k: u8) -> &mut Coding {
        let position = self.codings.iter().position(|coding| coding.k == k).unwrap_or_else(|| {
            self.codings.insert(0, Coding { k, rows: SmallVec::new() });
            0
        });
        &mut self.codings[position]
    }

    pub(super) fn row_mut(&mut self, k: u8, slot: Slot) -> Option<&mut Row> {
        self.codings.iter_mut().find(|coding| coding.k == k)?.row_mut(slot)
    }

    /// Makes the coding with this k the target, keeping any rows that it has.
    pub(super) fn set_target(&mut self, k: u8) {
        let coding = match self.codings.iter().position(|coding| coding.k == k) {
            Some(position) => self.codings.remove(position),
            None => Coding { k, rows: SmallVec::new() },
        };
        self.codings.push(coding);
    }

    pub(super) fn drop_empty_target(&mut self) {
        if self.codings.last().is_some_and(|coding| coding.rows.is_empty()) {
            self.codings.pop();
        }
    }

    pub(super) fn add_copy(&mut self, slot: Slot) {
        if let Err(position) = self.copies.binary_search(&slot) {
            self.copies.insert(position, slot);
        }
    }

    pub(super) fn drop_holder(&mut self, slot: Slot) {
        self.copies.retain(|other| *other != slot);
        for coding in &mut self.codings {
            coding.rows.retain(|row| row.slot != slot);
        }
    }
}

impl Coding {
    pub(super) fn set(&mut self, row: Row) {
        match self.rows.binary_search_by_key(&row.slot, |row| row.slot) {
            Ok(position) => self.rows[position] = row,
            Err(position) => self.rows.insert(position, row),
        }
    }

    pub fn row_on(&self, slot: Slot) -> Option<&Row> {
        self.rows.iter().find(|row| row.slot == slot)
    }

    pub(super) fn row_mut(&mut self, slot: Slot) -> Option<&mut Row> {
        self.rows.iter_mut().find(|row| row.slot == slot)
    }
}
