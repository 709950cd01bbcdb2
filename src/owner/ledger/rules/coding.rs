//! Which k each pack should be coded with, and which row a holder gets.
//!
//! Recoding only adds a coding. The old one goes when `deletion` finds the new one as safe.

use std::collections::BTreeMap;

use super::capacity::length_of;
use super::pack_k::PackK;
use super::view::View;
use crate::format::erasure::ROWS;
use crate::owner::ledger::{Ledger, Pack, PackNo, PackSet};
use crate::policy::{Slot, Spread, coding};

/// So many packs may always have two codings at once.
const MIN_RECODING: usize = 64;
/// More may if holders have room, up to one in so many of all packs. Each batch waits days for its
/// last sleeper, so a large backup must not take many batches.
const PACKS_PER_RECODING: usize = 8;

/// Whether a pack has no target yet, or one that no holder has a row of.
///
/// So too if the user has lowered k and the target cannot rebuild the pack yet. The very next
/// backup then succeeds, with or without a daemon.
pub fn has_open_target(pack: &Pack, view: &View) -> bool {
    let Some(target) = pack.codings.last() else { return true };
    let is_overruled = view.settings.k.is_some_and(|k| k < target.k)
        && !view.awaits_listing(pack)
        && !view.target_spread(pack).is_restorable();
    target.rows.is_empty() || is_overruled
}

/// The k that such a pack should aim for instead.
pub fn new_target(pack: &Pack, ks: &mut PackK, is_being_sent: impl Fn() -> bool) -> Option<u8> {
    let best = ks.best(pack);
    let is_news = pack.codings.last().is_none_or(|target| best != target.k && !is_being_sent());
    is_news.then_some(best)
}

/// The packs to recode now, each with its new k.
///
/// A pack is always recoded if it is stuck below k, or if the friends at hand cannot make it safe.
/// One that would only take less room is recoded if `to_save_room` is set.
pub fn recodings(
    ledger: &Ledger,
    view: &View,
    in_use: &PackSet,
    to_save_room: bool,
) -> Vec<(PackNo, u8)> {
    let wanted = ledger.wanted_packs();
    let mut chooser = Chooser::new(ledger, view, &wanted, to_save_room);
    let is_left_alone = |pack: &Pack| {
        let target = view.target_spread(pack);
        let could_gain = to_save_room && target.k != chooser.best_k;
        pack.is_copied()
            || (target.k == 1 && chooser.best_k == 1)
            || (view.meets_plan(&target) && !could_gain)
    };
    let others = ledger.packs_among(&wanted, |pack| !is_left_alone(pack)) - in_use;
    ledger
        .packs_in(&others)
        .filter(|(_, pack)| !view.awaits_listing(pack))
        .filter_map(|(no, pack)| Some((no, chooser.new_k(pack)?)))
        .collect()
}

/// Chooses new codings one pack at a time, within a budget.
struct Chooser<'a> {
    view: &'a View,
    ks: PackK<'a>,
    to_save_room: bool,
    /// The friends that a pack which can wait may count on.
    friends: usize,
    /// The best k for those friends.
    best_k: u8,
    /// The best k for those of them that were seen recently.
    recent_k: u8,
    /// How many more packs may get a second coding.
    packs_left: usize,
    bytes_started: u64,
    max_bytes: u64,
    /// Whether recoding pays, by present k and number of holders. It is costly to compute.
    pays: BTreeMap<(u8, usize), bool>,
}

impl<'a> Chooser<'a> {
    fn new(ledger: &Ledger, view: &'a View, wanted: &PackSet, to_save_room: bool) -> Self {
        let ks = PackK::new(ledger, view, &ledger.wanted_holdings());
        let friends = ks.eventual_friends();
        let is_under_way = |pack: &Pack| pack.has_old_coding() && view.spread(pack).is_restorable();
        let under_way = ledger.packs_among(wanted, is_under_way).len() as usize;
        let max_bytes = ledger.holders().map(|(_, holder)| holder.room).sum::<u64>() / 4;
        let mean_length = length_of(ledger, wanted) / wanted.len().max(1);
        let that_fit = (max_bytes / mean_length.max(1)) as usize;
        let at_once = (wanted.len() as usize / PACKS_PER_RECODING).min(that_fit).max(MIN_RECODING);
        Self {
            view,
            ks,
            to_save_room,
            friends,
            best_k: view.k_for(friends),
            recent_k: view.k(ledger),
            packs_left: at_once.saturating_sub(under_way),
            bytes_started: 0,
            max_bytes,
            pays: BTreeMap::new(),
        }
    }

