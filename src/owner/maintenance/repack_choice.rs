//! Choosing the packs to repack: those that are mostly dead, those with something that was
//! expunged, those that are many and small, and the small ones among the fresh copies.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use roaring::MultiOps;

use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{HEADER, Ledger, Pack, PackNo, PackSet};
use crate::owner::local::catalog::Place;
use crate::owner::local::references::ReferenceCounter;
use crate::policy::Slot;
use crate::store::env::Sizes;

/// A pack with less than this share alive is repacked.
const MIN_LIVE_SHARE: f64 = 0.6;
/// Small packs are merged once there are this many of data, or of the catalog.
const MIN_SMALL_PACKS: usize = 12;
/// A pack is merged only into one so many times its length. Each merge sends it again, and leaves
/// its old rows with the holders for the deletion delay.
const MIN_GROWTH: u64 = 6;
/// The same for a data pack that is not tiny, and so costs more to send.
const MIN_GROWTH_OF_DATA: u64 = 32;
/// What a new pack may take beyond its chunks.
const PACK_OVERHEAD: u64 = 1024;

pub struct RepackChoice {
    pub packs: PackSet,
    /// For each of them, the offsets of its live chunks.
    pub live_offsets: BTreeMap<PackNo, BTreeSet<u32>>,
}

/// Where the chunks are that some snapshot needs.
pub fn live_chunks(counter: &ReferenceCounter) -> Vec<Place> {
    let catalog = &counter.catalog;
    let meta = counter.live_meta.iter().filter_map(|position| catalog.meta.at(position as usize));
    let data = counter.live_data.iter().filter_map(|position| catalog.data.at(position as usize));
    meta.chain(data).collect()
}

/// For each pack that is worth repacking, if `published` are the packs in use, its live bytes.
/// Those with the smallest share alive come first.
pub fn worthwhile(
    (ledger, view): (&Ledger, &View),
    counter: &ReferenceCounter,
    live: &[Place],
    published: PackSet,
    sizes: &Sizes,
) -> Vec<(PackNo, u64)> {
    let manifests = (counter.catalog.packs.iter())
        .filter(|(no, _)| published.contains(**no))
        .filter_map(|(_, listed)| listed.manifest);
    let mut sums: HashMap<PackNo, u64> = HashMap::new();
    for place in live.iter().copied().chain(manifests) {
        *sums.entry(place.pack).or_default() += u64::from(place.length);
    }
    let live_bytes = |no: PackNo| sums.get(&no).copied().unwrap_or(0);

    let eligible = published - ledger.unfinished_packs() - view.out_of_reach(ledger);
    let to_merge =
        [false, true].map(|is_catalog| small_to_merge(ledger, &eligible, is_catalog, sizes));
    let due = to_merge.union() | ready_to_purge(ledger, counter);
    let mut worthwhile: Vec<(PackNo, &Pack)> = ledger
        .packs_in(&eligible)
        .filter(|(no, pack)| is_mostly_dead(pack, live_bytes(*no)) || due.contains(*no))
        .collect();
    worthwhile.sort_by_key(|(no, pack)| live_bytes(*no) * 1000 / u64::from(pack.length.max(1)));
    worthwhile.into_iter().map(|(no, _)| (no, live_bytes(no))).collect()
}

/// Those of the packs that `expunge` has marked that have some dead chunk.
pub fn ready_to_purge(ledger: &Ledger, counter: &ReferenceCounter) -> PackSet {
    if ledger.to_purge().is_empty() || ledger.is_expunging() {
        return PackSet::new();
    }
    let meta = counter.catalog.meta.all().filter(|(at, _)| !counter.live_meta.contains(*at));
    let data = counter.catalog.data.all().filter(|(at, _)| !counter.live_data.contains(*at));
    meta.chain(data).map(|(_, place)| place.pack).collect::<PackSet>() & ledger.to_purge()
}

