//! From the policy's answer to a queue for each holder.

use std::collections::{BTreeMap, VecDeque};

use roaring::MultiOps;
use tokio::time::Instant;

use super::Want;
use super::groups::{Groups, HEADER};
use crate::owner::ledger::{Coding, Pack, PackNo, PackSet};
use crate::owner::runs::{Holdings, add_holdings};
use crate::owner::view::View;
use crate::owner::{Owner, State};
use crate::policy::placement::{self, Candidate};
use crate::policy::ration::ration;
use crate::policy::schedule::{self, OnlinePeer};
use crate::policy::{Slot, Spread};

/// Wants in one holder's queue. The plan is made again when the queues run out.
const QUEUE: usize = 256;

/// The packs that the last plans did not have to move, summed up. While only packs are added and
/// fragments land, the next plan starts from these sums, or a first backup would take time in the
/// square of its size.
#[derive(Default)]
pub struct Parked {
    /// The k for new packs and the number of folders, which the sums depend on.
    basis: (u8, usize),
    pub packs: PackSet,
    groups: Groups,
    holdings: Holdings,
    /// Those of `packs` that are planned, but too far back for any queue.
    backlog: PackSet,
    /// The bytes of them that each holder is to get.
    backlog_bytes: Holdings,
    /// Plans made since the backlog began.
    age: usize,
}

impl Parked {
    fn with(mut self, state: &State, view: &View, packs: &PackSet, lines: &Lines) -> Self {
        self.groups = state.add_to_groups(self.groups, view, packs);
        self.holdings = add_holdings(self.holdings, state.ledger.packs_in(packs));
        self.packs |= packs;
        self.backlog |= packs & &lines.packs;
        for (slot, _, length) in lines.unqueued.iter().filter(|(_, no, _)| packs.contains(*no)) {
            *self.backlog_bytes.entry(*slot).or_default() += u64::from(*length);
        }
        self.age += usize::from(!self.backlog.is_empty());
        self
    }
}

impl Owner {
    pub(super) fn replan(&self, state: &mut State) {
        let (view, wanted) = (self.view(state), state.ledger.wanted());
        let (k, mut parked) = (view.k(&state.ledger), std::mem::take(&mut state.uploads.parked));
        let basis = (k, state.ledger.folders.len());
        // New packs must not keep a backlog out of the queues for long.
        if state.uploads.stale
            || parked.basis != basis
            || parked.age > QUEUE / 2
            || !parked.packs.is_subset(&wanted)
        {
            parked = Parked { basis, ..Parked::default() };
        }
        let open = &wanted - &parked.packs;
        for no in &open {
            let is_idle = || !state.uploads.is_sending(no);
            state.ledger.packs.entry(no).and_modify(|pack| retarget(pack, k, is_idle));
        }
        let order = self.order_of_service(state, &view);
        let is_disk = |slot: Slot| view.book.at(slot).is_some_and(|friend| friend.disk.is_some());
        let holdings = add_holdings(parked.holdings.clone(), state.ledger.packs_in(&open));
        let (disks, friends): (Vec<_>, Vec<_>) = state
            .candidates(&view, order.iter().copied(), &holdings)
            .into_iter()
            .partition(|c| is_disk(c.slot));
        let all = state.add_to_groups(parked.groups.without_members(), &view, &open);
        let mut targets = placement::plan(&all.groups, &friends, &view.world);
        let most: u64 =
            all.groups.iter().map(|group| group.bytes / u64::from(group.spread.k.max(1))).sum();
        if view.folders.folders.len() > 1
            && friends.iter().any(|friend| !friend.has_room(most, false))
        {
            targets = ration(&all.groups, targets, &friends, &view.world);
        }
        let mut lines = Lines::behind(&parked, friends.iter().chain(&disks));
        lines.add_groups(state, &view, &all, &targets, &order);
        for disk in &disks {
            for (no, _) in
                state.ledger.packs_in(&open).filter(|(_, pack)| !pack.copies.contains(&disk.slot))
            {
                lines.add(state, disk.slot, Want { pack: no, k: 1, is_extra: false });
            }
        }
        // A backup that has grown may need more holders for its older packs too.
        let is_short = |place: usize| all.groups[place].spread != targets[place];
        let has_grown = (parked.groups.members.iter().enumerate())
            .any(|(place, members)| is_short(place) && !members.is_subset(&parked.backlog));
        if has_grown || parked.backlog_bytes.keys().any(|slot| !lines.queues.contains_key(slot)) {
            return self.replan(state);
        }
        let reached =
            (0..targets.len()).filter(|place| !is_short(*place)).map(|place| &all.members[place]);
        let idle = (reached.union() | &lines.packs)
            - &parked.packs
            - &lines.queued
            - state.uploads.flying();
        state.uploads.parked = parked.with(state, &view, &idle, &lines);

        let uploads = &mut state.uploads;
        uploads.gathering.retain(|no| wanted.contains(*no));
        uploads.remaining =
            lines.bytes + uploads.sending.values().map(|transfer| transfer.length).sum::<u64>();
        (uploads.queues, uploads.planned_packs, uploads.order) = (lines.queues, lines.packs, order);
        if std::mem::take(&mut uploads.stale) {
            (uploads.planned, uploads.cached_bytes) = (Some(Instant::now()), None);
        }
        uploads.has_advanced = false;
        self.call_on_full_disks(state, &view, &disks);
    }

