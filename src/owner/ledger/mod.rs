//! The ledger: which packs and snapshots exist, and which holder has which fragment.
//!
//! This file has the type and its queries. The `edit_*` files have the operations that change it,
//! and `rules` has the decisions that are made from it.
//!
//! Invariants:
//! - Only shared references to entries leave the ledger, so every change goes through a named
//!   operation. The operation itself records whether to save, publish or replan (see `changes`).
//! - A pack or snapshot is removed only by [`Ledger::apply`], which takes a deletion plan.
//! - Snapshots are sorted by their `order`, oldest first.
//! - A holder has at most one row of each coding of a pack.

pub mod alike;
mod apply_deletions;
mod catalog_search;
mod changes;
mod edit_folders;
mod edit_holders;
mod edit_listing;
mod edit_packs;
mod edit_pins;
mod edit_snapshots;
mod expunging;
pub mod file;
mod folder;
mod holder;
mod lapse;
mod leftovers;
mod pack;
mod pack_table;
mod records;
mod released;
pub mod rules;
mod snapshot;
mod summarised;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use roaring::MultiOps;

pub use changes::Changes;
pub use edit_packs::{NewPack, PackContents};
pub use expunging::{Rewritten, Successors};
pub use folder::FolderNotes;
pub use holder::HolderEntry;
pub use holder::Lapse;
pub use pack::{Coding, HEADER, LocalFile, Pack, PackNo, PackSet, Replacement, RowState};
pub use records::Records;
pub use snapshot::{Pin, Snapshot, Stage};

use crate::format::{PackId, SnapshotId};
use crate::policy::Slot;
use alike::{Alike, Holdings, add_holdings};
use pack_table::PackTable;
use snapshot::PacksByStage;
use summarised::Summarised;

#[derive(Default)]
pub struct Ledger {
    last_pack_no: PackNo,
    packs: PackTable,
    /// An index of `packs`.
    numbers: HashMap<PackId, PackNo>,
    snapshots: Summarised<Vec<Snapshot>, PacksByStage>,
    holders: BTreeMap<Slot, HolderEntry>,
    folders: BTreeMap<String, FolderNotes>,
    replacement: Option<Replacement>,
    /// The packs that the next repack is collecting rows of, from friends who wake in turn.
    gathering: PackSet,
    /// On the steady clock, as are the next two.
    last_audit: f64,
    last_prune: f64,
    /// Infinite for a pause that lasts until `resume`.
    paused_until: Option<f64>,
    /// Rises whenever a listing shows fragments that we cannot account for. See `leftovers`.
    inquiry: u64,
    /// The most holders that have been away for long at one time, and come back. So many spare rows
    /// are never trimmed, since the next holiday would have them made again.
    spares: u8,
    /// Version 1 planned the packs, with no allowance for deaths that go unnoticed, and some may
    /// not have been brought up to today's plan yet.
    has_old_plans: bool,
    /// The packs that scans have made since the last merge, and that no record has named yet.
    never_named: PackSet,
    /// The packs that may have something that was expunged, and are repacked however little it is.
    to_purge: PackSet,
    /// What the user has forgotten while a history that may name it too was still to be merged.
    forgotten: BTreeSet<SnapshotId>,
    changes: Changes,
}

impl Ledger {
    /// What the operations since the last call have asked for.
    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    pub fn number(&self, id: PackId) -> Option<PackNo> {
        self.numbers.get(&id).copied()
    }

    pub fn pack(&self, no: PackNo) -> Option<&Pack> {
        self.packs.get(no)
    }

    pub fn pack_count(&self) -> usize {
        self.numbers.len()
    }

    pub fn packs(&self) -> impl Iterator<Item = (PackNo, &Pack)> {
        self.packs.iter()
    }

    pub fn pack_numbers(&self) -> PackSet {
        self.packs_where(|_| true)
    }

