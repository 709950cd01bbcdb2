//! The ledger as the policy sees it: who counts, and how each pack is spread.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::ledger::{Coding, Ledger, Pack, PackSet, Peer, RowState, Snap};
use super::runs::runs;
use super::{Owner, State};
use crate::policy::health::{self, Health, Layout};
use crate::policy::placement::Placement;
use crate::policy::{self, Habits, Holder, Slot, Spread, World, coding};
use crate::store::friends::{Friend, FriendList};
use crate::store::{folders::Folders, settings::Settings};

/// Availability is assumed until this many probes' worth of time has been observed.
const ENOUGH_PROBES: f64 = 5.0;
/// A friend silent for this share of `peer_timeout` is left out when k is chosen: 2 days by default.
const LATELY: f64 = 2.0 / 7.0;

pub struct View {
    pub settings: Arc<Settings>,
    /// Without the dormant members of groups.
    pub book: Arc<FriendList>,
    pub folders: Arc<Folders>,
    /// Has every holder that is not gone.
    pub world: World,
    /// Not gone, and not listed since the ledger began or last merged.
    pub unheard: BTreeSet<Slot>,
    pub now: f64,
}

/// What a snapshot's owner may be told.
pub struct Verdict {
    pub health: Health,
    pub restorable: bool,
    pub safe: bool,
}

impl Owner {
    /// For decisions. A sleeping friend counts in full, so that sleep causes no repair.
    pub(super) fn view(&self, state: &State) -> View {
        let (settings, book, now) =
            (self.home.settings(), self.home.friends.get(), self.home.steady.now());
        let is_whole = book.friends.iter().all(|friend| !friend.dormant);
        let book = if is_whole { book } else { Arc::new(book.only_active()) };
        let own = state.stats.get(&self.home.me.keys.identity());
        let downlink = own.and_then(|own| own.downlink).unwrap_or(policy::ASSUMED_DOWNLINK);
        let downlink =
            downlink.min(settings.download_limit.at(self.home.env.now()).unwrap_or(f64::INFINITY));
        let mut view = View {
            world: World {
                thresholds: settings.thresholds,
                downlink,
                placement: settings.placement,
                ..World::default()
            },
            folders: self.home.folders.get(),
            settings,
            book: book.clone(),
            unheard: BTreeSet::new(),
            now,
        };
        for friend in &book.friends {
            let peer = state.ledger.peers.get(&friend.slot);
            // A disk in a drawer is not gone.
            if friend.disk.is_none()
                && peer.is_some_and(|peer| peer.missed > view.settings.peer_timeout.as_secs_f64())
            {
                continue;
            }
            if friend.disk.is_none() && !peer.is_some_and(|peer| peer.listed) {
                view.unheard.insert(friend.slot);
            }
            let holder = Holder {
                availability: view
                    .availability(state, friend)
                    .unwrap_or(policy::ASSUMED_AVAILABILITY),
                uplink: state
                    .stats
                    .get(&friend.identity)
                    .and_then(|stats| stats.uplink)
                    .unwrap_or(policy::ASSUMED_UPLINK),
                silent: 0.0,
                on_site: friend.disk.as_ref().is_some_and(|disk| !disk.off_site),
            };
            if let Some(stats) = state
                .stats
                .get(&friend.identity)
                .filter(|_| view.world.placement != Placement::Durable)
            {
                let intake = stats.downlink.unwrap_or(policy::ASSUMED_DOWNLINK);
                view.world.habits.insert(friend.slot, Habits { intake, week: stats.uptime.week() });
            }
            // Whoever restores will plug a disk in.
            let availability = if friend.disk.is_some() { 1.0 } else { holder.availability };
            view.world.holders.insert(friend.slot, Holder { availability, ..holder });
        }
        view
    }

    /// For telling the user. A holder may have been dead for as long as it has been silent.
    pub(super) fn wary_view(&self, state: &State) -> View {
        let (mut view, date) = (self.view(state), self.home.env.now());
        for (slot, holder) in
            view.world.holders.iter_mut().filter(|(slot, _)| !state.is_online(**slot))
        {
            let seen = state.ledger.peers.get(slot).and_then(|peer| peer.last_seen);
            holder.silent = seen.map_or(0.0, |(then, steady)| {
                (date.saturating_sub(then) as f64).max(view.now - steady).max(0.0)
            });
        }
        view
    }
}

impl View {
    pub fn availability(&self, state: &State, friend: &Friend) -> Option<f64> {
        let enough = ENOUGH_PROBES * self.settings.probe_interval.as_secs_f64();
        state.stats.get(&friend.identity)?.uptime.availability(
            self.now,
            self.settings.window.as_secs_f64(),
            enough,
        )
    }

    pub fn is_present(&self, slot: Slot) -> bool {
        self.world.holders.contains_key(&slot)
    }

    /// One coding's rows that pass `counts`, each row once.
    pub fn spread_of(
        &self,
        pack: &Pack,
        coding: &Coding,
        counts: impl Fn(RowState) -> bool,
    ) -> Spread {
        let mut spread = Spread { k: coding.k, ..Spread::default() };
        let mut seen = [false; 256];
        for row in coding.rows.iter().filter(|row| counts(row.state) && self.is_present(row.slot)) {
            if !std::mem::replace(&mut seen[usize::from(row.row)], true) {
                spread.holders.push(row.slot);
            }
        }
        spread.copies.extend(pack.copies.iter().copied().filter(|slot| self.is_present(*slot)));
        spread
    }

