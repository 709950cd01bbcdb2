//! From the ledger to the policy's groups, and from its answer to a queue for each holder.

use std::collections::{BTreeMap, VecDeque};

use tokio::time::Instant;

use super::{Uploads, Want};
use crate::owner::ledger::{Coding, Pack, PackNo, PackSet, RowState};
use crate::owner::view::View;
use crate::owner::{Owner, State};
use crate::policy::placement::{self, Candidate, Group, LANES, Placement};
use crate::policy::ration::ration;
use crate::policy::schedule::{self, OnlinePeer};
use crate::policy::{Slot, Slots, Spread};

/// Wants in one holder's queue. The plan is made again when the queues run out.
const QUEUE: usize = 256;
/// When room is scarce, older snapshots weigh this much beside a folder's newest.
const OLD_WEIGHT: f64 = 0.1;
/// What a fragment takes on a holder beyond its row.
pub const HEADER: u64 = 400;

/// Groups of packs that lie alike, with their members.
#[derive(Default)]
pub struct Groups {
    pub groups: Vec<Group>,
    pub members: Vec<Vec<PackNo>>,
}

impl Uploads {
    /// A spread as it will be once the fragments in flight have landed.
    pub(super) fn with_flying(&self, no: PackNo, spread: Spread) -> Spread {
        let flying = self.sending.keys().filter(|(slot, pack, k)| {
            (*pack, *k) == (no, spread.k) && !self.slow.contains(slot) && !spread.copies.contains(slot)
        });
        flying.fold(spread.clone(), |spread, (slot, ..)| spread.with(*slot))
    }
}

impl State {
    pub(in crate::owner) fn groups(&self, view: &View, packs: &PackSet) -> Groups {
        let ledger = &self.ledger;
        let newest: Vec<PackSet> = (ledger.folders.iter())
            .map(|(name, notes)| {
                ledger.newest(name).next().map_or_else(|| notes.loose.clone(), |snap| &snap.needs | &notes.loose)
            })
            .collect();
        let weight = |name: &String| view.folders.named(name).map_or(1.0, |folder| folder.weight());
        let mut by_weight: Vec<(usize, f64)> = ledger.folders.keys().map(weight).enumerate().collect();
        by_weight.sort_by(|a, b| b.1.total_cmp(&a.1));
        let lanes = if view.world.placement == Placement::Fastest { LANES } else { 1 };
        let flying: PackSet = self.uploads.sending.keys().map(|(_, no, _)| *no).collect();
        let is_disk = |slot: &Slot| view.book.at(*slot).is_some_and(|friend| friend.disk.is_some());
        let (mut all, mut places) = (Groups::default(), BTreeMap::new());
        for (no, pack) in ledger.packs_in(packs).filter(|(_, pack)| !view.is_unheard_of(pack)) {
            let Some(coding) = pack.codings.last() else { continue };
            let mut spread = view.spread_of(pack, coding, RowState::counts);
            // A holder has one row of a coding, so one whose row does not count cannot be given
            // another. A surplus row is simply claimed again.
            let blocked =
                coding.rows.iter().filter(|row| row.state != RowState::Surplus && !spread.holders.contains(&row.slot));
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
            let place = *places.entry((spread, barred, pack.is_catalog, folder, lane)).or_insert_with_key(
                |(spread, barred, is_catalog, ..)| {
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
                    all.members.push(Vec::new());
                    all.groups.len() - 1
                },
            );
            let (group, length) = (&mut all.groups[place], u64::from(pack.length));
            group.bytes += length;
            group.shortest = group.shortest.min(length + HEADER * u64::from(coding.k));
            for folder in (0..newest.len()).filter(|folder| newest[*folder].contains(no)) {
                *group.newest.entry(folder).or_default() += length;
            }
            all.members[place].push(no);
        }
        all
    }

    /// Those of `slots` that would take fragments, with what is in flight counted as theirs.
    pub(in crate::owner) fn candidates(&self, view: &View, slots: impl Iterator<Item = Slot>) -> Vec<Candidate> {
        let holdings = self.ledger.holdings();
        let candidate = |slot: Slot| {
            let peer = self.ledger.peers.get(&slot).filter(|peer| peer.listed && peer.evicts_at.is_none())?;
            view.book.at(slot).filter(|friend| !friend.leaving && view.is_present(slot))?;
            let flying: u64 = self.uploads.to(slot).map(|transfer| transfer.length + HEADER).sum();
            // A slow holder is taken last, however much it has.
            let holds =
                if self.uploads.slow.contains(&slot) { 0 } else { 1 + holdings.get(&slot).unwrap_or(&0) + flying };
            Some(Candidate { slot, room: peer.room.saturating_sub(flying), reserved: peer.reserved(), holds })
        };
        slots.filter_map(candidate).collect()
    }
}

