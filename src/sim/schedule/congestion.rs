//! A group whose members all upload to each other at once, against the optimum of a linear programme.

use std::collections::BTreeMap;

use good_lp::{Expression, ProblemVariables, Solution, SolverModel, microlp, variable};
use rayon::prelude::*;
use serde_json::json;

use super::sample::Sampler;
use super::transfer::{FRAGMENT, Peer, Transfer, units};
use super::{by_policy, mean, optimum, percent};
use crate::policy::schedule::{Policy, order};
use crate::sim::report::{Report, Table};

/// Each run solves at least one programme.
const MAX_RUNS: u32 = 60;

/// One transfer for each member. Its peers are the other members, in order.
pub struct Group<'a>(pub Vec<Transfer<'a>>);

/// Which member is the given peer of `owner`.
fn member(owner: usize, peer: usize) -> usize {
    peer + usize::from(peer >= owner)
}

impl<'a> Group<'a> {
    /// Five sixths of the group are needed, and a typical member's ideal time is that of `--needed` and `--rate`.
    fn draw(sampler: &'a Sampler, size: usize, run: u32) -> Self {
        let mut rng = sampler.rng(run);
        let (blank, homes) =
            (sampler.blank(sampler.period, &mut rng), sampler.homes(size, &mut rng));
        let needed = size * 5 / 6;
        let rate = sampler.options.rate * needed as f64 / f64::from(sampler.options.needed);
        let transfer = |owner: usize| {
            let others = (0..size - 1).map(|peer| homes[member(owner, peer)]);
            Transfer {
                owner: Some(homes[owner].0),
                peers: others
                    .map(|(hours, link)| Peer {
                        hours,
                        rate: units(rate * link.down),
                        speed: link.down,
                    })
                    .collect(),
                size: needed as u64 * FRAGMENT,
                rate: units(rate * homes[owner].1.up),
                seed: blank.seed.wrapping_add(owner as u64),
                ..blank.clone()
            }
        };
        Self((0..size).map(transfer).collect())
    }

    /// Each member's hours. Members take turns at having the first claim on the downlinks.
    pub fn times(&self, policy: Policy) -> Vec<Option<usize>> {
        let size = self.0.len();
        let mut progress: Vec<_> = self.0.iter().map(Transfer::begin).collect();
        let mut times = vec![None; size];
        for hour in self.0[0].start..self.0[0].end {
            let mut used = vec![0; size];
            for owner in (0..size).map(|turn| (turn + hour) % size) {
                if times[owner].is_some() {
                    continue;
                }
                let transfer = &self.0[owner];
                let peers = || {
                    transfer.peers.iter().enumerate().map(|(i, peer)| (member(owner, i), peer.rate))
                };
                let mut free: Vec<u64> =
                    peers().map(|(member, rate)| rate - used[member]).collect();
                transfer.step(&mut progress[owner], hour, &mut free, |peers| {
                    order(policy, peers, transfer.seed)
                });
                peers().zip(free).for_each(|((member, rate), free)| used[member] = rate - free);
                times[owner] = (progress[owner].left == 0).then_some(hour + 1 - transfer.start);
            }
        }
        times
    }

    /// Whether some schedule ends every transfer within `hours`.
    pub fn fits(&self, hours: usize) -> Result<bool, String> {
        // Hours with the same members online are interchangeable, and merging them shrinks the programme.
        let mut kinds: BTreeMap<Vec<bool>, u64> = BTreeMap::new();
        for hour in (self.0[0].start..).take(hours) {
            *kinds
                .entry(self.0.iter().map(|transfer| transfer.rate_at(hour) > 0).collect())
                .or_default() += 1;
        }
        #[derive(PartialEq, Eq, PartialOrd, Ord)]
        enum Limit {
            Uplink { owner: usize, kind: usize },
            Downlink { holder: usize, kind: usize },
            Room { owner: usize, holder: usize },
            Size { owner: usize },
        }
        let (mut variables, mut total) = (ProblemVariables::new(), Expression::default());
        let mut limits: BTreeMap<Limit, (Expression, u64)> = BTreeMap::new();
        for (kind, (online, count)) in kinds.iter().enumerate() {
            for (owner, transfer) in self.0.iter().enumerate().filter(|(owner, _)| online[*owner]) {
                let peers =
                    transfer.peers.iter().enumerate().map(|(i, peer)| (member(owner, i), peer));
                for (holder, peer) in peers.filter(|(holder, _)| online[*holder]) {
                    let sent = variables.add(variable().min(0));
                    total += sent;
                    for (limit, most) in [
                        (Limit::Uplink { owner, kind }, transfer.rate * count),
                        (Limit::Downlink { holder, kind }, peer.rate * count),
                        (Limit::Room { owner, holder }, FRAGMENT),
                        (Limit::Size { owner }, transfer.size),
                    ] {
                        limits.entry(limit).or_insert_with(|| (Expression::default(), most)).0 +=
                            sent;
                    }
                }
            }
        }
        if limits.is_empty() {
            return Ok(false);
        }
        let constraints = limits.into_values().map(|(sum, most)| sum.leq(most as f64));
        let solved = variables.maximise(total.clone()).using(microlp).with_all(constraints).solve();
        let solution = solved.map_err(|error| {
            format!("the linear programme failed: {error}; try a smaller `--group`")
        })?;
        Ok(solution.eval(total) + 0.01 >= self.0.iter().map(|transfer| transfer.size as f64).sum())
    }

