//! The `estimates` experiment: compares four estimates of a restore's time with the time that it
//! then takes on the trace.

use serde::Serialize;

use super::case::{Case, CaseSampler, Home, Shape};
use super::grid::{Grid, STEP};
use crate::policy::health::pooled_seconds;
use crate::policy::replay::{Source, replay_seconds, serve};
use crate::sim::plot::{Line, Plot};
use crate::sim::report::{Table, percent_or_dash};
use crate::sim::stats::{deciles, distribution};

/// The four estimates, in the order that they have in [`Ratios`]:
/// - the paper's equation 4, in which k holders serve at once;
/// - the pooled estimate, in which all holders serve at once at their mean rates;
/// - a replay of each holder's usual week;
/// - a replay that also knows which holders are online at the start.
const NAMES: [&str; 4] = ["equation 4", "pooled", "replay", "replay from now"];
/// An estimate is good if it is within this factor of the measured time.
const GOOD_FACTOR: f64 = 1.5;

/// Each estimate of one restore's time, divided by the measured time.
pub type Ratios = [f64; NAMES.len()];

/// The results of the experiment.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Estimates {
    /// There is a row for each shape, and a last one for all shapes together.
    rows: Vec<Row>,
    /// The ratios of every restore that finished, for the plot.
    #[serde(skip)]
    all_ratios: Vec<Ratios>,
}

#[derive(Serialize)]
struct Row {
    /// `friends` and `k` are `None` in the row for all shapes together.
    friends: Option<usize>,
    k: Option<u8>,
    /// How many restores outlasted the trace.
    unfinished: usize,
    equation_4: Accuracy,
    pooled: Accuracy,
    replay: Accuracy,
    replay_from_now: Accuracy,
}

/// How close one estimate came to the measured times.
#[derive(Serialize)]
struct Accuracy {
    /// The share of all restores for which it was good. An unfinished restore counts against it.
    within_factor: f64,
    /// The 10th, 50th and 90th percentiles of the estimate over the measured time.
    deciles: [f64; 3],
}

impl Estimates {
    pub fn measure(sampler: &CaseSampler, shapes: &[Shape]) -> Self {
        let mut rows = Vec::new();
        let mut all_ratios = Vec::new();
        let mut all_unfinished = 0;
        for sample in sampler.sample(shapes, |case| ratios(case, sampler.grid)) {
            rows.push(Row::new(Some(sample.shape), &sample.results, sample.unfinished));
            all_ratios.extend(sample.results);
            all_unfinished += sample.unfinished;
        }
        rows.push(Row::new(None, &all_ratios, all_unfinished));
        Self { rows, all_ratios }
    }

    pub fn table(&self) -> Table {
        let cells = |row: &Row| {
            vec![
                row.friends.map_or("all".into(), |friends| friends.to_string()),
                row.k.map_or("all".into(), |k| k.to_string()),
                percent_or_dash(row.equation_4.within_factor),
                percent_or_dash(row.pooled.within_factor),
                percent_or_dash(row.replay.within_factor),
                percent_or_dash(row.replay_from_now.within_factor),
                row.unfinished.to_string(),
            ]
        };
        Table {
            title: format!("Restores within a factor {GOOD_FACTOR} of the estimate"),
            headings: vec![
                ">friends",
                ">k",
                ">equation 4",
                ">pooled",
                ">replay",
                ">replay from now",
                ">unfinished",
            ],
            rows: self.rows.iter().map(cells).collect(),
        }
    }

    pub fn plot(&self) -> Plot {
        let lines = NAMES.into_iter().enumerate().map(|(estimate, name)| Line {
            name: name.into(),
            points: distribution(&ratios_of(estimate, &self.all_ratios), 1.0),
        });
        Plot {
            name: "system-estimates",
            title: "Estimates of restore time".into(),
            x_label: "estimated over measured time",
            y_label: "share of restores",
            is_log_x: true,
            lines: lines.collect(),
        }
    }
}

impl Row {
    fn new(shape: Option<Shape>, finished: &[Ratios], unfinished: usize) -> Self {
        let restores = finished.len() + unfinished;
        let accuracy = |estimate: usize| {
            let ratios = ratios_of(estimate, finished);
            let good_range = 1.0 / GOOD_FACTOR..=GOOD_FACTOR;
            let good = ratios.iter().filter(|ratio| good_range.contains(*ratio)).count();
            Accuracy { within_factor: good as f64 / restores as f64, deciles: deciles(&ratios) }
        };
        let [equation_4, pooled, replay, replay_from_now] = std::array::from_fn(accuracy);
        Self {
            friends: shape.map(|shape| shape.friends),
            k: shape.map(|shape| shape.k),
            unfinished,
            equation_4,
            pooled,
            replay,
            replay_from_now,
        }
    }
}

/// Picks the ratio of one estimate out of each restore's ratios.
fn ratios_of(estimate: usize, restores: &[Ratios]) -> Vec<f64> {
    restores.iter().map(|ratios| ratios[estimate]).collect()
}

/// Estimates and simulates the restore of one case. Returns `None` if it outlasts the trace.
pub fn ratios(case: &Case, grid: &Grid) -> Option<Ratios> {
    let measured = measured_seconds(case, grid)?;
    let Case { backup_bytes, k, start, .. } = *case;
    let downlink = case.owner.link.down;

    let mut mean_rates: Vec<f64> =
        case.holders.iter().map(|home| home.availability.max(0.01) * home.link.up).collect();
    mean_rates.sort_by(|a, b| b.total_cmp(a));
    // With k downloads at once, the k-th fastest holder sets the pace.
    let kth_rate = mean_rates.get(usize::from(k) - 1)?;
    let equation_4 = backup_bytes / (f64::from(k) * kth_rate);
    let pooled = pooled_seconds(backup_bytes, k, mean_rates);

    let weeks: Vec<Vec<f32>> =
        case.holders.iter().map(|home| grid.usual_week(home.node, start)).collect();
    let mut sources: Vec<Source> = case
        .holders
        .iter()
        .zip(&weeks)
        .map(|(home, week)| Source { uplink: home.link.up, week, is_online: None })
        .collect();
    let replay = replay_seconds(backup_bytes, k, &sources, downlink, 0);
    for (source, home) in sources.iter_mut().zip(&case.holders) {
        source.is_online = Some(grid.is_online(home.node, start - 1));
    }
    let replay_from_now = replay_seconds(backup_bytes, k, &sources, downlink, 0);

    // No restore is faster than the owner's downlink allows.
    let min_seconds = backup_bytes / downlink;
    let estimates = [equation_4, pooled, replay, replay_from_now];
    Some(estimates.map(|seconds| seconds.max(min_seconds) / measured))
}

/// Simulates the restore step by step. Returns `None` if it outlasts the trace.
fn measured_seconds(case: &Case, grid: &Grid) -> Option<f64> {
    let mut needed = case.backup_bytes;
    let row_bytes = case.backup_bytes / f64::from(case.k);
    let mut unfetched = vec![row_bytes; case.holders.len()];
    let downlink = case.owner.link.down;
    for step in case.start..grid.steps {
        let rate = |home: &Home| if grid.is_online(home.node, step) { home.link.up } else { 0.0 };
        let rates: Vec<f64> = case.holders.iter().map(rate).collect();
        if let Some(seconds) = serve(&mut needed, &mut unfetched, &rates, downlink, STEP) {
            return Some((step - case.start) as f64 * STEP + seconds);
        }
    }
    None
}
