//! Compares the time that each scheduling policy takes for one transfer with the optimal time.

use rayon::prelude::*;
use serde::Serialize;

use super::by_policy::{ByPolicy, POLICY_COUNT, policy_names};
use super::optimum;
use super::options::Options;
use super::sample::{Direction, Sampler};
use crate::policy::schedule::Policy;
use crate::sim::report::{Table, percent};
use crate::sim::stats::mean;

/// How many hours one transfer took.
pub struct RunTimes {
    pub optimal: f64,
    /// The times are in the order of `Policy::NAMES`.
    pub policies: [f64; POLICY_COUNT],
}

/// Times `--runs` transfers. It keeps only the runs that every policy ends within the trace, so
/// that all policies are scored on the same ones.
pub fn time_runs(sampler: &Sampler, peers: usize, direction: Direction) -> Vec<RunTimes> {
    let time_run = |run| {
        let transfer = sampler.draw_transfer(run, peers, direction, sampler.period);
        let mut policies = [0.0; POLICY_COUNT];
        for (hours, (_, policy)) in policies.iter_mut().zip(Policy::NAMES) {
            *hours = transfer.time(policy)? as f64;
        }
        Some(RunTimes { optimal: optimum::time(&transfer)? as f64, policies })
    };
    (0..sampler.options.runs).into_par_iter().filter_map(time_run).collect()
}

/// The policies against the optimum, averaged over the runs that ended.
#[derive(Serialize)]
pub struct Overhead {
    /// The time beyond the optimum, as a share of the optimum.
    overhead: ByPolicy,
    hours: ByPolicy,
    /// The share of the runs in which the policy matched the optimum.
    share_optimal: ByPolicy,
    optimal_hours: f64,
    runs: u32,
    /// How many of the runs ended within the trace.
    finished: usize,
}

impl Overhead {
    /// Returns `None` if no run ends within the trace.
    pub fn measure(sampler: &Sampler, direction: Direction) -> Option<Self> {
        let runs = time_runs(sampler, sampler.options.peers.into(), direction);
        if runs.is_empty() {
            return None;
        }
        let mean_of = |figure: fn(f64, f64) -> f64| {
            ByPolicy::from_fn(|policy| {
                mean(runs.iter().map(|run| figure(run.policies[policy], run.optimal)))
            })
        };
        Some(Self {
            overhead: mean_of(|hours, optimal| hours / optimal - 1.0),
            hours: mean_of(|hours, _| hours),
            share_optimal: mean_of(|hours, optimal| f64::from(hours == optimal)),
            optimal_hours: mean(runs.iter().map(|run| run.optimal)),
            runs: sampler.options.runs,
            finished: runs.len(),
        })
    }

    pub fn table(&self, options: &Options, direction: Direction) -> Table {
        let transfers = match direction {
            Direction::Upload => "Uploads to",
            Direction::Download => "Downloads from",
        };
        let title = format!(
            "{transfers} {} of {} peers: the optimum takes {:.1} hours \
             ({} of {} runs ended within the trace)",
            options.needed, options.peers, self.optimal_hours, self.finished, self.runs
        );
        let rows = policy_names().enumerate().map(|(policy, name)| {
            vec![
                name.to_string(),
                format!("{:.1}", self.hours[policy]),
                percent(self.overhead[policy]),
                percent(self.share_optimal[policy]),
            ]
        });
        let headings = vec!["policy", ">hours", ">overhead", ">optimal runs"];
        Table { title, headings, rows: rows.collect() }
    }
}
