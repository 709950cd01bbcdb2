//! Fragments that a holder has, of packs that the ledger lacks.
//!
//! Most are of packs that we have let go, and the ledger remembers those until the holder has
//! deleted them. Any other may be what a crash left behind. But it may also be the only sign that
//! this home has been rolled back or copied, and belong to a snapshot whose record is with a friend
//! who sleeps. So it starts an *inquiry*, and stays until every friend has shown its records since.

use super::Ledger;
use super::changes::Changes;
use super::holder::Lapse;
use super::pack::Pack;
use crate::format::PackId;
use crate::net::link::Listing;
use crate::policy::Slot;

/// The inquiry of a pack that we have let go ourselves, which every holder has answered.
const NO_INQUIRY: u64 = 0;
/// Beyond so many for one holder, a pack that we let go is not remembered, and takes an inquiry.
const MAX_REMEMBERED: usize = 1 << 18;

impl Ledger {
    /// Remembers who still has a pack that is leaving the ledger.
    pub(super) fn remember_let_go(&mut self, pack: &Pack) {
        for (slot, _) in pack.holdings() {
            let leftovers = &mut self.holder_mut(slot).leftovers;
            if leftovers.len() < MAX_REMEMBERED {
                leftovers.insert(pack.id.prefix(), NO_INQUIRY);
            }
        }
    }

    /// Takes a holder's leftovers from its listing, and starts an inquiry if any are news.
    pub(super) fn note_leftovers(&mut self, slot: Slot, listing: &Listing) {
        let known = std::mem::take(&mut self.holder_mut(slot).leftovers);
        let new_inquiry = self.inquiry.saturating_add(1);
        let unknown = listing.fragments.iter().filter(|key| self.number(key.pack).is_none());
        let with_inquiry = |id: u64| (id, known.get(&id).copied().unwrap_or(new_inquiry));
        let leftovers = unknown.map(|key| with_inquiry(key.pack.prefix())).collect();
        let holder = self.holder_mut(slot);
        holder.leftovers = leftovers;
        holder.may_have_garbage |= !holder.leftovers.is_empty();
        if holder.leftovers.values().any(|inquiry| *inquiry == new_inquiry) {
            self.inquiry = new_inquiry;
        }
    }

    /// The latest inquiry. Read it before a sync, and pass it to [`Self::inquiry_answered`] after.
    pub fn inquiry(&self) -> u64 {
        self.inquiry
    }

    /// We have had all of the holder's records since `inquiry` began.
    pub fn inquiry_answered(&mut self, slot: Slot, inquiry: u64) {
        let holder = self.holder_mut(slot);
        if holder.answered_inquiry < inquiry {
            holder.answered_inquiry = inquiry;
            self.look_at_leftovers_again();
            self.changes |= Changes::SAVE;
        }
    }

    pub(super) fn look_at_leftovers_again(&mut self) {
        for holder in self.holders.values_mut() {
            holder.may_have_garbage |= !holder.leftovers.is_empty();
        }
    }

    /// The last inquiry that a holder has answered. One that has disowned us has nothing to show.
    pub fn answered_by(&self, slot: Slot) -> u64 {
        match self.holder(slot) {
            Some(holder) if holder.refusal == Some(Lapse::Disowned) => u64::MAX,
            Some(holder) => holder.answered_inquiry,
            None => NO_INQUIRY,
        }
    }

    /// Whether a leftover waits for nothing, if every friend has answered up to `answered`.
    pub fn is_accounted_for(&self, slot: Slot, pack: PackId, answered: u64) -> bool {
        let inquiry = self.holder(slot).and_then(|holder| holder.leftovers.get(&pack.prefix()));
        inquiry.is_some_and(|inquiry| *inquiry <= answered)
    }

    /// Whether some leftover stays because this holder has not answered.
    pub fn leftovers_wait_for(&self, slot: Slot) -> bool {
        let answered = self.answered_by(slot);
        let mut inquiries = self.holders.values().flat_map(|holder| holder.leftovers.values());
        inquiries.any(|inquiry| *inquiry > answered)
    }
}
