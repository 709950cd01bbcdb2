//! Moving packs to a better k, and trimming what is more than safety needs. Never less safe on the way.

use smallvec::SmallVec;

use super::ledger::{Coding, Ledger, Pack, PackSet, RowState};
use super::runs::{Run, runs};
use super::upload::Groups;
use super::view::View;
use super::{Owner, State};
use crate::policy::health;
use crate::policy::{Spread, coding, placement};

/// Packs that have two codings at once. More would take up holders' room.
const BATCH: usize = 64;

/// Whether a pack is as safe without its surplus and leaving rows as it has to be, or was.
pub fn can_spare(pack: &Pack, view: &View) -> bool {
    let (without, with) = (view.spread(pack), view.reach(pack));
    without.is_restorable()
        && view.loss(&without) <= view.world.thresholds.max_loss.max(view.loss(&with))
}

fn target_spread(pack: &Pack, view: &View) -> Spread {
    pack.codings
        .last()
        .map_or_else(|| view.spread(pack), |coding| view.spread_of(pack, coding, RowState::counts))
}

fn has_old_coding(pack: &Pack) -> bool {
    pack.codings.iter().rev().skip(1).any(|coding| coding.rows.iter().any(|row| row.state.counts()))
}

fn mark_untidy(ledger: &mut Ledger, slots: impl IntoIterator<Item = crate::policy::Slot>) {
    slots.into_iter().for_each(|slot| ledger.peer(slot).untidy = true);
}

impl Owner {
    /// Starts new codings. Packs that are stuck below k, or that the friends at hand cannot make
    /// safe, always; those that would only take less room, if `for_storage`.
    pub(super) fn start_recoding(&self, state: &mut State, for_storage: bool) -> bool {
        let (view, wanted) = (self.view(state), state.ledger.wanted());
        let (limits, friends) = (&view.world.thresholds, view.takers(&state.ledger, f64::INFINITY));
        let (best, lately) = (view.k_for(friends), view.k(&state.ledger));
        let exposure = limits.planned_exposure();
        let mut places = BATCH.saturating_sub(
            state
                .ledger
                .packs_in(&wanted)
                .filter(|(_, pack)| has_old_coding(pack) && view.spread(pack).is_restorable())
                .count(),
        );
        let room = state.ledger.peers.values().map(|peer| peer.room).sum::<u64>() / 4;
        let (mut started, mut bytes) = (false, 0);
        let mut is_worth = std::collections::BTreeMap::new();
        let has_best = |run: &Run| {
            run.first.codings.last().is_some_and(|coding| coding.k == best && best == lately)
        };
        let others = runs(state.ledger.packs_in(&wanted)).filter(|run| !has_best(run));
        for no in others.flat_map(|run| run.numbers).collect::<PackSet>() {
            let Some(pack) = state
                .ledger
                .packs
                .get_mut(&no)
                .filter(|pack| !view.is_unheard_of(pack) && !state.uploads.is_handling(no))
            else {
                continue;
            };
            let (target, own) = (target_spread(pack, &view), view.spread(pack));
            let k = if !target.is_restorable()
                && target.holders.len() < target.k.into()
                && lately < target.k
                && view.settings.k.is_none()
            {
                lately
            } else {
                // Those who have a row count even if they have no room for more.
                let holders = friends.max(target.holders.len());
                let is_safe = view.loss(&target) <= limits.max_loss;
                let worth = || {
                    view.settings.k.is_some()
                        || coding::worth_recoding(target.k, best, holders, exposure, limits)
                };
                let is_ready = best == lately
                    && friends >= best.into()
                    && own.is_restorable()
                    && !(is_safe && has_old_coding(pack));
                if best == target.k
                    || !is_ready
                    || (places == 0 && !has_old_coding(pack))
                    || bytes > room
                    || (is_safe && !for_storage)
                    || !*is_worth.entry((target.k, holders)).or_insert_with(worth)
                {
                    continue;
                }
                (places, bytes) = (places.saturating_sub(1), bytes + u64::from(pack.length));
                best
            };
            let known = pack
                .codings
                .iter()
                .position(|coding| coding.k == k)
                .map(|place| pack.codings.remove(place));
            pack.codings.push(known.unwrap_or(Coding { k, rows: SmallVec::new() }));
            started = true;
        }
        if started {
            state.touch();
        }
        started
    }

