//! The stop rule: which holders each pack still needs, and which it could do without.

use std::collections::BTreeMap;

use super::health::{self, Layout};
use super::{ASSUMED_DOWNLINK, Slot, Slots, Spread, World, coding, coverage, flow};

/// Under [`Placement::Fastest`], packs are dealt into this many lanes, each with its own holders.
pub const LANES: u8 = 16;

/// Which holders are taken first. How many are taken is the stop rule's matter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Placement {
    /// Those who hold most already, so that all packs are lost together or not at all.
    #[default]
    Durable,
    /// Each in the share that makes a backup and a restore take least time.
    Fastest,
    /// Those with whom k are online for most of the week.
    Coverage,
}

impl Placement {
    pub const NAMES: [(&str, Self); 3] =
        [("durable", Self::Durable), ("fastest", Self::Fastest), ("coverage", Self::Coverage)];
}

/// Packs that lie alike, and so are treated alike.
#[derive(Debug, Clone, Default)]
pub struct Group {
    /// Fragments in flight count as placed.
    pub spread: Spread,
    /// Holders that cannot take these packs.
    pub barred: Slots,
    pub bytes: u64,
    /// The length of its shortest pack.
    pub shortest: u64,
    /// Its share of the newest snapshot of each folder, in bytes.
    pub newest: BTreeMap<usize, u64>,
    /// Catalog packs may use the room that is kept back from data.
    pub is_catalog: bool,
    pub lane: u8,
    /// The weightiest folder that needs these packs, and its weight.
    pub folder: usize,
    pub weight: f64,
}

/// A holder that can take fragments now.
#[derive(Debug, Clone, Copy)]
pub struct Candidate {
    pub slot: Slot,
    pub room: u64,
    /// The part of `room` kept for catalogs, without which no data can be restored.
    pub reserved: u64,
    /// What it has of ours already.
    pub holds: u64,
}

impl Candidate {
    pub fn has_room(&self, bytes: u64, is_catalog: bool) -> bool {
        bytes + if is_catalog { 0 } else { self.reserved } <= self.room
    }
}

/// The spread that each group should reach: holders are added until loss probability and restore
/// time are under their thresholds, and then no more.
///
/// `candidates` come in the scheduling policy's order. That order picks a set's first members;
/// after that, those who hold most are preferred, which keeps sets few and lasting.
pub fn plan(groups: &[Group], candidates: &[Candidate], world: &World) -> Vec<Spread> {
    let mut candidates = candidates.to_vec();
    candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.holds));
    let mut plan = Plan::new(groups, candidates, world);
    for group in 0..groups.len() {
        while plan.targets[group].holders.len() < plan.targets[group].k.into() && plan.widen(group)
        {
        }
    }
    // Restore time lengthens the exposure, so it is settled before the loss.
    while plan.shorten_restore() {}
    let exposure = plan.exposure();
    for group in 0..groups.len() {
        while plan.loss(group, exposure) > world.thresholds.max_loss && plan.widen(group) {}
    }
    while plan.lower_total_loss(exposure) {}
    plan.targets
}

/// One fragment of one group that could go with every threshold still met, with a margin so that
/// it is not soon wanted again. `order` has the holders that may be relieved, first to last.
pub fn surplus(groups: &[Group], order: &[Slot], world: &World) -> Option<(usize, Slot)> {
    let mut plan = Plan::new(groups, Vec::new(), world);
    let mut choices =
        order.iter().flat_map(|slot| (0..groups.len()).map(move |group| (group, *slot)));
    choices.find(|&(group, slot)| {
        let spread = &groups[group].spread;
        if !spread.holders.contains(&slot) || spread.holders.len() <= spread.k.into() {
            return false;
        }
        plan.targets[group] = spread.without(slot);
        let fast = plan.folders().iter().all(|layout| overrun(layout, world) <= 0.8);
        let safe = health::total_loss(&plan.targets, plan.exposure(), world)
            <= 0.9 * world.thresholds.max_loss;
        plan.targets[group] = spread.clone();
        fast && safe
    })
}

