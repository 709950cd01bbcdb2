//! A group whose members all upload to each other at once, and so compete for their downlinks.
//!
//! It gives the members' times under a policy, and the optimal time by a linear programme.

use std::collections::BTreeMap;

use good_lp::{Expression, ProblemVariables, Solution, SolverModel, microlp, variable};

use super::optimum;
use super::sample::{Home, Sampler};
use super::transfer::{FRAGMENT, Peer, Transfer, units};
use crate::policy::schedule::{Policy, order};

/// The solver's total may fall short of the true one by this many units, through rounding.
const SOLVER_TOLERANCE: f64 = 0.01;

pub struct Group<'a> {
    /// One transfer for each member, whose peers are the other members in order. There is at least
    /// one, and all have the same `start` and `end`.
    pub transfers: Vec<Transfer<'a>>,
}

/// Names a constraint of the linear programme. `pattern` is the index of a set of online members.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Constraint {
    /// An owner sends no more than its uplink carries in the hours with this pattern.
    Uplink { owner: usize, pattern: usize },
    /// A holder receives no more than its downlink carries in the hours with this pattern.
    Downlink { holder: usize, pattern: usize },
    /// A holder takes at most one fragment from each owner.
    Room { owner: usize, holder: usize },
    /// An owner sends no more than the size of its transfer.
    Size { owner: usize },
}

/// The two sides of a constraint: `sum` must not exceed `limit`.
struct Bound {
    sum: Expression,
    limit: u64,
}

/// Converts an index among the peers of `owner`, which leave it out, to an index among the members.
fn member_index(owner: usize, peer: usize) -> usize {
    peer + usize::from(peer >= owner)
}

impl<'a> Group<'a> {
    /// Draws a group of `size` members, each of which needs five sixths of the group as holders.
    ///
    /// Rates are scaled so that a member with the median uplink has the same ideal time as an
    /// upload of `--needed` fragments at `--rate`.
    pub fn draw(sampler: &'a Sampler, size: usize, run: u32) -> Self {
        let mut rng = sampler.rng(run);
        let template = sampler.draw_template(sampler.period, &mut rng);
        let homes = sampler.draw_homes(size, &mut rng);
        let needed = size * 5 / 6;
        let rate = sampler.options.rate * needed as f64 / f64::from(sampler.options.needed);
        let as_peer = |member: usize| {
            let Home { hours, link } = homes[member];
            Peer { hours, rate: units(rate * link.down), speed: link.down }
        };
        let transfer = |owner: usize| Transfer {
            owner: Some(homes[owner].hours),
            peers: (0..size - 1).map(|peer| as_peer(member_index(owner, peer))).collect(),
            size: needed as u64 * FRAGMENT,
            rate: units(rate * homes[owner].link.up),
            seed: template.seed.wrapping_add(owner as u64),
            ..template.clone()
        };
        Self { transfers: (0..size).map(transfer).collect() }
    }

    /// Lists the peers of `owner`, each with its index among the members.
    fn holders(&self, owner: usize) -> impl Iterator<Item = (usize, &Peer<'a>)> {
        let peers = self.transfers[owner].peers.iter().enumerate();
        peers.map(move |(index, peer)| (member_index(owner, index), peer))
    }

    /// Returns how many hours each member takes under `policy`, or `None` for one that never ends.
    pub fn times(&self, policy: Policy) -> Vec<Option<usize>> {
        let size = self.transfers.len();
        let mut progress: Vec<_> = self.transfers.iter().map(Transfer::begin).collect();
        let mut times = vec![None; size];
        for hour in self.transfers[0].start..self.transfers[0].end {
            let mut downlink_used = vec![0; size];
            // Members take turns at having the first claim on the downlinks.
            for owner in (0..size).map(|turn| (turn + hour) % size) {
                if times[owner].is_some() {
                    continue;
                }
                let transfer = &self.transfers[owner];
                let mut capacity: Vec<u64> = self
                    .holders(owner)
                    .map(|(holder, peer)| peer.rate - downlink_used[holder])
                    .collect();
                transfer.step(&mut progress[owner], hour, &mut capacity, |peers| {
                    order(policy, peers, transfer.seed)
                });
                for ((holder, peer), unused) in self.holders(owner).zip(capacity) {
                    downlink_used[holder] = peer.rate - unused;
                }
                if progress[owner].remaining == 0 {
                    times[owner] = Some(hour + 1 - transfer.start);
                }
            }
        }
        times
    }

    /// Finds the fewest hours in which all transfers can end, given that `enough` hours suffice.
    pub fn best_time(&self, mut enough: usize) -> Result<usize, String> {
        // No member is faster in the group than alone. That lower bound is usually the answer, so
        // the binary search tries it first.
        let mut lower_bound = self.transfers.iter().filter_map(optimum::time).max().unwrap_or(1);
        let mut guess = lower_bound;
        while lower_bound < enough {
            if self.fits(guess)? {
                enough = guess;
            } else {
                lower_bound = guess + 1;
            }
            guess = lower_bound.midpoint(enough);
        }
        Ok(enough)
    }

    /// Returns whether some schedule ends every transfer within `hours`.
    ///
    /// The linear programme has a variable for what each owner sends to each holder under each
    /// pattern of online members, and maximises their total.
    pub fn fits(&self, hours: usize) -> Result<bool, String> {
        let mut variables = ProblemVariables::new();
        let mut total = Expression::default();
        let mut bounds: BTreeMap<Constraint, Bound> = BTreeMap::new();
        for (pattern, (is_online, hour_count)) in self.online_patterns(hours).iter().enumerate() {
            for (owner, transfer) in self.transfers.iter().enumerate() {
                if !is_online[owner] {
                    continue;
                }
                for (holder, peer) in self.holders(owner).filter(|(holder, _)| is_online[*holder]) {
                    let sent = variables.add(variable().min(0));
                    total += sent;
                    let mut count_against = |constraint, limit| {
                        let empty = || Bound { sum: Expression::default(), limit };
                        bounds.entry(constraint).or_insert_with(empty).sum += sent;
                    };
                    let uplink = transfer.rate * hour_count;
                    let downlink = peer.rate * hour_count;
                    count_against(Constraint::Uplink { owner, pattern }, uplink);
                    count_against(Constraint::Downlink { holder, pattern }, downlink);
                    count_against(Constraint::Room { owner, holder }, FRAGMENT);
                    count_against(Constraint::Size { owner }, transfer.size);
                }
            }
        }
        if bounds.is_empty() {
            return Ok(false);
        }
        let constraints = bounds.into_values().map(|bound| bound.sum.leq(bound.limit as f64));
        let problem = variables.maximise(total.clone()).using(microlp).with_all(constraints);
        let solution = problem.solve().map_err(|error| {
            format!("the linear programme failed: {error}; try a smaller `--group`")
        })?;
        let needed: f64 = self.transfers.iter().map(|transfer| transfer.size as f64).sum();
        Ok(solution.eval(total) + SOLVER_TOLERANCE >= needed)
    }

    /// Counts how many of the first `hours` hours have each pattern of online members. Hours with
    /// the same pattern are interchangeable, and merging them shrinks the linear programme.
    fn online_patterns(&self, hours: usize) -> BTreeMap<Vec<bool>, u64> {
        let mut counts = BTreeMap::new();
        for hour in (self.transfers[0].start..).take(hours) {
            let is_online = self.transfers.iter().map(|transfer| transfer.rate_at(hour) > 0);
            *counts.entry(is_online.collect()).or_default() += 1;
        }
        counts
    }
}