    /// `test` is asked once for packs that are alike, so it must not go by an id or a length.
    pub fn packs_where(&self, test: impl Fn(&Pack) -> bool) -> PackSet {
        passing(&mut self.packs.alike(), &test)
    }

    /// The same among the packs of `set`.
    pub fn packs_among(&self, set: &PackSet, test: impl Fn(&Pack) -> bool) -> PackSet {
        passing(&mut self.alike_in(set), &test)
    }

    /// The packs of `set` that the ledger knows, in order.
    pub fn packs_in<'a>(&'a self, set: &'a PackSet) -> impl Iterator<Item = (PackNo, &'a Pack)> {
        self.packs.iter_in(set)
    }

    /// The same in sets of packs that are alike, which for a large backup is much quicker.
    pub fn alike_in<'a>(&'a self, set: &PackSet) -> impl Iterator<Item = Alike<'a>> {
        self.packs.alike_in(set)
    }

    /// Whether some pack came with a merge, and it is not yet known who holds it.
    pub fn has_adopted_packs(&self) -> bool {
        self.packs.alike().any(|alike| alike.first.adopted)
    }

    pub fn holder(&self, slot: Slot) -> Option<&HolderEntry> {
        self.holders.get(&slot)
    }

    pub fn holders(&self) -> impl Iterator<Item = (Slot, &HolderEntry)> {
        self.holders.iter().map(|(slot, holder)| (*slot, holder))
    }

    /// Whether the holder has given a listing since the ledger began or last merged.
    pub fn is_listed(&self, slot: Slot) -> bool {
        self.holder(slot).is_some_and(|holder| holder.listed)
    }

    /// The sequence of the newest of our records that the holder has, or 0.
    pub fn record_on(&self, slot: Slot) -> u64 {
        self.holder(slot).map_or(0, |holder| holder.record)
    }

    /// When, on the steady clock, some holder's deletion delay next gives space back.
    pub fn next_purge(&self) -> Option<f64> {
        self.holders.values().filter_map(|holder| holder.purges_at).reduce(f64::min)
    }

    /// The bytes of ours that each holder has.
    pub fn holdings(&self) -> Holdings {
        add_holdings(Holdings::new(), self.packs.alike())
    }

    /// The same without the packs that are on their way out.
    pub fn wanted_holdings(&self) -> Holdings {
        add_holdings(Holdings::new(), self.alike_in(&self.wanted_packs()))
    }

    pub fn folder(&self, name: &str) -> Option<&FolderNotes> {
        self.folders.get(name)
    }

    pub fn folders(&self) -> &BTreeMap<String, FolderNotes> {
        &self.folders
    }

    /// Oldest first.
    pub fn snapshots(&self) -> &[Snapshot] {
        &self.snapshots
    }

    pub fn snapshot(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.snapshots.iter().find(|snapshot| snapshot.id == id)
    }

    /// The snapshots that recovery records name, oldest first.
    pub fn published(&self) -> impl DoubleEndedIterator<Item = &Snapshot> {
        self.snapshots.iter().filter(|snapshot| snapshot.is_published())
    }

    /// All of a folder's snapshots, abandoned ones included, newest first.
    pub fn history_of<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = &'a Snapshot> {
        self.snapshots.iter().rev().filter(move |snapshot| snapshot.folder == folder)
    }

    /// A folder's snapshots that are or may become restorable, newest first.
    pub fn newest<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = &'a Snapshot> {
        self.history_of(folder).filter(|snapshot| snapshot.stage != Stage::Abandoned)
    }

    /// The packs that published snapshots refer to.
    pub fn published_packs(&self) -> PackSet {
        self.packs_by_stage().published.clone()
    }

    fn packs_by_stage(&self) -> &PacksByStage {
        self.snapshots.summary(|snapshots| PacksByStage::of(snapshots))
    }

    /// The packs of scans that have not finished.
    pub fn unfinished_packs(&self) -> PackSet {
        self.folders.values().map(|notes| &notes.unfinished_packs).union()
    }

    /// The packs that should be with holders.
    pub fn wanted_packs(&self) -> PackSet {
        let PacksByStage { published, pending, .. } = self.packs_by_stage();
        let mut wanted = published | pending | self.unfinished_packs();
        if let Some(replacement) = &self.replacement {
            wanted |= &replacement.new;
        }
        wanted
    }

    /// The packs that must stay in the ledger: the wanted ones, those of abandoned snapshots, and
    /// the catalog packs that hold their manifests.
    pub fn referenced_packs(&self) -> PackSet {
        let referenced = self.wanted_packs() | &self.packs_by_stage().abandoned;
        self.manifest_packs(&referenced) | referenced
    }

    /// The catalog packs that hold the manifests of `packs`.
    fn manifest_packs(&self, packs: &PackSet) -> PackSet {
        self.alike_in(packs).fold(PackSet::new(), |all, alike| all | &alike.sums.manifest_packs)
    }

    /// The data packs among `packs` whose manifests are in no catalog pack.
    pub fn lacking_manifests(&self, packs: &PackSet) -> Vec<PackId> {
        let gone = self.manifest_packs(packs) - self.pack_numbers();
        let doubtful = self.packs_among(packs, |pack| {
            !pack.is_catalog && (pack.manifest_in.is_none() || !gone.is_empty())
        });
        let packs = self.packs_in(&doubtful).map(|(_, pack)| pack);
        let lacking = packs.filter(|pack| pack.manifest_in.is_none_or(|no| gone.contains(no)));
        lacking.map(|pack| pack.id).collect()
    }

    /// For each data pack, the catalog pack that holds its manifest.
    pub fn manifest_homes(&self) -> BTreeMap<PackNo, PackNo> {
        self.packs().filter_map(|(no, pack)| Some((no, pack.manifest_in?))).collect()
    }

    /// The repacking that is under way.
    pub fn replacement(&self) -> Option<&Replacement> {
        self.replacement.as_ref()
    }

    pub fn never_named(&self) -> &PackSet {
        &self.never_named
    }

    pub fn gathering(&self) -> &PackSet {
        &self.gathering
    }

    pub fn set_gathering(&mut self, packs: PackSet) {
        if self.gathering != packs {
            self.gathering = packs;
            self.changes |= Changes::SAVE;
        }
    }

    pub fn spares(&self) -> u8 {
        self.spares
    }

    pub fn has_old_plans(&self) -> bool {
        self.has_old_plans
    }

    pub fn old_plans_replaced(&mut self) {
        self.has_old_plans = false;
        self.changes |= Changes::SAVE;
    }

    pub fn last_audit(&self) -> f64 {
        self.last_audit
    }

    pub fn audit_finished(&mut self, now: f64) {
        self.last_audit = now;
        self.changes |= Changes::SAVE;
    }

    pub fn last_prune(&self) -> f64 {
        self.last_prune
    }

    pub fn prune_started(&mut self, now: f64) {
        self.last_prune = now;
        self.changes |= Changes::SAVE;
    }

    pub fn paused_until(&self) -> Option<f64> {
        self.paused_until
    }

    /// While paused, this node makes no backups of its own. What it does for friends goes on.
    pub fn is_paused(&self) -> bool {
        self.paused_until.is_some()
    }

    pub fn pause_until(&mut self, until: f64) {
        self.paused_until = Some(until);
        self.changes |= Changes::ALL;
    }

    pub fn resume(&mut self) {
        self.paused_until = None;
        self.changes |= Changes::ALL;
    }
}

fn passing(sets: &mut dyn Iterator<Item = Alike>, test: &dyn Fn(&Pack) -> bool) -> PackSet {
    let passed: Vec<Alike> = sets.filter(|alike| test(alike.first)).collect();
    passed.iter().map(|alike| &alike.sums.numbers).union()
}
