//! The state of a population, and what each owner knows about its own backup.
//!
//! Invariant: an owner is in a holder's `hosted_owners` exactly when it has a row at that holder
//! that is not lost.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::peer::{Peer, Row};
use super::tally::Tally;
use crate::policy::health::Health;
use crate::policy::{Holder, Slot, Spread, World};
use crate::sim::links::Links;
use crate::sim::system::decide;
use crate::sim::system::grid::{Grid, STEPS_IN_WEEK};
use crate::sim::system::setting::Setting;

pub struct Population<'a> {
    pub grid: &'a Grid,
    pub setting: Setting,
    /// The number of holders that an owner wants under fixed redundancy.
    pub fixed_n: usize,
    /// The peers, one circle after another.
    pub peers: Vec<Peer>,
    pub now: f64,
    /// This draws the order of turns and the candidates for holding a row.
    pub rng: ChaCha20Rng,
    /// This draws nodes, links and crashes. It is separate from `rng` so that the policies under
    /// comparison meet the same crashes.
    pub environment_rng: ChaCha20Rng,
    pub tally: Tally,
}

/// Draws a time from the exponential distribution with the given mean.
pub fn exponential(mean: f64, rng: &mut ChaCha20Rng) -> f64 {
    -mean * (1.0 - rng.random_range(0.0..1.0f64)).ln()
}

impl<'a> Population<'a> {
    pub fn new(setting: Setting, grid: &'a Grid, links: &Links, seed: u64) -> Self {
        let mut environment_rng = ChaCha20Rng::seed_from_u64(seed);
        let mut nodes: Vec<usize> = (0..grid.node_count()).collect();
        nodes.shuffle(&mut environment_rng);
        let draw_peer = |index: usize| {
            let node = nodes[index % nodes.len()];
            // The first week of the trace serves only to measure availability.
            let first_week = 1 + index / nodes.len();
            let link = links.sample(&mut environment_rng);
            let next_crash_at = exponential(setting.thresholds.lifetime, &mut environment_rng);
            Peer::new(node, first_week * STEPS_IN_WEEK, link, next_crash_at)
        };
        let peers: Vec<Peer> = (0..setting.circle_size * setting.circles).map(draw_peer).collect();
        let tally = Tally { peers: peers.len(), ..Tally::default() };
        Self {
            grid,
            setting,
            fixed_n: decide::fixed_n(setting.k, grid.mean_availability(), setting.friends()),
            peers,
            now: 0.0,
            rng: ChaCha20Rng::seed_from_u64(!seed),
            environment_rng,
            tally,
        }
    }

    /// Returns where the owner believes its packs to be. That includes lost rows until it notices.
    pub fn believed_spread(&self, owner: usize) -> Spread {
        let rows = self.peers[owner].rows.iter();
        let believed = rows.filter(|row| row.unsent <= 0.0 && !row.is_known_lost(self.now));
        decide::spread(self.setting.k, believed.map(|row| row.holder))
    }

    /// Returns the health of the owner's backup, as the owner would estimate it.
    pub fn believed_health(&self, owner: usize) -> Health {
        let spread = self.believed_spread(owner);
        let world = self.world(owner, spread.holders.iter().copied());
        decide::health(&spread, self.setting.backup_bytes, &world)
    }

    /// Describes the owner and the holders in `slots` for `policy`.
    pub fn world(&self, owner: usize, slots: impl Iterator<Item = Slot>) -> World {
        let holder = |slot: Slot| {
            let peer = &self.peers[usize::from(slot)];
            Holder {
                availability: peer.availability,
                uplink: peer.link.up,
                unwatched: self.now - peer.last_seen,
                ..Default::default()
            }
        };
        World {
            thresholds: self.setting.thresholds,
            holders: slots.map(|slot| (slot, holder(slot))).collect(),
            downlink: self.peers[owner].link.down,
            ..Default::default()
        }
    }

    /// Removes the owner's rows for which `should_drop` is true, and frees their holders' room.
    pub fn drop_rows(&mut self, owner: usize, should_drop: impl Fn(&Row) -> bool) {
        let mut rows = std::mem::take(&mut self.peers[owner].rows);
        for row in rows.extract_if(.., |row| should_drop(row)) {
            // The room of a lost row was freed when its holder crashed.
            if !row.is_lost() {
                let holder = &mut self.peers[usize::from(row.holder)];
                holder.hosted_owners.retain(|hosted| *hosted != owner);
            }
        }
        self.peers[owner].rows = rows;
    }
}
