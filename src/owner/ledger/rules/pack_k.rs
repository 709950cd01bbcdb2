//! The k for one pack, given the friends who could really take a row of it.
//!
//! [`View::k_for`] goes by a number of friends. Which friends a pack can count on depends on its
//! hurry. A fresh one goes by those who are online, one that is not safe by those seen recently,
//! and one that is safe already can wait for them all. Each must also have room for its row.
//!
//! Invariant: the answer does not depend on which coding is the pack's target. The upload planner
//! and recoding both ask here, and would otherwise undo each other's choice for ever.

use std::collections::{BTreeMap, BTreeSet};

use super::view::View;
use crate::format::PackId;
use crate::owner::ledger::alike::Holdings;
use crate::owner::ledger::{HEADER, Ledger, Pack, RowState};
use crate::policy::placement::Candidate;
use crate::policy::{Slot, Slots, Spread, coding};

/// A friend takes a fresh copy only with room for this many times the pack and its reserve. The
/// copy outstays its use by the deletion delay, and must not crowd out the bulk code.
const ROOM_PER_COPY: u64 = 4;

/// A pack whose risk is within so many times the limit waits for silent friends until they time
/// out. A lower k would send everything again, and again when they are back.
const BEARABLE_RISK: f64 = 100.0;
/// It waits out holidays too while its risk, with those friends counted, is within so many times.
const BEARABLE_HOLIDAY_RISK: f64 = 5.0;

/// Which friends are expected to take a row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Takers {
    Online,
    /// All who were seen recently.
    Recent,
    /// Those of them who are online, or have stored something for us.
    Proven,
    /// Those who were seen recently, or have stored something for us.
    Eventual,
    /// All who have not been silent past the timeout.
    Present,
    /// Those, and the friends who may be on holiday.
    AfterHolidays,
}

struct Taker {
    candidate: Candidate,
    is_online: bool,
    is_recent: bool,
}

impl Taker {
    fn is_proven(&self) -> bool {
        self.is_online || self.candidate.holds > 0
    }

    fn is_among(&self, takers: Takers) -> bool {
        match takers {
            Takers::Online => self.is_online,
            Takers::Recent => self.is_recent,
            Takers::Proven => self.is_recent && self.is_proven(),
            Takers::Eventual => self.is_recent || self.is_proven(),
            Takers::Present | Takers::AfterHolidays => true,
        }
    }
}

pub struct PackK<'a> {
    view: &'a View,
    /// The k for a pack that every recent friend can take.
    usual: u8,
    /// The k for the friends that a pack which can wait may count on.
    eventual: u8,
    /// The k for all friends, even those on holiday.
    unhurried: u8,
    friends: Vec<Taker>,
    /// The new packs of a repack, for which the old ones stand in.
    replacing: BTreeSet<PackId>,
    /// The backup has been safe, and some recent friends are not proven.
    doubts_newcomers: bool,
    /// The chance of loss by k and number of holders, which is costly to compute.
    risks: BTreeMap<(u8, usize), f64>,
}

impl<'a> PackK<'a> {
    /// `holdings` must be those of the wanted packs, so that every caller gets the same answers.
    pub fn new(ledger: &Ledger, view: &'a View, holdings: &Holdings) -> Self {
        let taker = |slot| {
            let holder = ledger.holder(slot)?;
            let holds = holdings.get(&slot).copied().unwrap_or(0);
            Some(Taker {
                candidate: Candidate {
                    slot,
                    room: holder.room,
                    reserved: holder.reserved(),
                    holds,
                },
                is_online: view.is_online(slot),
                is_recent: holder.silent_seconds <= view.recent_silence(),
            })
        };
        let friends: Vec<Taker> =
            view.row_taker_slots(ledger, f64::INFINITY).filter_map(taker).collect();
        let has_newcomers = friends.iter().any(|friend| friend.is_recent && !friend.is_proven());
        let repacked = ledger.replacement().into_iter().flat_map(|repack| &repack.new);
        let mut ks = Self {
            view,
            usual: view.k(ledger),
            eventual: 1,
            unhurried: view.k_after_holidays(ledger),
            friends,
            replacing: repacked.filter_map(|no| Some(ledger.pack(no)?.id)).collect(),
            doubts_newcomers: has_newcomers && has_been_safe(ledger, view),
            risks: BTreeMap::new(),
        };
        ks.eventual = view.k_for(ks.eventual_friends());
        ks
    }