    /// A disk that has all it can take is owed the record.
    fn call_on_full_disks(&self, state: &mut State, view: &View, disks: &[Candidate]) {
        for disk in disks {
            if !state.uploads.has_work_for(disk.slot)
                && let Some(record) =
                    view.book.at(disk.slot).and_then(|friend| self.record_owed(state, friend))
                && let Some(presence) = state
                    .presence
                    .get_mut(&disk.slot)
                    .filter(|presence| presence.refused_record != record.key.sequence)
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
            let since = state
                .presence
                .get(&friend.slot)
                .filter(|presence| !presence.is_resting())?
                .online_since?;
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
    if pack.codings.last().is_none_or(|coding| coding.rows.is_empty() && coding.k != k && is_idle())
    {
        pack.codings.pop();
        let place = pack.codings.iter().position(|coding| coding.k == k);
        let coding = place
            .map_or_else(|| Coding { k, ..Coding::default() }, |place| pack.codings.remove(place));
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
    /// Those of `packs` that are in some queue.
    queued: PackSet,
    /// The fragments that had no place in one, with their lengths.
    unqueued: Vec<(Slot, PackNo, u32)>,
}

impl Lines {
    fn behind<'a>(parked: &Parked, holders: impl Iterator<Item = &'a Candidate>) -> Self {
        let room = |holder: &Candidate| {
            holder.room.saturating_sub(*parked.backlog_bytes.get(&holder.slot).unwrap_or(&0))
        };
        Self {
            rooms: holders
                .map(|holder| (holder.slot, Candidate { room: room(holder), ..*holder }))
                .collect(),
            packs: parked.backlog.clone(),
            bytes: parked.backlog_bytes.values().sum(),
            ..Self::default()
        }
    }

    /// Worst first; among equals, in the order they were made, so that checkpoints complete in turn.
    fn add_groups(
        &mut self,
        state: &State,
        view: &View,
        all: &Groups,
        targets: &[Spread],
        order: &[Slot],
    ) {
        let mut work: Vec<(u8, PackNo, usize)> = Vec::new();
        for (place, group) in
            all.groups.iter().enumerate().filter(|(place, group)| targets[*place] != group.spread)
        {
            let margin = (group.spread.holders.len() + 1)
                .saturating_sub(group.spread.k.into())
                .min(100) as u8;
            let rank = |no: PackNo| match state.ledger.packs.get(&no) {
                _ if state.uploads.resident.contains_key(&no) => 0,
                Some(pack) if pack.codings.len() > 1 && view.spread(pack).is_restorable() => {
                    u8::MAX
                }
                _ => margin,
            };
            work.extend(all.members[place].iter().map(|no| (rank(no), no, place)));
        }
        work.sort_unstable();
        for (rank, no, place) in work {
            let (spread, target) = (&all.groups[place].spread, &targets[place]);
            let mut rows = spread.holders.len();
            for slot in order
                .iter()
                .filter(|slot| target.holders.contains(slot) && !spread.holders.contains(slot))
            {
                let is_extra = rows >= spread.k.into() || rank == u8::MAX;
                rows +=
                    usize::from(self.add(state, *slot, Want { pack: no, k: spread.k, is_extra }));
            }
        }
    }

    fn add(&mut self, state: &State, slot: Slot, want: Want) -> bool {
        let (Some(pack), Some(room)) =
            (state.ledger.packs.get(&want.pack), self.rooms.get_mut(&slot))
        else {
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
            self.queued.insert(want.pack);
        } else {
            self.unqueued.push((slot, want.pack, length as u32));
        }
        true
    }
}
