//! Ledger operations on holders: what they have stored, proven, lost, or said about their space.

use super::Ledger;
use super::changes::Changes;
use super::holder::HolderEntry;
use super::pack::{HEADER, PackNo, Row, RowState};
use crate::format::fragment::{FragmentKey, Key};
use crate::format::pb;
use crate::format::record::RecordKey;
use crate::policy::Slot;
use crate::store::friends::Friend;

/// A holder's figures are cut to a petabyte, so that sums of them cannot overflow.
const MOST_BYTES: u64 = 1 << 50;
/// A digest that no store has. That of an empty store is all zeros.
const UNKNOWN_DIGEST: [u8; 16] = [0xfd; 16];

impl Ledger {
    pub(super) fn holder_mut(&mut self, slot: Slot) -> &mut HolderEntry {
        self.holders.entry(slot).or_default()
    }

    /// Stops counting on the holders that are no longer in the friend list, or are dormant.
    pub fn retain_holders(&mut self, is_active: impl Fn(Slot) -> bool) {
        let former: Vec<Slot> =
            self.holders.keys().copied().filter(|slot| !is_active(*slot)).collect();
        for slot in former {
            self.holders.remove(&slot);
            for (_, pack) in self.packs.iter_mut() {
                pack.drop_holder(slot);
            }
            self.look_at_leftovers_again();
            self.changes |= Changes::SAVE;
        }
    }

    /// The user has changed a holder's quota or role, or has begun to remove it.
    pub fn holder_options_changed(&mut self, friend: &Friend) {
        self.mark_leaving_rows(friend);
        self.changes |= Changes::ALL;
    }

    /// A holder that we have never used has nothing of ours, so nothing waits for its listing.
    pub fn assume_empty(&mut self, slot: Slot) {
        self.holder_mut(slot).listed = true;
    }

    /// Others may have written to the holders, so what the ledger says of them is not the whole.
    pub fn require_new_listings(&mut self) {
        self.require_new_listings_of(|_| true);
    }

    pub fn require_new_listings_of(&mut self, is_meant: impl Fn(Slot) -> bool) {
        for (_, holder) in self.holders.iter_mut().filter(|(slot, _)| is_meant(**slot)) {
            holder.listed = false;
        }
    }

    /// Has the holder listed at its next sync, whatever digest it reports.
    pub fn reset_digest(&mut self, slot: Slot) {
        self.holder_mut(slot).digest = UNKNOWN_DIGEST;
    }

    /// Has the holder listed again, to see what it can delete.
    pub fn expect_garbage(&mut self, slot: Slot) {
        self.holder_mut(slot).may_have_garbage = true;
    }

    pub(super) fn expect_garbage_everywhere(&mut self) {
        for holder in self.holders.values_mut() {
            holder.may_have_garbage = true;
        }
    }

    /// The holder has answered. `time` is the date and the steady clock. This changes at every
    /// probe and is never urgent, so neither this nor the next operation asks for a save.
    pub fn holder_answered(&mut self, slot: Slot, time: (i64, f64)) {
        let holder = self.holder_mut(slot);
        holder.last_seen = Some(time);
        holder.silent_seconds = 0.0;
    }

    pub fn holder_was_silent(&mut self, slot: Slot, seconds: f64) {
        self.holder_mut(slot).silent_seconds += seconds;
    }

    /// A holder has been silent past the timeout, or has returned from that, which changes the
    /// health of every pack that it has.
    pub fn holder_left_or_returned(&mut self) {
        self.changes |= Changes::ALL;
    }

    /// Friends have shown that so many of them may be away for long at one time.
    pub fn keep_spares(&mut self, spares: usize) {
        if spares > self.spares.into() {
            self.spares = spares.try_into().unwrap_or(u8::MAX);
            self.changes |= Changes::SAVE_AND_REPLAN;
        }
    }

    /// Whether an account names another quota than the one on record.
    pub fn is_new_quota(&self, slot: Slot, account: &pb::Account) -> bool {
        account.quota.min(MOST_BYTES) != self.holder(slot).map_or(0, |holder| holder.quota)
    }

    /// Takes in what a holder says about our space there.
    pub fn apply_account(&mut self, friend: &Friend, account: &pb::Account, now: f64) {
        // Free room changes with all that is on the holder's disk, so only its magnitude counts.
        let for_planning = |holder: &HolderEntry| {
            (holder.quota, holder.used, holder.evicts_at.is_some(), holder.room.checked_ilog2())
        };
        let holder = self.holder_mut(friend.slot);
        let before = for_planning(holder);
        holder.quota = account.quota.min(MOST_BYTES);
        holder.used = account.used.min(MOST_BYTES);
        holder.deleted = account.deleted.min(MOST_BYTES);
        holder.room = account.room.min(MOST_BYTES);
        holder.evicts_at = account.evict_in.map(|seconds| now + seconds as f64);
        // A holder that keeps only deleted records names no time.
        holder.purges_at = (account.purge_in > 0).then_some(now + account.purge_in as f64);
        if before != for_planning(holder) {
            self.mark_leaving_rows(friend);
            self.changes |= Changes::SAVE_AND_REPLAN;
        }
    }

