//! How a command ends.

use crate::daemon::Failure;

/// The exit codes. Scripts rely on these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    /// The arguments or the settings are wrong.
    Usage = 2,
    /// Some files were skipped or not restored, or damage was left unrepaired.
    Incomplete = 3,
    /// The backup can be restored, but is short of the safety thresholds.
    NotSafe = 4,
    /// The backup cannot be restored yet.
    NotRestorable = 5,
}

/// A command either prints its answer and gives an exit code, or fails before it has an answer.
pub type Outcome = Result<Exit, Failure>;
