//! Relaying packs between friends who are never awake together.
//!
//! A pack that the user's files no longer give is downloaded while its holders are awake, and waits
//! in the cache for the friend who is to get it. The ledger marks such a pack as volatile, so the
//! relay goes on after a restart.

use super::parts::State;
use crate::owner::ledger::PackSet;
use crate::owner::ledger::rules::deletion::awaiting_rows;

impl State {
    /// The packs that some friend is still to get, and that only holders can give.
    pub fn packs_to_relay(&self) -> PackSet {
        let wanted = self.ledger.wanted_packs();
        let marked = self.ledger.packs_where(|pack| pack.is_relayed() && !pack.is_local) & &wanted;
        if marked.is_empty() {
            return marked;
        }
        let view = self.view();
        marked & awaiting_rows(&self.facts(&view), &wanted)
    }

    /// Has those of them loaded that an online holder has a part of.
    pub fn start_relays(&mut self) {
        if !self.may_back_up() || !self.home().may_do_upkeep() || !self.uploads.is_idle() {
            return;
        }
        let packs = self.packs_to_relay();
        for (no, pack) in self.ledger.packs_in(&packs) {
            if pack.holdings().any(|(slot, _)| self.holders.is_online(slot)) {
                self.uploads.load_for_later(no);
            }
        }
    }
}
