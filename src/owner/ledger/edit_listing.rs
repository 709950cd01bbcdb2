//! Reconciling the ledger with a holder's listing, which is the truth about what that holder has.

use super::Ledger;
use super::changes::Changes;
use super::pack::{Pack, PackSet, Row, RowState};
use crate::format::fragment::FragmentKey;
use crate::net::link::Listing;
use crate::owner::search::keys_of;
use crate::policy::Slot;
use crate::store::friends::Friend;

/// An honest holder has one row of a pack, or two while the pack is being recoded.
const MAX_ROWS_PER_PACK: usize = 4;

pub struct ListingOutcome {
    /// How many wanted fragments the holder no longer has.
    pub lost: u64,
    /// Fragments under its deletion delay that a snapshot needs back.
    pub to_undelete: Vec<FragmentKey>,
}

impl Ledger {
    /// Makes the ledger say what the listing says. `record` is the newest of our records in it, and
    /// `unreadable` are packs that the holder lists but is known to be unable to read.
    pub fn apply_listing(
        &mut self,
        friend: &Friend,
        listing: &Listing,
        record: u64,
        unreadable: &PackSet,
    ) -> ListingOutcome {
        let wanted = self.wanted_packs();
        let mut outcome = ListingOutcome { lost: 0, to_undelete: Vec::new() };
        for (no, pack) in self.packs.iter_mut() {
            let listed =
                if unreadable.contains(no) { &[] } else { keys_of(&listing.fragments, pack.id) };
            let has_lost = if friend.kind().stores_whole_packs() {
                reconcile_copy(pack, friend.slot, listed)
            } else {
                reconcile_rows(pack, friend.slot, listed)
            };
            if !wanted.contains(no) {
                continue;
            }
            // We never delete a row that counts, so another copy of this home must have done that.
            let is_wanted_back = has_lost || pack.adopted;
            let deleted = keys_of(&listing.deleted_fragments, pack.id);
            if is_wanted_back && !deleted.is_empty() {
                outcome.to_undelete.extend(deleted);
            } else if has_lost {
                outcome.lost += 1;
            }
        }
        self.note_leftovers(friend.slot, listing);
        let holder = self.holder_mut(friend.slot);
        holder.listed = true;
        holder.record = record;
        holder.digest = listing.account.digest[..].try_into().unwrap_or_default();
        holder.refusal = None;
        holder.distrusted |= outcome.lost > 0;
        self.changes |= Changes::ALL;
        outcome
    }

    /// The last step of reconciling, after deletions have been decided. `is_listed` is false while
    /// a first listing has yet to show the undeleted fragments.
    pub fn finish_listing(&mut self, friend: &Friend, is_listed: bool) {
        self.holder_mut(friend.slot).listed = is_listed;
        self.mark_leaving_rows(friend);
        self.changes |= Changes::ALL;
    }

    /// Notes whether a listing from which deletion was allowed showed anything to delete.
    pub fn garbage_counted(&mut self, slot: Slot, has_garbage: bool) {
        self.holder_mut(slot).may_have_garbage = has_garbage;
    }
}

/// Returns true if the holder had a whole copy and no longer lists it.
fn reconcile_copy(pack: &mut Pack, slot: Slot, listed: &[FragmentKey]) -> bool {
    if listed.iter().any(|key| key.k == 1) {
        pack.add_copy(slot);
        return false;
    }
    let had_copy = pack.copies.contains(&slot);
    pack.drop_holder(slot);
    had_copy
}

/// Returns true if the holder had a row that counted and no longer lists it.
fn reconcile_rows(pack: &mut Pack, slot: Slot, listed: &[FragmentKey]) -> bool {
    let mut has_lost = false;
    for coding in &mut pack.codings {
        let is_listed =
            |row: &Row| listed.iter().any(|key| key.k == coding.k && key.row == row.row);
        let missing = coding.rows.iter().position(|row| row.slot == slot && !is_listed(row));
        if let Some(position) = missing {
            has_lost |= coding.rows.remove(position).state.counts();
        }
    }
    for key in listed.iter().take(MAX_ROWS_PER_PACK) {
        // A target that nobody has a row of gives way to the coding that holders do have.
        if pack.codings.iter().all(|coding| coding.rows.is_empty()) {
            pack.codings.clear();
        }
        let coding = pack.coding_mut(key.k);
        if coding.row_on(slot).is_none() {
            coding.set(Row { slot, row: key.row, state: RowState::Listed });
        }
    }
    let target = pack.codings.last().map(|coding| coding.k);
    pack.codings.retain(|coding| !coding.rows.is_empty() || Some(coding.k) == target);
    has_lost
}