    /// How many friends a pack that can wait may count on. Those in one place count as one.
    pub fn eventual_friends(&self) -> usize {
        self.view.world.places(self.slots(Takers::Eventual, 0, true))
    }

    /// The k that a pack should have now.
    pub fn best(&mut self, pack: &Pack) -> u8 {
        let bulk = self.bulk(pack);
        if pack.fresh && self.is_better_copied(pack, bulk) { 1 } else { bulk }
    }

    /// The user's k, or else the highest up to the usual one that makes the pack as safe as any.
    pub fn bulk(&mut self, pack: &Pack) -> u8 {
        if let Some(k) = self.view.settings.k {
            return k;
        }
        if let Some(k) = self.safe_without_newcomers(pack) {
            return k;
        }
        let takers = self.takers_for(pack);
        // Its margin can come when the silent are back, and k then need not change.
        if takers == Takers::Eventual
            && self.can_do_without_margin(pack, self.unhurried, takers)
            && self.risk(pack, self.unhurried, Takers::AfterHolidays, 0) <= self.view.max_loss()
        {
            return self.unhurried;
        }
        let highest = if takers == Takers::Eventual { self.eventual } else { self.usual };
        let mut best = highest;
        for k in (1..highest).rev() {
            let risk = self.risk(pack, best, takers, 0);
            if risk <= self.view.max_loss() {
                break;
            }
            let lower_risk = self.risk(pack, k, takers, 0);
            if self.is_much_safer(lower_risk, risk) {
                best = k;
            }
        }
        best
    }

    /// Whether waiting for more rows of `present` cannot make the pack safe, and `lower` is better.
    pub fn should_lower(&mut self, pack: &Pack, present: u8, lower: u8) -> bool {
        let waits_for_newcomers = self.safe_without_newcomers(pack).is_some()
            && !self.can_do_without_margin(pack, present, Takers::Proven);
        let takers = self.takers_for(pack);
        let view = self.view;
        let is_relied_on = !pack.has_old_coding() && !self.replacing.contains(&pack.id);
        let is_bearable = view.loss(&view.spread(pack)) <= BEARABLE_RISK * view.max_loss()
            || self.needs_few_of_the_silent(pack, present);
        let awaited = if is_relied_on && is_bearable { Takers::Present } else { takers };
        // For the margin alone, even holidays are waited out.
        let can_wait_long = self.can_do_without_margin(pack, present, awaited)
            || self.is_likely_safe(pack, present);
        let awaited = if can_wait_long { Takers::AfterHolidays } else { awaited };
        let risk = self.risk(pack, present, awaited, 0);
        let lower_risk = self.risk(pack, lower, takers, 0);
        waits_for_newcomers || self.is_much_safer(lower_risk, risk)
    }

    /// Whether the pack is restorable, and half of the friends who have not been seen recently
    /// would make it safe. About so many are back before their silence has doubled.
    fn needs_few_of_the_silent(&self, pack: &Pack, k: u8) -> bool {
        let recent = self.holders(pack, k, Takers::Recent, 0);
        let silent = self.holders(pack, k, Takers::Present, 0).saturating_sub(recent);
        self.view.spread(pack).is_restorable()
            && self.is_safe_without_margin(k, recent + silent / 2)
    }

    /// Whether a coding is about safe, if friends on holiday count by their chance of being alive.
    fn is_likely_safe(&self, pack: &Pack, k: u8) -> bool {
        let view = self.view;
        let Some(coding) = pack.codings.iter().find(|coding| coding.k == k) else { return false };
        let absent = view.absent_holders(coding);
        let spread = Spread { absent, ..view.spread_of(pack, coding, RowState::counts) };
        !spread.absent.is_empty()
            && spread.is_restorable()
            && view.loss(&spread) <= BEARABLE_HOLIDAY_RISK * view.max_loss()
    }

    /// Whether `takers` can make the pack safe, if not with the margin that plans aim for.
    fn can_do_without_margin(&self, pack: &Pack, k: u8, takers: Takers) -> bool {
        self.is_safe_without_margin(k, self.holders(pack, k, takers, 0))
    }

    fn is_safe_without_margin(&self, k: u8, n: usize) -> bool {
        let world = &self.view.world;
        let exposure = world.thresholds.planned_exposure() + world.wait;
        coding::lowest_loss(k, n, exposure, &world.thresholds) <= self.view.max_loss()
    }

