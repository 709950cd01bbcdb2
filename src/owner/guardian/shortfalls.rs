//! Deciding which packs of an absent friend need more fragments, and which holders should get them.
//!
//! The decision uses the absent friend's own thresholds from its brief, and does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::watched::WatchedHolder;
use crate::format::{PackId, pb};
use crate::policy::placement::{self, Candidate, Group};
use crate::policy::{Holder, Slot, Slots, Spread, Thresholds, World};
use crate::store::friends::{Friend, FriendList};

/// A pack that needs more rows of its coding `k`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Shortfall {
    pub pack: PackId,
    pub k: u8,
    /// The holders that should each get one new row.
    pub takers: Vec<Slot>,
}

/// Where the rows of a pack are. Packs with the same layout are planned together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Layout {
    /// The holders that have distinct rows.
    spread: Spread,
    /// The holders whose row duplicates another's. They add no safety, and cannot take a second.
    barred: Slots,
}

struct Pack {
    id: PackId,
    length: u64,
}

/// Returns the packs that are less safe than the brief demands and that can be made safer. Those
/// with the fewest spare rows come first.
pub fn shortfalls(brief: &pb::Brief, holders: &[WatchedHolder]) -> Vec<Shortfall> {
    let present: Vec<&WatchedHolder> =
        holders.iter().filter(|holder| holder.missed <= brief.timeout_seconds).collect();
    let mut by_layout: BTreeMap<Layout, Vec<Pack>> = BTreeMap::new();
    for (id, k, length) in brief.each_pack().filter(|(_, k, _)| *k > 0) {
        let pack = Pack { id, length: length.into() };
        by_layout.entry(layout_of(id, k, &present)).or_default().push(pack);
    }
    // A pack with fewer than k rows cannot be repaired. Left in the plan, its certain loss would
    // hide the risk to all the others.
    by_layout.retain(|layout, _| layout.spread.is_restorable());

    let groups: Vec<Group> = by_layout.iter().map(|(layout, packs)| group(layout, packs)).collect();
    let candidates: Vec<Candidate> = present.iter().copied().filter_map(candidate).collect();
    let targets = placement::plan(&groups, &candidates, &world(brief, &present));

    let mut ranked = Vec::new();
    for ((Layout { spread, .. }, packs), target) in by_layout.iter().zip(targets) {
        if *spread == target {
            continue;
        }
        let spare_rows = spread.holders.len() - usize::from(spread.k);
        let takers: Vec<Slot> =
            target.holders.into_iter().filter(|slot| !spread.holders.contains(slot)).collect();
        for pack in packs {
            let shortfall = Shortfall { pack: pack.id, k: spread.k, takers: takers.clone() };
            ranked.push((spare_rows, shortfall));
        }
    }
    ranked.sort();
    ranked.into_iter().map(|(_, shortfall)| shortfall).collect()
}

fn layout_of(pack: PackId, k: u8, holders: &[&WatchedHolder]) -> Layout {
    let mut spread = Spread { k, ..Spread::default() };
    let mut barred = Slots::new();
    let mut rows = BTreeSet::new();
    for holder in holders {
        let Some(key) = holder.row(pack, k) else { continue };
        if rows.insert(key.row) {
            spread = spread.with(holder.friend.slot);
        } else {
            barred.push(holder.friend.slot);
        }
    }
    Layout { spread, barred }
}

fn group(layout: &Layout, packs: &[Pack]) -> Group {
    Group {
        spread: layout.spread.clone(),
        barred: layout.barred.clone(),
        bytes: packs.iter().map(|pack| pack.length).sum(),
        shortest: packs.iter().map(|pack| pack.length).min().unwrap_or(0),
        ..Group::default()
    }
}

/// A holder can take new rows if it is online and is not about to evict the backup.
fn candidate(holder: &WatchedHolder) -> Option<Candidate> {
    let account = &holder.listing.as_ref()?.account;
    if !holder.is_online || account.evict_in.is_some() {
        return None;
    }
    Some(Candidate {
        slot: holder.friend.slot,
        room: account.room,
        reserved: 0,
        holds: account.used >> 20,
    })
}

/// A guardian has no statistics on these holders, so it knows only their places, and ignores
/// restore time.
fn world(brief: &pb::Brief, holders: &[&WatchedHolder]) -> World {
    let thresholds = Thresholds {
        max_loss: brief.max_loss_probability,
        max_restore: f64::INFINITY,
        restore_delay: brief.restore_delay_seconds,
        lifetime: brief.lifetime_seconds,
        max_redundancy: brief.max_redundancy,
    };
    let mut list = FriendList::default();
    list.friends = holders.iter().map(|holder| holder.friend.clone()).collect();
    let describe = |friend: &Friend| {
        let place = list.place_of(friend);
        (friend.slot, Holder { place, on_site: !friend.is_off_site(), ..Holder::default() })
    };
    World { thresholds, holders: list.friends.iter().map(describe).collect(), ..World::default() }
}
