//! Which packs can be passed on to the holders that are online now.
//!
//! A sleeping friend wakes by itself, so other friends can wait for what it has. Nobody knows when
//! a disk will be plugged in again, or how long it will stay, so nothing waits for a disk and a
//! disk waits for nobody.

use super::view::View;
use crate::owner::ledger::{Ledger, Pack, RowState};
use crate::policy::Slot;
use crate::store::friends::Friend;

/// Whether the holders that pass `counts` have enough of the pack to rebuild it.
fn can_rebuild(view: &View, pack: &Pack, counts: impl Fn(Slot) -> bool) -> bool {
    pack.copies.iter().any(|slot| counts(*slot))
        || pack.codings.iter().any(|coding| {
            let spread = view.spread_of(pack, coding, |state| state != RowState::Bad);
            spread.holders.iter().filter(|slot| counts(**slot)).count() >= coding.k.into()
        })
}

fn is_waited_for(view: &View, slot: Slot) -> bool {
    view.holders.at(slot).is_some_and(|holder| holder.kind().is_waited_for())
}

/// Whether the pack cannot be downloaded without some disk, plugged in or not.
pub fn needs_a_disk(view: &View, pack: &Pack) -> bool {
    !can_rebuild(view, pack, |slot| is_waited_for(view, slot))
}

/// Whether the pack cannot be downloaded until someone plugs a disk in.
pub fn needs_an_absent_disk(view: &View, pack: &Pack) -> bool {
    !pack.copies.is_empty()
        && !can_rebuild(view, pack, |slot| is_waited_for(view, slot) || view.is_online(slot))
}

/// Whether the holders that are online have enough of the pack.
pub fn is_at_hand(view: &View, pack: &Pack) -> bool {
    can_rebuild(view, pack, |slot| view.is_online(slot))
}

/// Whether an online holder should get the pack, and cannot wait for those who have it.
pub fn is_out_of_hand(ledger: &Ledger, view: &View, pack: &Pack) -> bool {
    let goes_without = |holder: &Friend| {
        let has_room = ledger
            .holder(holder.slot)
            .is_some_and(|entry| u64::from(pack.length) + entry.reserved() <= entry.room);
        has_room && (holder.kind().stores_whole_packs() || needs_an_absent_disk(view, pack))
    };
    let mut online = (view.holders.friends.iter())
        .filter(|holder| view.is_online(holder.slot) && !holder.leaving);
    online.any(goes_without) && !is_at_hand(view, pack)
}
