//! One owner with its holders at one moment, for the experiments that need no population.

use std::ops::Range;

use rand::RngExt;
use rand_chacha::ChaCha20Rng;

use super::decide;
use super::grid::{Grid, STEPS_IN_DAY, STEPS_IN_WEEK};
use crate::policy::schedule::{self, OnlinePeer, Policy};
use crate::policy::{Holder, Slot, Spread, World};
use crate::sim::links::{Link, Links};

/// No case starts this near the end, so that most restores end within the trace.
const MARGIN: usize = 3 * STEPS_IN_DAY;

/// The steps at which cases start: the earlier or the later half of what follows the first week.
pub fn starts(grid: &Grid, is_earlier: bool) -> Result<Range<usize>, String> {
    if grid.steps < STEPS_IN_WEEK + MARGIN + STEPS_IN_DAY {
        return Err(
            "`estimates` and `first` need a trace of at least 11 days; choose others with `--experiment`".into()
        );
    }
    let middle = (STEPS_IN_WEEK + grid.steps - MARGIN) / 2;
    Ok(if is_earlier { STEPS_IN_WEEK..middle } else { middle..grid.steps - MARGIN })
}

#[derive(Debug, Clone, Copy)]
pub struct Home {
    pub node: usize,
    pub link: Link,
    /// Over the week before the start.
    pub availability: f64,
}

pub struct Case {
    pub start: usize,
    pub size: f64,
    pub k: u8,
    pub owner: Home,
    /// Those whom the stop rule chose, in the order of service.
    pub holders: Vec<Home>,
}

pub struct Cases<'a> {
    pub grid: &'a Grid,
    pub links: &'a Links,
    pub starts: Range<usize>,
    pub count: usize,
    /// How many steps before a case's start its holders were chosen.
    pub lead: usize,
}

impl Cases<'_> {
    pub fn draw(&self, friends: usize, k: u8, size: f64, rng: &mut ChaCha20Rng) -> Case {
        let start = rng.random_range(self.starts.clone());
        let nodes =
            rand::seq::index::sample(rng, self.grid.nodes(), self.grid.nodes().min(friends + 1))
                .into_vec();
        let home = |index: usize| {
            let node = nodes[index % nodes.len()];
            Home {
                node,
                link: self.links.sample(rng),
                availability: self.grid.availability(node, start),
            }
        };
        let homes: Vec<Home> = (0..=friends).map(home).collect();
        let mut world = World { downlink: homes[0].link.down, ..Default::default() };
        let mut peers = Vec::new();
        for (slot, &Home { node, link, availability }) in (0..).zip(&homes).skip(1) {
            world
                .holders
                .insert(slot, Holder { availability, uplink: link.up, ..Default::default() });
            let availability = self.grid.availability(node, start - self.lead);
            peers.push(OnlinePeer { slot, availability, speed: link.down, connected_seconds: 0.0 });
        }
        schedule::order(Policy::default(), &mut peers, 0);
        // Only a friend who is online can be chosen, so those who appear first come first.
        let week = start - self.lead..start - self.lead + STEPS_IN_WEEK;
        let appears = |peer: &OnlinePeer| {
            week.clone()
                .position(|step| self.grid.is_online(homes[usize::from(peer.slot)].node, step))
        };
        peers.retain(|peer| appears(peer).is_some());
        peers.sort_by_cached_key(appears);
        peers.truncate(usize::from(k) * 2 + 32);
        let candidates: Vec<_> = peers.iter().map(|peer| decide::candidate(peer.slot, 0)).collect();
        let chosen: Vec<Slot> =
            decide::additions(&Spread { k, ..Default::default() }, size, &candidates, &world);
        let holders = chosen.iter().map(|slot| homes[usize::from(*slot)]).collect();
        Case { start, size, k, owner: homes[0], holders }
    }
}