    /// The fewest hours in which all can end, given that `enough` hours do.
    pub fn best_time(&self, mut enough: usize) -> Result<usize, String> {
        // No member is faster in company than alone, and that bound is usually met, so it is tried first.
        let mut least = self.0.iter().filter_map(optimum::time).max().unwrap_or(1);
        let mut guess = least;
        while least < enough {
            if self.fits(guess)? {
                enough = guess
            } else {
                least = guess + 1
            }
            guess = least.midpoint(enough);
        }
        Ok(enough)
    }
}

/// For each policy: the share of members done by the optimal time, and their mean delay from sharing downlinks.
struct Outcome {
    best: usize,
    policies: Vec<(f64, f64)>,
}

/// None if no policy ends all transfers within the trace.
fn measure(group: &Group) -> Option<Result<Outcome, String>> {
    let times = Policy::NAMES.map(|(_, policy)| (policy, group.times(policy)));
    let last =
        |times: &[Option<usize>]| times.iter().try_fold(0, |last, time| Some(last.max((*time)?)));
    let enough = times.iter().filter_map(|(_, times)| last(times)).min()?;
    Some(group.best_time(enough).map(|best| {
        let score = |(policy, times): &(Policy, Vec<Option<usize>>)| {
            let delay = |(time, alone): (&Option<usize>, &Transfer)| {
                Some((*time)? as f64 / alone.time(*policy)? as f64 - 1.0)
            };
            let in_time = times.iter().map(|time| f64::from(time.is_some_and(|time| time <= best)));
            (mean(in_time), mean(times.iter().zip(&group.0).filter_map(delay)))
        };
        Outcome { best, policies: times.iter().map(score).collect() }
    }))
}

pub fn compare(sampler: &Sampler, report: &mut Report) -> Result<(), String> {
    let (size, runs) = (usize::from(sampler.options.group), sampler.options.runs.min(MAX_RUNS));
    if size > sampler.nodes.len() {
        return Err(format!(
            "the trace has only {} usable nodes; lower `--group`",
            sampler.nodes.len()
        ));
    }
    let outcomes =
        (0..runs).into_par_iter().filter_map(|run| measure(&Group::draw(sampler, size, run)));
    let outcomes: Vec<Outcome> = outcomes.collect::<Result<_, _>>()?;
    if outcomes.is_empty() {
        return Err(
            "no group ended its uploads within the trace; raise `--rate` or use a longer trace"
                .into(),
        );
    }
    let best = mean(outcomes.iter().map(|outcome| outcome.best as f64));
    let in_time = |policy: usize| mean(outcomes.iter().map(|outcome| outcome.policies[policy].0));
    let delay = |policy: usize| mean(outcomes.iter().map(|outcome| outcome.policies[policy].1));
    report.json["congestion"] = json!({
        "within_optimum": by_policy(in_time), "delay": by_policy(delay),
        "optimal_hours": best, "group": size, "runs": runs, "finished": outcomes.len(),
    });
    let row = |(i, (name, _)): (usize, &(&str, Policy))| {
        vec![name.to_string(), percent(in_time(i)), percent(delay(i))]
    };
    report.tables.push(Table {
        title: format!(
            "{size} nodes uploading at once: the optimum takes {best:.1} hours ({} of {runs} runs ended within the trace)",
            outcomes.len()
        ),
        headings: vec!["policy", ">done within the optimum", ">slower than alone"],
        rows: Policy::NAMES.iter().enumerate().map(row).collect(),
    });
    Ok(())
}
