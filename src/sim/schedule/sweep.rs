//! `--sweep`: how upload times fall as there are more peers to choose from.
//!
//! Times are given in multiples of the ideal time, which is that of an upload to a server that is
//! always online.

use serde::Serialize;

use super::by_policy::{ByPolicy, POLICY_COUNT, policy_names};
use super::options::Options;
use super::overhead::time_runs;
use super::sample::{Direction, Sampler};
use crate::sim::plot::{Line, Plot};
use crate::sim::report::Table;
use crate::sim::stats::mean;

/// The numbers of peers to try, in multiples of `--needed`.
const PEERS_PER_FRAGMENT: [f64; 9] = [1.0, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5, 1.75, 2.0];

/// The results for each number of peers with which some run ended.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Sweep {
    points: Vec<SweepPoint>,
}

#[derive(Serialize)]
struct SweepPoint {
    peers: usize,
    /// How many runs ended within the trace.
    finished: usize,
    /// The mean time of each policy.
    over_ideal: ByPolicy,
    /// The mean time of the optimal schedule.
    optimum: f64,
}

impl Sweep {
    pub fn measure(sampler: &Sampler) -> Self {
        let needed = f64::from(sampler.options.needed);
        let ideal_hours = (needed / sampler.options.rate).ceil();
        let mut peer_counts =
            PEERS_PER_FRAGMENT.map(|multiple| (multiple * needed).round() as usize).to_vec();
        peer_counts.dedup();
        peer_counts.retain(|peers| *peers <= sampler.nodes.len());

        let mut points = Vec::new();
        for peers in peer_counts {
            let runs = time_runs(sampler, peers, Direction::Upload);
            if runs.is_empty() {
                continue;
            }
            let over_ideal = ByPolicy::from_fn(|policy| {
                mean(runs.iter().map(|run| run.policies[policy] / ideal_hours))
            });
            let optimum = mean(runs.iter().map(|run| run.optimal / ideal_hours));
            points.push(SweepPoint { peers, finished: runs.len(), over_ideal, optimum });
        }
        Self { points }
    }

    pub fn table(&self, options: &Options) -> Table {
        let row = |point: &SweepPoint| {
            let mut row = vec![point.peers.to_string(), point.finished.to_string()];
            row.extend((0..POLICY_COUNT).map(|policy| format!("{:.2}", point.over_ideal[policy])));
            row.push(format!("{:.2}", point.optimum));
            row
        };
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
        Table { title: title(options), headings, rows: self.points.iter().map(row).collect() }
    }

    pub fn plot(&self, options: &Options) -> Plot {
        let mut lines = Vec::new();
        for (policy, name) in policy_names().enumerate() {
            lines.push(self.line(name, |point| point.over_ideal[policy]));
        }
        lines.push(self.line("optimum", |point| point.optimum));
        Plot {
            name: "schedule-peers",
            title: title(options),
            x_label: "peers",
            y_label: "time / ideal time",
            is_log_x: false,
            lines,
        }
    }

    fn line(&self, name: &str, time: impl Fn(&SweepPoint) -> f64) -> Line {
        let points = self.points.iter().map(|point| (point.peers as f64, time(point)));
        Line { name: name.into(), points: points.collect() }
    }
}

fn title(options: &Options) -> String {
    format!("Time to upload {} fragments, over the time to an ideal server", options.needed)
}
