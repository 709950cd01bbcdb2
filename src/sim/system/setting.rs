//! The parameters of one simulated population.
//!
//! The doc comments of the enums' variants are the text of `--help`.

use crate::policy::Thresholds;

/// How an owner decides that it has enough holders.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Redundancy {
    /// The daemon's stop rule
    Adaptive,
    /// Enough holders that k are online 99% of the time
    Fixed,
}

impl Redundancy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Fixed => "fixed",
        }
    }
}

/// What happens after a peer crashes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Response {
    /// A crashed peer is back at once, and says what it lost
    Immediate,
    /// It is back after a week on average; others repair after the timeout at the latest
    Delayed,
    /// As delayed, and after the timeout a server repairs its backup if that is at risk
    Assisted,
    /// It is back after exactly the two weeks that the loss estimate allows
    Late,
}

impl Response {
    pub fn name(self) -> &'static str {
        match self {
            Self::Immediate => "immediate",
            Self::Delayed => "delayed",
            Self::Assisted => "assisted",
            Self::Late => "late",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Setting {
    /// The number of peers in a circle of friends. Peers store only within their own circle.
    pub circle_size: usize,
    pub circles: usize,
    pub k: u8,
    /// The size of each peer's backup.
    pub backup_bytes: f64,
    /// How long the population is simulated.
    pub days: usize,
    /// The seconds of silence after which a crashed peer is given up.
    pub timeout: f64,
    pub thresholds: Thresholds,
    pub redundancy: Redundancy,
    pub response: Response,
}

impl Setting {
    /// Returns how many friends each peer has.
    pub fn friends(&self) -> usize {
        self.circle_size - 1
    }

    /// Returns the size of one row, which is what each holder stores of a backup.
    pub fn row_bytes(&self) -> f64 {
        self.backup_bytes / f64::from(self.k)
    }
}
