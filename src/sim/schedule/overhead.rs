//! The five policies against the optimum, and how their times fall as peers are added.

use rayon::prelude::*;
use serde_json::{Value, json};

use super::sample::{Direction, Sampler};
use super::{by_policy, mean, optimum, percent};
use crate::policy::schedule::Policy;
use crate::sim::report::{Plot, Report, Table};

/// Peers for each fragment needed.
const SWEEP: [f64; 9] = [1.0, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5, 1.75, 2.0];

/// The hours that one transfer took.
struct Times {
    best: f64,
    /// In the order of `Policy::NAMES`.
    policies: Vec<f64>,
}

/// Keeps the runs that every policy ends within the trace, so that all are scored on the same ones.
fn measure(sampler: &Sampler, peers: usize, direction: Direction) -> Vec<Times> {
    let run = |run| {
        let transfer = sampler.transfer(run, peers, direction, sampler.period);
        let policies = Policy::NAMES.iter().map(|(_, policy)| Some(transfer.time(*policy)? as f64));
        Some(Times {
            policies: policies.collect::<Option<_>>()?,
            best: optimum::time(&transfer)? as f64,
        })
    };
    (0..sampler.options.runs).into_par_iter().filter_map(run).collect()
}

/// None if no run ends.
pub fn compare(sampler: &Sampler, direction: Direction) -> Option<(Value, Table)> {
    let options = sampler.options;
    let runs =
        Some(measure(sampler, options.peers.into(), direction)).filter(|runs| !runs.is_empty())?;
    let best = mean(runs.iter().map(|run| run.best));
    let hours = |policy: usize| mean(runs.iter().map(|run| run.policies[policy]));
    let overhead =
        |policy: usize| mean(runs.iter().map(|run| run.policies[policy] / run.best - 1.0));
    let optimal =
        |policy: usize| mean(runs.iter().map(|run| f64::from(run.policies[policy] == run.best)));
    let json = json!({
        "overhead": by_policy(overhead), "hours": by_policy(hours), "share_optimal": by_policy(optimal),
        "optimal_hours": best, "runs": options.runs, "finished": runs.len(),
    });
    let name = match direction {
        Direction::Upload => "Uploads to",
        Direction::Download => "Downloads from",
    };
    let title = format!(
        "{name} {} of {} peers: the optimum takes {best:.1} hours ({} of {} runs ended within the trace)",
        options.needed,
        options.peers,
        runs.len(),
        options.runs
    );
    let row = |(i, (name, _)): (usize, &(&str, Policy))| {
        vec![
            name.to_string(),
            format!("{:.1}", hours(i)),
            percent(overhead(i)),
            percent(optimal(i)),
        ]
    };
    let rows = Policy::NAMES.iter().enumerate().map(row).collect();
    Some((
        json,
        Table { title, headings: vec!["policy", ">hours", ">overhead", ">optimal runs"], rows },
    ))
}

/// Upload time over the time to an ideal server, for growing numbers of peers.
pub fn sweep(sampler: &Sampler, report: &mut Report) {
    let needed = f64::from(sampler.options.needed);
    let ideal = (needed / sampler.options.rate).ceil();
    let mut sizes: Vec<usize> =
        SWEEP.iter().map(|share| (share * needed).round() as usize).collect();
    sizes.dedup();
    let names = Policy::NAMES.iter().map(|(name, _)| *name).chain(["optimum"]);
    let mut lines: Vec<(String, Vec<(f64, f64)>)> =
        names.map(|name| (name.into(), Vec::new())).collect();
    let (mut rows, mut points) = (Vec::new(), Vec::new());
    for peers in sizes.into_iter().filter(|peers| *peers <= sampler.nodes.len()) {
        let runs = measure(sampler, peers, Direction::Upload);
        if runs.is_empty() {
            continue;
        }
        let ratio = |line: usize| {
            mean(runs.iter().map(|run| run.policies.get(line).unwrap_or(&run.best) / ideal))
        };
        let mut row = vec![peers.to_string(), runs.len().to_string()];
        for (index, (_, line)) in lines.iter_mut().enumerate() {
            line.push((peers as f64, ratio(index)));
            row.push(format!("{:.2}", ratio(index)));
        }
        rows.push(row);
        let optimum = ratio(Policy::NAMES.len());
        points
            .push(json!({"peers": peers, "finished": runs.len(), "over_ideal": by_policy(ratio), "optimum": optimum}));
    }
    let title = format!("Time to upload {needed} fragments, over the time to an ideal server");
    let headings = vec![
        ">peers",
        ">runs ended",
        ">least available",
        ">random",
        ">slowest",
        ">last",
        ">longest",
        ">optimum",
    ];
    report.json["sweep"] = points.into();
    report.tables.push(Table { title: title.clone(), headings, rows });
    report.plots.push(Plot {
        name: "schedule-peers",
        title,
        x: "peers",
        y: "time / ideal time",
        is_log_x: false,
        lines,
    });
}
