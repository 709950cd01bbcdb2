//! Draws random transfers from a trace.
//!
//! Each run has its own random stream, so results do not depend on the number of threads.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rayon::prelude::*;

use super::options::Options;
use super::transfer::{FRAGMENT, OnlineHours, Peer, Transfer, units};
use crate::policy::uptime::HOURS_IN_WEEK;
use crate::sim::links::{Link, Links};
use crate::sim::trace::{HOUR, Trace};

/// A trace needs a week of history, and then a day to transfer in.
const MIN_HOURS: usize = HOURS_IN_WEEK + 24;
/// This limits memory, since each hour of each node takes four bytes.
const MAX_NODE_HOURS: usize = 200_000_000;
/// The median speeds are taken from this many drawn links.
const LINKS_FOR_MEDIAN: usize = 1001;

#[derive(Clone, Copy)]
pub enum Direction {
    Upload,
    Download,
}

/// The hours of the trace from `start` up to, but not including, `end`.
#[derive(Clone, Copy)]
pub struct Period {
    pub start: usize,
    pub end: usize,
}

/// A node of the trace, with a link drawn for it.
#[derive(Clone, Copy)]
pub struct Home<'a> {
    pub hours: &'a OnlineHours,
    /// Both speeds are in multiples of the median uplink.
    pub link: Link,
}

pub struct Sampler<'a> {
    pub options: &'a Options,
    pub nodes: Vec<OnlineHours>,
    /// The hours that have a week of history before them.
    pub period: Period,
    links: &'a Links,
    /// The median speeds. The median uplink stands for `--rate` fragments an hour.
    median_link: Link,
    seed: u64,
}

impl<'a> Sampler<'a> {
    /// Prepares the trace for sampling. Fails with advice if the flags do not suit it.
    pub fn new(
        options: &'a Options,
        trace: &Trace,
        links: &'a Links,
        seed: u64,
    ) -> Result<Self, String> {
        let hours = (trace.length / HOUR) as usize;
        check_sizes(options, trace.nodes.len(), hours)?;
        let nodes = trace.nodes.par_iter().map(|node| OnlineHours::from_presence(node, hours));
        Ok(Self {
            options,
            nodes: nodes.collect(),
            period: Period { start: HOURS_IN_WEEK, end: hours },
            links,
            median_link: median_link(links, seed),
            seed,
        })
    }

    /// Returns the random stream of one run.
    pub fn rng(&self, run: u32) -> ChaCha20Rng {
        let mut rng = ChaCha20Rng::seed_from_u64(self.seed);
        rng.set_stream(u64::from(run) + 1);
        rng
    }

    /// Draws `count` different nodes, or all of them if there are fewer, and a link for each.
    pub fn draw_homes(&self, count: usize, rng: &mut ChaCha20Rng) -> Vec<Home<'_>> {
        let chosen = rand::seq::index::sample(rng, self.nodes.len(), count.min(self.nodes.len()));
        let median_uplink = self.median_link.up;
        let draw_home = |node: usize| {
            let Link { up, down } = self.links.sample(rng);
            let link = Link { up: up / median_uplink, down: down / median_uplink };
            Home { hours: &self.nodes[node], link }
        };
        chosen.into_iter().map(draw_home).collect()
    }

    /// Draws an upload that has no peers yet. It starts in the first third of `period`, so that it
    /// has time to end.
    pub fn draw_template(&self, period: Period, rng: &mut ChaCha20Rng) -> Transfer<'_> {
        let latest_start = period.start + (period.end - period.start) / 3;
        let start = rng.random_range(period.start..=latest_start);
        let seed = rng.random();
        Transfer {
            owner: None,
            peers: Vec::new(),
            size: u64::from(self.options.needed) * FRAGMENT,
            rate: units(self.options.rate),
            start,
            end: period.end,
            window: 24 * usize::from(self.options.history),
            seed,
        }
    }

    /// Draws the transfer of one run. Its owner is always online and has the median link.
    pub fn draw_transfer(
        &self,
        run: u32,
        peers: usize,
        direction: Direction,
        period: Period,
    ) -> Transfer<'_> {
        let mut rng = self.rng(run);
        let template = self.draw_template(period, &mut rng);
        let homes = self.draw_homes(peers, &mut rng);
        let upload_rate = self.options.rate;
        let peers = homes.into_iter().map(|Home { hours, link }| match direction {
            // The owner's uplink is the limit: a peer takes its whole fragment in any hour online.
            Direction::Upload => Peer { hours, rate: FRAGMENT, speed: link.down },
            Direction::Download => {
                Peer { hours, rate: units(upload_rate * link.up), speed: link.up }
            }
        });
        let rate = match direction {
            Direction::Upload => template.rate,
            Direction::Download => units(upload_rate * self.median_link.down / self.median_link.up),
        };
        Transfer { peers: peers.collect(), rate, ..template }
    }
}

/// Checks the flags against each other and against a trace of `nodes` nodes and `hours` hours.
fn check_sizes(options: &Options, nodes: usize, hours: usize) -> Result<(), String> {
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
    if hours < MIN_HOURS {
        return Err("the trace must span 8 days: a week of history, then time to transfer".into());
    }
    if hours.saturating_mul(nodes) > MAX_NODE_HOURS {
        return Err("the trace is too large; take a part of it with `--begin` and `--end`".into());
    }
    Ok(())
}

/// Estimates the median uplink and the median downlink from a sample of links.
fn median_link(links: &Links, seed: u64) -> Link {
    let mut rng = ChaCha20Rng::seed_from_u64(seed);
    let drawn: Vec<Link> = (0..LINKS_FOR_MEDIAN).map(|_| links.sample(&mut rng)).collect();
    let median_of = |speed: fn(&Link) -> f64| {
        let mut speeds: Vec<f64> = drawn.iter().map(speed).collect();
        let (_, median, _) = speeds.select_nth_unstable_by(drawn.len() / 2, f64::total_cmp);
        *median
    };
    Link { up: median_of(|link| link.up), down: median_of(|link| link.down) }
}
