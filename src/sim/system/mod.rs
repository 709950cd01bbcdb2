//! Whole populations that back up, crash, repair and restore (Toka, Dell'Amico and Michiardi).

mod case;
mod decide;
mod estimates;
mod first;
mod grid;
mod peer;
mod population;
mod tables;
#[cfg(test)]
mod tests;
mod upload;

use clap::{ValueEnum, value_parser};
use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;
use rayon::prelude::*;

use self::case::{Case, Cases};
use self::grid::Grid;
use self::peer::{Redundancy, Response, Setting};
use super::links::Links;
use super::report::Report;
use super::trace::Trace;
use crate::policy::{DAY, Thresholds};

const FRIENDS: [usize; 4] = [3, 5, 10, 30];
const PAPER_LIFETIME_DAYS: u32 = 90;
/// Loose enough that losses are frequent and can be counted.
const CALIBRATION_LOSS: f64 = 0.05;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Experiment {
    /// One population in which anybody stores for anybody
    Paper,
    /// Circles of 3, 5, 10 and 30 friends, with automatic k
    Friends,
    /// Estimates of restore time against measured times
    Estimates,
    /// Losses of safe backups against their estimate, with frequent crashes
    Calibration,
    /// Time until a first backup is restorable, by the order of its packs
    First,
}

#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// The experiments to run, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    pub experiment: Vec<Experiment>,
    /// Peers in a population
    #[arg(long, default_value_t = 376, value_parser = value_parser!(u16).range(2..=20_000))]
    pub peers: u16,
    /// Fragments that rebuild a pack, in the paper's setting
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u8).range(1..=128))]
    pub k: u8,
    /// Days that a population lives; a shorter trace repeats by whole weeks
    #[arg(long, default_value_t = 91, value_parser = value_parser!(u16).range(1..=1100))]
    pub days: u16,
    /// Each peer's backup, in GB
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=10_000))]
    pub gigabytes: u32,
    /// Mean days between a peer's crashes [default: 730 among friends, otherwise 90]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000))]
    pub lifetime_days: Option<u32>,
    /// Days of silence after which a crashed holder's fragments are replaced
    #[arg(long, default_value_t = 7, value_parser = value_parser!(u16).range(0..=365))]
    pub timeout_days: u16,
    /// Days added to the time for which the loss estimate expects no repair
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u16).range(0..=365))]
    pub margin_days: u16,
    /// Run populations with this redundancy only
    #[arg(long, value_enum)]
    pub redundancy: Option<Redundancy>,
    /// Run populations with this response to crashes only
    #[arg(long, value_enum)]
    pub response: Option<Response>,
    /// Restores or backups for each row of `estimates` and `first`
    #[arg(long, default_value_t = 300, value_parser = value_parser!(u32).range(1..=100_000))]
    pub cases: u32,
    /// Start those in the earlier half of the trace, which is for tuning, and not in the later
    #[arg(long)]
    pub tuning: bool,
}

impl Options {
    fn has(&self, experiment: Experiment) -> bool {
        self.experiment.is_empty() || self.experiment.contains(&experiment)
    }

    fn size(&self) -> f64 {
        f64::from(self.gigabytes) * 1e9
    }

