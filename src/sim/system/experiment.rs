//! Runs the experiments of `simulate system` that the flags ask for, and gathers their results in
//! one report.

use rayon::prelude::*;
use serde::Serialize;

use super::case::{self, CaseSampler, Shape};
use super::decide;
use super::estimates::Estimates;
use super::first_backup::FirstBackups;
use super::grid::{Grid, STEPS_IN_WEEK};
use super::options::{Experiment, Options};
use super::population::{self, Summaries};
use super::setting::{Redundancy, Response, Setting};
use crate::policy::{DAY, Thresholds};
use crate::sim::links::Links;
use crate::sim::report::Report;
use crate::sim::trace::Trace;

/// The numbers of friends that are compared in every experiment but `paper`.
const FRIEND_COUNTS: [usize; 4] = [3, 5, 10, 30];
/// The mean time between a peer's crashes in the paper, in seconds.
const PAPER_LIFETIME: f64 = 90.0 * DAY;
/// `calibration` accepts so high a chance of loss that losses are frequent enough to count.
const CALIBRATION_MAX_LOSS: f64 = 0.05;

/// The JSON answer of `simulate system`. An experiment that was not run has no key.
#[derive(Serialize, Default)]
struct Answer {
    /// The mean availability of the trace's nodes.
    availability: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    paper: Option<Summaries>,
    #[serde(skip_serializing_if = "Option::is_none")]
    friends: Option<Summaries>,
    #[serde(skip_serializing_if = "Option::is_none")]
    calibration: Option<Summaries>,
    #[serde(skip_serializing_if = "Option::is_none")]
    first: Option<FirstBackups>,
    #[serde(skip_serializing_if = "Option::is_none")]
    estimates: Option<Estimates>,
}

impl Answer {
    fn report(&self) -> Report {
        let mut tables = Vec::new();
        let mut plots = Vec::new();
        if let Some(paper) = &self.paper {
            tables.push(paper.times_table("One population"));
            tables.push(paper.losses_table("One population"));
            plots.push(paper.times_plot());
        }
        if let Some(friends) = &self.friends {
            tables.push(friends.times_table("Friends"));
            tables.push(friends.losses_table("Friends"));
        }
        if let Some(calibration) = &self.calibration {
            tables.push(calibration.safe_losses_table("Calibration"));
        }
        if let Some(first) = &self.first {
            tables.push(first.table());
        }
        if let Some(estimates) = &self.estimates {
            tables.push(estimates.table());
            plots.push(estimates.plot());
        }
        Report::new(self, tables, plots)
    }
}

/// Runs the experiments. Fails with advice for the user if the flags do not suit the trace.
pub fn run(options: &Options, trace: &Trace, links: &Links, seed: u64) -> Result<Report, String> {
    let k = options.k;
    let uses_k = options.includes(Experiment::Paper) || options.includes(Experiment::Estimates);
    if uses_k && options.peers <= k.into() {
        return Err(format!("k = {k} needs more than {k} peers; raise `--peers` or lower `--k`"));
    }
    let grid = Grid::new(trace)?;
    // This comes before any simulation, so that a trace that is too short is refused at once.
    let uses_cases = options.includes(Experiment::Estimates) || options.includes(Experiment::First);
    let half = if options.tuning { case::Half::Earlier } else { case::Half::Later };
    let starts = if uses_cases { case::start_steps(&grid, half)? } else { 0..0 };

    let simulate = |comparison: Comparison| {
        let settings = comparison.settings(options).into_par_iter();
        let summaries = settings.map(|setting| population::simulate(setting, &grid, links, seed));
        Summaries(summaries.collect())
    };
    let mut answer = Answer { availability: grid.mean_availability(), ..Answer::default() };
    if options.includes(Experiment::Paper) {
        answer.paper = Some(simulate(Comparison::paper(options)));
    }
    if options.includes(Experiment::Friends) {
        answer.friends = Some(simulate(Comparison::friends(options)));
    }
    if options.includes(Experiment::Calibration) {
        answer.calibration = Some(simulate(Comparison::calibration(options)));
    }

    let sampler = CaseSampler {
        grid: &grid,
        links,
        starts,
        count: options.cases as usize,
        backup_bytes: options.backup_bytes(),
        backup_age: 0,
        seed,
    };
    let mut shapes = friend_shapes(&Thresholds::default());
    if options.includes(Experiment::First) {
        answer.first = Some(FirstBackups::measure(&sampler, &shapes));
    }
    if options.includes(Experiment::Estimates) {
        // The backup is a week old, so choosing its holders uses nothing that follows the crash.
        let sampler = CaseSampler { backup_age: STEPS_IN_WEEK, ..sampler };
        shapes.push(paper_shape(options));
        answer.estimates = Some(Estimates::measure(&sampler, &shapes));
    }
    Ok(answer.report())
}

