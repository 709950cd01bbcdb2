//! The second half of a recovery: bringing each recovered folder back to the place that the user
//! has agreed to. Once one is whole, its backups go on by themselves.
//!
//! Invariants:
//! - What is to be restored is written down first, so a daemon goes on with it after a restart.
//! - Of two folders of which one is inside the other, the newer snapshot goes first, and wins.
//! - No file that is in the way is replaced, unless the user asks, and then it is kept beside.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::answers::{Homecoming, WaitingFolder};
use super::api::Placement;
use super::recovery_state::Restoring;
use super::wording::{self, Text, Tone};
use super::{Failure, Node, recovery_places};
use crate::format::escape::{shown, shown_path};
use crate::owner;
use crate::owner::progress::{Progress, Reading};
use crate::owner::restore::RestoreOptions;
use crate::owner::status::{PeerStatus, Status};
use crate::store::folders::Folder;
use crate::store::notes::{Notes, PendingRestore};
use crate::sys;
use crate::words::{list, size};

/// Each folder first gets this long for sleeping holders, so that one does not hold up the rest.
const FIRST_WAIT: Duration = Duration::from_secs(10);
const LOOK_INTERVAL: Duration = Duration::from_millis(200);
const PLACE_RETRY: Duration = Duration::from_secs(2);

fn propose_place(folder: &Folder) -> PathBuf {
    match std::env::home_dir() {
        Some(home) => {
            recovery_places::propose(&folder.name, &folder.path, &home, sys::may_write_in)
        }
        None => folder.path.clone(),
    }
}

/// The folder of each snapshot, newest first.
struct Ages(Vec<String>);

impl Ages {
    /// This is lower for a folder with a newer snapshot.
    fn of(&self, folder: &str) -> usize {
        self.0.iter().position(|name| *name == shown(folder)).unwrap_or(usize::MAX)
    }
}

impl Node {
    /// The recovered folders that are not back yet, and how those that were restored have fared.
    pub async fn homecoming(&self, status: &Status) -> Homecoming {
        let folders = self.home.folders.get();
        let notes = self.home.notes.get();
        let outcomes = self.recovery.outcomes.lock().clone();
        let is_live = self.owner.reporter.is_only_writer();
        let mut homecoming = Homecoming { is_live, ..Homecoming::default() };
        for (folder, figures) in folders.folders.iter().zip(&status.folders) {
            let mut outcome = outcomes.get(&folder.name).cloned().unwrap_or_default();
            if !folder.held {
                // After a restore that failed, the user has had it backed up as it is.
                if outcome.iter().all(|line| line.tone != Tone::Bad) {
                    homecoming.restored.extend(outcome);
                }
                continue;
            }
            let is_pending = notes.restoring.contains_key(&folder.name);
            if outcome.is_empty() && !is_pending && notes.partly_restored.contains(&folder.name) {
                outcome.push(Tone::Bad.text("Its last restore did not bring all of it back."));
            }
            let is_placed = is_pending || !outcome.is_empty();
            let (folder, bytes) = (folder.clone(), figures.data_bytes);
            let look = move || {
                let place = if is_placed { folder.path.clone() } else { propose_place(&folder) };
                let free = place.ancestors().find_map(|above| sys::free_space(above).ok());
                (place, free.filter(|free| *free < bytes && !is_placed))
            };
            let (place, too_little) = self.home.env.work(look).await;
            homecoming.waiting.push(WaitingFolder {
                name: figures.name.clone(),
                old_path: figures.path.clone(),
                place,
                time: figures.time.clone(),
                files: figures.files,
                data_bytes: figures.data_bytes,
                warning: too_little.map(|free| format!("only {} is free there", size(free))),
                is_pending,
                outcome,
            });
        }
        if homecoming.waiting.len() > 1 {
            let ages = self.ages();
            homecoming.waiting.sort_by_key(|folder| ages.of(&folder.name));
        }
        let is_silent = |it: &&PeerStatus| it.last_seen.is_none() && !it.dormant;
        let silent: Vec<String> =
            status.peers.iter().filter(is_silent).map(|it| it.name.clone()).collect();
        homecoming.doubt = (!silent.is_empty() && !homecoming.waiting.is_empty()).then(|| {
            format!(
                "Not heard from yet: {}. If a date here is older than you expect, wait for them; \
                 whatever newer they bring later is kept as well.",
                list(&silent)
            )
        });
        homecoming.progress = self.restore_progress();
        homecoming
    }