impl Owner {
    pub(super) fn replan(&self, state: &mut State) {
        let (view, wanted) = (self.view(state), state.ledger.wanted());
        let k = view.k(&state.ledger);
        for no in &wanted {
            let is_idle = || !state.uploads.is_sending(no);
            state.ledger.packs.entry(no).and_modify(|pack| retarget(pack, k, is_idle));
        }
        let order = self.order_of_service(state, &view);
        let is_disk = |slot: Slot| view.book.at(slot).is_some_and(|friend| friend.disk.is_some());
        let (disks, friends): (Vec<_>, Vec<_>) =
            state.candidates(&view, order.iter().copied()).into_iter().partition(|c| is_disk(c.slot));
        let Groups { groups, members } = state.groups(&view, &wanted);
        let mut targets = placement::plan(&groups, &friends, &view.world);
        let most: u64 = groups.iter().map(|group| group.bytes / u64::from(group.spread.k.max(1))).sum();
        if view.folders.folders.len() > 1 && friends.iter().any(|friend| !friend.has_room(most, false)) {
            targets = ration(&groups, targets, &friends, &view.world);
        }

        // Worst first; among equals, in the order they were made, so that checkpoints complete in turn.
        let mut work: Vec<(u8, PackNo, usize)> = Vec::new();
        for (place, group) in groups.iter().enumerate().filter(|(place, group)| targets[*place] != group.spread) {
            let margin = (group.spread.holders.len() + 1).saturating_sub(group.spread.k.into()).min(100) as u8;
            let rank = |no: &PackNo| match state.ledger.packs.get(no) {
                _ if state.uploads.resident.contains_key(no) => 0,
                Some(pack) if pack.codings.len() > 1 && view.spread(pack).is_restorable() => u8::MAX,
                _ => margin,
            };
            work.extend(members[place].iter().map(|no| (rank(no), *no, place)));
        }
        work.sort_unstable();

        let mut lines =
            Lines { rooms: friends.iter().chain(&disks).map(|c| (c.slot, *c)).collect(), ..Lines::default() };
        for (rank, no, place) in work {
            let (spread, mut placed) = (&groups[place].spread, groups[place].spread.holders.len());
            for slot in
                order.iter().filter(|slot| targets[place].holders.contains(slot) && !spread.holders.contains(slot))
            {
                let is_extra = placed >= spread.k.into() || rank == u8::MAX;
                placed += usize::from(lines.add(state, *slot, Want { pack: no, k: spread.k, is_extra }));
            }
        }
        for disk in &disks {
            for (no, _) in state.ledger.packs_in(&wanted).filter(|(_, pack)| !pack.copies.contains(&disk.slot)) {
                lines.add(state, disk.slot, Want { pack: no, k: 1, is_extra: false });
            }
        }
        let uploads = &mut state.uploads;
        uploads.gathering.retain(|no| wanted.contains(*no));
        uploads.remaining = lines.bytes + uploads.sending.values().map(|transfer| transfer.length).sum::<u64>();
        (uploads.queues, uploads.planned_packs, uploads.order) = (lines.queues, lines.packs, order);
        (uploads.stale, uploads.planned) = (false, Some(Instant::now()));
        // A disk that has all it can take is owed the record.
        for disk in disks
            .iter()
            .filter(|disk| !state.uploads.queues.contains_key(&disk.slot) && !state.uploads.is_sending_to(disk.slot))
            .collect::<Vec<_>>()
        {
            if let Some(record) = view.book.at(disk.slot).and_then(|friend| self.record_owed(state, friend))
                && let Some(presence) =
                    state.presence.get_mut(&disk.slot).filter(|presence| presence.refused_record != record.key.sequence)
            {
                presence.ask(false);
            }
        }
    }

    fn order_of_service(&self, state: &State, view: &View) -> Vec<Slot> {
        if state.ledger.superseded || state.is_paused() {
            return Vec::new();
        }
        let online = view.book.friends.iter().filter_map(|friend| {
            let since = state.presence.get(&friend.slot).filter(|presence| !presence.is_resting())?.online_since?;
            let speed = state
                .stats
                .get(&friend.identity)
                .and_then(|stats| stats.downlink)
                .unwrap_or(crate::policy::ASSUMED_DOWNLINK);
            Some(OnlinePeer {
                slot: friend.slot,
                availability: view.world.holder(friend.slot).availability,
                speed,
                connected_seconds: since.elapsed().as_secs_f64(),
            })
        });
        let mut online: Vec<OnlinePeer> = online.collect();
        schedule::order(view.settings.policy, &mut online, state.uploads.seed);
        online.iter().map(|peer| peer.slot).collect()
    }
}

/// A coding that no holder has a row of yet follows the best k.
fn retarget(pack: &mut Pack, k: u8, is_idle: impl Fn() -> bool) {
    if pack.codings.last().is_none_or(|coding| coding.rows.is_empty() && coding.k != k && is_idle()) {
        pack.codings.pop();
        let place = pack.codings.iter().position(|coding| coding.k == k);
        let coding = place.map_or_else(|| Coding { k, ..Coding::default() }, |place| pack.codings.remove(place));
        pack.codings.push(coding);
    }
}

/// The queues being built, and the room that is left as they fill.
#[derive(Default)]
struct Lines {
    rooms: BTreeMap<Slot, Candidate>,
    queues: BTreeMap<Slot, VecDeque<Want>>,
    packs: PackSet,
    bytes: u64,
}

impl Lines {
    fn add(&mut self, state: &State, slot: Slot, want: Want) -> bool {
        let (Some(pack), Some(room)) = (state.ledger.packs.get(&want.pack), self.rooms.get_mut(&slot)) else {
            return false;
        };
        let length = pack.fragment_length(want.k);
        if state.uploads.is_stuck(want.pack)
            || state.uploads.sending.contains_key(&(slot, want.pack, want.k))
            || !room.has_room(length + HEADER, pack.is_catalog)
        {
            return false;
        }
        room.room -= length + HEADER;
        self.bytes += length;
        self.packs.insert(want.pack);
        let queue = self.queues.entry(slot).or_default();
        if queue.len() < QUEUE || state.uploads.resident.contains_key(&want.pack) {
            queue.push_back(want);
        }
        true
    }
}
