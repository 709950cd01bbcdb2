//! The stop rule, which adds holders until the thresholds are met, and its reverse, which finds a
//! holder that is no longer needed.
//!
//! A group is referred to by its index in the slice of groups. Its *target* is the spread that it
//! should reach, and to *widen* a target is to add one holder to it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::catalogs::data_to_follow;
use super::ranking::rank;
use super::{Candidate, Group};
use crate::policy::health::{self, Layout};
use crate::policy::{Slot, Spread, World, coding};

/// A holder is added for speed only if it brings a group's restore time below this fraction of what
/// it was. A smaller gain is not worth a fragment of every pack.
const USEFUL_TIME_RATIO: f64 = 0.995;
/// A holder is added to lower the total loss probability only if it removes more than this fraction
/// of it.
const USEFUL_LOSS_REDUCTION: f64 = 1e-3;

/// Among friends who stay away, a spare holder is planned for each so many of k. A wide code is
/// likelier to have several silent holders at once, and a spare row costs only a k-th of the data.
const K_PER_SPARE: u8 = 5;
const MAX_PLANNED_SPARES: u8 = 2;

/// Fragments are surplus only if, without them, restore time stays within this fraction of its
/// limit. Estimates drift, and without a margin the fragments would soon be uploaded again.
const SURPLUS_TIME_MARGIN: f64 = 0.8;
/// The same margin for the loss probability, as a fraction of its threshold.
const SURPLUS_LOSS_MARGIN: f64 = 0.9;

/// Returns the spread that each group should reach. Holders are added until the loss probability
/// and the restore time are under their thresholds, or until no candidate can help.
///
/// `candidates` come in the scheduling policy's order, which picks the holders of the first packs.
/// After that, those who already hold the most are preferred. Later packs thus follow the first,
/// which keeps the sets of holders few and stable.
pub fn plan(groups: &[Group], candidates: &[Candidate], world: &World) -> Vec<Spread> {
    plan_among_sleepers(groups, candidates, &[], world)
}

/// The same while some candidates are `asleep`. They are in none of the spreads returned. But a
/// large group is not given a row that one of them will make needless by taking a small group's.
pub fn plan_among_sleepers(
    groups: &[Group],
    awake: &[Candidate],
    asleep: &[Candidate],
    world: &World,
) -> Vec<Spread> {
    let mut planner = Planner::new(groups, &by_holdings(awake), world);
    planner.make_each_group_restorable();
    // Restore time is part of the exposure, so it must be settled before the loss can be.
    planner.meet_restore_limit();
    let exposure = planner.exposure();
    planner.meet_loss_threshold_in_each_group(exposure);
    planner.add_spare_copies(exposure);

    let asleep = by_holdings(asleep);
    planner.rankings.iter_mut().for_each(|ranking| ranking.extend(&asleep));
    planner.meet_loss_threshold_in_total(exposure);
    for (target, group) in planner.targets.iter_mut().zip(groups) {
        let is_asleep = |slot: &Slot| asleep.iter().any(|sleeper| sleeper.slot == *slot);
        target.holders.retain(|slot| group.spread.holders.contains(slot) || !is_asleep(slot));
    }
    planner.targets
}

fn by_holdings(candidates: &[Candidate]) -> Vec<Candidate> {
    let mut candidates = candidates.to_vec();
    candidates.sort_by_key(|candidate| Reverse(candidate.holds));
    candidates
}

/// Finds one holder whose fragments of one group could be deleted, with both thresholds still met
/// by a margin, even after the spares have gone too. Returns the group's index and the
/// holder. Only the holders in `order` are considered, and the first that can be spared is chosen.
pub fn surplus(groups: &[Group], order: &[Slot], world: &World) -> Option<(usize, Slot)> {
    let mut planner = Planner::new(groups, &[], world);
    for &slot in order {
        for (index, group) in groups.iter().enumerate() {
            let spread = &group.spread;
            if !spread.holders.contains(&slot) || spread.holders.len() <= spread.k.into() {
                continue;
            }
            planner.targets[index] = spread.without(slot);
            if planner.meets_thresholds_with_margin(index) {
                return Some((index, slot));
            }
            planner.targets[index] = spread.clone();
        }
    }
    None
}