    fn ages(&self) -> Ages {
        let snapshots = self.owner.reporter.snapshots(false).into_iter().rev();
        Ages(snapshots.filter(|row| !row.partial).map(|row| row.folder).collect())
    }

    /// The folders around or inside this one that have a newer snapshot.
    fn newer_neighbours(&self, name: &str) -> Vec<Folder> {
        let (folders, ages) = (self.home.folders.get(), self.ages());
        let Some(own) = folders.named(name) else { return Vec::new() };
        let overlaps =
            |it: &&Folder| it.path.starts_with(&own.path) || own.path.starts_with(&it.path);
        let is_newer = |it: &&Folder| ages.of(&it.name) < ages.of(name);
        folders.folders.iter().filter(overlaps).filter(is_newer).cloned().collect()
    }

    /// How far the restore that is running has come. Its one note says what it waits for.
    fn restore_progress(&self) -> Option<Reading> {
        let mut restoring = self.recovery.restoring.lock();
        let Restoring { folder, progress, note } = restoring.as_mut()?;
        let mut reading = progress.take();
        if let Some(latest) = reading.notes.pop_back() {
            *note = Some((latest, reading.done));
        }
        note.take_if(|(_, done)| *done != reading.done);
        reading.notes = note.iter().map(|(text, _)| text.clone()).collect();
        reading.doing = format!("Restoring {folder}");
        Some(reading)
    }

    /// Puts how far they are in place of the advice to restore them.
    pub(super) fn describe_restores(&self, status: &mut Status) {
        let notes = self.home.notes.get();
        let mut advice = match self.is_daemon {
            true => "leave this computer on while it is restored".to_owned(),
            false => "start the daemon, which goes on restoring it".to_owned(),
        };
        if let Some(reading) = self.restore_progress() {
            advice += &format!(". {}", wording::progress(&reading));
            advice.extend(reading.notes.iter().map(|it| format!(". {}", it.trim_end_matches('.'))));
        }
        for folder in status.folders.iter_mut().filter(|it| notes.restoring.contains_key(&it.name))
        {
            folder.advice = Some(advice.clone());
        }
    }

    /// Moves each folder to its place, and has it restored there.
    pub(super) async fn restore_folders(&self, placements: Vec<Placement>) -> Result<(), Failure> {
        for Placement { name, place, keep_replaced } in placements {
            let folder = self.home.folders.get().named(&name).cloned();
            let folder = folder.ok_or_else(|| owner::Error::no_folder(&name))?;
            if !folder.held || self.home.notes.get().restoring.contains_key(&name) {
                continue;
            }
            let to_make = place.clone();
            let made = self.home.env.work(move || std::fs::create_dir_all(to_make)).await;
            made.map_err(|error| {
                Failure::io(format!("cannot make {}", shown_path(&place)), &error)
            })?;
            self.owner.folders.move_on_hold(&name, place).await?;
            self.recovery.outcomes.lock().remove(&name);
            let pending = PendingRestore { keep_replaced };
            self.home.edit_notes(move |notes| _ = notes.restoring.insert(name, pending)).await?;
        }
        Ok(())
    }

    /// Stops the restores. What has arrived stays, and a later restore goes on from there.
    pub async fn stop_restores(&self) -> Result<(), Failure> {
        Ok(self.home.edit_notes(|notes| notes.restoring.clear()).await?)
    }

    /// Returns once no restore is pending. A lone command does them itself.
    pub(super) async fn await_restores(self: &Arc<Self>, progress: &Progress) -> Homecoming {
        let follow = async {
            let mut told = None;
            while !self.home.notes.get().restoring.is_empty() {
                if let Some(mut reading) = self.restore_progress() {
                    progress.mirror(&reading);
                    let note = reading.notes.pop_back();
                    if note.is_some() && note != told {
                        progress.note(note.clone().unwrap_or_default());
                        told = note;
                    }
                }
                sleep(LOOK_INTERVAL).await;
            }
        };
        tokio::select! {
            () = follow => {}
            () = self.clone().run_restores(), if !self.is_daemon => {}
        }
        self.homecoming(&self.status().await).await
    }

