//! The flags of `simulate system`. The doc comments of the fields and variants are the text of
//! `--help`.

use clap::{ValueEnum, value_parser};

use super::setting::{Redundancy, Response};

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
    /// Returns whether `experiment` is to be run. Naming none runs them all.
    pub(super) fn includes(&self, experiment: Experiment) -> bool {
        self.experiment.is_empty() || self.experiment.contains(&experiment)
    }

    pub(super) fn backup_bytes(&self) -> f64 {
        f64::from(self.gigabytes) * 1e9
    }
}
