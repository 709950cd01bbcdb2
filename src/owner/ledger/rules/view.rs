//! The ledger as the policy sees it: which holders count, and how each pack is spread over them.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::owner::ledger::alike::Alike;
use crate::owner::ledger::{Coding, HolderEntry, Lapse, Ledger, Pack, PackSet, RowState, Snapshot};
use crate::policy::absences::Absences;
use crate::policy::health::{self, Layout};
use crate::policy::{Slot, Slots, Spread, World, coding};
use crate::store::folders::Folders;
use crate::store::friends::FriendList;
use crate::store::settings::Settings;

/// A friend silent for this share of `peer_timeout` is left out when k is chosen: 67 hours by
/// default, so that a computer which is off for the weekend is not.
const RECENT_SHARE: f64 = 0.4;
/// A restore waits even for a friend whom repair would have given up. So the risk allows for
/// absences of so many times the longest holiday: six weeks by default.
const UNSEEN_HOLIDAY: f64 = 1.5;

/// Everything outside the ledger that a decision needs, taken at one instant.
///
/// A sleeping friend counts in full here, so that sleep causes no repair. What the user is told
/// comes from [`View::pessimistic`].
#[derive(Clone)]
pub struct View {
    pub settings: Arc<Settings>,
    /// Without the dormant members of groups.
    pub holders: Arc<FriendList>,
    pub folders: Arc<Folders>,
    /// Has every holder that is not gone, which means silent for longer than `peer_timeout`, or
    /// known to have dropped our data.
    pub world: World,
    /// Holders that are waited for, and have not been listed since the ledger began or last merged.
    pub unlisted: BTreeSet<Slot>,
    pub online: BTreeSet<Slot>,
    /// Holders that are gone by silence alone, and may well come back.
    pub on_holiday: BTreeSet<Slot>,
    /// Whether spreads have those of `world.absent` that hold a row.
    pub counts_absent: bool,
    pub absences: Absences,
    /// The steady clock.
    pub now: f64,
    /// Seconds since 1970.
    pub date: i64,
}

impl View {
    /// The same, but a holder with any lapse does not count.
    pub fn without_lapsed(mut self, ledger: &Ledger) -> Self {
        for (slot, _) in ledger.holders() {
            if self.lapse(ledger, slot).is_some() {
                self.world.holders.remove(&slot);
                self.world.absent.remove(&slot);
            }
        }
        self
    }

    /// The same again, and each silent holder counts by its chance of being alive. That goes for
    /// one on holiday too, though decisions have given it up.
    pub fn pessimistic(mut self, ledger: &Ledger) -> Self {
        self = self.without_lapsed(ledger);
        self.counts_absent = true;
        let mut silences = Vec::new();
        for (slot, entry) in ledger.holders().filter(|(slot, _)| !self.online.contains(slot)) {
            let unheard = self.seconds_unheard(ledger, slot);
            let can_sleep = self.holders.at(slot).is_some_and(|it| it.kind().expires_when_silent());
            // A disk in a drawer says nothing by its silence.
            let silence = if can_sleep { entry.silent_seconds } else { 0.0 };
            let dead = self.absences.chance_dead(silence, self.world.thresholds.lifetime);
            let holder = self.world.holders.get_mut(&slot).or(self.world.absent.get_mut(&slot));
            if let Some(holder) = holder {
                holder.dead = dead;
                holder.unwatched = (unheard - silence).max(0.0);
                silences.push(silence);
            }
        }
        // Plans go by the absences that have ended, or they would change with every silence. The
        // wait here exceeds theirs by no more than their margin, so that they can still be enough.
        let min_watched = self.settings.longest_holiday();
        let most = self.absences.mean_wait(min_watched) + self.world.unnoticed;
        let seen = self.absences.mean_wait_during(&silences, min_watched);
        let unseen = self.absences.unseen_wait(UNSEEN_HOLIDAY * min_watched);
        self.world.wait = (seen + unseen).min(most);
        self
    }

    /// How long ago an offline holder last answered, whether or not it has been tried since.
    pub fn seconds_unheard(&self, ledger: &Ledger, slot: Slot) -> f64 {
        let last_seen = ledger.holder(slot).and_then(|holder| holder.last_seen);
        let Some((date, steady)) = last_seen.filter(|_| !self.is_online(slot)) else { return 0.0 };
        let by_date = self.date.saturating_sub(date) as f64;
        by_date.max(self.now - steady).max(0.0)
    }

    /// Why the user must not be told to count on a holder, whatever the ledger says that it has.
    pub fn lapse(&self, ledger: &Ledger, slot: Slot) -> Option<Lapse> {
        let holder = ledger.holder(slot)?;
        // The holder's deadline runs on while this machine is off, which only the date shows.
        let by_date = |(date, steady): (i64, f64)| steady + self.date.saturating_sub(date) as f64;
        let now = holder.last_seen.map_or(self.now, by_date).max(self.now);
        holder.lapse(now, self.is_online(slot))
    }