/// Estimated restore time over its limit.
fn overrun(layout: &Layout, world: &World) -> f64 {
    health::restore_seconds(layout, world) / health::restore_limit(layout.values().sum(), world)
}

struct Plan<'a> {
    groups: &'a [Group],
    world: &'a World,
    targets: Vec<Spread>,
    /// For each group, the candidates in the order that the placement likes them.
    favourites: Vec<Vec<Candidate>>,
}

/// The candidates that FlowScaling gives a lane, and then the others, fastest first.
fn by_flow(group: &Group, candidates: &[Candidate], world: &World) -> Vec<Candidate> {
    let pipe = |candidate: &Candidate| {
        let (holder, habits) = (world.holder(candidate.slot), world.habits.get(&candidate.slot));
        let (intake, awake) = (
            habits.map_or(ASSUMED_DOWNLINK, |habits| habits.intake),
            holder.availability.max(0.01),
        );
        flow::Pipe { up: awake * intake, down: awake * holder.uplink }
    };
    let mut candidates = candidates.to_vec();
    candidates.sort_by_key(|candidate| candidate.slot);
    let least = coding::least_n(group.spread.k, health::exposure(0.0, world), &world.thresholds);
    let Some(n) = least.filter(|n| *n <= candidates.len()).map(|n| n as u8) else {
        return candidates;
    };
    let shares =
        flow::capped_split(&candidates.iter().map(pipe).collect::<Vec<_>>(), 1.0, n).shares;
    let picked = flow::pick(&shares, n, (f64::from(group.lane) + 0.5) / f64::from(LANES));
    let mut places: Vec<usize> = (0..candidates.len()).collect();
    places.sort_by(|a, b| {
        picked.contains(b).cmp(&picked.contains(a)).then(shares[*b].total_cmp(&shares[*a]))
    });
    places.into_iter().map(|place| candidates[place]).collect()
}

/// Each candidate in turn is the one that adds most to the hours with k online.
fn by_coverage(group: &Group, candidates: &[Candidate], world: &World) -> Vec<Candidate> {
    let holders = &group.spread.holders;
    let mut chosen: Vec<Vec<f32>> = holders.iter().map(|slot| world.week(*slot)).collect();
    let open = candidates.iter().filter(|candidate| !holders.contains(&candidate.slot));
    let (mut left, mut weeks): (Vec<Candidate>, Vec<Vec<f32>>) =
        open.map(|c| (*c, world.week(c.slot))).unzip();
    fn slices(weeks: &[Vec<f32>]) -> Vec<&[f32]> {
        weeks.iter().map(Vec::as_slice).collect()
    }
    let mut order = Vec::new();
    while let Some(best) = coverage::best_next(group.spread.k, &slices(&chosen), &slices(&weeks)) {
        order.push(left.remove(best));
        chosen.push(weeks.remove(best));
    }
    order
}

impl<'a> Plan<'a> {
    fn new(groups: &'a [Group], candidates: Vec<Candidate>, world: &'a World) -> Self {
        let favourites = |group: &Group| match world.placement {
            Placement::Durable => candidates.clone(),
            Placement::Fastest => by_flow(group, &candidates, world),
            Placement::Coverage => by_coverage(group, &candidates, world),
        };
        let targets = groups.iter().map(|group| group.spread.clone()).collect();
        Self { groups, world, targets, favourites: groups.iter().map(favourites).collect() }
    }