/// What one round of repacking takes.
pub fn choose(
    ledger: &Ledger,
    view: &View,
    counter: &ReferenceCounter,
    live: &[Place],
    sizes: &Sizes,
) -> RepackChoice {
    let worthwhile = worthwhile((ledger, view), counter, live, ledger.published_packs(), sizes);
    let mut choice = RepackChoice { packs: PackSet::new(), live_offsets: BTreeMap::new() };
    let mut budget = budget(ledger, view, sizes);
    for &(no, live_bytes) in &worthwhile {
        if let Some(left) = budget.checked_sub(live_bytes + PACK_OVERHEAD) {
            budget = left;
            choice.packs.insert(no);
        }
    }
    // With the quotas nearly full, only a repack can make room, so one may take most of the rest.
    if choice.packs.is_empty() {
        let makes_room = |(no, live_bytes): &&(PackNo, u64)| {
            ledger.pack(*no).is_some_and(|pack| {
                (is_mostly_dead(pack, *live_bytes) || ledger.to_purge().contains(*no))
                    && fits_beside(ledger, view, pack, *live_bytes)
            })
        };
        let fitting = worthwhile.iter().find(makes_room);
        choice.packs.extend(fitting.map(|(no, _)| *no));
    }
    for place in live.iter().filter(|place| choice.packs.contains(place.pack)) {
        choice.live_offsets.entry(place.pack).or_default().insert(place.offset);
    }
    choice
}

/// The small packs of the data, or of the catalog, that are worth merging now.
fn small_to_merge(ledger: &Ledger, eligible: &PackSet, is_catalog: bool, sizes: &Sizes) -> PackSet {
    let mut small: Vec<(PackNo, &Pack)> = (ledger.packs_in(eligible))
        .filter(|(_, pack)| pack.is_catalog == is_catalog && sizes.is_small_pack(pack.length))
        .collect();
    small.sort_by_key(|(_, pack)| pack.length);
    let mut merged_count = 0;
    let mut sum = 0;
    for (position, (_, pack)) in small.iter().enumerate() {
        let length = u64::from(pack.length);
        let is_cheap = is_catalog || sizes.is_small_pack(pack.length.saturating_mul(16));
        let growth = if is_cheap { MIN_GROWTH } else { MIN_GROWTH_OF_DATA };
        sum += length;
        if position + 1 >= MIN_SMALL_PACKS && sum >= growth * length {
            merged_count = position + 1;
        }
    }
    // Fresh copies have to be sent again anyway, so merging them costs nothing.
    let copied = small.iter().filter(|(_, pack)| pack.is_copied());
    let chosen: PackSet = small[..merged_count].iter().chain(copied).map(|(no, _)| *no).collect();
    if chosen.len() > 1 { chosen } else { PackSet::new() }
}

fn is_mostly_dead(pack: &Pack, live_bytes: u64) -> bool {
    // A catalog pack's own head and table are in no chunk, and repacking would not remove them.
    let overhead = if pack.is_catalog { PACK_OVERHEAD + u64::from(pack.length) / 4 } else { 0 };
    ((live_bytes + overhead) as f64) < MIN_LIVE_SHARE * f64::from(pack.length)
}

/// How many bytes may be copied. The new packs wait in the cache, and need room on the holders
/// beside the old ones.
fn budget(ledger: &Ledger, view: &View, sizes: &Sizes) -> u64 {
    let holdings = ledger.holdings();
    let room = (ledger.holders())
        .filter(|(slot, _)| holdings.contains_key(slot) && view.is_present(*slot))
        .map(|(_, holder)| holder.room)
        .max()
        .unwrap_or(0);
    let in_cache = view.settings.cache_size.max(sizes.pack as u64);
    in_cache.min(room / 2 * u64::from(view.k(ledger)))
}

/// Whether each holder of the pack has room for its live bytes too, and for their manifest.
fn fits_beside(ledger: &Ledger, view: &View, pack: &Pack, live_bytes: u64) -> bool {
    let spread = view.spread(pack);
    let share = (live_bytes + 2 * PACK_OVERHEAD) / u64::from(spread.k.max(1)) + 2 * HEADER;
    let has_room = |slot: &Slot| {
        ledger
            .holder(*slot)
            .is_some_and(|holder| share + share / 16 + holder.reserved() <= holder.room)
    };
    !spread.holders.is_empty() && spread.holders.iter().all(has_room)
}