    fn new_k(&mut self, pack: &Pack) -> Option<u8> {
        let view = self.view;
        let target = view.target_spread(pack);
        let k = self.ks.best(pack);
        if k == target.k {
            return None;
        }
        if !target.is_restorable() && k < target.k {
            return Some(k);
        }
        // A friend has gone to sleep under a fresh pack, which now goes as copies after all.
        if pack.fresh && k == 1 && !self.ks.can_wait(pack) {
            return Some(k);
        }
        let is_safe = view.meets_plan(&target);
        // A recoding that has just become safe is finished before another begins.
        let pack_is_ready =
            view.spread(pack).is_restorable() && !(is_safe && pack.has_old_coding());
        let fits =
            (self.packs_left > 0 || pack.has_old_coding()) && self.bytes_started <= self.max_bytes;
        if !pack_is_ready || !fits {
            return None;
        }
        // This does not wait for silent friends, since friends may never all be seen recently.
        let is_rescue = !is_safe && k < target.k && self.ks.should_lower(pack, target.k, k);
        let is_gain = k == self.best_k && self.gains_by_best_k(pack, &target, is_safe);
        if !is_rescue && !is_gain {
            return None;
        }
        self.packs_left = self.packs_left.saturating_sub(1);
        self.bytes_started += u64::from(pack.length);
        Some(k)
    }

    fn gains_by_best_k(&mut self, pack: &Pack, target: &Spread, is_safe: bool) -> bool {
        let is_users_choice = self.view.settings.k.is_some();
        // A safe pack is left alone unless there is room to finish its new coding.
        let is_called_for = !is_safe
            || (self.to_save_room
                && (is_users_choice || self.ks.can_be_safe(pack, self.best_k, self.bytes_started)));
        // A lower k is a rescue, which asks first whether the present one could still do. A higher
        // one would stop the rows that the present one needs, so it waits for those.
        let is_gain = is_users_choice
            || (self.best_k > target.k
                && (self.ks.can_wait(pack) || !self.ks.can_be_safe(pack, target.k, 0)));
        let friends_are_ready = self.friends >= self.best_k.into()
            && (self.best_k == self.recent_k || self.ks.can_wait(pack));
        // Those who have a row count even if they have no room for more.
        let holders = self.friends.max(self.view.world.places(target.holders.clone()));
        is_called_for && is_gain && friends_are_ready && self.pays(target.k, holders)
    }

    fn pays(&mut self, k: u8, holders: usize) -> bool {
        let limits = &self.view.world.thresholds;
        let is_users_choice = self.view.settings.k.is_some();
        *self.pays.entry((k, holders)).or_insert_with(|| {
            let exposure = self.view.world.planned_exposure();
            is_users_choice || coding::worth_recoding(k, self.best_k, holders, exposure, limits)
        })
    }
}

/// The row of a coding to send to a holder: the one that it has already, or else a free one.
pub fn row_for(pack: &Pack, k: u8, slot: Slot, in_flight: &[u8]) -> u8 {
    let rows = || pack.rows().filter(|(coding, _)| *coding == k).map(|(_, row)| row);
    let is_taken = |number| in_flight.contains(&number) || rows().any(|row| row.row == number);
    rows().find(|row| row.slot == slot).map_or_else(|| free_row(slot, is_taken), |row| row.row)
}

/// A holder's row number is its slot where that is free. So a lost acknowledgement, or a guardian
/// that works apart from us, does not put one row on two holders.
pub fn free_row(slot: Slot, is_taken: impl Fn(u8) -> bool) -> u8 {
    let mut numbers = (0..ROWS).map(|step| ((usize::from(slot) + step) % ROWS) as u8);
    numbers.find(|number| !is_taken(*number)).unwrap_or(0)
}

/// The packs that are safe today, but lack the margin that plans aim for.
pub fn short_of_plan(ledger: &Ledger, view: &View) -> PackSet {
    ledger.packs_among(&ledger.published_packs(), |pack| {
        let spread = view.spread(pack);
        !pack.fresh && view.loss(&spread) <= view.max_loss() && !view.meets_plan(&spread)
    })
}