    pub fn loss(&self, spread: &Spread) -> f64 {
        health::spread_loss(spread, self.world.thresholds.restore_delay, &self.world)
    }

    /// The oldest coding that is safe, or else the least risky.
    pub fn best_spread(&self, pack: &Pack, counts: impl Fn(RowState) -> bool + Copy) -> Spread {
        match &pack.codings[..] {
            [] => self.spread_of(pack, &Coding { k: 1, ..Coding::default() }, counts),
            [only] => self.spread_of(pack, only, counts),
            several => {
                let risk = |spread: &Spread| {
                    if spread.is_restorable() {
                        self.loss(spread).max(self.world.thresholds.max_loss)
                    } else {
                        2.0
                    }
                };
                let spreads = several.iter().map(|coding| self.spread_of(pack, coding, counts));
                spreads.min_by(|a, b| risk(a).total_cmp(&risk(b))).unwrap_or_default()
            }
        }
    }

    /// What safety may rest on.
    pub fn spread(&self, pack: &Pack) -> Spread {
        self.best_spread(pack, RowState::counts)
    }

    /// What could be fetched today, rows that are on their way out included.
    pub fn reach(&self, pack: &Pack) -> Spread {
        self.best_spread(pack, |state| state != RowState::Bad)
    }

    pub fn is_unheard_of(&self, pack: &Pack) -> bool {
        pack.adopted && !self.unheard.is_empty()
    }

    /// Whether a new snapshot may rest on a pack: it is with holders, or can still get there.
    pub fn is_viable(&self, pack: &Pack) -> bool {
        pack.is_local
            || pack.has_recipe
            || self.is_unheard_of(pack)
            || self.reach(pack).is_restorable()
    }

    /// `spread` is asked once for each run.
    pub fn layout(
        &self,
        ledger: &Ledger,
        packs: &PackSet,
        spread: impl Fn(&Pack) -> Spread,
    ) -> Layout {
        let (mut layout, mut known) = (Layout::new(), 0);
        for run in runs(ledger.packs_in(packs)) {
            *layout.entry(spread(run.first)).or_default() += run.bytes;
            known += run.numbers.count() as u64;
        }
        if known < packs.len() {
            layout.entry(Spread { k: 1, ..Spread::default() }).or_default();
        }
        layout
    }

    pub fn total_loss(&self, ledger: &Ledger, packs: &PackSet) -> f64 {
        let layout = self.layout(ledger, packs, |pack| self.spread(pack));
        health::total_loss(layout.keys(), self.world.thresholds.restore_delay, &self.world)
    }

    /// The packs that no snapshot can be restored with as things stand.
    pub fn out_of_reach(&self, ledger: &Ledger) -> PackSet {
        runs(ledger.all_packs())
            .filter(|run| !self.reach(run.first).is_restorable())
            .flat_map(|run| run.numbers)
            .collect()
    }

    pub fn has_record(&self, ledger: &Ledger, slot: Slot, since: u64) -> bool {
        self.is_present(slot) && ledger.peers.get(&slot).is_some_and(|peer| peer.record >= since)
    }

    /// Whether some holder has a record that names the snapshot.
    pub fn is_named(&self, ledger: &Ledger, snap: &Snap) -> bool {
        snap.since().is_some_and(|since| {
            ledger.peers.keys().any(|slot| self.has_record(ledger, *slot, since))
        })
    }

    pub fn judge(&self, ledger: &Ledger, snap: &Snap) -> Verdict {
        let has_record =
            |slot: Slot| snap.since().is_some_and(|since| self.has_record(ledger, slot, since));
        // A disk without the record is no way back on its own.
        let layout = self.layout(ledger, &snap.needs, |pack| {
            let mut spread = self.spread(pack);
            spread.copies.retain(|slot| has_record(*slot));
            spread
        });
        let mut health = health::health(&layout, &self.world);
        if !health.restorable {
            let reach = health::health(
                &self.layout(ledger, &snap.needs, |pack| self.reach(pack)),
                &self.world,
            );
            health = Health { loss: health.loss, meets_thresholds: false, ..reach };
        }
        let restorable = health.restorable && !snap.has_gaps && self.is_named(ledger, snap);
        let safe = restorable
            && health.meets_thresholds
            && health::record_is_spread(layout.keys(), has_record);
        Verdict { health, restorable, safe }
    }

    /// Whether a friend could take a share of new data, and has been silent no more than `silence`.
    pub fn is_taker(&self, ledger: &Ledger, slot: Slot, silence: f64) -> bool {
        let has_room = |peer: &Peer| {
            peer.missed <= silence && peer.evicts_at.is_none() && peer.room > 2 * peer.reserved()
        };
        self.is_present(slot) && ledger.peers.get(&slot).is_some_and(has_room)
    }

    pub fn takers(&self, ledger: &Ledger, silence: f64) -> usize {
        let friends =
            self.book.friends.iter().filter(|friend| friend.disk.is_none() && !friend.leaving);
        friends.filter(|friend| self.is_taker(ledger, friend.slot, silence)).count()
    }

    pub fn lately(&self) -> f64 {
        LATELY * self.settings.peer_timeout.as_secs_f64()
    }

    pub fn k_for(&self, friends: usize) -> u8 {
        let limits = &self.world.thresholds;
        self.settings
            .k
            .unwrap_or_else(|| coding::choose_k(friends, limits.planned_exposure(), limits))
    }

    /// The k for new packs.
    pub fn k(&self, ledger: &Ledger) -> u8 {
        self.k_for(self.takers(ledger, self.lately()))
    }
}