    /// Marks old codings as surplus where the new ones leave the whole backup safe, or no less so.
    pub(super) fn retire_codings(&self, state: &mut State) -> bool {
        let (view, wanted) = (self.view(state), state.ledger.wanted());
        let limit = view.world.thresholds.max_loss;
        let is_ready = |pack: &Pack| {
            let target = target_spread(pack, &view);
            has_old_coding(pack)
                && target.holders.len() >= target.k.into()
                && view.loss(&target) <= limit.max(view.loss(&view.reach(pack)))
        };
        let ready: PackSet = state
            .ledger
            .packs_in(&wanted)
            .filter(|(_, pack)| is_ready(pack))
            .map(|(no, _)| no)
            .collect();
        if ready.is_empty() {
            return false;
        }
        let ledger = &mut state.ledger;
        let needs = ledger.published_needs() | &ready;
        let mut after = view.layout(ledger, &(&needs - &ready), |pack| view.spread(pack));
        after.extend(view.layout(ledger, &ready, |pack| target_spread(pack, &view)));
        let is_named = |slot| {
            view.has_record(
                ledger,
                slot,
                ledger.published().filter_map(|snap| snap.since()).max().unwrap_or(0),
            )
        };
        if health::total_loss(after.keys(), view.world.thresholds.restore_delay, &view.world)
            > limit.max(view.total_loss(ledger, &needs))
            || !health::record_is_spread(after.keys(), is_named)
        {
            return false;
        }
        let mut holders = std::collections::BTreeSet::new();
        for no in &ready {
            let old = ledger
                .packs
                .get_mut(&no)
                .into_iter()
                .flat_map(|pack| pack.codings.iter_mut().rev().skip(1));
            for row in old.flat_map(|coding| &mut coding.rows).filter(|row| row.state.counts()) {
                row.state = RowState::Surplus;
                holders.insert(row.slot);
            }
        }
        mark_untidy(ledger, holders);
        state.touch();
        true
    }

    /// Marks as surplus the rows that the backup is safe without, even if every holder that is
    /// silent has been dead all along.
    pub(super) fn trim(&self, state: &mut State) -> bool {
        let (view, wanted, mut trimmed) = (self.wary_view(state), state.ledger.wanted(), false);
        if state.ledger.packs_in(&wanted).any(|(_, pack)| has_old_coding(pack) || pack.adopted) {
            return false;
        }
        // Those who hold least first, which brings the sets of holders back together.
        let mut order: Vec<_> = state
            .ledger
            .holdings()
            .into_iter()
            .filter(|(slot, _)| state.is_online(*slot))
            .map(|(slot, bytes)| (bytes, slot))
            .collect();
        order.sort_unstable();
        let order: Vec<_> = order.into_iter().map(|(_, slot)| slot).collect();
        for _ in 0..64 {
            let Groups { groups, members, .. } = state.groups(&view, &wanted);
            // Only what has been acknowledged or proven may be leant on.
            let is_proven =
                |no: u32| {
                    state.ledger.packs.get(&no).is_some_and(|pack| {
                        pack.rows().all(|(_, row)| row.state != RowState::Listed)
                    })
                };
            let Some((group, slot)) = placement::surplus(&groups, &order, &view.world)
                .filter(|(group, _)| members[*group].iter().all(is_proven))
            else {
                break;
            };
            for no in &members[group] {
                let row = state
                    .ledger
                    .packs
                    .get_mut(&no)
                    .and_then(|pack| pack.codings.last_mut()?.row_mut(slot));
                row.into_iter().for_each(|row| row.state = RowState::Surplus);
            }
            mark_untidy(&mut state.ledger, [slot]);
            trimmed = true;
        }
        if trimmed {
            state.touch();
        }
        trimmed
    }

    /// Has holders visited whose leaving rows have been replaced.
    pub(super) fn release_leaving(&self, state: &mut State) {
        let view = self.view(state);
        let is_leaving = |pack: &&Pack| pack.rows().any(|(_, row)| row.state == RowState::Leaving);
        let spared =
            state.ledger.packs.values().filter(is_leaving).filter(|pack| can_spare(pack, &view));
        let slots: Vec<_> = spared
            .flat_map(Pack::rows)
            .filter(|(_, row)| row.state == RowState::Leaving)
            .map(|(_, row)| row.slot)
            .collect();
        mark_untidy(&mut state.ledger, slots);
    }
}
