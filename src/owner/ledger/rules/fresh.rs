//! Fresh data: which new packs may go out as whole copies, and when they move to the bulk code.
//!
//! The bulk code needs most of the friends, and they are seldom all awake. A whole copy can be
//! restored as soon as one friend has it, and is safe with three. It also takes about twice the
//! room, so only small additions go that way, and only until the next prune.
//!
//! A scan marks a pack as fresh, and `pack_k` gives it k = 1 if the bulk code would have to wait.
//! A prune merges the small ones in a repack, and recodes the others. Either way the copies go only
//! when `deletion` finds the bulk code as safe.

use super::capacity::length_of;
use super::pack_k::PackK;
use super::view::View;
use crate::owner::ledger::{Ledger, Pack, PackNo, PackSet};
use crate::store::env::Sizes;

/// Copies are meant for one part in so many of the backup.
const BACKUP_PER_COPIED_BYTE: u64 = 50;

fn limit(ledger: &Ledger, sizes: &Sizes) -> u64 {
    let share = length_of(ledger, &ledger.published_packs()) / BACKUP_PER_COPIED_BYTE;
    share.max(sizes.pack as u64 / 2)
}

/// How many bytes a scan may add and still be fresh. One that adds more is an import.
pub fn scan_budget(ledger: &Ledger, view: &View, sizes: &Sizes) -> u64 {
    // A user who sets k expects to see it in the first backup, however small that is.
    let is_first = !ledger.published().any(|snapshot| !snapshot.partial);
    let is_bulk_copies = view.k_after_holidays(ledger) == 1;
    if is_bulk_copies || (is_first && view.settings.k.is_some()) { 0 } else { limit(ledger, sizes) }
}

/// The fresh packs that no repack has taken up.
fn waiting(ledger: &Ledger) -> PackSet {
    let fresh = ledger.packs_where(|pack| pack.fresh) & ledger.published_packs();
    match ledger.replacement() {
        Some(repack) => fresh - &repack.old,
        None => fresh,
    }
}

/// Whether so much waits as copies that the next prune should come early.
pub fn has_piled_up(ledger: &Ledger, sizes: &Sizes) -> bool {
    let copied = waiting(ledger) & ledger.packs_where(Pack::is_copied);
    length_of(ledger, &copied) > limit(ledger, sizes)
}

/// The packs that stop being fresh at the end of a prune, each with the k to recode it to, if that
/// can be done now. `awaiting` are those that some friend is still to get.
pub fn ripe(
    ledger: &Ledger,
    view: &View,
    sizes: &Sizes,
    awaiting: &PackSet,
) -> Vec<(PackNo, Option<u8>)> {
    let is_merging = ledger.replacement().is_some() || !ledger.gathering().is_empty();
    let mut ks = PackK::new(ledger, view, &ledger.wanted_holdings());
    let mut ripe = Vec::new();
    let mut ahead = 0;
    for (no, pack) in ledger.packs_in(&waiting(ledger)) {
        // A recoding would stop the copies that it is still to get, and may itself take days.
        let is_safe = view.loss(&view.spread(pack)) <= view.max_loss();
        if (pack.is_copied() || !is_safe) && awaiting.contains(no) {
            continue;
        }
        if !pack.is_copied() {
            ripe.push((no, None));
        } else if !(is_merging && sizes.is_small_pack(pack.length)) {
            let k = ks.bulk(pack);
            ripe.push((no, Some(k).filter(|k| *k > 1 && ks.can_be_safe(pack, *k, ahead))));
            ahead += u64::from(pack.length);
        }
    }
    ripe
}