    /// Whether enough friends have room for a row, after their rows of `ahead` bytes of packs.
    pub fn can_be_safe(&mut self, pack: &Pack, k: u8, ahead: u64) -> bool {
        self.risk(pack, k, self.takers_for(pack), ahead) <= self.view.max_loss()
    }

    /// Whether the pack is safe as it is, or stands in for none that is not.
    pub fn can_wait(&self, pack: &Pack) -> bool {
        let view = self.view;
        self.replacing.contains(&pack.id) || view.loss(&view.spread(pack)) <= view.max_loss()
    }

    fn takers_for(&self, pack: &Pack) -> Takers {
        if self.can_wait(pack) { Takers::Eventual } else { Takers::Recent }
    }

    /// Copies are for a pack that the bulk code makes safe in the end, but not with those who are
    /// online. If it never could, the copies could never go.
    fn is_better_copied(&mut self, pack: &Pack, bulk: u8) -> bool {
        let world = &self.view.world;
        let limits = &world.thresholds;
        let in_the_end = self.holders(pack, bulk, Takers::AfterHolidays, 0);
        let has_to_wait = self.holders(pack, bulk, Takers::Online, 0) < in_the_end
            && self.risk(pack, bulk, Takers::Online, 0) > limits.max_loss;
        let has_ample_room = |friend: &&Taker| {
            let Candidate { room, reserved, .. } = friend.candidate;
            ROOM_PER_COPY * (u64::from(pack.length) + HEADER + reserved) <= room
        };
        let copies = coding::least_n(1, world.planned_exposure(), limits).unwrap_or(1);
        let has_room = self.friends.iter().filter(has_ample_room).count() >= copies;
        has_to_wait && has_room && self.can_do_without_margin(pack, bulk, Takers::Eventual)
    }

    /// New data of a safe backup does not wait for newcomers, since they may never return.
    fn safe_without_newcomers(&mut self, pack: &Pack) -> Option<u8> {
        let view = self.view;
        if !self.doubts_newcomers || view.loss(&view.spread(pack)) <= view.max_loss() {
            return None;
        }
        (1..=self.usual).rev().find(|k| self.risk(pack, *k, Takers::Proven, 0) <= view.max_loss())
    }

    fn is_much_safer(&self, risk: f64, other_risk: f64) -> bool {
        let max_loss = self.view.max_loss();
        other_risk > max_loss && risk <= max_loss.max(other_risk / coding::WORTHWHILE_RISK_RATIO)
    }

    /// Those of `takers` who have room for `bytes` more.
    fn slots(&self, takers: Takers, bytes: u64, is_catalog: bool) -> impl Iterator<Item = Slot> {
        (self.friends.iter())
            .filter(move |friend| friend.is_among(takers))
            .filter(move |friend| friend.candidate.has_room(bytes, is_catalog))
            .map(|friend| friend.candidate.slot)
    }

    /// How many have a row of this coding or can take one. Those in one place count as one.
    fn holders(&self, pack: &Pack, k: u8, takers: Takers, ahead: u64) -> usize {
        let view = self.view;
        let rows = pack.rows().filter(|(coding, row)| *coding == k && row.state.counts());
        let mut holders: Slots = rows.map(|(_, row)| row.slot).collect();
        holders.retain(|slot| view.is_present(*slot));
        if takers == Takers::AfterHolidays {
            holders.extend(view.on_holiday.iter().copied());
        }
        let bytes = pack.fragment_length(k) + HEADER + ahead / u64::from(k.max(1));
        let more = self.slots(takers, bytes, pack.is_catalog).filter(|it| !holders.contains(it));
        view.world.places(holders.iter().copied().chain(more))
    }

    /// The chance of losing the pack once all who have or can take a row of this coding have one.
    fn risk(&mut self, pack: &Pack, k: u8, takers: Takers, ahead: u64) -> f64 {
        let n = self.holders(pack, k, takers, ahead);
        let world = &self.view.world;
        let risk = || coding::lowest_loss(k, n, world.planned_exposure(), &world.thresholds);
        *self.risks.entry((k, n)).or_insert_with(risk)
    }
}

/// The oldest pack in use stands for the backup, because this is asked for every upload plan.
fn has_been_safe(ledger: &Ledger, view: &View) -> bool {
    let complete = ledger.published().filter(|snapshot| !snapshot.partial);
    let oldest = complete.filter_map(|snapshot| snapshot.packs.min()).min();
    let pack = oldest.and_then(|no| ledger.pack(no));
    pack.is_some_and(|pack| view.loss(&view.spread(pack)) <= view.max_loss())
}
