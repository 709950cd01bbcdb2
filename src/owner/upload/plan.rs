//! From the policy's answer to a queue for each holder.

use std::collections::{BTreeMap, VecDeque};

use tokio::time::Instant;

use super::Want;
use super::groups::{Groups, HEADER};
use crate::owner::ledger::{Coding, Holdings, Pack, PackNo, PackSet};
use crate::owner::view::View;
use crate::owner::{Owner, State};
use crate::policy::placement::{self, Candidate};
use crate::policy::ration::ration;
use crate::policy::schedule::{self, OnlinePeer};
use crate::policy::{Slot, Spread};

/// Wants in one holder's queue. The plan is made again when the queues run out.
const QUEUE: usize = 256;

/// The packs that earlier plans had no more to do for, summed up. While only packs are added and
/// fragments land, the next plan starts from these sums, or a first backup would take time in the
/// square of its size.
#[derive(Default)]
pub struct Placed {
    /// The k for new packs and the number of folders, which the sums depend on.
    basis: (u8, usize),
    pub packs: PackSet,
    /// Those of `packs` that are not in the sums yet.
    unsummed: PackSet,
    groups: Groups,
    holdings: Holdings,
}

impl Owner {
    pub(super) fn replan(&self, state: &mut State) {
        let (view, wanted) = (self.view(state), state.ledger.wanted());
        let (k, mut placed) = (view.k(&state.ledger), std::mem::take(&mut state.uploads.placed));
        let basis = (k, state.ledger.folders.len());
        if state.uploads.stale || placed.basis != basis || !placed.packs.is_subset(&wanted) {
            placed = Placed { basis, ..Placed::default() };
        }
        let (unsummed, open) = (std::mem::take(&mut placed.unsummed), &wanted - &placed.packs);
        placed.groups = state.add_to_groups(placed.groups, &view, &unsummed);
        placed.holdings = state.ledger.add_holdings(placed.holdings, &unsummed);
        for no in &open {
            let is_idle = || !state.uploads.is_sending(no);
            state.ledger.packs.entry(no).and_modify(|pack| retarget(pack, k, is_idle));
        }
        let order = self.order_of_service(state, &view);
        let is_disk = |slot: Slot| view.book.at(slot).is_some_and(|friend| friend.disk.is_some());
        let holdings = state.ledger.add_holdings(placed.holdings.clone(), &open);
        let (disks, friends): (Vec<_>, Vec<_>) =
            state.candidates(&view, order.iter().copied(), &holdings).into_iter().partition(|c| is_disk(c.slot));
        let all = state.add_to_groups(placed.groups.without_members(), &view, &open);
        let mut targets = placement::plan(&all.groups, &friends, &view.world);
        let most: u64 = all.groups.iter().map(|group| group.bytes / u64::from(group.spread.k.max(1))).sum();
        if view.folders.folders.len() > 1 && friends.iter().any(|friend| !friend.has_room(most, false)) {
            targets = ration(&all.groups, targets, &friends, &view.world);
        }
        // A backup that has grown may need more holders for its older packs too.
        if placed.groups.groups.iter().zip(&targets).any(|(group, target)| group.spread != *target) {
            return self.replan(state);
        }

        let mut lines =
            Lines { rooms: friends.iter().chain(&disks).map(|c| (c.slot, *c)).collect(), ..Lines::default() };
        lines.add_groups(state, &view, &all, &targets, &order);
        for disk in &disks {
            for (no, _) in state.ledger.packs_in(&open).filter(|(_, pack)| !pack.copies.contains(&disk.slot)) {
                lines.add(state, disk.slot, Want { pack: no, k: 1, is_extra: false });
            }
        }
        let uploads = &mut state.uploads;
        let reached = (0..targets.len()).filter(|place| all.groups[*place].spread == targets[*place]);
        placed.unsummed =
            roaring::MultiOps::union(reached.map(|place| &all.members[place])) - &lines.packs - uploads.flying();
        placed.packs |= &placed.unsummed;
        uploads.placed = placed;
        uploads.gathering.retain(|no| wanted.contains(*no));
        uploads.remaining = lines.bytes + uploads.sending.values().map(|transfer| transfer.length).sum::<u64>();
        (uploads.queues, uploads.planned_packs, uploads.order) = (lines.queues, lines.packs, order);
        if std::mem::take(&mut uploads.stale) {
            uploads.planned = Some(Instant::now());
        }
        uploads.has_advanced = false;
        self.call_on_full_disks(state, &view, &disks);
    }

    /// A disk that has all it can take is owed the record.
    fn call_on_full_disks(&self, state: &mut State, view: &View, disks: &[Candidate]) {
        for disk in disks {
            if !state.uploads.has_work_for(disk.slot)
                && let Some(record) = view.book.at(disk.slot).and_then(|friend| self.record_owed(state, friend))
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
    /// Worst first; among equals, in the order they were made, so that checkpoints complete in turn.
    fn add_groups(&mut self, state: &State, view: &View, all: &Groups, targets: &[Spread], order: &[Slot]) {
        let mut work: Vec<(u8, PackNo, usize)> = Vec::new();
        for (place, group) in all.groups.iter().enumerate().filter(|(place, group)| targets[*place] != group.spread) {
            let margin = (group.spread.holders.len() + 1).saturating_sub(group.spread.k.into()).min(100) as u8;
            let rank = |no: PackNo| match state.ledger.packs.get(&no) {
                _ if state.uploads.resident.contains_key(&no) => 0,
                Some(pack) if pack.codings.len() > 1 && view.spread(pack).is_restorable() => u8::MAX,
                _ => margin,
            };
            work.extend(all.members[place].iter().map(|no| (rank(no), no, place)));
        }
        work.sort_unstable();
        for (rank, no, place) in work {
            let (spread, target) = (&all.groups[place].spread, &targets[place]);
            let mut rows = spread.holders.len();
            for slot in order.iter().filter(|slot| target.holders.contains(slot) && !spread.holders.contains(slot)) {
                let is_extra = rows >= spread.k.into() || rank == u8::MAX;
                rows += usize::from(self.add(state, *slot, Want { pack: no, k: spread.k, is_extra }));
            }
        }
    }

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
