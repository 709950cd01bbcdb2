//! The ledger in the form that the placement policy takes: groups of packs that have the same
//! holders, and the holders that could take more.

use std::collections::BTreeMap;

use super::transfers::Transfers;
use super::view::View;
use crate::owner::ledger::alike::{Alike, Holdings};
use crate::owner::ledger::{Coding, HEADER, Ledger, Pack, PackNo, PackSet, RowState};
use crate::policy::placement::{Candidate, Group, LANES, Placement};
use crate::policy::{Slot, Slots, Spread};

/// When room is scarce, older snapshots weigh this much beside a folder's newest.
const OLD_WEIGHT: f64 = 0.1;

/// What the packs of one group have in common.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct GroupKey {
    spread: Spread,
    barred: Slots,
    is_catalog: bool,
    is_fresh: bool,
    folder: usize,
    lane: u8,
}

#[derive(Default)]
pub struct PackGroups {
    pub groups: Vec<Group>,
    /// The packs of each group.
    pub members: Vec<PackSet>,
    positions: BTreeMap<GroupKey, usize>,
}

impl PackGroups {
    pub fn of(ledger: &Ledger, view: &View, transfers: &Transfers, packs: &PackSet) -> Self {
        let mut groups = Self::default();
        groups.add(ledger, view, transfers, packs);
        groups
    }

    /// The same sums, with only the packs that are added from here on as members.
    pub fn without_members(&self) -> Self {
        Self {
            groups: self.groups.clone(),
            members: vec![PackSet::new(); self.members.len()],
            positions: self.positions.clone(),
        }
    }

    pub fn add(&mut self, ledger: &Ledger, view: &View, transfers: &Transfers, packs: &PackSet) {
        let newest = newest_packs_by_folder(ledger);
        let by_weight = folders_by_weight(ledger, view);
        let lanes = if view.world.placement == Placement::Fastest { LANES } else { 1 };
        let in_flight = transfers.packs();

        // Packs must not be taken together if they differ in what the ledger does not show: their
        // lane, their transfers, or the folders that need them.
        let barred: PackSet = transfers.barred.keys().map(|(no, _)| *no).collect();
        let single = if lanes > 1 { packs.clone() } else { (&in_flight | barred) & packs };
        let parts = split_by(packs - &single, &newest);
        let mut all: Vec<Alike> = (parts.iter())
            .flat_map(|part| ledger.alike_in(part))
            .chain(ledger.packs_in(&single).filter_map(|pack| Alike::of([pack])))
            .collect();
        all.sort_unstable_by_key(Alike::first_number);

        for alike in all.into_iter().filter(|alike| !view.awaits_listing(alike.first)) {
            let no = alike.first_number();
            let Alike { first: pack, sums } = alike;
            let Some(target) = pack.codings.last() else { continue };
            let (mut spread, barred) = spread_and_barred(no, pack, target, view, transfers);
            if in_flight.contains(no) {
                spread = transfers.expected_spread(no, spread);
                // A whole copy is too large to be sent once more for each holder that is slow.
                if pack.is_copied() {
                    spread =
                        transfers.slow_takers(no, target.k).fold(spread, |all, it| all.with(it));
                }
                spread.holders.retain(|slot| !view.stores_whole_packs(*slot));
            }
            // What only older snapshots need counts as a folder of its own.
            let needed_by = by_weight.iter().find(|(folder, _)| newest[*folder].contains(no));
            let (folder, weight) = needed_by.copied().unwrap_or((newest.len(), OLD_WEIGHT));
            let lane = if pack.is_catalog { 0 } else { (no % u32::from(lanes)) as u8 };
            let key = GroupKey {
                spread,
                barred,
                is_catalog: pack.is_catalog,
                is_fresh: pack.is_copied(),
                folder,
                lane,
            };
            let position = self.position_of(key, weight, view);

            let group = &mut self.groups[position];
            let shortest = u64::from(sums.shortest) + HEADER * u64::from(target.k);
            group.bytes += sums.bytes;
            group.shortest = group.shortest.min(shortest);
            for folder in (0..newest.len()).filter(|folder| newest[*folder].contains(no)) {
                *group.newest.entry(folder).or_default() += sums.bytes;
            }
            self.members[position] |= &sums.numbers;
        }
    }

