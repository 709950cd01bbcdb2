//! Why a snapshot that is not being sent falls short of the thresholds, and what would help.

use super::report::FolderState;
use crate::owner::ledger::Snapshot;
use crate::owner::ledger::rules::view::View;
use crate::owner::state::State;
use crate::policy::coding;
use crate::policy::health::{self, Health, Layout};
use crate::store::friends::Friend;
use crate::words::{count, list, odds, size, span};

pub const INVITE: &str = "`p2pbackup invite` makes a code to send them";
/// A holder is named as the cause of the risk once it has been silent for this share of the
/// restore delay.
const NOTABLE_SILENCE: f64 = 0.02;

pub fn shortfall(
    state: &State,
    view: &View,
    snapshot: &Snapshot,
    health: &Health,
    folder_state: FolderState,
) -> String {
    let mut packs = state.ledger.packs_in(&snapshot.packs);
    if packs.any(|(_, pack)| view.awaits_listing(pack)) {
        let unlisted = holders_that(view, |friend| view.unlisted.contains(&friend.slot));
        return format!("waiting to hear from {}, who may hold part of it", names(&unlisted));
    }
    if folder_state == FolderState::Damaged {
        return damage_advice(state, view);
    }
    let limits = &view.world.thresholds;
    let exposure = health::exposure(health.restore_seconds, &view.world);
    let Some(needed) = coding::friends_needed(view.settings.k, exposure, limits) else {
        return format!(
            "no number of friends can bring the risk to {} within `max_redundancy`; \
             raise that, or `max_loss_probability`",
            odds(limits.max_loss)
        );
    };
    let case = Shortfall::new(state, view, snapshot, health, needed);
    let unplugged = holders_that(view, |it| {
        it.kind().stores_whole_packs() && !it.leaving && !view.is_online(it.slot)
    });
    if !health.restorable
        && case.possible.is_empty()
        && case.full.is_empty()
        && !unplugged.is_empty()
    {
        return format!("plug in {}, and the daemon copies it there", names(&unplugged));
    }
    if case.lacks_friends() { case.more_friends() } else { case.other_cause() }
}

/// How many friends have the snapshot's weakest pack, or have room for it.
pub fn usable_friends(state: &State, view: &View, snapshot: &Snapshot, health: &Health) -> usize {
    Shortfall::new(state, view, snapshot, health, 0).usable()
}

fn holders_that(view: &View, test: impl Fn(&Friend) -> bool) -> Vec<&Friend> {
    view.holders.friends.iter().filter(|friend| test(friend)).collect()
}

fn names(friends: &[&Friend]) -> String {
    list(&friends.iter().map(|friend| friend.name.clone()).collect::<Vec<_>>())
}

fn damage_advice(state: &State, view: &View) -> String {
    let advice =
        "too many fragments are gone; run `p2pbackup backup` to send again what you still have";
    let gone = holders_that(view, |friend| !view.is_present(friend.slot));
    if gone.is_empty() {
        advice.into()
    } else if gone.iter().any(|friend| view.lapse(&state.ledger, friend.slot).is_some()) {
        format!("{advice}, or ask {} what has become of your data", names(&gone))
    } else {
        format!("{advice}, or ask {} to come back online", names(&gone))
    }
}

/// The holders, sorted by what they could do for the snapshot's weakest pack.
struct Shortfall<'a> {
    state: &'a State,
    view: &'a View,
    snapshot: &'a Snapshot,
    health: &'a Health,
    /// Those that have it.
    holding: Vec<&'a Friend>,
    /// Those that have no room for it.
    full: Vec<&'a Friend>,
    /// Those that could take a row of it.
    possible: Vec<&'a Friend>,
    /// How many friends it takes to be safe.
    needed: usize,
}

