//! Draws cases for the experiments that need no population. A case is one owner with its holders,
//! at one moment of the trace.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rayon::prelude::*;

use super::decide;
use super::grid::{Grid, STEPS_IN_DAY, STEPS_IN_WEEK};
use crate::policy::schedule::{self, OnlinePeer, Policy};
use crate::policy::{Holder, Slot, Spread, World};
use crate::sim::links::{Link, Links};

/// No case starts within this many steps of the end, so that most restores end within the trace.
const END_MARGIN: usize = 3 * STEPS_IN_DAY;
/// The stop rule is offered this many candidates beyond twice k.
const SPARE_CANDIDATES: usize = 32;

/// A half of the trace. Rules are tuned on the earlier half and scored on the later.
#[derive(Clone, Copy)]
pub enum Half {
    Earlier,
    Later,
}

/// Returns the steps at which cases may start: one half of what follows the first week.
pub fn start_steps(grid: &Grid, half: Half) -> Result<Range<usize>, String> {
    if grid.steps < STEPS_IN_WEEK + END_MARGIN + STEPS_IN_DAY {
        return Err("`estimates` and `first` need a trace of at least 11 days; \
                    choose others with `--experiment`"
            .into());
    }
    let end = grid.steps - END_MARGIN;
    let middle = (STEPS_IN_WEEK + end) / 2;
    Ok(match half {
        Half::Earlier => STEPS_IN_WEEK..middle,
        Half::Later => middle..end,
    })
}

/// How many friends an owner has, and how many fragments rebuild one of its packs.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub friends: usize,
    pub k: u8,
}

/// A node of the trace, with a link drawn for it.
#[derive(Debug, Clone, Copy)]
pub struct Home {
    pub node: usize,
    pub link: Link,
    /// The share of the week before the case's start that the node spent online.
    pub availability: f64,
}

pub struct Case {
    /// The step at which the backup or the restore starts.
    pub start: usize,
    pub backup_bytes: f64,
    pub k: u8,
    pub owner: Home,
    /// The friends whom the stop rule chose, in the order in which they are served.
    pub holders: Vec<Home>,
}

/// What was measured in the cases of one shape.
pub struct Sample<T> {
    pub shape: Shape,
    /// The results of the cases that finished.
    pub results: Vec<T>,
    /// How many cases did not finish in time, and so have no result.
    pub unfinished: usize,
}

pub struct CaseSampler<'a> {
    pub grid: &'a Grid,
    pub links: &'a Links,
    /// The steps at which a case may start.
    pub starts: Range<usize>,
    /// How many cases to draw of each shape.
    pub count: usize,
    pub backup_bytes: f64,
    /// How many steps before a case's start its holders were chosen.
    pub backup_age: usize,
    pub seed: u64,
}

impl CaseSampler<'_> {
    /// Draws cases of each shape and measures them. `measure` returns `None` for an unfinished one.
    pub fn sample<T: Send>(
        &self,
        shapes: &[Shape],
        measure: impl Fn(&Case) -> Option<T> + Sync,
    ) -> Vec<Sample<T>> {
        let sample_shape = |&shape: &Shape| {
            let mut rng = ChaCha20Rng::seed_from_u64(self.seed);
            let results: Vec<T> =
                (0..self.count).filter_map(|_| measure(&self.draw(shape, &mut rng))).collect();
            Sample { shape, unfinished: self.count - results.len(), results }
        };
        shapes.par_iter().map(sample_shape).collect()
    }

    fn draw(&self, Shape { friends, k }: Shape, rng: &mut ChaCha20Rng) -> Case {
        let start = rng.random_range(self.starts.clone());
        // The first home is the owner's. Each friend's slot is its index in this list.
        let homes = self.draw_homes(friends + 1, start, rng);
        let owner = homes[0];
        let mut world = World { downlink: owner.link.down, ..Default::default() };
        for (slot, &Home { link, availability, .. }) in (0..).zip(&homes).skip(1) {
            let holder = Holder { availability, uplink: link.up, ..Default::default() };
            world.holders.insert(slot, holder);
        }
        let mut ranked = self.rank_friends(&homes, start - self.backup_age);
        ranked.truncate(usize::from(k) * 2 + SPARE_CANDIDATES);
        let candidates: Vec<_> =
            ranked.iter().map(|peer| decide::candidate(peer.slot, 0)).collect();
        let no_holders = Spread { k, ..Default::default() };
        let chosen: Vec<Slot> =
            decide::holders_to_add(&no_holders, self.backup_bytes, &candidates, &world);
        let holders = chosen.iter().map(|slot| homes[usize::from(*slot)]).collect();
        Case { start, backup_bytes: self.backup_bytes, k, owner, holders }
    }

    /// Draws `count` homes. They share nodes only if the trace has too few.
    fn draw_homes(&self, count: usize, start: usize, rng: &mut ChaCha20Rng) -> Vec<Home> {
        let node_count = self.grid.node_count();
        let nodes = rand::seq::index::sample(rng, node_count, node_count.min(count)).into_vec();
        let draw_home = |index: usize| {
            let node = nodes[index % nodes.len()];
            let link = self.links.sample(rng);
            Home { node, link, availability: self.grid.availability(node, start) }
        };
        (0..count).map(draw_home).collect()
    }

    /// Orders the friends as a backup that starts at `step` would meet them.
    ///
    /// Only a friend who is online can be chosen, so those who come online first are first, and the
    /// scheduling policy breaks ties. Friends who stay offline for a week are left out.
    fn rank_friends(&self, homes: &[Home], step: usize) -> Vec<OnlinePeer> {
        let mut friends = Vec::new();
        for (slot, home) in (0..).zip(homes).skip(1) {
            friends.push(OnlinePeer {
                slot,
                availability: self.grid.availability(home.node, step),
                speed: home.link.down,
                connected_seconds: 0.0,
            });
        }
        schedule::order(Policy::default(), &mut friends, 0);
        let steps_until_online = |friend: &OnlinePeer| {
            let node = homes[usize::from(friend.slot)].node;
            (step..step + STEPS_IN_WEEK).position(|later| self.grid.is_online(node, later))
        };
        friends.retain(|friend| steps_until_online(friend).is_some());
        friends.sort_by_cached_key(steps_until_online);
        friends
    }
}
