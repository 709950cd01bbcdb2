//! Backing up on command and on the interval.

mod run;
pub mod scan;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::download::Patience;
use super::ledger::Stage;
use super::progress::{Problems, Progress};
use super::status::FolderStatus;
use super::{Error, Finally, Owner, Result, State, hooks};
use crate::store::folders::Folder;
use crate::words;
use run::Scanned;

/// A snapshot is taken again this often if its files change before they are sent. By the third
/// time such files are left out, so the limit is a backstop.
const MAX_RESCANS: usize = 6;
/// A failed backup is tried again after this long, if the interval is longer.
const RETRY: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct BackupOptions {
    pub folder: Option<String>,
    pub wait: Option<Duration>,
    pub allow_empty: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct BackupReport {
    pub folders: Vec<BackedUp>,
    /// Fragment bytes that holders took while the command ran.
    pub sent_bytes: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct BackedUp {
    #[serde(flatten)]
    pub status: FolderStatus,
    /// Why no snapshot was made.
    pub error: Option<String>,
    pub read_files: u64,
    /// New data, compressed and before redundancy.
    pub added_bytes: u64,
    pub skipped: Problems,
    pub unsettled: Problems,
    pub left_out: Problems,
}

impl Owner {
    async fn back_up(
        self: &Arc<Self>,
        folder: &Folder,
        insist: bool,
        allow_empty: bool,
        progress: &Progress,
    ) -> Result<Scanned> {
        let attempt = async {
            if self.state.lock().ledger.snapshots.is_empty() || folder.held {
                // Holders may have a history that this ledger lacks, and all its data with it.
                let _ = timeout(
                    Duration::from_secs(3),
                    self.wait_until(|state| state.online_visits_done().then_some(())),
                )
                .await;
            }
            self.wait_until(|state| (!state.can_merge()).then_some(())).await;
            self.check_live()?;
            if folder.held {
                self.is_restored(folder)
                    .await?
                    .then_some(())
                    .ok_or_else(|| Error::FolderHeld(words::quoted(&folder.name)))?;
                self.release_folder(folder.name.clone()).await?;
            }
            self.scan_between_hooks(folder, insist, allow_empty, progress).await
        };
        let scanned = attempt.await;
        let (date, now, interval) =
            (self.home.env.now(), self.home.steady.now(), self.home.settings().interval);
        self.edit(|state| {
            state.rescan.retain(|name| scanned.is_ok() || *name != folder.name);
            let notes = state.ledger.notes(&folder.name);
            notes.problem = scanned.as_ref().err().map(Error::to_string);
            if let Ok(scanned) = &scanned {
                let long = interval.map_or(f64::INFINITY, super::advice::long_gap);
                if let Some((then, _)) =
                    notes.last_scan.filter(|(then, _)| date.saturating_sub(*then) as f64 > long)
                {
                    tracing::warn!(
                        "{} had not been backed up for {}",
                        folder.name,
                        words::span(date.saturating_sub(then) as f64)
                    );
                    notes.gap = Some((then, date));
                }
                notes.last_scan = Some((date, now));
                (notes.skipped, notes.unsettled) =
                    (scanned.tally.skipped.first(10), scanned.tally.unsettled.first(10));
            }
            state.unsaved = true;
        });
        scanned
    }

    async fn scan_between_hooks(
        self: &Arc<Self>,
        folder: &Folder,
        insist: bool,
        allow_empty: bool,
        progress: &Progress,
    ) -> Result<Scanned> {
        let (_turn, settings) = (self.backing_up.lock().await, self.home.settings());
        let facts = |result: &'static str| {
            [
                ("FOLDER", folder.name.as_ref()),
                ("PATH", folder.path.as_os_str()),
                ("RESULT", result.as_ref()),
            ]
        };
        let run = async |command: &Option<String>, result: &'static str| {
            let Some(command) = command else { return Ok(()) };
            progress.begin("Running a hook", 0);
            let ended = hooks::run(command, &facts(result), settings.hooks.timeout).await;
            self.state.lock().hook_ended = self.home.env.now();
            ended
        };
        let is_owed = AtomicBool::new(true);
        let _if_cancelled = Finally(|| {
            let owed =
                settings.hooks.after_backup.iter().filter(|_| is_owed.load(Ordering::Relaxed));
            owed.for_each(|command| hooks::leave_running(command, &facts("failed")));
        });
        let scanned = match run(&settings.hooks.before_backup, "").await {
            Ok(()) => self.scan(folder, insist, allow_empty, progress).await,
            Err(how) => Err(Error::BeforeHook(folder.name.clone(), how)),
        };
        is_owed.store(false, Ordering::Relaxed);
        // Also after a failure, so that it can start again what the first one stopped.
        if let Err(how) =
            run(&settings.hooks.after_backup, if scanned.is_ok() { "ok" } else { "failed" }).await
        {
            tracing::warn!("the `after_backup` hook {how}");
            progress.note(format!("The `after_backup` hook {how}."));
        }
        scanned
    }

    pub async fn backup(
        self: &Arc<Self>,
        options: &BackupOptions,
        progress: &Progress,
    ) -> Result<BackupReport> {
        let (all, patience) =
            (self.home.folders.get(), Patience::of(options.wait.or(Some(Duration::ZERO))));
        let mut folders = match &options.folder {
            Some(name) => vec![all.named(name).ok_or_else(|| Error::no_folder(name))?.clone()],
            None if all.folders.is_empty() => return Err(Error::NoFolders),
            None => all.by_weight(),
        };
        if self.state.lock().is_paused() {
            return Err(Error::Paused);
        }
        if let Some(name) = &options.folder {
            // Naming a recovered folder is the user's word that it is as it should be.
            self.release_folder(name.clone()).await?;
            folders[0].held = false;
        }
        let sent_before = self.edit(|state| {
            state.ask_all(true);
            state.uploads.holders_changed();
            state
                .presence
                .values_mut()
                .for_each(|presence| (presence.rest_until, presence.failures) = (None, 0));
            state.uploads.sent
        });
        let (mut results, mut todo) = (BTreeMap::new(), folders.clone());
        for _ in 0..MAX_RESCANS {
            for folder in &todo {
                let scanned = self.back_up(folder, true, options.allow_empty, progress).await;
                results.insert(folder.name.clone(), scanned);
            }
            let names: Vec<&str> = results
                .iter()
                .filter(|(_, scanned)| scanned.is_ok())
                .map(|(name, _)| &name[..])
                .collect();
            self.see_through(&names, patience, progress).await;
            let state = self.state.lock();
            todo = folders
                .iter()
                .filter(|folder| {
                    names.contains(&&folder.name[..]) && needs_rescan(&state, &folder.name)
                })
                .cloned()
                .collect();
            if todo.is_empty() {
                break;
            }
        }
        self.check_live()?;
        self.save().await?;
        let state = self.state.lock();
        let view = self.wary_view(&state);
        let describe = |folder: &Folder| {
            let status =
                self.folder_status(&state, &view, &Folder { held: false, ..folder.clone() });
            match results.remove(&folder.name) {
                Some(Ok(Scanned { tally, added, .. })) => BackedUp {
                    status,
                    error: None,
                    read_files: tally.read_files,
                    added_bytes: added,
                    skipped: tally.skipped,
                    unsettled: tally.unsettled,
                    left_out: tally.left_out,
                },
                failed => BackedUp {
                    status,
                    error: failed.and_then(Result::err).map(|error| error.to_string()),
                    ..BackedUp::default()
                },
            }
        };
        Ok(BackupReport {
            folders: folders.iter().map(describe).collect(),
            sent_bytes: state.uploads.sent - sent_before,
        })
    }

    /// Returns once the folders' newest snapshots are safe, or the holders that are online can take
    /// no more of them and there is no patience left for the others.
    async fn see_through(
        self: &Arc<Self>,
        folders: &[&str],
        patience: Patience,
        progress: &Progress,
    ) {
        let sent_before = self.state.lock().uploads.sent;
        let (mut asked, mut told) = (Instant::now(), false);
        progress.begin("Sending to friends", 0);
        loop {
            let (changed, began) = (self.changed.notified(), Instant::now());
            {
                let mut state = self.state.lock();
                progress.set_done(state.uploads.sent - sent_before);
                progress.set_total(state.uploads.sent - sent_before + state.uploads.remaining);
                let snaps: Vec<_> =
                    folders.iter().filter_map(|name| state.ledger.newest(name).next()).collect();
                let needs = roaring::MultiOps::union(snaps.iter().map(|snap| &snap.needs));
                let is_busy = state.uploads.is_busy_with(&needs);
                let view = self.wary_view(&state);
                let disk_is_busy = || {
                    view.book.friends.iter().any(|friend| {
                        friend.disk.is_some() && state.uploads.has_work_for(friend.slot)
                    })
                };
                let is_safe = snaps
                    .iter()
                    .all(|snap| snap.since().is_some() && view.judge(&state.ledger, snap).safe);
                let is_heard = state.online_visits_done() && self.is_published(&state);
                if (is_safe && is_heard && !disk_is_busy())
                    || state.ledger.superseded
                    || folders.iter().any(|name| is_abandoned(&state, name))
                {
                    return;
                }
                if !is_busy && !state.has_short_rest() && is_heard && (state.visits_done() || told)
                {
                    let away: Vec<String> = view
                        .book
                        .friends
                        .iter()
                        .filter(|friend| {
                            !state.is_online(friend.slot)
                                || state.presence.get(&friend.slot).is_some_and(|p| p.is_resting())
                        })
                        .map(|friend| friend.name.clone())
                        .collect();
                    if patience.is_over()
                        || (away.is_empty() && snaps.iter().all(|snap| snap.since().is_some()))
                    {
                        return;
                    }
                    if !std::mem::replace(&mut told, true) {
                        progress.note(if away.is_empty() {
                            "Waiting for more friends, or more space.".into()
                        } else {
                            format!("Waiting for {} to come online.", words::list(&away))
                        });
                    }
                    if asked.elapsed() >= Duration::from_secs(2) {
                        state.ask_all(false);
                        asked = Instant::now();
                    }
                }
            }
            // Judging a large backup takes a while, so it gets a tenth of the time at most.
            let cost = began.elapsed();
            let _ = timeout(Duration::from_millis(250), changed).await;
            if cost > Duration::from_millis(1) {
                tokio::time::sleep(10 * cost).await;
            }
        }
    }

    pub(super) async fn keep_schedule(self: Arc<Self>) {
        let mut failed: BTreeMap<String, Instant> = BTreeMap::new();
        loop {
            let settings = self.home.settings();
            let pause = settings
                .interval
                .map_or(RETRY, |interval| (interval / 4).min(Duration::from_secs(30)));
            let retry = settings.interval.unwrap_or(RETRY).min(RETRY);
            let due = |state: &mut State| {
                let (date, now) = (self.home.env.now(), self.home.steady.now());
                let is_late = |name: &str, interval: Duration| match state
                    .ledger
                    .folders
                    .get(name)
                    .and_then(|notes| notes.last_scan)
                {
                    // The date counts too, as the steady clock leaves out a long time switched off.
                    Some((then, steady)) => {
                        (now - steady).abs().max(date.abs_diff(then).saturating_sub(1) as f64)
                            >= interval.as_secs_f64()
                    }
                    None => true,
                };
                let is_due = |folder: &&Folder| {
                    !state.scanning.contains(&folder.name)
                        && failed.get(&folder.name).is_none_or(|at| at.elapsed() >= retry)
                        && self.home.settings().interval.is_some_and(|interval| {
                            state.rescan.contains(&folder.name) || is_late(&folder.name, interval)
                        })
                };
                let can =
                    !state.presence.is_empty() && !state.ledger.superseded && !state.is_paused();
                self.home.folders.get().by_weight().iter().find(is_due).filter(|_| can).cloned()
            };
            let Ok(folder) = timeout(pause, self.wait_until(due)).await else { continue };
            match self.back_up(&folder, false, false, &self.progress).await {
                Ok(scanned) => {
                    for (what, files) in
                        [("skipped", &scanned.tally.skipped), ("stored", &scanned.tally.unsettled)]
                    {
                        for problem in files.named.iter().take(10) {
                            tracing::warn!(
                                "{}: {what} {}: {}",
                                folder.name,
                                problem.path,
                                problem.reason
                            );
                        }
                    }
                    failed.remove(&folder.name);
                }
                Err(error) => {
                    if failed.insert(folder.name.clone(), Instant::now()).is_none() {
                        tracing::warn!("{error}");
                    }
                }
            }
            self.progress.begin("", 0);
        }
    }
}

fn is_abandoned(state: &State, folder: &str) -> bool {
    state
        .ledger
        .snapshots
        .iter()
        .rfind(|snap| snap.folder == folder)
        .is_some_and(|snap| snap.stage == Stage::Abandoned)
}

fn needs_rescan(state: &State, folder: &str) -> bool {
    is_abandoned(state, folder) || state.rescan.contains(folder)
}
