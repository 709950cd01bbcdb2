//! Which fragments and records a holder may be told to delete.

use std::collections::BTreeSet;

use super::facts::Facts;
use super::plan::{Deletions, Reason, Reprieve, Target};
use crate::format::fragment::FragmentKey;
use crate::format::record::RecordKey;
use crate::net::link::Listing;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Ledger, Pack, PackNo, PackSet, Records, RowState};
use crate::policy::Slot;
use crate::store::friends::Friend;

/// Nothing is deleted while another history may need it, nor before this holder has a record that
/// can do without it.
pub fn may_delete_from(ledger: &Ledger, records: &Records, view: &View, friend: &Friend) -> bool {
    records.may_write()
        && !records.has_unmerged()
        && !records.is_forked()
        && view.unlisted.is_empty()
        && !view
            .holders
            .friends
            .iter()
            .any(|holder| may_hold_unseen_history(ledger, records, holder))
        && records.has_settled_since_merge()
        && (ledger.record_on(friend.slot) >= records.settled() || friend.leaving)
}

/// A merge shows that others have written to our holders. One that has not been listed since may
/// have a newer record, however long it has been silent, and the fragments which that record needs
/// would look like garbage on the others. Only the user can give such a holder up.
pub fn may_hold_unseen_history(ledger: &Ledger, records: &Records, holder: &Friend) -> bool {
    records.has_merged() && holder.kind().is_waited_for() && !ledger.is_listed(holder.slot)
}

pub fn garbage(facts: &Facts, friend: &Friend, listing: &Listing) -> Deletions {
    let Facts { ledger, records, view, .. } = facts;
    let mut deletions = Deletions::none();
    if !may_delete_from(ledger, records, view, friend) {
        return deletions;
    }
    let marked = ledger.packs_where(|pack| pack.rows().any(|(_, row)| !row.state.counts()));
    for (no, pack) in ledger.packs_in(&marked) {
        add_unneeded_rows(&mut deletions, view, no, pack, friend.slot);
    }
    let answered = inquiry_answered_by_all(facts);
    let is_garbage = |key: &&FragmentKey| {
        ledger.number(key.pack).is_none()
            && ledger.is_accounted_for(friend.slot, key.pack, answered)
    };
    for key in listing.fragments.iter().filter(is_garbage) {
        deletions.add(Target::Fragment(*key), Reason::Unreferenced);
    }
    for key in listing.records.iter().filter(|key| is_obsolete(records, **key)) {
        deletions.add(Target::Record(*key), Reason::NewerRecordSettled);
    }
    deletions
}

/// A history that has been set aside may be the answer to any inquiry, so none ends meanwhile.
fn inquiry_answered_by_all(facts: &Facts) -> u64 {
    if facts.records.has_set_aside() {
        return 0;
    }
    let friends = facts.view.holders.friends.iter().filter(|holder| holder.kind().is_waited_for());
    friends.map(|friend| facts.ledger.answered_by(friend.slot)).min().unwrap_or(u64::MAX)
}

/// A record that our history does not include is never obsolete.
fn is_obsolete(records: &Records, key: RecordKey) -> bool {
    let is_replaced = if key.writer == records.writer() {
        key.sequence < records.settled()
    } else {
        records.has_settled_since_merge()
    };
    records.knows(key) && is_replaced
}

/// Whether the pack can spare its marked rows is judged again now, since other holders may have
/// been lost after they were marked.
fn add_unneeded_rows(deletions: &mut Deletions, view: &View, no: PackNo, pack: &Pack, slot: Slot) {
    for (k, row) in pack.rows().filter(|(_, row)| row.slot == slot) {
        let target = Target::Fragment(FragmentKey { pack: pack.id, k, row: row.row });
        match row.state {
            RowState::Held | RowState::Listed => {}
            RowState::Bad => deletions.add(target, Reason::Damaged),
            RowState::Surplus if can_spare(pack, view) => deletions.add(target, Reason::Surplus),
            RowState::Surplus => deletions.reprieve(Reprieve::Row { pack: no, k, slot }),
            RowState::Leaving if can_spare(pack, view) => {
                deletions.add(target, Reason::MovedElsewhere)
            }
            RowState::Leaving => {}
        }
    }
}

/// Whether a pack is safe without its surplus and leaving rows, or no less safe than with them.
fn can_spare(pack: &Pack, view: &View) -> bool {
    let without = view.spread(pack);
    let with = view.downloadable(pack);
    without.is_restorable() && view.loss(&without) <= view.max_loss().max(view.loss(&with))
}

/// The holders that are worth listing, because some of their leaving rows could now be deleted.
pub fn holders_with_replaced_rows(ledger: &Ledger, view: &View) -> BTreeSet<Slot> {
    let is_replaced =
        |pack: &Pack| pack.has_row_that_is(RowState::Leaving) && can_spare(pack, view);
    ledger
        .packs_in(&ledger.packs_where(is_replaced))
        .flat_map(|(_, pack)| pack.rows())
        .filter(|(_, row)| row.state == RowState::Leaving)
        .map(|(_, row)| row.slot)
        .collect()
}

/// An unreadable copy is erased to make way for a new one, but only with the pack's bytes in hand.
/// The read error may pass, and the copy may be the last.
pub fn unreadable_copy(
    facts: &Facts,
    no: PackNo,
    unreadable: &PackSet,
    rebuilt: &[u8],
) -> Deletions {
    let is_replaceable =
        |pack: &&Pack| unreadable.contains(no) && rebuilt.len() == pack.length as usize;
    let pack = facts.ledger.pack(no).filter(is_replaceable);
    Deletions::of(pack.map(|pack| Target::Fragment(pack.copy_key())), Reason::Damaged)
}