impl<'a> Shortfall<'a> {
    fn new(
        state: &'a State,
        view: &'a View,
        snapshot: &'a Snapshot,
        health: &'a Health,
        needed: usize,
    ) -> Self {
        let weakest = &health.weakest;
        let lengths =
            state.ledger.packs_in(&snapshot.packs).map(|(_, pack)| pack.fragment_length(weakest.k));
        let longest = lengths.max().unwrap_or(0);
        let holds = |friend: &Friend| {
            weakest.holders.contains(&friend.slot) || weakest.copies.contains(&friend.slot)
        };
        let could_help =
            |friend: &Friend| !friend.leaving && view.is_present(friend.slot) && !holds(friend);
        let is_full = |friend: &Friend| {
            state.ledger.holder(friend.slot).is_some_and(|holder| {
                holder.listed
                    && (holder.evicts_at.is_some()
                        || holder.room < longest + holder.reserved() + 1024)
            })
        };
        let takes_rows = |friend: &Friend| !friend.kind().stores_whole_packs();
        Self {
            state,
            view,
            snapshot,
            health,
            holding: holders_that(view, holds),
            full: holders_that(view, |friend| could_help(friend) && is_full(friend)),
            possible: holders_that(view, |friend| {
                could_help(friend) && !is_full(friend) && takes_rows(friend)
            }),
            needed,
        }
    }

    /// Friends in one place count as one.
    fn usable(&self) -> usize {
        let possible = self.possible.iter().map(|friend| friend.slot);
        self.view.world.places(self.health.weakest.holders.iter().copied().chain(possible))
    }

    /// The space that a new friend should offer, with a tenth to spare.
    fn share(&self) -> String {
        let packs = self.state.ledger.packs_in(&self.snapshot.packs);
        let bytes: u64 = packs.map(|(_, pack)| u64::from(pack.length)).sum();
        let k = self.view.k_for(self.needed.max(self.usable()));
        size((bytes / u64::from(k) * 11 / 10).max(1_000_000))
    }

    /// If sleeping friends can make it restorable, that is the more urgent news.
    fn lacks_friends(&self) -> bool {
        let can_reach_k = !self.possible.is_empty()
            && self.health.weakest.holders.len() + self.possible.len()
                >= self.health.weakest.k.into();
        let waits_for_k = !self.health.restorable && can_reach_k;
        self.usable() < self.needed && !self.health.meets_thresholds && !waits_for_k
    }

    fn more_friends(&self) -> String {
        let missing = self.needed - self.usable();
        let each = if missing == 1 { "" } else { " each" };
        let more = format!("{} with {}{each}", count(missing, "more friend"), self.share());
        if self.full.is_empty() {
            return format!("{more} would make it safe ({INVITE}){}", self.note_on_places());
        }
        let advice = self.make_room_or_find(&more);
        match self
            .state
            .ledger
            .next_purge()
            .filter(|_| !self.is_up_to_the_hosts() && !self.is_offered_nothing())
        {
            Some(at) => {
                format!("{advice}; space that you freed returns in {}", span(at - self.view.now))
            }
            None => advice,
        }
    }

    /// Says why some holders count for less than their number suggests.
    fn note_on_places(&self) -> String {
        let all = || self.holding.iter().chain(&self.possible).copied();
        let place = |friend: &Friend| self.view.world.holder(friend.slot).place;
        let here: Vec<&Friend> = all().filter(|friend| !friend.is_off_site()).collect();
        let is_shared = |friend: &&Friend| {
            place(friend).is_some()
                && all().filter(|other| place(other) == place(friend)).count() > 1
        };
        let together: Vec<&Friend> = all().filter(is_shared).collect();
        let mut note = match &here[..] {
            [] => String::new(),
            [only] if !only.kind().is_on_network() => {
                "; the disk does not count, as it is in the same house".into()
            }
            [only] => format!("; {} does not count, as it is in the same house", only.name),
            _ => format!("; {} do not count, as they are in the same house", names(&here)),
        };
        if !together.is_empty() {
            note += &format!("; {} count once for each house that they share", names(&together));
        }
        note
    }

    fn is_offered_nothing(&self) -> bool {
        let ledger = &self.state.ledger;
        self.full.iter().all(|friend| ledger.holder(friend.slot).is_some_and(|it| it.quota == 0))
    }

    /// No quota is in the way, so what we give up may bring no room back.
    fn is_up_to_the_hosts(&self) -> bool {
        self.full.iter().all(|friend| {
            let entry = self.state.ledger.holder(friend.slot);
            friend.kind().is_on_network() && entry.is_some_and(|entry| entry.is_short_of_quota())
        })
    }