    /// Whether the holder counts, asleep or not.
    pub fn is_present(&self, slot: Slot) -> bool {
        self.world.holders.contains_key(&slot)
    }

    pub fn is_online(&self, slot: Slot) -> bool {
        self.online.contains(&slot)
    }

    /// The names of the holders that are waited for, and are not online.
    pub fn offline_friends(&self) -> Vec<String> {
        let friends = self.holders.friends.iter().filter(|friend| friend.kind().is_waited_for());
        let offline = friends.filter(|friend| !self.is_online(friend.slot));
        offline.map(|friend| friend.name.clone()).collect()
    }

    pub fn stores_whole_packs(&self, slot: Slot) -> bool {
        self.holders.at(slot).is_some_and(|holder| holder.kind().stores_whole_packs())
    }

    /// The highest chance of loss that is still safe.
    pub fn max_loss(&self) -> f64 {
        self.world.thresholds.max_loss
    }

    /// The holders of one coding's rows that pass `counts`. A row that two holders have counts
    /// once.
    pub fn spread_of(
        &self,
        pack: &Pack,
        coding: &Coding,
        counts: impl Fn(RowState) -> bool,
    ) -> Spread {
        let mut spread = Spread { k: coding.k, ..Spread::default() };
        let mut seen = [false; 256];
        for row in coding.rows.iter().filter(|row| counts(row.state) && self.is_present(row.slot)) {
            if !seen[usize::from(row.row)] {
                seen[usize::from(row.row)] = true;
                spread.holders.push(row.slot);
            }
        }
        if self.counts_absent {
            spread.absent = self.absent_holders(coding);
        }
        spread.copies.extend(pack.copies.iter().copied().filter(|slot| self.is_present(*slot)));
        spread
    }

    /// The holders on holiday that have a row of the coding which nobody else has.
    pub fn absent_holders(&self, coding: &Coding) -> Slots {
        let absent = coding.rows.iter().filter(|row| self.world.absent.contains_key(&row.slot));
        let is_unique =
            |number: u8| coding.rows.iter().filter(|row| row.row == number).count() == 1;
        absent.filter(|row| row.state.counts() && is_unique(row.row)).map(|row| row.slot).collect()
    }

    /// The spread of the oldest coding that is safe, or else of the least risky.
    fn best_spread(&self, pack: &Pack, counts: impl Fn(RowState) -> bool + Copy) -> Spread {
        // Worse than any probability.
        const NOT_RESTORABLE: f64 = 2.0;
        match &pack.codings[..] {
            [] => self.spread_of(pack, &Coding { k: 1, ..Coding::default() }, counts),
            [only] => self.spread_of(pack, only, counts),
            several => {
                let risk = |spread: &Spread| {
                    if spread.is_restorable() {
                        self.loss(spread).max(self.max_loss())
                    } else {
                        NOT_RESTORABLE
                    }
                };
                let spreads = several.iter().map(|coding| self.spread_of(pack, coding, counts));
                spreads.min_by(|a, b| risk(a).total_cmp(&risk(b))).unwrap_or_default()
            }
        }
    }

    /// The rows and copies that safety may rest on.
    pub fn spread(&self, pack: &Pack) -> Spread {
        self.best_spread(pack, RowState::counts)
    }

    /// The same for the target coding alone.
    pub fn target_spread(&self, pack: &Pack) -> Spread {
        match pack.codings.last() {
            Some(target) => self.spread_of(pack, target, RowState::counts),
            None => self.spread(pack),
        }
    }

    /// What could be downloaded today, including rows that are about to be deleted.
    pub fn downloadable(&self, pack: &Pack) -> Spread {
        self.best_spread(pack, |state| state != RowState::Bad)
    }

    /// The chance of losing a pack with this spread.
    pub fn loss(&self, spread: &Spread) -> f64 {
        health::spread_loss(spread, health::exposure(0.0, &self.world), &self.world)
    }

    /// Whether a spread is safe with the margin that plans aim for, so that it will stay safe while
    /// some of its holders are silent.
    pub fn meets_plan(&self, spread: &Spread) -> bool {
        health::spread_loss(spread, self.world.planned_exposure(), &self.world) <= self.max_loss()
    }

    /// The chance of losing any pack of a layout.
    pub fn layout_loss(&self, layout: &Layout) -> f64 {
        health::total_loss(layout.keys(), health::exposure(0.0, &self.world), &self.world)
    }

    /// The chance of losing any of `packs`.
    pub fn total_loss(&self, ledger: &Ledger, packs: &PackSet) -> f64 {
        self.layout_loss(&self.layout(ledger, packs, |pack| self.spread(pack)))
    }

    /// Whether a holder that has not been listed yet may have rows of this pack.
    pub fn awaits_listing(&self, pack: &Pack) -> bool {
        pack.adopted && !self.unlisted.is_empty()
    }

