//! The ledger as the placement policy takes it: groups of packs that lie alike, and candidates.

use std::collections::BTreeMap;

use super::Uploads;
use crate::owner::State;
use crate::owner::ledger::{PackNo, PackSet, RowState};
use crate::owner::runs::{Holdings, Run, runs};
use crate::owner::view::View;
use crate::policy::placement::{Candidate, Group, LANES, Placement};
use crate::policy::{Slot, Slots, Spread};

/// When room is scarce, older snapshots weigh this much beside a folder's newest.
const OLD_WEIGHT: f64 = 0.1;
/// What a fragment takes on a holder beyond its row.
pub const HEADER: u64 = 400;

/// Spread, barred holders, whether of the catalog, folder and lane.
type Likeness = (Spread, Slots, bool, usize, u8);

/// Groups of packs that lie alike, with their members.
#[derive(Default)]
pub struct Groups {
    pub groups: Vec<Group>,
    pub members: Vec<PackSet>,
    places: BTreeMap<Likeness, usize>,
}

impl Groups {
    /// The same sums, so that the members are only those added from here on.
    pub(super) fn without_members(&self) -> Self {
        let members = vec![PackSet::new(); self.members.len()];
        Self { groups: self.groups.clone(), members, places: self.places.clone() }
    }
}

impl Uploads {
    pub(super) fn flying(&self) -> PackSet {
        self.sending.keys().map(|(_, no, _)| *no).collect()
    }

    /// A spread as it will be once the fragments in flight have landed.
    pub(super) fn with_flying(&self, no: PackNo, spread: Spread) -> Spread {
        let flying = self.sending.keys().filter(|(slot, pack, k)| {
            (*pack, *k) == (no, spread.k)
                && !self.slow.contains(slot)
                && !spread.copies.contains(slot)
        });
        flying.fold(spread.clone(), |spread, (slot, ..)| spread.with(*slot))
    }
}

impl State {
    pub(in crate::owner) fn groups(&self, view: &View, packs: &PackSet) -> Groups {
        self.add_to_groups(Groups::default(), view, packs)
    }

    pub(super) fn add_to_groups(&self, mut all: Groups, view: &View, packs: &PackSet) -> Groups {
        let ledger = &self.ledger;
        let newest: Vec<PackSet> = (ledger.folders.iter())
            .map(|(name, notes)| {
                ledger
                    .newest(name)
                    .next()
                    .map_or_else(|| notes.loose.clone(), |snap| &snap.needs | &notes.loose)
            })
            .collect();
        let weight = |name: &String| view.folders.named(name).map_or(1.0, |folder| folder.weight());
        let mut by_weight: Vec<(usize, f64)> =
            ledger.folders.keys().map(weight).enumerate().collect();
        by_weight.sort_by(|a, b| b.1.total_cmp(&a.1));
        let lanes = if view.world.placement == Placement::Fastest { LANES } else { 1 };
        let flying = self.uploads.flying();
        let is_disk = |slot: &Slot| view.book.at(*slot).is_some_and(|friend| friend.disk.is_some());
        // Runs are sought only among packs that are alike in all else.
        let barred: PackSet = self.uploads.barred.keys().map(|(no, _)| *no).collect();
        let alone = if lanes > 1 { packs.clone() } else { (&flying | barred) & packs };
        let mut parts = vec![packs - &alone];
        for folder in &newest {
            parts = parts
                .iter()
                .flat_map(|part| [part & folder, part - folder])
                .filter(|part| !part.is_empty())
                .collect();
        }
        let together = parts.iter().flat_map(|part| runs(ledger.packs_in(part)));
        let mut all_runs: Vec<Run> = together
            .chain(ledger.packs_in(&alone).flat_map(|pack| runs(std::iter::once(pack))))
            .collect();
        all_runs.sort_by_key(|run| *run.numbers.start());
        for run in all_runs.into_iter().filter(|run| !view.is_unheard_of(run.first)) {
            let (no, pack) = (*run.numbers.start(), run.first);
            let Some(coding) = pack.codings.last() else { continue };
            let mut spread = view.spread_of(pack, coding, RowState::counts);
            // A holder has one row of a coding, so one whose row does not count cannot be given
            // another. A surplus row is simply claimed again.
            let blocked = coding.rows.iter().filter(|row| {
                row.state != RowState::Surplus && !spread.holders.contains(&row.slot)
            });
            let mut barred: Slots = blocked.map(|row| row.slot).collect();
            barred.extend(self.uploads.barred.get(&(no, coding.k)).into_iter().flatten().copied());
            // Friends are planned as if there were no disks, which may be in a drawer or out of date.
            spread.copies.clear();
            if flying.contains(no) {
                spread = self.uploads.with_flying(no, spread);
                spread.holders.retain(|slot| !is_disk(slot));
            }
            // What only older snapshots need counts as a folder of its own.
            let needed_by = by_weight.iter().find(|(folder, _)| newest[*folder].contains(no));
            let (folder, weight) = needed_by.copied().unwrap_or((newest.len(), OLD_WEIGHT));
            let lane = if pack.is_catalog { 0 } else { (no % u32::from(lanes)) as u8 };
            let place = *all
                .places
                .entry((spread, barred, pack.is_catalog, folder, lane))
                .or_insert_with_key(|(spread, barred, is_catalog, ..)| {
                    all.groups.push(Group {
                        spread: spread.clone(),
                        barred: barred.clone(),
                        is_catalog: *is_catalog,
                        shortest: u64::MAX,
                        lane,
                        folder,
                        weight,
                        ..Group::default()
                    });
                    all.members.push(PackSet::new());
                    all.groups.len() - 1
                });
            let group = &mut all.groups[place];
            group.bytes += run.bytes;
            group.shortest =
                group.shortest.min(u64::from(run.shortest) + HEADER * u64::from(coding.k));
            for folder in (0..newest.len()).filter(|folder| newest[*folder].contains(no)) {
                *group.newest.entry(folder).or_default() += run.bytes;
            }
            all.members[place].insert_range(run.numbers);
        }
        all
    }

    /// Those of `slots` that would take fragments, with what is in flight counted as theirs.
    pub(in crate::owner) fn candidates(
        &self,
        view: &View,
        slots: impl Iterator<Item = Slot>,
        holdings: &Holdings,
    ) -> Vec<Candidate> {
        let candidate = |slot: Slot| {
            let peer = self
                .ledger
                .peers
                .get(&slot)
                .filter(|peer| peer.listed && peer.evicts_at.is_none())?;
            view.book.at(slot).filter(|friend| !friend.leaving && view.is_present(slot))?;
            let flying: u64 = self.uploads.to(slot).map(|transfer| transfer.length + HEADER).sum();
            // A slow holder is taken last, however much it has.
            let holds = if self.uploads.slow.contains(&slot) {
                0
            } else {
                1 + holdings.get(&slot).unwrap_or(&0) + flying
            };
            Some(Candidate {
                slot,
                room: peer.room.saturating_sub(flying),
                reserved: peer.reserved(),
                holds,
            })
        };
        slots.filter_map(candidate).collect()
    }
}