    fn make_room_or_find(&self, friends: &str) -> String {
        if self.is_offered_nothing() {
            return format!(
                "{} offers you no space any more, so find {friends}",
                names(&self.full)
            );
        }
        let remedy = if self.is_up_to_the_hosts() {
            ", though your quota is not: ask them to make room"
        } else {
            ": ask for more, free some with `p2pbackup prune`"
        };
        let advice =
            format!("the space at {} is full{remedy}, or find {friends}", names(&self.full));
        if self.snapshot.is_published() {
            return advice;
        }
        let advice = format!("{advice}; `p2pbackup backup` leaves out what can never fit");
        let notes = self.state.activity.room_notes(&self.snapshot.folder);
        match notes.filter(|notes| !notes.largest.is_empty()) {
            Some(notes) => format!("{advice}; the largest files are {}", notes.largest),
            None => advice,
        }
    }

    /// Whether a restore would take too long even if every friend with room had a row of each pack.
    fn stays_too_slow(&self, layout: &Layout) -> bool {
        let takers = self.holding.iter().chain(&self.possible);
        let takers = takers.filter(|friend| !friend.kind().stores_whole_packs());
        let mut widest = Layout::new();
        for (spread, bytes) in layout {
            let wider = takers.clone().fold(spread.clone(), |all, friend| all.with(friend.slot));
            *widest.entry(wider).or_default() += bytes;
        }
        let seconds = health::restore_seconds(&widest, &self.view.world);
        self.health.restorable && seconds.is_finite() && seconds > self.health.restore_limit
    }

    fn other_cause(&self) -> String {
        let Self { state, view, health, .. } = self;
        let is_silent = |friend: &&Friend| {
            let unheard = view.seconds_unheard(&state.ledger, friend.slot);
            unheard > NOTABLE_SILENCE * view.world.thresholds.restore_delay
        };
        let lacks_record =
            |friend: &&Friend| !view.has_record_of(&state.ledger, friend.slot, self.snapshot);
        let silent: Vec<&Friend> = self.holding.iter().copied().filter(is_silent).collect();
        let without_record: Vec<&Friend> =
            self.holding.iter().copied().filter(lacks_record).collect();
        let (online, offline): (Vec<&Friend>, Vec<&Friend>) =
            self.possible.iter().partition(|friend| view.is_online(friend.slot));
        let away: Vec<&Friend> =
            self.holding.iter().copied().filter(|friend| !view.is_online(friend.slot)).collect();
        let trouble = online.iter().find_map(|friend| {
            Some((&friend.name, state.holders.get(friend.slot)?.problem.as_ref()?))
        });
        // A friend who refuses us is offline to the planner, but waiting will not change that.
        let refusal = |friend: &&Friend| {
            let problem = state.holders.get(friend.slot)?.problem.as_ref()?;
            problem.starts_with("refused").then(|| format!("{} {problem}", friend.name))
        };
        let refusals: Option<Vec<String>> = offline.iter().map(refusal).collect();
        let one_more = format!("1 more friend with {}", self.share());
        let layout = view.layout(&state.ledger, &self.snapshot.packs, |pack| view.spread(pack));
        let lacks_only_record = health::health(&layout, &view.world).meets_thresholds;

        if lacks_only_record && !without_record.is_empty() {
            format!(
                "waiting for {} to come online and take the recovery record",
                names(&without_record)
            )
        } else if let Some(first) = refusals.and_then(|all| all.into_iter().next()) {
            first
        } else if !offline.is_empty() && !self.stays_too_slow(&layout) {
            format!(
                "waiting for {} to come online; keep the daemon running, \
                 and it will finish by itself",
                names(&offline)
            )
        } else if let Some((name, problem)) = trouble {
            format!("{name} {problem}; it will be tried again")
        } else if health.loss > view.max_loss() && !silent.is_empty() {
            let have = if silent.len() == 1 { "has" } else { "have" };
            format!(
                "{} {have} not been seen for a while, which raises the risk; \
                 ask whether all is well",
                names(&silent)
            )
        } else if health.restorable && health.restore_seconds > health.restore_limit {
            format!(
                "a restore would take longer than {}; {one_more}, often online, \
                 would shorten it ({INVITE})",
                span(health.restore_limit)
            )
        } else if !online.is_empty() && !away.is_empty() {
            format!(
                "waiting for {} to come online, so that what is there can be passed on; \
                 `p2pbackup backup` sends your files as they are now",
                names(&away)
            )
        } else if !self.full.is_empty() {
            self.make_room_or_find(&one_more)
        } else {
            format!(
                "{one_more} would make it safe ({INVITE}), \
                 unless the daemon is still rearranging it"
            )
        }
    }
}