    /// The task that does the pending restores, one at a time.
    pub(super) async fn run_restores(self: Arc<Self>) {
        let mut had_a_turn = BTreeSet::new();
        loop {
            let notes = self.home.notes.get();
            had_a_turn.retain(|name| notes.restoring.contains_key(name));
            let is_ready = |name: &str| {
                self.newer_neighbours(name).iter().all(|it| !notes.restoring.contains_key(&it.name))
            };
            let ready = notes.restoring.iter().filter(|(name, _)| is_ready(name));
            let next = ready.min_by_key(|(name, _)| had_a_turn.contains(*name));
            let Some((name, pending)) = next else {
                self.home.notes.changed(&notes).await;
                continue;
            };
            let is_first_turn = had_a_turn.insert(name.clone());
            let wait = (is_first_turn && notes.restoring.len() > 1).then_some(FIRST_WAIT);
            let outcome = tokio::select! {
                biased;
                () = self.gives_way(name, &had_a_turn) => None,
                outcome = self.restore_folder(name, *pending, wait) => outcome,
            };
            *self.recovery.restoring.lock() = None;
            let Some(outcome) = outcome else { continue };
            self.recovery.outcomes.lock().insert(name.clone(), outcome);
            let name = name.clone();
            let strike_off = move |notes: &mut Notes| _ = notes.restoring.remove(&name);
            if let Err(error) = self.home.edit_notes(strike_off).await {
                tracing::warn!("{error}");
                sleep(self.home.settings().probe_interval).await;
            }
        }
    }

    /// Ends when the user stops this restore, or adds a folder that must not wait behind it.
    async fn gives_way(&self, name: &str, had_a_turn: &BTreeSet<String>) {
        let at_start = self.home.notes.get();
        loop {
            let notes = self.home.notes.get();
            let is_added =
                |it: &String| !at_start.restoring.contains_key(it) && !had_a_turn.contains(it);
            let is_waiting = self.restore_progress().is_some_and(|it| !it.notes.is_empty());
            if !notes.restoring.contains_key(name)
                || (is_waiting && notes.restoring.keys().any(is_added))
            {
                return;
            }
            let _ = tokio::time::timeout(PLACE_RETRY, self.home.notes.changed(&notes)).await;
        }
    }

    /// Returns how it has ended, or `None` if it needs another turn.
    async fn restore_folder(
        &self,
        name: &str,
        pending: PendingRestore,
        wait: Option<Duration>,
    ) -> Option<Vec<Text>> {
        // The user may have removed it, or have had it backed up as it is.
        let Some(folder) = self.home.folders.get().named(name).filter(|it| it.held).cloned() else {
            return Some(Vec::new());
        };
        let progress = Progress::default();
        let restoring = Restoring { folder: name.into(), progress: progress.clone(), note: None };
        *self.recovery.restoring.lock() = Some(restoring);
        // Making it again could fill the system's disk, at the mount point of another.
        if !folder.path.is_dir() {
            progress
                .note(format!("Waiting for {}; is its disk mounted?", shown_path(&folder.path)));
            sleep(PLACE_RETRY).await;
            return None;
        }
        let restored = self.newer_neighbours(name).into_iter().filter(|it| !it.held);
        let overlap = |it: Folder| {
            sys::path_bytes(it.path.strip_prefix(&folder.path).unwrap_or(Path::new("")))
        };
        let options = RestoreOptions {
            superseded: restored.map(overlap).collect(),
            target: folder.path,
            folder: Some(folder.name),
            keep_replaced: pending.keep_replaced,
            wait,
            ..RestoreOptions::default()
        };
        match self.owner.restorer.restore(&options, &progress).await {
            Ok(report) if report.awaits_holders && !report.is_whole() && wait.is_some() => None,
            Ok(report) => Some(wording::restore_outcome(&report)),
            Err(
                owner::Error::NoCatalog { is_waiting: true, .. }
                | owner::Error::NoSnapshots(_)
                | owner::Error::NotInBackup(..),
            ) if wait.is_some() => None,
            Err(error) => Some(vec![Tone::Bad.text(format!("{name} was not restored: {error}."))]),
        }
    }
}