    /// Marks the rows that must move off a holder: all of them if either side is removing the
    /// other, or else as many as it keeps beyond our quota.
    pub(super) fn mark_leaving_rows(&mut self, friend: &Friend) {
        let holder = self.holder_mut(friend.slot);
        let mut excess = match holder.evicts_at {
            _ if friend.leaving => u64::MAX,
            Some(_) if holder.quota == 0 => u64::MAX,
            Some(_) => {
                let live = holder.used.saturating_sub(holder.deleted);
                (live + holder.reserved()).saturating_sub(holder.quota)
            }
            None => 0,
        };
        if excess == 0 && self.packs_where(|it| it.has_row_that_is(RowState::Leaving)).is_empty() {
            return;
        }
        // Catalog packs move last, as they are small. Going from the newest keeps the choice
        // stable.
        for is_catalog in [false, true] {
            let packs = self.packs.iter_mut().rev().map(|(_, pack)| pack);
            for pack in packs.filter(|pack| pack.is_catalog == is_catalog) {
                for coding in &mut pack.codings {
                    let length = u64::from(pack.length).div_ceil(coding.k.into());
                    let Some(row) = coding.row_mut(friend.slot) else { continue };
                    row.state = match row.state {
                        RowState::Held | RowState::Listed if excess > 0 => RowState::Leaving,
                        RowState::Leaving if excess == 0 => RowState::Listed,
                        same => same,
                    };
                    excess = excess.saturating_sub(length);
                }
            }
        }
    }

    /// The holder has acknowledged a fragment of `length` bytes.
    pub fn fragment_stored(&mut self, friend: &Friend, no: PackNo, key: FragmentKey, length: u64) {
        let slot = friend.slot;
        let mut is_new = true;
        match self.packs.get_mut(no) {
            Some(pack) => {
                let had_row = pack.rows().any(|(k, row)| k == key.k && row.slot == slot);
                is_new = !had_row && !pack.copies.contains(&slot);
                if friend.kind().stores_whole_packs() {
                    pack.add_copy(slot);
                } else {
                    pack.coding_mut(key.k).set(Row { slot, row: key.row, state: RowState::Held });
                }
            }
            None => self.expect_garbage(slot),
        }
        if is_new {
            let holder = self.holder_mut(slot);
            holder.add_to_digest(key.digest());
            holder.used += length;
            holder.room = holder.room.saturating_sub(length + HEADER);
        }
        // This may be the fragment that makes a snapshot restorable.
        let is_awaited = self.snapshots.iter().rev().any(|snapshot| !snapshot.is_published());
        self.changes |= if is_awaited { Changes::SAVE_AND_PUBLISH } else { Changes::SAVE };
    }

    /// The holder has acknowledged one of our records.
    pub fn record_stored(&mut self, slot: Slot, key: RecordKey) {
        let holder = self.holder_mut(slot);
        holder.record = key.sequence;
        holder.add_to_digest(key.digest());
        self.changes |= Changes::SAVE;
    }

    /// The holder could not produce the record that it had acknowledged.
    pub fn record_lost(&mut self, slot: Slot) {
        self.holder_mut(slot).record = 0;
        self.changes |= Changes::ALL;
    }

    /// The holder has proven that it has its row of a coding.
    pub fn fragment_proven(&mut self, slot: Slot, no: PackNo, k: u8) {
        let row = self.packs.get_mut(no).and_then(|pack| pack.row_mut(k, slot));
        if let Some(row) = row.filter(|row| row.state == RowState::Listed) {
            row.state = RowState::Held;
            self.changes |= Changes::SAVE;
        }
    }

    /// A fragment has failed an audit. Returns false if the ledger no longer had it anyway.
    pub fn fragment_failed(&mut self, slot: Slot, no: PackNo, k: u8) -> bool {
        let Some(pack) = self.packs.get_mut(no) else { return false };
        let had_copy = pack.copies.contains(&slot);
        match pack.row_mut(k, slot) {
            // The row stays marked while the holder lists it, so no listing makes it count again.
            Some(row) => row.state = RowState::Bad,
            None if had_copy => {}
            None => return false,
        }
        pack.copies.retain(|copy| *copy != slot);
        self.expect_garbage(slot);
        self.reset_digest(slot);
        self.changes |= Changes::ALL;
        true
    }

    /// Says whether each acknowledgement of this holder has to be checked.
    pub fn set_distrusted(&mut self, slot: Slot, distrusted: bool) {
        self.holder_mut(slot).distrusted = distrusted;
    }
}