    /// The position of the group with this key, which is added if it is new.
    fn position_of(&mut self, key: GroupKey, weight: f64, view: &View) -> usize {
        *self.positions.entry(key).or_insert_with_key(|key| {
            self.groups.push(Group {
                spread: key.spread.clone(),
                barred: key.barred.clone(),
                is_catalog: key.is_catalog,
                is_fresh: key.is_fresh,
                absent_rows: key.barred.iter().filter(|slot| view.on_holiday.contains(slot)).count()
                    as u8,
                shortest: u64::MAX,
                lane: key.lane,
                folder: key.folder,
                weight,
                ..Group::default()
            });
            self.members.push(PackSet::new());
            self.groups.len() - 1
        })
    }
}

/// For each folder in the ledger's order, the packs of its newest snapshot and unfinished scan.
fn newest_packs_by_folder(ledger: &Ledger) -> Vec<PackSet> {
    (ledger.folders().iter())
        .map(|(name, notes)| match ledger.newest(name).next() {
            Some(snapshot) => &snapshot.packs | &notes.unfinished_packs,
            None => notes.unfinished_packs.clone(),
        })
        .collect()
}

/// Each folder's position in the ledger with its weight, heaviest first.
fn folders_by_weight(ledger: &Ledger, view: &View) -> Vec<(usize, f64)> {
    let weight = |name: &String| view.folders.named(name).map_or(1.0, |folder| folder.weight());
    let mut folders: Vec<(usize, f64)> = ledger.folders().keys().map(weight).enumerate().collect();
    folders.sort_by(|a, b| b.1.total_cmp(&a.1));
    folders
}

/// Splits `packs` into parts that each lie wholly inside or wholly outside each of `sets`.
fn split_by(packs: PackSet, sets: &[PackSet]) -> Vec<PackSet> {
    let mut parts = vec![packs];
    for set in sets {
        let halves = parts.iter().flat_map(|part| [part & set, part - set]);
        parts = halves.filter(|part| !part.is_empty()).collect();
    }
    parts
}

/// Who has a row of the target coding, and who cannot be given one.
fn spread_and_barred(
    no: PackNo,
    pack: &Pack,
    target: &Coding,
    view: &View,
    transfers: &Transfers,
) -> (Spread, Slots) {
    let mut spread = view.spread_of(pack, target, RowState::counts);
    // Rows are planned as if there were no whole copies, which may be in a drawer or out of date.
    spread.copies.clear();
    // A holder has one row of a coding, so one whose row does not count cannot be given another.
    // A surplus row is the exception, since it can simply be claimed again.
    let mut barred: Slots = (target.rows.iter())
        .filter(|row| row.state != RowState::Surplus && !spread.holders.contains(&row.slot))
        .map(|row| row.slot)
        .collect();
    barred.extend(transfers.barred.get(&(no, target.k)).into_iter().flatten().copied());
    (spread, barred)
}

/// Those of `slots` that would take fragments, with what is in flight counted as theirs.
pub fn candidates(
    ledger: &Ledger,
    view: &View,
    transfers: &Transfers,
    slots: impl Iterator<Item = Slot>,
    holdings: &Holdings,
) -> Vec<Candidate> {
    let candidate = |slot: Slot| {
        let holder = ledger.holder(slot)?;
        let is_staying = !view.holders.at(slot)?.leaving && holder.evicts_at.is_none();
        if !holder.listed || !is_staying || !view.is_present(slot) {
            return None;
        }
        let in_flight: u64 = transfers.to(slot).map(|transfer| transfer.length + HEADER).sum();
        let held = holdings.get(&slot).copied().unwrap_or(0) + in_flight;
        // Placement prefers those who hold most. A slow holder comes after even an empty one.
        let holds = if transfers.is_slow(slot) { 0 } else { 1 + held };
        let room = holder.room.saturating_sub(in_flight);
        Some(Candidate { slot, room, reserved: holder.reserved(), holds })
    };
    slots.filter_map(candidate).collect()
}