/// Returns a spread that is as risky as this one would be with so many holders fewer.
fn with_fewer(spread: &Spread, holders: u8) -> Spread {
    let mut narrower = spread.clone();
    narrower.holders.truncate(spread.holders.len().saturating_sub(holders.into()));
    narrower
}

/// Returns the estimated restore time divided by its limit, so more than 1 is too slow.
fn restore_time_ratio(layout: &Layout, world: &World) -> f64 {
    health::restore_seconds(layout, world) / health::restore_limit(layout.values().sum(), world)
}

/// A holder that could be added to a group. Of several, the one with the highest priority is added.
#[derive(Clone, Copy)]
struct Addition {
    group: usize,
    slot: Slot,
    priority: f64,
}

/// Where a candidate stands, as far as fire and theft go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Setting {
    Apart,
    WithAHolder,
    WithTheOwner,
}

impl Setting {
    fn of(slot: Slot, spread: &Spread, world: &World) -> Self {
        let holder = world.holder(slot);
        let is_with = |other: &Slot| world.holder(*other).place == holder.place;
        if holder.on_site {
            Self::WithTheOwner
        } else if holder.place.is_some() && spread.holders.iter().any(is_with) {
            Self::WithAHolder
        } else {
            Self::Apart
        }
    }
}

/// A plan that is being made. `targets` and `rankings` have one element for each group.
struct Planner<'a> {
    groups: &'a [Group],
    world: &'a World,
    /// Each starts as the group's present spread.
    targets: Vec<Spread>,
    /// The candidates, in the order that the placement strategy prefers for that group.
    rankings: Vec<Vec<Candidate>>,
}

impl<'a> Planner<'a> {
    fn new(groups: &'a [Group], candidates: &[Candidate], world: &'a World) -> Self {
        let targets = groups.iter().map(|group| group.spread.clone()).collect();
        let rankings = groups.iter().map(|group| rank(group, candidates, world)).collect();
        Self { groups, world, targets, rankings }
    }

    /// Step 1: gives every group k holders, as far as there are candidates.
    fn make_each_group_restorable(&mut self) {
        for group in 0..self.groups.len() {
            while self.targets[group].holders.len() < self.targets[group].k.into() {
                let Some(slot) = self.eligible(group).next() else { break };
                self.widen(group, slot);
            }
        }
    }

    /// Step 2: adds holders until each folder can be restored in time, or no holder helps. The
    /// catalog follows.
    fn meet_restore_limit(&mut self) {
        while let Some(addition) = self.best_addition_for_speed() {
            self.widen_all_with_same_target(addition);
        }
        let layouts = self.folder_layouts();
        for group in 0..self.groups.len() {
            while let Some(slot) = self.holder_for_catalog(group, &layouts) {
                self.widen(group, slot);
            }
        }
    }

    /// Step 3: adds holders to each group until it meets the loss threshold on its own.
    fn meet_loss_threshold_in_each_group(&mut self, exposure: f64) {
        for group in 0..self.groups.len() {
            while self.is_short(group, exposure) {
                let Some(slot) = self.eligible(group).next() else { break };
                self.widen(group, slot);
            }
        }
    }

    /// Step 4: gives each group of fresh copies one more than it needs, if someone is there for it.
    fn add_spare_copies(&mut self, exposure: f64) {
        let Some(needed) = coding::least_n(1, exposure, &self.world.thresholds) else { return };
        for group in (0..self.groups.len()).filter(|group| self.groups[*group].is_fresh) {
            if self.targets[group].holders.len() == needed {
                let Some(slot) = self.eligible(group).next() else { continue };
                self.widen(group, slot);
            }
        }
    }

    /// Step 5: the risks of different spreads add up, so groups that are each safe may not be safe
    /// together. This adds holders until they are, or no holder helps.
    fn meet_loss_threshold_in_total(&mut self, exposure: f64) {
        while let Some(addition) = self.best_addition_for_total_loss(exposure) {
            self.widen_all_with_same_target(addition);
        }
    }

