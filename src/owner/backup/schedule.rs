//! The daemon's task that backs each folder up on the interval, or sooner if a rescan is requested.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::runner::BackupRunner;
use super::scan::Tally;
use super::scan_runner::Trigger;
use crate::owner::error::Error;
use crate::owner::progress::Progress;
use crate::owner::state::{SharedState, State};
use crate::store::folders::Folder;
use crate::store::home::Home;

/// A failed backup is tried again after this long, or after the interval if that is shorter.
const RETRY: Duration = Duration::from_secs(300);
/// With an interval set, the clock is looked at at least this often.
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// How many skipped files, and how many unsettled ones, go into the log for one backup.
const MAX_LOGGED: usize = 10;

/// When each folder's backup last failed, if its last one did, and whether it was on hold then.
type Failures = BTreeMap<String, (Instant, bool)>;

#[derive(Clone)]
pub struct Schedule {
    home: Arc<Home>,
    state: SharedState,
    runner: BackupRunner,
    progress: Progress,
}

impl Schedule {
    pub fn new(home: Arc<Home>, state: SharedState, runner: BackupRunner) -> Self {
        Self { home, state, runner, progress: Progress::default() }
    }

    /// Of the backup that this task is running.
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub async fn run(self) {
        let mut failures = Failures::new();
        loop {
            let interval = self.home.settings().interval;
            let pause = interval.map_or(RETRY, |interval| (interval / 4).min(MAX_PAUSE));
            let due = self.state.wait_for(|state| self.next_due(state, &failures));
            let Ok((folder, trigger)) = timeout(pause, due).await else { continue };
            match self.runner.back_up(&folder, trigger, &self.progress).await {
                Ok(scanned) => {
                    log_problems(&folder, &scanned.tally);
                    failures.remove(&folder.name);
                }
                Err(error) => {
                    let failure = (Instant::now(), matches!(error, Error::FolderHeld(_)));
                    let is_first = failures.insert(folder.name.clone(), failure).is_none();
                    if is_first {
                        tracing::warn!("{error}");
                    }
                }
            }
            self.progress.begin("", 0);
        }
    }

    fn next_due(&self, state: &State, failures: &Failures) -> Option<(Folder, Trigger)> {
        let interval = self.home.settings().interval?;
        if state.holders.is_empty() || !state.may_back_up() || self.home.spares_battery() {
            return None;
        }
        self.home.folders.get().by_weight().into_iter().find_map(|folder| {
            let name = &folder.name;
            let may_retry = failures.get(name).is_none_or(|(at, was_held)| {
                at.elapsed() >= interval.min(RETRY) || (*was_held && !folder.held)
            });
            if state.activity.is_scanning(name) || !may_retry {
                None
            } else if self.is_late(state, name, interval) {
                Some((folder, Trigger::Interval))
            } else {
                state.activity.wants_rescan(name).then_some((folder, Trigger::Request))
            }
        })
    }

    fn is_late(&self, state: &State, folder: &str, interval: Duration) -> bool {
        let Some((date, steady)) = state.ledger.folder(folder).and_then(|notes| notes.last_scan)
        else {
            return true;
        };
        // The date counts too, since the steady clock leaves out a long time switched off. It comes
        // in whole seconds, so it may overstate by one.
        let by_date = self.home.env.now().abs_diff(date).saturating_sub(1) as f64;
        (self.home.steady.now() - steady).abs().max(by_date) >= interval.as_secs_f64()
    }
}

fn log_problems(folder: &Folder, tally: &Tally) {
    for (what, files) in [("skipped", &tally.skipped), ("stored", &tally.unsettled)] {
        for problem in files.named.iter().take(MAX_LOGGED) {
            tracing::warn!("{}: {what} {}: {}", folder.name, problem.path, problem.reason);
        }
    }
}
