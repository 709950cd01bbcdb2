//! What is counted while a population is simulated.

use super::peer::Crash;

/// How a crash ended for the owner's data.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Recovery {
    Restored,
    Lost,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tally {
    pub peers: usize,
    /// For each backup, its number of rows divided by k at the moment when it finished.
    pub redundancy: Vec<f64>,
    pub backup_seconds: Vec<f64>,
    pub restore_seconds: Vec<f64>,
    /// For each restore, its estimated time divided by the time that it took.
    pub estimate_over_measured: Vec<f64>,
    /// The crashes that ended, in a restore or a loss. Those still open at the end are not counted.
    pub crashes: usize,
    /// The crashes that ended in a loss.
    pub lost: usize,
    /// The losses of backups that had never been finished.
    pub lost_unfinished: usize,
    /// The losses of owners who had not been online long enough to send even one copy.
    pub lost_unavoidably: usize,
    /// The crashes of owners whose backup met the thresholds.
    pub safe_crashes: usize,
    /// The losses among `safe_crashes`.
    pub safe_lost: usize,
    /// The sum of the estimated chances of loss of `safe_crashes`.
    pub safe_losses_expected: f64,
    /// The bytes that the server sent in assisted repairs and restores.
    pub server_bytes: f64,
}

impl Tally {
    /// Counts a crash that has ended.
    pub fn count_crash(&mut self, crash: Crash, recovery: Recovery) {
        let is_lost = recovery == Recovery::Lost;
        self.crashes += 1;
        self.lost += usize::from(is_lost);
        self.lost_unfinished += usize::from(is_lost && !crash.was_backup_finished);
        self.lost_unavoidably += usize::from(is_lost && crash.was_loss_unavoidable);
        if let Some(loss_estimate) = crash.loss_estimate_if_safe {
            self.safe_crashes += 1;
            self.safe_lost += usize::from(is_lost);
            self.safe_losses_expected += loss_estimate;
        }
    }
}