    /// Looks at the folders that would take too long to restore. Of their groups that some holder
    /// can speed up, it picks the slowest, and the best ranked such holder.
    fn best_addition_for_speed(&self) -> Option<Addition> {
        let mut slow_folders = self.folder_layouts();
        slow_folders.retain(|layout| restore_time_ratio(layout, self.world) > 1.0);
        let mut best: Option<Addition> = None;
        for (group, target) in self.targets.iter().enumerate() {
            let most_bytes = slow_folders.iter().filter_map(|layout| layout.get(target)).max();
            let Some(&bytes) = most_bytes else { continue };
            let seconds = health::spread_seconds(target, bytes, self.world);
            let helps = |slot: &Slot| {
                let seconds_after = health::spread_seconds(&target.with(*slot), bytes, self.world);
                seconds_after < USEFUL_TIME_RATIO * seconds
            };
            if let Some(slot) = self.eligible(group).find(helps)
                && best.is_none_or(|best| seconds > best.priority)
            {
                best = Some(Addition { group, slot, priority: seconds });
            }
        }
        best
    }

    /// For a catalog group that would hold up a restore, picks the best ranked holder of the data.
    fn holder_for_catalog(&self, group: usize, layouts: &[Layout]) -> Option<Slot> {
        let target = &self.targets[group];
        let data = data_to_follow(&self.groups[group], target, layouts, 1.0, self.world)?;
        self.eligible(group).find(|slot| data.holders.contains(slot))
    }

    /// If the total loss probability is over its threshold, picks the addition that removes the
    /// most risk for each byte uploaded. That favours small new groups over large old ones.
    fn best_addition_for_total_loss(&self, exposure: f64) -> Option<Addition> {
        // A group that is still over the threshold on its own has run out of candidates. Widening
        // the others cannot make up for that, so it is left out of the total. So are fresh copies,
        // whose risk passes, and must not cost a row of everything else.
        let mut layout = Layout::new();
        for (group, target) in self.targets.iter().enumerate() {
            if !self.groups[group].is_fresh && !self.is_short(group, exposure) {
                *layout.entry(target.clone()).or_default() += self.groups[group].bytes;
            }
        }
        let total = health::total_loss(layout.keys(), exposure, self.world);
        if total <= self.limit_on_total(layout.keys(), exposure) {
            return None;
        }
        let mut best: Option<Addition> = None;
        for (target, &bytes) in &layout {
            let Some((group, slot)) = self.holder_for_all_with_target(target) else { continue };
            let wider = target.with(slot);
            let after = layout.keys().map(|other| if other == target { &wider } else { other });
            let reduction = total - health::total_loss(after, exposure, self.world);
            // One more holder means uploading bytes / k, so this is the reduction for each byte.
            let priority = reduction * f64::from(target.k) / bytes.max(1) as f64;
            let is_useful = reduction > total * USEFUL_LOSS_REDUCTION;
            if is_useful && best.is_none_or(|best| priority > best.priority) {
                best = Some(Addition { group, slot, priority });
            }
        }
        best
    }

    /// Finds the best holder that is eligible for every group with this target. Returns the first
    /// of those groups, and the holder.
    fn holder_for_all_with_target(&self, target: &Spread) -> Option<(usize, Slot)> {
        let groups = || (0..self.groups.len()).filter(|group| self.targets[*group] == *target);
        let first = groups().next()?;
        let suits_all = |slot: &Slot| groups().all(|group| self.is_eligible(group, *slot));
        let slot = self.eligible(first).find(suits_all)?;
        Some((first, slot))
    }