/// Returns the shape in which every other peer is a friend, and k is given by `--k`.
fn paper_shape(options: &Options) -> Shape {
    Shape { friends: usize::from(options.peers) - 1, k: options.k }
}

/// Returns each of the usual numbers of friends, with the k that the daemon would choose for it.
fn friend_shapes(thresholds: &Thresholds) -> Vec<Shape> {
    let shape = |friends| Shape { friends, k: decide::automatic_k(friends, thresholds) };
    FRIEND_COUNTS.map(shape).to_vec()
}

/// Applies `--lifetime-days` and `--margin-days` to an experiment's own thresholds.
fn adjusted(mut thresholds: Thresholds, options: &Options) -> Thresholds {
    if let Some(days) = options.lifetime_days {
        thresholds.lifetime = f64::from(days) * DAY;
    }
    thresholds.restore_delay += f64::from(options.margin_days) * DAY;
    thresholds
}

/// The populations that one experiment compares: one for each shape, redundancy and response.
struct Comparison {
    shapes: Vec<Shape>,
    thresholds: Thresholds,
    redundancies: &'static [Redundancy],
    responses: &'static [Response],
}

impl Comparison {
    fn paper(options: &Options) -> Self {
        let thresholds = Thresholds { lifetime: PAPER_LIFETIME, ..Thresholds::default() };
        Self {
            shapes: vec![paper_shape(options)],
            thresholds: adjusted(thresholds, options),
            redundancies: &[Redundancy::Adaptive, Redundancy::Fixed],
            responses: &[Response::Immediate, Response::Delayed, Response::Assisted],
        }
    }

    fn friends(options: &Options) -> Self {
        let thresholds = adjusted(Thresholds::default(), options);
        Self {
            shapes: friend_shapes(&thresholds),
            thresholds,
            redundancies: &[Redundancy::Adaptive, Redundancy::Fixed],
            responses: &[Response::Delayed],
        }
    }

    fn calibration(options: &Options) -> Self {
        let loose = Thresholds {
            max_loss: CALIBRATION_MAX_LOSS,
            lifetime: PAPER_LIFETIME,
            ..Thresholds::default()
        };
        let thresholds = adjusted(loose, options);
        Self {
            shapes: friend_shapes(&thresholds),
            thresholds,
            redundancies: &[Redundancy::Adaptive],
            responses: &[Response::Delayed, Response::Late],
        }
    }

    /// Lists the populations. `--redundancy` and `--response` replace the experiment's own lists.
    fn settings(&self, options: &Options) -> Vec<Setting> {
        let redundancies = options.redundancy.map_or(self.redundancies.to_vec(), |only| vec![only]);
        let responses = options.response.map_or(self.responses.to_vec(), |only| vec![only]);
        let mut settings = Vec::new();
        for &Shape { friends, k } in &self.shapes {
            let circle_size = friends + 1;
            for &redundancy in &redundancies {
                for &response in &responses {
                    settings.push(Setting {
                        circle_size,
                        circles: (usize::from(options.peers) / circle_size).max(1),
                        k,
                        backup_bytes: options.backup_bytes(),
                        days: options.days.into(),
                        timeout: f64::from(options.timeout_days) * DAY,
                        thresholds: self.thresholds,
                        redundancy,
                        response,
                    });
                }
            }
        }
        settings
    }
}
