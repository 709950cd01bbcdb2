//! Random transfers drawn from a trace.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rayon::prelude::*;

use super::Options;
use super::transfer::{FRAGMENT, Hours, Peer, Transfer, units};
use crate::policy::uptime::HOURS_IN_WEEK;
use crate::sim::links::{Link, Links};
use crate::sim::trace::{HOUR, Trace};

/// A week of history, and a day to transfer in.
const LEAST_HOURS: usize = HOURS_IN_WEEK + 24;
/// Each takes four bytes.
const MAX_NODE_HOURS: usize = 200_000_000;

#[derive(Clone, Copy)]
pub enum Direction {
    Upload,
    Download,
}

pub struct Sampler<'a> {
    pub options: &'a Options,
    pub nodes: Vec<Hours>,
    /// The hours that have a week of history before them.
    pub period: (usize, usize),
    links: &'a Links,
    /// The link on which the owner uploads at `--rate`.
    typical: Link,
    seed: u64,
}

impl<'a> Sampler<'a> {
    pub fn new(
        options: &'a Options,
        trace: &Trace,
        links: &'a Links,
        seed: u64,
    ) -> Result<Self, String> {
        let (hours, nodes) = ((trace.length / HOUR) as usize, trace.nodes.len());
        if options.needed > options.peers {
            return Err(format!(
                "`--needed` is {}, more than the {} of `--peers`",
                options.needed, options.peers
            ));
        }
        if usize::from(options.peers) > nodes {
            return Err(format!(
                "the trace has only {nodes} usable nodes; lower `--peers` and `--needed`"
            ));
        }
        if hours < LEAST_HOURS {
            return Err(
                "the trace must span 8 days: a week of history, then time to transfer".into()
            );
        }
        if hours.saturating_mul(nodes) > MAX_NODE_HOURS {
            return Err(
                "the trace is too large; take a part of it with `--begin` and `--end`".into()
            );
        }
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let homes: Vec<Link> = (0..1001).map(|_| links.sample(&mut rng)).collect();
        let median = |of: fn(&Link) -> f64| {
            let mut speeds: Vec<f64> = homes.iter().map(of).collect();
            *speeds.select_nth_unstable_by(homes.len() / 2, f64::total_cmp).1
        };
        let typical = Link { up: median(|link| link.up), down: median(|link| link.down) };
        let nodes = trace.nodes.par_iter().map(|node| Hours::of(node, hours)).collect();
        Ok(Self { options, nodes, period: (HOURS_IN_WEEK, hours), links, typical, seed })
    }

    /// Each run has its own stream, so results do not depend on the number of threads.
    pub fn rng(&self, run: u32) -> ChaCha20Rng {
        let mut rng = ChaCha20Rng::seed_from_u64(self.seed);
        rng.set_stream(u64::from(run) + 1);
        rng
    }

    /// Distinct nodes, each with a link in multiples of the typical uplink.
    pub fn homes(&self, count: usize, rng: &mut ChaCha20Rng) -> Vec<(&Hours, Link)> {
        let chosen = rand::seq::index::sample(rng, self.nodes.len(), count.min(self.nodes.len()));
        let home = |node| {
            let link = self.links.sample(rng);
            (
                &self.nodes[node],
                Link { up: link.up / self.typical.up, down: link.down / self.typical.up },
            )
        };
        chosen.into_iter().map(home).collect()
    }

    /// A transfer with no peers yet. It starts in the first third of `period`, to leave it time to end.
    pub fn blank(&self, (from, end): (usize, usize), rng: &mut ChaCha20Rng) -> Transfer<'_> {
        Transfer {
            owner: None,
            peers: Vec::new(),
            size: u64::from(self.options.needed) * FRAGMENT,
            rate: units(self.options.rate),
            start: rng.random_range(from..=from + (end - from) / 3),
            end,
            window: 24 * usize::from(self.options.history),
            seed: rng.random(),
        }
    }

    pub fn transfer(
        &self,
        run: u32,
        peers: usize,
        direction: Direction,
        period: (usize, usize),
    ) -> Transfer<'_> {
        let mut rng = self.rng(run);
        let (blank, rate) = (self.blank(period, &mut rng), self.options.rate);
        let peer = |(hours, link): (_, Link)| match direction {
            // The owner's uplink is the limit: a peer takes its whole fragment in any hour online.
            Direction::Upload => Peer { hours, rate: FRAGMENT, speed: link.down },
            Direction::Download => Peer { hours, rate: units(rate * link.up), speed: link.up },
        };
        let rate = match direction {
            Direction::Upload => blank.rate,
            Direction::Download => units(rate * self.typical.down / self.typical.up),
        };
        Transfer {
            peers: self.homes(peers, &mut rng).into_iter().map(peer).collect(),
            rate,
            ..blank
        }
    }
}