    /// The populations that an experiment compares.
    fn settings(&self, experiment: Experiment) -> Vec<Setting> {
        use {Redundancy::*, Response::*};
        let usual = Thresholds::default();
        let frail = Thresholds { lifetime: f64::from(PAPER_LIFETIME_DAYS) * DAY, ..usual };
        let peers = usize::from(self.peers);
        let (friends, mut thresholds, redundancies, responses): (&[usize], _, &[_], &[_]) =
            match experiment {
                Experiment::Paper => {
                    (&[peers - 1], frail, &[Adaptive, Fixed], &[Immediate, Delayed, Assisted])
                }
                Experiment::Friends => (&FRIENDS, usual, &[Adaptive, Fixed], &[Delayed]),
                _ => (
                    &FRIENDS,
                    Thresholds { max_loss: CALIBRATION_LOSS, ..frail },
                    &[Adaptive],
                    &[Delayed, Late],
                ),
            };
        thresholds.lifetime =
            self.lifetime_days.map_or(thresholds.lifetime, |days| f64::from(days) * DAY);
        thresholds.restore_delay += f64::from(self.margin_days) * DAY;
        let timeout = f64::from(self.timeout_days) * DAY;
        let (size, days, mut settings) = (self.size(), self.days.into(), Vec::new());
        for &friends in friends {
            let k = if experiment == Experiment::Paper {
                self.k
            } else {
                decide::automatic_k(friends, &thresholds)
            };
            let (circle, circles) = (friends + 1, (peers / (friends + 1)).max(1));
            for redundancy in self.redundancy.map_or(redundancies.to_vec(), |only| vec![only]) {
                for response in self.response.map_or(responses.to_vec(), |only| vec![only]) {
                    settings.push(Setting {
                        circle,
                        circles,
                        k,
                        size,
                        days,
                        timeout,
                        thresholds,
                        redundancy,
                        response,
                    });
                }
            }
        }
        settings
    }
}

/// What `measure` finds in each case, for each number of friends and its k.
fn sample<T: Send>(
    cases: &Cases,
    shapes: &[(usize, u8)],
    size: f64,
    seed: u64,
    measure: impl Fn(&Case) -> T + Sync,
) -> Vec<(usize, u8, Vec<T>)> {
    let row = |&(friends, k): &(usize, u8)| {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        (
            friends,
            k,
            (0..cases.count).map(|_| measure(&cases.draw(friends, k, size, &mut rng))).collect(),
        )
    };
    shapes.par_iter().map(row).collect()
}

pub fn run(options: &Options, trace: &Trace, links: &Links, seed: u64) -> Result<Report, String> {
    let (k, peers) = (options.k, usize::from(options.peers));
    if (options.has(Experiment::Paper) || options.has(Experiment::Estimates)) && peers <= k.into() {
        return Err(format!("k = {k} needs more than {k} peers; raise `--peers` or lower `--k`"));
    }
    let grid = Grid::new(trace)?;
    let has_cases = options.has(Experiment::Estimates) || options.has(Experiment::First);
    let starts = if has_cases { case::starts(&grid, options.tuning)? } else { 0..0 };
    let mut report = Report {
        json: serde_json::json!({ "availability": grid.mean_availability() }),
        ..Report::default()
    };
    for experiment in [Experiment::Paper, Experiment::Friends, Experiment::Calibration] {
        if options.has(experiment) {
            let simulate = |setting| (setting, population::simulate(setting, &grid, links, seed));
            let runs: Vec<_> = options.settings(experiment).into_par_iter().map(simulate).collect();
            tables::populations(&mut report, experiment, &runs);
        }
    }
    let cases = Cases { grid: &grid, links, starts, count: options.cases as usize, lead: 0 };
    let mut shapes = FRIENDS
        .map(|friends| (friends, decide::automatic_k(friends, &Thresholds::default())))
        .to_vec();
    if options.has(Experiment::First) {
        let both = |case: &Case| {
            first::seconds_until_restorable(case, &grid, false)
                .zip(first::seconds_until_restorable(case, &grid, true))
        };
        tables::first(&mut report, &sample(&cases, &shapes, options.size(), seed, both));
    }
    if options.has(Experiment::Estimates) {
        // The backup is a week old, so choosing its holders uses nothing that follows the crash.
        let cases = Cases { lead: grid::STEPS_IN_WEEK, ..cases };
        shapes.push((peers - 1, k));
        tables::estimates(
            &mut report,
            &sample(&cases, &shapes, options.size(), seed, |case| estimates::ratios(case, &grid)),
        );
    }
    Ok(report)
}