    /// Returns the holders that could be added to a group's target, best first. Those in a building
    /// of their own come before all others.
    ///
    /// There are none once the target has as many as `max_redundancy` allows. For a holder in a new
    /// building, that limit counts buildings, or rows that burn together could keep it out.
    fn eligible(&self, index: usize) -> impl Iterator<Item = Slot> + '_ {
        let group = &self.groups[index];
        let target = &self.targets[index];
        let can_take = move |candidate: &&Candidate| {
            candidate.has_room(group.shortest.div_ceil(target.k.into()), group.is_catalog)
                && !target.holders.contains(&candidate.slot)
                && !group.barred.contains(&candidate.slot)
        };
        let takers = move |setting: Setting, has_vacancy: bool| {
            let ranking = if has_vacancy { &self.rankings[index][..] } else { &[] };
            let slots = ranking.iter().filter(can_take).map(|candidate| candidate.slot);
            slots.filter(move |slot| Setting::of(*slot, target, self.world) == setting)
        };
        let max_n = self.world.thresholds.max_n(target.k);
        let has_vacancy = target.holders.len() < max_n;
        let lacks_places = has_vacancy || self.world.places(target.holders.clone()) < max_n;
        takers(Setting::Apart, lacks_places)
            .chain(takers(Setting::WithAHolder, has_vacancy))
            .chain(takers(Setting::WithTheOwner, has_vacancy))
    }

    fn is_eligible(&self, group: usize, slot: Slot) -> bool {
        self.eligible(group).any(|eligible| eligible == slot)
    }

    fn widen(&mut self, group: usize, slot: Slot) {
        self.targets[group] = self.targets[group].with(slot);
    }

    /// Adds the holder to the chosen group, and to every other that has the same target and can use
    /// it. Widening only one would leave the old spread in place, and its risk with it.
    fn widen_all_with_same_target(&mut self, addition: Addition) {
        let target = self.targets[addition.group].clone();
        for group in 0..self.groups.len() {
            if self.targets[group] == target && self.is_eligible(group, addition.slot) {
                self.widen(group, addition.slot);
            }
        }
    }

    fn planned_spares(&self, target: &Spread) -> u8 {
        if self.world.spares > 0 { (target.k / K_PER_SPARE).min(MAX_PLANNED_SPARES) } else { 0 }
    }

    /// Whether a group is over the loss threshold, or would be without its spare holders.
    fn is_short(&self, group: usize, exposure: f64) -> bool {
        let target = &self.targets[group];
        let spares = self.planned_spares(target).saturating_sub(self.groups[group].absent_rows);
        let loss = health::spread_loss(&with_fewer(target, spares), exposure, self.world);
        loss > self.world.thresholds.max_loss
    }

    /// The most that the chances of losing these targets may add up to. The margin that spares give
    /// must not be used up by many different sets of holders.
    fn limit_on_total<'s>(&self, targets: impl Iterator<Item = &'s Spread>, exposure: f64) -> f64 {
        let max_loss = self.world.thresholds.max_loss;
        let mut has_spares = false;
        let mut worst: f64 = 0.0;
        for target in targets {
            has_spares |= self.planned_spares(target) > 0;
            worst = worst.max(health::spread_loss(target, exposure, self.world));
        }
        if has_spares { (2.0 * worst).clamp(max_loss / 4.0, max_loss) } else { max_loss }
    }

    /// Returns the layout that each folder's newest snapshot will have once the targets are
    /// reached. Groups that still could not be restored are left out, as their time is infinite.
    fn folder_layouts(&self) -> Vec<Layout> {
        let mut layouts: BTreeMap<usize, Layout> = BTreeMap::new();
        for (group, target) in self.groups.iter().zip(&self.targets) {
            if !target.is_restorable() {
                continue;
            }
            for (folder, bytes) in &group.newest {
                let layout = layouts.entry(*folder).or_default();
                *layout.entry(target.clone()).or_default() += bytes;
            }
        }
        layouts.into_values().collect()
    }

    /// Returns the exposure of the folder that takes longest to restore, with the time in which a
    /// death goes unnoticed. It is never less than k was chosen for.
    fn exposure(&self) -> f64 {
        let layouts = self.folder_layouts();
        let times = layouts.iter().map(|layout| health::restore_seconds(layout, self.world));
        let exposure = health::exposure(times.fold(0.0, f64::max), self.world);
        (exposure + self.world.unnoticed).max(self.world.planned_exposure())
    }

    /// `group` is the one whose target has just lost a holder.
    fn meets_thresholds_with_margin(&self, group: usize) -> bool {
        let trimmed = &self.targets[group];
        let layouts = self.folder_layouts();
        let data_ahead =
            data_to_follow(&self.groups[group], trimmed, &layouts, SURPLUS_TIME_MARGIN, self.world);
        let is_fast =
            |layout: &Layout| restore_time_ratio(layout, self.world) <= SURPLUS_TIME_MARGIN;
        let all_are_fast = layouts.iter().all(is_fast) && data_ahead.is_none();
        let exposure = self.exposure();
        let keeps_spares = |target: &Spread| {
            let loss = health::spread_loss(
                &with_fewer(target, self.world.spares.max(self.planned_spares(target))),
                exposure,
                self.world,
            );
            loss <= SURPLUS_LOSS_MARGIN * self.world.thresholds.max_loss
        };
        let total = health::total_loss(&self.targets, exposure, self.world);
        all_are_fast
            && keeps_spares(trimmed)
            && total <= SURPLUS_LOSS_MARGIN * self.limit_on_total(self.targets.iter(), exposure)
    }
}
