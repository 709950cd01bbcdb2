//! `--congestion`: compares the policies with the optimum when a whole group uploads at once.

use rayon::prelude::*;
use serde::Serialize;

use super::by_policy::{ByPolicy, policy_names};
use super::group::Group;
use super::sample::Sampler;
use crate::policy::schedule::Policy;
use crate::sim::report::{Table, percent};
use crate::sim::stats::mean;

/// Runs are limited because each may have to solve several linear programmes.
const MAX_RUNS: u32 = 60;

/// The policies against the optimum, averaged over the runs that ended.
#[derive(Serialize)]
pub struct Congestion {
    /// The share of the members who were done by the group's optimal time.
    within_optimum: ByPolicy,
    /// How much longer a member took than it would have alone, as a share of its time alone.
    delay: ByPolicy,
    optimal_hours: f64,
    /// The number of members.
    group: usize,
    runs: u32,
    /// How many of the runs ended within the trace.
    finished: usize,
}

impl Congestion {
    pub fn measure(sampler: &Sampler) -> Result<Self, String> {
        let size = usize::from(sampler.options.group);
        let runs = sampler.options.runs.min(MAX_RUNS);
        let nodes = sampler.nodes.len();
        if size > nodes {
            return Err(format!("the trace has only {nodes} usable nodes; lower `--group`"));
        }
        let outcomes: Vec<Outcome> = (0..runs)
            .into_par_iter()
            .filter_map(|run| measure_group(&Group::draw(sampler, size, run)).transpose())
            .collect::<Result<_, _>>()?;
        if outcomes.is_empty() {
            return Err(
                "no group ended its uploads within the trace; raise `--rate` or use a longer trace"
                    .into(),
            );
        }
        let mean_of = |figures: fn(&Outcome) -> &ByPolicy| {
            ByPolicy::from_fn(|policy| mean(outcomes.iter().map(|run| figures(run)[policy])))
        };
        Ok(Self {
            within_optimum: mean_of(|outcome| &outcome.within_optimum),
            delay: mean_of(|outcome| &outcome.delay),
            optimal_hours: mean(outcomes.iter().map(|outcome| outcome.optimal_hours as f64)),
            group: size,
            runs,
            finished: outcomes.len(),
        })
    }

    pub fn table(&self) -> Table {
        let title = format!(
            "{} nodes uploading at once: the optimum takes {:.1} hours \
             ({} of {} runs ended within the trace)",
            self.group, self.optimal_hours, self.finished, self.runs
        );
        let rows = policy_names().enumerate().map(|(policy, name)| {
            vec![name.into(), percent(self.within_optimum[policy]), percent(self.delay[policy])]
        });
        let headings = vec!["policy", ">done within the optimum", ">slower than alone"];
        Table { title, headings, rows: rows.collect() }
    }
}

/// The figures of [`Congestion`] for a single run.
struct Outcome {
    within_optimum: ByPolicy,
    delay: ByPolicy,
    optimal_hours: usize,
}

/// Returns `None` if no policy ends all of the group's transfers within the trace.
fn measure_group(group: &Group) -> Result<Option<Outcome>, String> {
    let policies = Policy::NAMES.map(|(_, policy)| policy);
    let times = policies.map(|policy| group.times(policy));
    let Some(fastest_policy_hours) = times.iter().filter_map(|times| last_to_end(times)).min()
    else {
        return Ok(None);
    };
    let optimal_hours = group.best_time(fastest_policy_hours)?;
    Ok(Some(Outcome {
        within_optimum: ByPolicy::from_fn(|index| share_within(&times[index], optimal_hours)),
        delay: ByPolicy::from_fn(|index| mean_delay(group, policies[index], &times[index])),
        optimal_hours,
    }))
}

/// Returns the time of the slowest member, or `None` if some member never ends.
fn last_to_end(times: &[Option<usize>]) -> Option<usize> {
    let mut last = 0;
    for &time in times {
        last = last.max(time?);
    }
    Some(last)
}

/// Returns the share of the members who end within `hours`.
fn share_within(times: &[Option<usize>], hours: usize) -> f64 {
    mean(times.iter().map(|time| f64::from(time.is_some_and(|time| time <= hours))))
}

/// Returns how much longer members take in the group than alone, over those who end in both cases.
fn mean_delay(group: &Group, policy: Policy, times: &[Option<usize>]) -> f64 {
    let delays = times.iter().zip(&group.transfers).filter_map(|(&time, transfer)| {
        let in_group = time? as f64;
        let alone = transfer.time(policy)? as f64;
        Some(in_group / alone - 1.0)
    });
    mean(delays)
}
