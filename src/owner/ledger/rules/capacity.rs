//! How much the holders can take at all, and whether what is still to be sent fits there.
//!
//! Both answers lean toward "it fits". A wrong "no" would leave a file out, or drop a snapshot that
//! could have been completed.

use roaring::MultiOps;

use super::view::View;
use crate::owner::ledger::{HEADER, HolderEntry, Ledger, Pack, PackSet};
use crate::policy::Slot;

/// A safe pack has at least this many rows beyond k.
const FEWEST_SPARE_ROWS: usize = 2;

/// What a scan may count on, in bytes of chunks.
pub struct ScanRoom {
    pub capacity: u64,
    /// The capacity, less what must be kept.
    pub free: u64,
}

/// `pack` is the usual length of a pack. Returns `None` if the room is not known, or is too little
/// even for what must be kept.
pub fn scan_room(ledger: &Ledger, view: &View, pack: u64) -> Option<ScanRoom> {
    // A scan counts chunks, and a holder also keeps each pack's padding and a header.
    let capacity = capacity(ledger, view)?;
    let capacity = capacity - capacity / 100 - capacity / pack * HEADER;
    Some(ScanRoom { capacity, free: capacity.checked_sub(kept_bytes(ledger, view))? })
}

/// The holders that data can be sent to without the user's help.
struct Takers<'a> {
    of_rows: Vec<(Slot, &'a HolderEntry)>,
    of_copies: Vec<(Slot, &'a HolderEntry)>,
}

impl<'a> Takers<'a> {
    /// Returns `None` if there are none, or if it is too early to know their room.
    fn of(ledger: &'a Ledger, view: &View) -> Option<Self> {
        Self::known(ledger, view).filter(|_| view.unlisted.is_empty())
    }

    /// Those that have said what they offer, if any has.
    fn known(ledger: &'a Ledger, view: &View) -> Option<Self> {
        let (of_copies, of_rows): (Vec<_>, Vec<_>) = (view.holders.friends.iter())
            .filter(|holder| !holder.leaving && view.is_present(holder.slot))
            .filter(|holder| holder.kind().is_waited_for() || view.is_online(holder.slot))
            .filter_map(|holder| Some((holder.slot, ledger.holder(holder.slot)?)))
            .filter(|(_, entry)| entry.quota > 0)
            .partition(|(slot, _)| view.stores_whole_packs(*slot));
        let has_any = !of_rows.is_empty() || !of_copies.is_empty();
        has_any.then_some(Self { of_rows, of_copies })
    }
}

/// The bytes of packs that the holders could keep if they had nothing else of ours.
pub fn capacity(ledger: &Ledger, view: &View) -> Option<u64> {
    packs_that_fit(ledger, view, |holder| holder.quota.min(holder.used + holder.room))
}

/// The bytes of packs that they could take now, beside what they have.
pub fn free_room(ledger: &Ledger, view: &View) -> Option<u64> {
    packs_that_fit(ledger, view, |holder| holder.room).filter(|_| view.unlisted.is_empty())
}

fn packs_that_fit(ledger: &Ledger, view: &View, room: impl Fn(&HolderEntry) -> u64) -> Option<u64> {
    let takers = Takers::known(ledger, view)?;
    let space = |(_, holder): &(Slot, &HolderEntry)| room(holder).saturating_sub(holder.reserved());
    let on_a_disk = takers.of_copies.iter().map(space).max();
    let mut spaces: Vec<u64> = takers.of_rows.iter().map(space).collect();
    // A friend who has not answered yet is taken to be as generous as any. Taking it for boundless
    // would let one huge file fill the others, and that room returns only after the deletion delay.
    let is_known = |slot: &&Slot| takers.of_rows.iter().any(|(known, _)| known == *slot);
    let unknown = view.unlisted.iter().filter(|slot| !is_known(slot)).count();
    if unknown > 0 {
        spaces.extend(std::iter::repeat_n(*spaces.iter().max()?, unknown));
    }
    spaces.sort_unstable_by(|a, b| b.cmp(a));
    let k = usize::from(view.k_for(spaces.len()).max(1));
    let Some(kth_largest) = spaces.get(k - 1) else { return on_a_disk };
    let rows = spaces.len().min(k + FEWEST_SPARE_ROWS) as u64;
    let per_row = (spaces.iter().sum::<u64>() / rows).max(*kth_largest);
    // A k that the user has not set is lowered for packs that are stuck.
    let on_one_friend = spaces.first().copied().filter(|_| view.settings.k.is_none());
    Some(per_row.saturating_mul(k as u64)).max(on_one_friend).max(on_a_disk)
}

pub fn length_of(ledger: &Ledger, packs: &PackSet) -> u64 {
    ledger.alike_in(packs).map(|alike| alike.sums.bytes).sum()
}

/// The bytes that no pruning frees: those of each folder's last complete snapshot, and of the
/// checkpoints since. What only an absent disk has takes no room from those who can take data now.
pub fn kept_bytes(ledger: &Ledger, view: &View) -> u64 {
    let last = ledger.folders().keys().filter_map(|folder| {
        ledger.newest(folder).find(|snapshot| snapshot.is_published() && !snapshot.partial)
    });
    let checkpoints = ledger.published().filter(|snapshot| snapshot.partial);
    let kept = last.chain(checkpoints).map(|snapshot| &snapshot.packs).union();
    let Some(takers) = Takers::known(ledger, view) else { return 0 };
    let is_taker =
        |slot| takers.of_rows.iter().chain(&takers.of_copies).any(|(taker, _)| *taker == slot);
    let held =
        ledger.packs_in(&kept).filter(|(_, pack)| pack.holdings().any(|(slot, _)| is_taker(slot)));
    held.map(|(_, pack)| u64::from(pack.length)).sum()
}

/// Whether the holders lack the room to make `packs` restorable, even if every friend were online
/// and every deletion delay had ended.
pub fn lacks_room(ledger: &Ledger, view: &View, packs: &PackSet) -> bool {
    lacks_room_with_catalog(ledger, view, &(packs - ledger.packs_where(|pack| pack.is_catalog)))
}

/// The same, where catalog packs count like any other although some room is reserved for them.
pub fn lacks_room_with_catalog(ledger: &Ledger, view: &View, packs: &PackSet) -> bool {
    let Some(takers) = Takers::of(ledger, view) else { return false };
    let room =
        |holder: &HolderEntry| (holder.room + holder.deleted).saturating_sub(holder.reserved());
    let unsent: Vec<&Pack> = (ledger.packs_in(packs).map(|(_, pack)| pack))
        .filter(|pack| !view.downloadable(pack).is_restorable())
        .collect();
    let whole: u64 = unsent.iter().map(|pack| u64::from(pack.length)).sum();
    if whole == 0 || takers.of_copies.iter().any(|(_, disk)| whole <= room(disk)) {
        return false;
    }
    let mut bytes = 0;
    for pack in unsent {
        let spread = view.target_spread(pack);
        let missing = usize::from(spread.k).saturating_sub(spread.holders.len());
        let length = pack.fragment_length(spread.k) + HEADER;
        let others = || takers.of_rows.iter().filter(|(slot, _)| !spread.holders.contains(slot));
        let with_room = others().filter(|(_, holder)| length <= room(holder)).count();
        // With fewer friends than k, it is friends that the pack lacks, and not room.
        if with_room < missing && others().count() >= missing {
            return true;
        }
        bytes += missing as u64 * length;
    }
    bytes > takers.of_rows.iter().map(|(_, holder)| room(holder)).sum()
}