    /// Whether a new snapshot may refer to a pack: it is with holders, or can still get there.
    pub fn is_viable(&self, pack: &Pack) -> bool {
        pack.is_local
            || pack.has_recipe
            || self.awaits_listing(pack)
            || self.downloadable(pack).is_restorable()
    }

    /// The bytes of `packs` under each spread. `spread` is asked once for packs that are alike.
    pub fn layout(
        &self,
        ledger: &Ledger,
        packs: &PackSet,
        spread: impl Fn(&Pack) -> Spread,
    ) -> Layout {
        let mut layout = Layout::new();
        let mut known = 0;
        for Alike { first, sums } in ledger.alike_in(packs) {
            *layout.entry(spread(first)).or_default() += sums.bytes;
            known += sums.numbers.len();
        }
        // A pack that the ledger does not know has no holders.
        if known < packs.len() {
            layout.entry(Spread { k: 1, ..Spread::default() }).or_default();
        }
        layout
    }

    /// The packs that cannot be rebuilt from the holders that count.
    pub fn out_of_reach(&self, ledger: &Ledger) -> PackSet {
        ledger.packs_where(|pack| !self.downloadable(pack).is_restorable())
    }

    /// Whether the holder counts, and has a record with at least this sequence.
    pub fn has_record(&self, ledger: &Ledger, slot: Slot, sequence: u64) -> bool {
        self.is_present(slot) && ledger.holder(slot).is_some_and(|holder| holder.record >= sequence)
    }

    /// Whether the holder counts, and has a record that names the snapshot.
    pub fn has_record_of(&self, ledger: &Ledger, slot: Slot, snapshot: &Snapshot) -> bool {
        snapshot.first_record().is_some_and(|first| self.has_record(ledger, slot, first))
    }

    /// The holders that count, and have a record with at least this sequence.
    pub fn record_spread(&self, ledger: &Ledger, sequence: u64) -> Spread {
        let slots = ledger.holders().map(|(slot, _)| slot);
        let with_record = slots.filter(|slot| self.has_record(ledger, *slot, sequence));
        let mut spread = Spread { k: 1, ..Spread::default() };
        for slot in with_record {
            if self.stores_whole_packs(slot) {
                spread.copies.push(slot);
            } else {
                spread.holders.push(slot);
            }
        }
        let absent = self.world.absent.keys().copied().filter(|_| self.counts_absent);
        spread.absent.extend(absent.filter(|slot| ledger.record_on(*slot) >= sequence));
        spread
    }

    /// Whether any holder has a record that names the snapshot.
    pub fn is_named(&self, ledger: &Ledger, snapshot: &Snapshot) -> bool {
        ledger.holders().any(|(slot, _)| self.has_record_of(ledger, slot, snapshot))
    }

    /// Whether a holder has room for new data, and has been silent for `silence` seconds at most.
    pub fn can_take_data(&self, ledger: &Ledger, slot: Slot, silence: f64) -> bool {
        let is_willing = |holder: &HolderEntry| {
            holder.silent_seconds <= silence
                && holder.evicts_at.is_none()
                && holder.room > 2 * holder.reserved()
        };
        self.is_present(slot) && ledger.holder(slot).is_some_and(is_willing)
    }

    /// The holders that could take a row of new data.
    pub fn row_taker_slots(&self, ledger: &Ledger, silence: f64) -> impl Iterator<Item = Slot> {
        (self.holders.friends.iter())
            .filter(|holder| !holder.kind().stores_whole_packs() && !holder.leaving)
            .map(|holder| holder.slot)
            .filter(move |slot| self.can_take_data(ledger, *slot, silence))
    }

    /// How many holders could take a row of new data. Those in one place count as one.
    pub fn row_takers(&self, ledger: &Ledger, silence: f64) -> usize {
        self.world.places(self.row_taker_slots(ledger, silence))
    }

    /// A holder that has been silent for no more seconds than this was seen recently.
    pub fn recent_silence(&self) -> f64 {
        RECENT_SHARE * self.settings.peer_timeout.as_secs_f64()
    }

    /// The user's k, or the best one for this many friends.
    pub fn k_for(&self, friends: usize) -> u8 {
        let limits = &self.world.thresholds;
        let best = || coding::choose_k(friends, self.world.planned_exposure(), limits);
        self.settings.k.unwrap_or_else(best)
    }

    /// The k for all friends with room, even those on holiday.
    pub fn k_after_holidays(&self, ledger: &Ledger) -> u8 {
        let present = self.row_taker_slots(ledger, f64::INFINITY);
        self.k_for(self.world.places(present.chain(self.on_holiday.iter().copied())))
    }

    /// The k for new packs, which goes by the friends that were seen recently.
    pub fn k(&self, ledger: &Ledger) -> u8 {
        self.k_for(self.row_takers(ledger, self.recent_silence()))
    }
}