    /// Those who could take one more row of a group, best first.
    fn takers(&self, index: usize) -> impl Iterator<Item = Slot> + '_ {
        let (group, target) = (&self.groups[index], &self.targets[index]);
        let open = target.holders.len() < self.world.thresholds.max_n(target.k);
        let fits = move |candidate: &&Candidate| {
            open && candidate.has_room(group.shortest.div_ceil(target.k.into()), group.is_catalog)
                && !target.holders.contains(&candidate.slot)
                && !group.barred.contains(&candidate.slot)
        };
        self.favourites[index].iter().filter(fits).map(|candidate| candidate.slot)
    }

    fn widen(&mut self, group: usize) -> bool {
        let taker = self.takers(group).next();
        taker.map(|slot| self.targets[group] = self.targets[group].with(slot)).is_some()
    }

    fn loss(&self, group: usize, exposure: f64) -> f64 {
        health::spread_loss(&self.targets[group], exposure, self.world)
    }

    /// The newest snapshot of each folder, leaving out what cannot be restored at all yet.
    fn folders(&self) -> Vec<Layout> {
        let mut folders: BTreeMap<usize, Layout> = BTreeMap::new();
        for (group, target) in
            self.groups.iter().zip(&self.targets).filter(|(_, target)| target.is_restorable())
        {
            for (folder, bytes) in &group.newest {
                *folders.entry(*folder).or_default().entry(target.clone()).or_default() += bytes;
            }
        }
        folders.into_values().collect()
    }

    fn exposure(&self) -> f64 {
        let times =
            self.folders().into_iter().map(|layout| health::restore_seconds(&layout, self.world));
        health::exposure(times.fold(0.0, f64::max), self.world)
    }

    /// Adds a holder to the slowest group of a folder that would take too long to restore.
    fn shorten_restore(&mut self) -> bool {
        let slow: Vec<Layout> =
            self.folders().into_iter().filter(|layout| overrun(layout, self.world) > 1.0).collect();
        let seconds =
            |spread: &Spread, bytes: u64| health::spread_seconds(spread, bytes, self.world);
        let mut best: Option<(f64, usize, Slot)> = None;
        for (group, target) in self.targets.iter().enumerate() {
            let Some(&bytes) = slow.iter().filter_map(|layout| layout.get(target)).max() else {
                continue;
            };
            let now = seconds(target, bytes);
            let helps = |slot: &Slot| seconds(&target.with(*slot), bytes) < 0.995 * now;
            if let Some(slot) = self.takers(group).find(helps)
                && best.is_none_or(|(slowest, ..)| now > slowest)
            {
                best = Some((now, group, slot));
            }
        }
        let Some((_, group, slot)) = best else { return false };
        self.widen_alike(group, slot);
        true
    }

    /// Where groups are safe one by one but not together, adds the holder that cuts the most risk
    /// for each byte sent.
    fn lower_total_loss(&mut self, exposure: f64) -> bool {
        let max_loss = self.world.thresholds.max_loss;
        // A group that is over on its own has no taker left, and nothing else can make up for it.
        let mut layout = Layout::new();
        for group in (0..self.groups.len()).filter(|group| self.loss(*group, exposure) <= max_loss)
        {
            *layout.entry(self.targets[group].clone()).or_default() += self.groups[group].bytes;
        }
        let total = health::total_loss(layout.keys(), exposure, self.world);
        if total <= max_loss {
            return false;
        }
        let mut best: Option<(f64, usize, Slot)> = None;
        for (spread, bytes) in &layout {
            let alike = || (0..self.groups.len()).filter(|group| self.targets[*group] == *spread);
            let Some(group) = alike().next() else { continue };
            let Some(slot) =
                self.takers(group).find(|slot| alike().all(|g| self.takers(g).any(|s| s == *slot)))
            else {
                continue;
            };
            let wider = spread.with(slot);
            let then = layout.keys().map(|other| if other == spread { &wider } else { other });
            let gain = total - health::total_loss(then, exposure, self.world);
            let worth = gain * f64::from(spread.k) / (*bytes).max(1) as f64;
            if gain > total * 1e-3 && best.is_none_or(|(most, ..)| worth > most) {
                best = Some((worth, group, slot));
            }
        }
        best.map(|(_, group, slot)| self.widen_alike(group, slot)).is_some()
    }

    /// Groups with one target stay together, or they would count twice.
    fn widen_alike(&mut self, group: usize, slot: Slot) {
        let spread = self.targets[group].clone();
        for other in 0..self.groups.len() {
            if self.targets[other] == spread && self.takers(other).any(|taker| taker == slot) {
                self.targets[other] = spread.with(slot);
            }
        }
    }
}
