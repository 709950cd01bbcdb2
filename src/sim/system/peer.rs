//! What a population is made of, and what is counted about it.

use crate::policy::{Slot, Thresholds};
use crate::sim::links::Link;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Redundancy {
    /// The daemon's stop rule
    Adaptive,
    /// Enough holders that k are online 99% of the time
    Fixed,
}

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

#[derive(Debug, Clone, Copy)]
pub struct Setting {
    /// Peers store only within their circle.
    pub circle: usize,
    pub circles: usize,
    pub k: u8,
    pub size: f64,
    pub days: usize,
    /// The silence after which a crashed peer is given up.
    pub timeout: f64,
    pub thresholds: Thresholds,
    pub redundancy: Redundancy,
    pub response: Response,
}

/// One row of all of an owner's packs.
#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub holder: Slot,
    pub unsent: f64,
    /// What the restore under way has not yet taken.
    pub unfetched: f64,
    /// Set when the holder crashes: the time at which the owner learns of it.
    pub mourned_at: Option<f64>,
}

impl Row {
    pub fn is_stored(&self) -> bool {
        self.unsent <= 0.0 && self.mourned_at.is_none()
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    Working,
    Away { until: f64 },
    Restoring { since: f64, estimate: f64 },
}

/// The server's part in an assisted repair.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Help {
    None,
    Fetching,
    Holding,
}

/// How a backup stood when its owner crashed.
#[derive(Debug, Clone, Copy)]
pub struct Crash {
    pub time: f64,
    pub was_finished: bool,
    /// The owner had not been online long enough to send even one copy.
    pub was_hopeless: bool,
    /// The estimated chance of loss, if the backup met the thresholds.
    pub promise: Option<f64>,
}

#[derive(Debug, Clone)]
pub struct Peer {
    pub node: usize,
    /// In steps. Peers that share a node of the trace live different weeks of it.
    pub shift: usize,
    pub link: Link,
    pub availability: f64,
    pub is_online: bool,
    pub last_seen: f64,
    /// The bytes that it can still send and receive in this step.
    pub budget: Link,
    pub state: State,
    pub help: Help,
    pub next_crash: f64,
    pub crash: Option<Crash>,
    /// The owners of the rows that it holds.
    pub guests: Vec<usize>,
    pub rows: Vec<Row>,
    /// Those whom the last plan chose and who lack their row, first to last.
    pub wanted: Vec<Slot>,
    pub next_plan: f64,
    pub unrestored: f64,
    pub backup_began: f64,
    pub seconds_online: f64,
    pub is_finished: bool,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tally {
    pub peers: usize,
    /// Rows over k, as each backup finished.
    pub redundancy: Vec<f64>,
    pub backup_seconds: Vec<f64>,
    pub restore_seconds: Vec<f64>,
    pub estimate_over_measured: Vec<f64>,
    /// Only crashes that ended, in a restore or a loss, are counted.
    pub crashes: usize,
    pub lost: usize,
    pub lost_unfinished: usize,
    pub lost_hopeless: usize,
    pub safe_crashes: usize,
    pub safe_lost: usize,
    /// The sum of the estimates, over `safe_crashes`.
    pub safe_expected: f64,
    pub server_bytes: f64,
}

impl Tally {
    pub fn count(&mut self, crash: Crash, is_lost: bool) {
        self.crashes += 1;
        self.lost += usize::from(is_lost);
        self.lost_unfinished += usize::from(is_lost && !crash.was_finished);
        self.lost_hopeless += usize::from(is_lost && crash.was_hopeless);
        if let Some(loss) = crash.promise {
            self.safe_crashes += 1;
            self.safe_lost += usize::from(is_lost);
            self.safe_expected += loss;
        }
    }
}
