//! The k for one pack, given the friends who could really take a row of it.
//!
//! [`View::k`] counts every friend with any room. A pack gets a lower k if that many friends are
//! not there for it: some have no room for its row, or have joined a safe backup and not been back.
//!
//! Invariant: the answer does not depend on which coding is the pack's target. The upload planner
//! and recoding both ask here, and would otherwise undo each other's choice for ever.

use std::collections::BTreeMap;

use super::view::View;
use crate::owner::ledger::ranges::Holdings;
use crate::owner::ledger::{HEADER, Ledger, Pack};
use crate::policy::placement::Candidate;
use crate::policy::{Slots, coding};

/// Which friends are expected to take a row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Takers {
    /// All who were seen recently.
    Recent,
    /// Those of them who are online, or have stored something for us.
    Proven,
}

pub struct PackK<'a> {
    view: &'a View,
    /// The k for a pack that every recent friend can take.
    usual: u8,
    recent: Vec<Candidate>,
    /// The backup has been safe, and some recent friends are not proven.
    doubts_newcomers: bool,
    /// The chance of loss by k and number of holders, which is costly to compute.
    risks: BTreeMap<(u8, usize), f64>,
}

impl<'a> PackK<'a> {
    pub fn new(ledger: &Ledger, view: &'a View, holdings: &Holdings) -> Self {
        let candidate = |slot| {
            let holder = ledger.holder(slot)?;
            let holds = holdings.get(&slot).copied().unwrap_or(0);
            Some(Candidate { slot, room: holder.room, reserved: holder.reserved(), holds })
        };
        let slots = view.row_taker_slots(ledger, view.recent_silence());
        let recent: Vec<Candidate> = slots.filter_map(candidate).collect();
        let doubts_newcomers =
            !recent.iter().all(|friend| is_proven(view, friend)) && has_been_safe(ledger, view);
        Self { view, usual: view.k(ledger), recent, doubts_newcomers, risks: BTreeMap::new() }
    }

    /// The user's k, or else the highest up to the usual one that makes the pack as safe as any.
    pub fn best(&mut self, pack: &Pack) -> u8 {
        if let Some(k) = self.view.settings.k {
            return k;
        }
        if let Some(k) = self.safe_without_newcomers(pack) {
            return k;
        }
        let mut best = self.usual;
        for k in (1..self.usual).rev() {
            if self.can_be_safe(pack, best, 0) {
                break;
            }
            if self.is_much_safer(pack, k, best) {
                best = k;
            }
        }
        best
    }

    /// Whether waiting for more rows of `present` cannot make the pack safe, and `lower` is better.
    pub fn should_lower(&mut self, pack: &Pack, present: u8, lower: u8) -> bool {
        let waits_for_newcomers = self.safe_without_newcomers(pack).is_some()
            && self.risk(pack, present, Takers::Proven, 0) > self.view.max_loss();
        waits_for_newcomers || self.is_much_safer(pack, lower, present)
    }

    /// Whether enough friends have room for a row, after their rows of `ahead` bytes of packs.
    pub fn can_be_safe(&mut self, pack: &Pack, k: u8, ahead: u64) -> bool {
        self.risk(pack, k, Takers::Recent, ahead) <= self.view.max_loss()
    }

    /// New data of a safe backup does not wait for newcomers, since they may never return.
    fn safe_without_newcomers(&mut self, pack: &Pack) -> Option<u8> {
        let view = self.view;
        if !self.doubts_newcomers || view.loss(&view.spread(pack)) <= view.max_loss() {
            return None;
        }
        (1..=self.usual).rev().find(|k| self.risk(pack, *k, Takers::Proven, 0) <= view.max_loss())
    }

    fn is_much_safer(&mut self, pack: &Pack, k: u8, other: u8) -> bool {
        let risk = self.risk(pack, k, Takers::Recent, 0);
        let other_risk = self.risk(pack, other, Takers::Recent, 0);
        let max_loss = self.view.max_loss();
        other_risk > max_loss && risk <= max_loss.max(other_risk / coding::WORTHWHILE_RISK_RATIO)
    }

    /// The chance of losing the pack once all who have or can take a row of this coding have one.
    fn risk(&mut self, pack: &Pack, k: u8, takers: Takers, ahead: u64) -> f64 {
        let view = self.view;
        let holders: Slots = (pack.rows())
            .filter(|(coding, row)| *coding == k && row.state.counts() && view.is_present(row.slot))
            .map(|(_, row)| row.slot)
            .collect();
        let bytes = pack.fragment_length(k) + HEADER + ahead / u64::from(k.max(1));
        let more = (self.recent.iter())
            .filter(|friend| takers == Takers::Recent || is_proven(view, friend))
            .filter(|friend| !holders.contains(&friend.slot))
            .filter(|friend| friend.has_room(bytes, pack.is_catalog));
        let n = holders.len() + more.count();
        let limits = &view.world.thresholds;
        let risk = || coding::lowest_loss(k, n, limits.planned_exposure(), limits);
        *self.risks.entry((k, n)).or_insert_with(risk)
    }
}

fn is_proven(view: &View, friend: &Candidate) -> bool {
    friend.holds > 0 || view.is_online(friend.slot)
}

/// The oldest pack in use stands for the backup, because this is asked for every upload plan.
fn has_been_safe(ledger: &Ledger, view: &View) -> bool {
    let complete = ledger.published().filter(|snapshot| !snapshot.partial);
    let oldest = complete.filter_map(|snapshot| snapshot.packs.min()).min();
    let pack = oldest.and_then(|no| ledger.pack(no));
    pack.is_some_and(|pack| view.loss(&view.spread(pack)) <= view.max_loss())
}
