//! One folder's backup: the checks before it, the user's hooks around its scan, and the note of how
//! it went.
//!
//! Invariant: a folder that came back through `recover` is not backed up until it has been restored
//! or its user says so, because the new snapshot would record its loss.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::timeout;

use super::room::left_out_problem;
use super::scan::Tally;
use super::scan_runner::{ScanRunner, Scanned, Trigger};
use crate::format::tree::Entry;
use crate::owner::error::{Error, Result};
use crate::owner::load::CatalogLoader;
use crate::owner::progress::Progress;
use crate::owner::state::{SharedState, State};
use crate::owner::status::{SAME_DRIVE, long_gap};
use crate::owner::task::Finally;
use crate::store::folders::Folder;
use crate::store::friends::Friend;
use crate::store::history::EventKind;
use crate::store::home::Home;
use crate::words;

/// How long a first backup waits to hear whether holders have a history that the ledger lacks.
const FIRST_ANSWERS_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct BackupRunner {
    home: Arc<Home>,
    state: SharedState,
    catalogs: CatalogLoader,
    scans: ScanRunner,
}

impl BackupRunner {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        catalogs: CatalogLoader,
        scans: ScanRunner,
    ) -> Self {
        Self { home, state, catalogs, scans }
    }

    pub(super) async fn back_up(
        &self,
        folder: &Folder,
        trigger: Trigger,
        progress: &Progress,
    ) -> Result<Scanned> {
        let scanned = match self.prepare(folder).await {
            Ok(()) => self.scan_between_hooks(folder, trigger, progress).await,
            Err(error) => Err(error),
        };
        if scanned.is_err() {
            self.scans.forget_last_scan(&folder.name);
        }
        let shares_drive = scanned.is_ok() && self.has_only_disks_on_its_drive(folder).await;
        self.state.edit(|state| match &scanned {
            Ok(scanned) => self.note_success(state, folder, scanned, shares_drive),
            Err(error) => {
                if !matches!(error, Error::FolderHeld(_)) {
                    self.home.history.note_problem(EventKind::Backup, format!("{error}."));
                }
                state.activity.cancel_rescan(&folder.name);
                state.ledger.backup_failed(&folder.name, error.to_string());
            }
        });
        self.state.edit(|state| {
            // A disk's record may have been kept back for this scan, and the next plan sends it.
            if !state.activity.unmakeable().is_empty() {
                state.uploads.invalidate_plan();
            }
        });
        scanned
    }

    /// Checks and reads a folder as `back_up` does, but runs no hook and keeps nothing.
    pub(super) async fn try_out(
        &self,
        folder: &Folder,
        allow_empty: bool,
        progress: &Progress,
    ) -> Result<Scanned> {
        self.state.read().check_may_write()?;
        if folder.held && !self.is_restored(folder).await? {
            return Err(Error::FolderHeld(words::quoted(&folder.name)));
        }
        self.scans.scan_dry(folder, allow_empty, progress).await
    }

    async fn prepare(&self, folder: &Folder) -> Result<()> {
        if folder.held || self.state.read().ledger.snapshots().is_empty() {
            let first_answers = self.state.wait_until(|state| state.holders.online_synced());
            let _ = timeout(FIRST_ANSWERS_TIMEOUT, first_answers).await;
        }
        self.state.wait_until(|state| !state.records.can_merge()).await;
        self.state.read().check_may_write()?;
        if folder.held {
            // A restore compares contents, so once one has begun, it alone lifts the hold.
            let notes = self.home.notes.get();
            let is_restoring = notes.restoring.contains_key(&folder.name)
                || notes.partly_restored.contains(&folder.name);
            if is_restoring || !self.is_restored(folder).await? {
                return Err(Error::FolderHeld(words::quoted(&folder.name)));
            }
            self.home.release_folder(folder.name.clone()).await?;
        }
        Ok(())
    }

    /// Whether everything in a recovered folder's newest snapshot is there on the disk.
    pub(super) async fn is_restored(&self, folder: &Folder) -> Result<bool> {
        let env = self.home.env.clone();
        let to_open = folder.clone();
        let opened = self.home.env.work(move || to_open.open(&*env.sources)).await;
        let Ok(source) = opened else { return Ok(false) };
        let id = {
            let state = self.state.read();
            if state.records.has_unmerged() {
                return Ok(false);
            }
            let all = || state.ledger.newest(&folder.name);
            match all().find(|snapshot| !snapshot.partial).or_else(|| all().next()) {
                Some(snapshot) => snapshot.id,
                // There is nothing to restore, unless a holder has yet to tell of a snapshot.
                None => return Ok(state.view().unlisted.is_empty()),
            }
        };
        let catalog = self.catalogs.load().await?;
        let compare = move || {
            let is_there = |path: &[u8], entry: &Entry| {
                source.stat(path).is_ok_and(|stat| {
                    stat.entry.kind == entry.kind && (!entry.is_file() || stat.size == entry.size)
                })
            };
            let mut entries = catalog.walk(&catalog.snapshot(id)?.root_entry());
            Ok(entries.all(|(path, entry)| entry.is_ok_and(|entry| is_there(&path, &entry))))
        };
        self.home.env.work(compare).await
    }

    /// The `after_backup` hook runs whatever happens, even if this is cancelled, so that it can
    /// start again what `before_backup` has stopped.
    async fn scan_between_hooks(
        &self,
        folder: &Folder,
        trigger: Trigger,
        progress: &Progress,
    ) -> Result<Scanned> {
        let _one_at_a_time = self.state.locks().backup.lock().await;
        // The folder may have been moved while this backup waited, and something else may be at
        // its old path.
        let folders = self.home.folders.get();
        let folder = folders.named(&folder.name).unwrap_or(folder);
        let settings = self.home.settings();
        let hooks = &settings.hooks;
        let host = &self.home.env.host;
        let start_after_hook = |result| {
            let command = hooks.after_backup.as_ref()?;
            Some(host.start_hook(command, &hook_facts(folder, result), hooks.timeout))
        };
        let was_cancelled = AtomicBool::new(true);
        let _if_cancelled = Finally(|| {
            if was_cancelled.load(Ordering::Relaxed) {
                drop(start_after_hook("failed"));
            }
        });
        let facts = hook_facts(folder, "");
        let before =
            hooks.before_backup.as_ref().map(|it| host.run_hook(it, &facts, hooks.timeout));
        let scanned = match self.wait_for_hook(before, progress).await {
            Ok(()) => self.scans.scan(folder, trigger, progress).await,
            Err(how) => Err(Error::BeforeHook(folder.name.clone(), how)),
        };
        was_cancelled.store(false, Ordering::Relaxed);
        let after = start_after_hook(if scanned.is_ok() { "ok" } else { "failed" });
        if let Err(how) = self.wait_for_hook(after, progress).await {
            tracing::warn!("the `after_backup` hook {how}");
            progress.note(format!("The `after_backup` hook {how}."));
        }
        scanned
    }

    async fn wait_for_hook(
        &self,
        hook: Option<BoxFuture<'_, std::result::Result<(), String>>>,
        progress: &Progress,
    ) -> std::result::Result<(), String> {
        let Some(hook) = hook else { return Ok(()) };
        progress.begin("Running a hook", 0);
        let ended = hook.await;
        self.state.edit_quietly(|state| state.activity.hook_ended(self.home.env.now()));
        ended
    }

    /// Whether every disk is a folder on the very file system that is backed up.
    async fn has_only_disks_on_its_drive(&self, folder: &Folder) -> bool {
        let list = self.home.friends.get();
        let path_of = |holder: &Friend| Some(holder.disk.as_ref()?.path.clone());
        let disks: Vec<PathBuf> = list.friends.iter().filter_map(path_of).collect();
        if disks.is_empty() {
            return false;
        }
        let (env, path) = (self.home.env.clone(), folder.path.clone());
        let compare = move || {
            let device = |path: &PathBuf| env.disk.file_id(path).map(|(device, _)| device);
            device(&path).is_some_and(|own| disks.iter().all(|disk| device(disk) == Some(own)))
        };
        timeout(FIRST_ANSWERS_TIMEOUT, self.home.env.work(compare)).await.unwrap_or(false)
    }

    fn note_success(
        &self,
        state: &mut State,
        folder: &Folder,
        scanned: &Scanned,
        shares_drive: bool,
    ) {
        let Tally { skipped, unsettled, room, .. } = &scanned.tally;
        state.ledger.backup_succeeded(&folder.name, skipped, unsettled);
        if scanned.is_whole {
            let mut notices = scanned.tally.notices(folder);
            notices.extend(shares_drive.then(|| SAME_DRIVE.to_owned()));
            self.note_whole_scan(state, &folder.name, notices);
            state.activity.note_room(&folder.name, room.clone());
        } else {
            state.activity.note_room_of_part(&folder.name, room.clone());
            if scanned.tally.has_new_hard_link {
                state.activity.request_rescan(&folder.name);
            }
        }
        if let Some(problem) = left_out_problem(&room.oversized) {
            state.ledger.backup_failed(&folder.name, problem);
        }
    }

    fn note_whole_scan(&self, state: &mut State, folder: &str, notices: Vec<String>) {
        let date = self.home.env.now();
        if let Some((then, _)) = state.ledger.folder(folder).and_then(|notes| notes.last_scan) {
            let gap = date.saturating_sub(then) as f64;
            if self.home.settings().interval.is_some_and(|interval| gap > long_gap(interval)) {
                tracing::warn!("{folder} had not been backed up for {}", words::span(gap));
                state.ledger.note_gap(folder, then, date);
            }
        }
        state.ledger.whole_folder_read(folder, (date, self.home.steady.now()), notices);
    }
}

fn hook_facts<'a>(folder: &'a Folder, result: &'static str) -> [(&'static str, &'a OsStr); 3] {
    [
        ("FOLDER", folder.name.as_ref()),
        ("PATH", folder.path.as_os_str()),
        ("RESULT", result.as_ref()),
    ]
}
