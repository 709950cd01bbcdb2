//! `backup --dry-run`: the real scan, with its packs thrown away.
//!
//! Only reading tells what compresses and what is stored already, and so whether it all fits.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::command::BackupOptions;
use super::runner::BackupRunner;
use super::scan::SizedPath;
use super::scan_runner::Scanned;
use crate::format::escape::shown_path;
use crate::owner::error::Result;
use crate::owner::ledger::rules::capacity::{free_room, length_of};
use crate::owner::progress::{Problems, Progress};
use crate::owner::state::{SharedState, SyncRequest};
use crate::store::folders::Folder;
use crate::store::home::Home;

/// How long to wait for holders to say how much room they have.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DryRunReport {
    pub dry_run: bool,
    pub folders: Vec<TriedFolder>,
    /// What all of them would add, compressed and before redundancy.
    pub added_bytes: u64,
    /// What is still to be sent of earlier backups.
    pub waiting_bytes: u64,
    /// The room that holders have for more, in the same measure. `None` while it is not known.
    pub room_bytes: Option<u64>,
    pub fits: Option<bool>,
    /// The hooks that a real backup would run, and that this one has not.
    pub hooks: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TriedFolder {
    pub name: String,
    pub path: String,
    /// Why no snapshot would be made.
    pub error: Option<String>,
    /// All that the snapshot would have.
    pub files: u64,
    pub data_bytes: u64,
    /// The files that are new or have other contents.
    pub changed_files: u64,
    pub changed_bytes: u64,
    /// The first 100,000 of those.
    pub changed: Vec<SizedPath>,
    pub largest_files: Vec<SizedPath>,
    pub largest_folders: Vec<SizedPath>,
    pub added_bytes: u64,
    /// How many of `skipped` the holders have no room for.
    pub oversized_files: u64,
    pub skipped: Problems,
    pub unsettled: Problems,
    pub left_out: Problems,
    pub unmatched_patterns: Vec<String>,
    pub warnings: Vec<String>,
}

impl TriedFolder {
    fn new(folder: &Folder, scanned: Result<Scanned>) -> Self {
        let named =
            Self { name: folder.name.clone(), path: shown_path(&folder.path), ..Self::default() };
        let Scanned { tally, added_bytes, unmatched, damage, .. } = match scanned {
            Ok(scanned) => scanned,
            Err(error) => return Self { error: Some(error.to_string()), ..named },
        };
        let mut warnings = tally.notices(folder);
        warnings.extend(damage.map(|what| format!("{what}, so the last snapshot would be pinned")));
        let changes = tally.changes.unwrap_or_default();
        Self {
            files: tally.files,
            data_bytes: tally.bytes,
            changed_files: changes.files,
            changed_bytes: changes.bytes,
            largest_files: changes.largest_files(),
            largest_folders: changes.largest_folders(),
            changed: changes.listed,
            added_bytes,
            oversized_files: tally.room.oversized.count,
            skipped: tally.skipped,
            unsettled: tally.unsettled,
            left_out: tally.left_out,
            unmatched_patterns: unmatched,
            warnings,
            ..named
        }
    }
}

pub struct DryRun {
    home: Arc<Home>,
    state: SharedState,
    runner: BackupRunner,
}

impl DryRun {
    pub fn new(home: Arc<Home>, state: SharedState, runner: BackupRunner) -> Self {
        Self { home, state, runner }
    }

    pub async fn run(&self, options: &BackupOptions, progress: &Progress) -> Result<DryRunReport> {
        let folders = options.chosen_folders(&self.home, &self.state)?;
        let knows_room = {
            let state = self.state.read();
            free_room(&state.ledger, &state.view()).is_some()
        };
        if !knows_room {
            self.state.edit(|state| state.holders.contact_all(SyncRequest::Fresh));
            let answered = self.state.wait_until(|state| state.holders.all_synced());
            let _ = tokio::time::timeout(ANSWER_TIMEOUT, answered).await;
        }
        let mut report = DryRunReport { dry_run: true, ..DryRunReport::default() };
        for folder in &folders {
            let scanned = self.runner.try_out(folder, options.allow_empty, progress).await;
            report.folders.push(TriedFolder::new(folder, scanned));
        }
        report.added_bytes = report.folders.iter().map(|folder| folder.added_bytes).sum();
        let hooks = &self.home.settings().hooks;
        report.hooks =
            [&hooks.before_backup, &hooks.after_backup].into_iter().flatten().cloned().collect();
        self.add_room(&mut report);
        Ok(report)
    }

    fn add_room(&self, report: &mut DryRunReport) {
        let state = self.state.read();
        let ledger = &state.ledger;
        let view = state.view();
        let sent = ledger.packs_where(|pack| view.downloadable(pack).is_restorable());
        report.waiting_bytes = length_of(ledger, &(ledger.wanted_packs() - sent));
        report.room_bytes = free_room(ledger, &view);
        let has_oversized = report.folders.iter().any(|folder| folder.oversized_files > 0);
        let needed = report.added_bytes + report.waiting_bytes;
        report.fits = report.room_bytes.map(|room| needed <= room && !has_oversized);
    }
}
