//! Holders whose rows must not be counted on, because of what they have told us.
//!
//! The rows stay in the ledger, since the holder may turn out to have them. Its next listing says.
//!
//! Invariant: after a refusal any answer leads to a listing, and nothing but a listing ends it.

use super::Ledger;
use super::changes::Changes;
use super::holder::{HolderEntry, Lapse};
use crate::store::friends::Friend;

/// A friend who has paired with us knows us within so many seconds. A recovered ledger has nothing
/// else to go by.
const TIME_TO_HEAR_OF_US: f64 = 60.0;

impl HolderEntry {
    /// `now` is on the steady clock.
    pub fn lapse(&self, now: f64, is_online: bool) -> Option<Lapse> {
        // It drops its largest fragments, not those that we chose to move, so any may be gone.
        let has_evicted = self.evicts_at.is_some_and(|deadline| deadline <= now)
            && self.used.saturating_sub(self.deleted) > self.quota;
        match self.refusal {
            Some(Lapse::Disowned) => self.refusal,
            _ if has_evicted && !is_online => Some(Lapse::Evicted),
            refusal => refusal,
        }
    }
}

impl Ledger {
    /// The holder has refused us as a stranger. Returns true if that is news.
    pub fn holder_disowned_us(&mut self, friend: &Friend) -> bool {
        self.note_refusal(friend, Lapse::Disowned)
    }

    /// The holder has said that it cannot read its store. Returns true if that is news.
    pub fn holder_lacks_store(&mut self, friend: &Friend) -> bool {
        self.note_refusal(friend, Lapse::StoreMissing)
    }

    fn note_refusal(&mut self, friend: &Friend, refusal: Lapse) -> bool {
        let slot = friend.slot;
        let was_paired = friend.group.is_none();
        let holder = self.holder_mut(slot);
        // A new friend, or a member of a group, may simply not have heard of us yet.
        let has_served_us = holder.last_seen.is_some() || holder.record > 0 || holder.used > 0;
        let has_had_time = was_paired && holder.silent_seconds >= TIME_TO_HEAR_OF_US;
        if !(has_served_us || has_had_time) || holder.refusal == Some(refusal) {
            return false;
        }
        holder.refusal = Some(refusal);
        self.reset_digest(slot);
        self.changes |= Changes::ALL;
        true
    }
}
