//! The `backup` command: snapshot the folders now, and wait until they are as safe as the holders
//! at hand can make them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use roaring::MultiOps;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::room::has_room_grown;
use super::runner::BackupRunner;
use super::scan_runner::{Scanned, Trigger};
use crate::owner::download::Patience;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::safety::judge;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{PackSet, Snapshot, Stage};
use crate::owner::progress::{Problems, Progress};
use crate::owner::state::{Presence, SharedState, State, SyncRequest};
use crate::owner::status::{FolderStatus, folder_status, sending};
use crate::policy::Slot;
use crate::store::folders::Folder;
use crate::store::friends::Friend;
use crate::store::home::Home;
use crate::words;

/// A folder is scanned again this often if its files change before they are sent. By the third
/// time such files are left out, so the limit is only a backstop.
const MAX_SCANS: usize = 6;
/// How often holders that are away are tried while the command waits for them.
const RETRY_AWAY: Duration = Duration::from_secs(2);
/// A disk that is plugged in answers at once. One on a stalled mount is waited for this long.
const DISK_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// A friend whose sync has taken this long may have fallen asleep.
const LAGGARD_TIME: Duration = Duration::from_secs(5);
/// The longest time between two looks at the uploads.
const TICK: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct BackupOptions {
    pub folder: Option<String>,
    /// How long to wait for holders that are away.
    pub wait: Option<Duration>,
    pub allow_empty: bool,
}

impl BackupOptions {
    pub(super) fn chosen_folders(&self, home: &Home, state: &SharedState) -> Result<Vec<Folder>> {
        let all = home.folders.get();
        let folders = match &self.folder {
            Some(name) => {
                let folder = all.named(name).ok_or_else(|| Error::no_folder(name))?;
                vec![Folder { held: false, ..folder.clone() }]
            }
            None if all.folders.is_empty() => return Err(Error::NoFolders),
            None => all.by_weight(),
        };
        if state.read().ledger.is_paused() {
            return Err(Error::Paused);
        }
        Ok(folders)
    }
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
    /// The folder's excludes that match nothing.
    #[serde(default)]
    pub unmatched_patterns: Vec<String>,
}

impl BackedUp {
    fn new(status: FolderStatus, scanned: Result<Scanned>) -> Self {
        match scanned {
            Ok(Scanned { tally, added_bytes, unmatched, .. }) => Self {
                status,
                error: None,
                read_files: tally.read_files,
                added_bytes,
                skipped: tally.skipped,
                unsettled: tally.unsettled,
                left_out: tally.left_out,
                unmatched_patterns: unmatched,
            },
            Err(error) => Self { status, error: Some(error.to_string()), ..Self::default() },
        }
    }
}

/// How the upload of the newest snapshots stands.
enum UploadState {
    /// There is nothing more to wait for.
    Finished,
    Working,
    /// It goes no further without these holders, or with none named, without more friends or space.
    Blocked {
        away: Vec<String>,
    },
}

pub struct BackupCommand {
    home: Arc<Home>,
    state: SharedState,
    runner: BackupRunner,
}

impl BackupCommand {
    pub fn new(home: Arc<Home>, state: SharedState, runner: BackupRunner) -> Self {
        Self { home, state, runner }
    }

    pub async fn run(&self, options: &BackupOptions, progress: &Progress) -> Result<BackupReport> {
        let patience = Patience::of(Some(options.wait.unwrap_or_default()));
        let folders = options.chosen_folders(&self.home, &self.state)?;
        let shared = self.state.clone();
        progress.follow(move || {
            let state = shared.read();
            Some(sending(&state, &state.pessimistic_view())?.outlook())
        });
        // Naming a recovered folder is the user's word that it is as it should be.
        if let Some(name) = &options.folder {
            self.home.release_folder(name.clone()).await?;
        }
        let sent_before = self.state.edit(|state| {
            state.holders.contact_all(SyncRequest::Fresh);
            state.holders.reset_backoffs();
            state.uploads.retry_stuck();
            state.uploads.sent_bytes()
        });
        // A scan goes by which disks are plugged in, and that may have just changed.
        let have_answered = self.state.wait_until(|state| {
            let friends = self.home.friends.get();
            let mut disks = friends.friends.iter().filter(|holder| !holder.kind().is_waited_for());
            disks.all(|disk| state.holders.get(disk.slot).is_none_or(Presence::is_idle))
        });
        let _ = timeout(DISK_ANSWER_TIMEOUT, have_answered).await;
        let trigger = Trigger::Command { allow_empty: options.allow_empty };
        let mut results = BTreeMap::new();
        let mut to_scan: Vec<&Folder> = folders.iter().collect();
        for _ in 0..MAX_SCANS {
            for folder in to_scan {
                results
                    .insert(&folder.name[..], self.runner.back_up(folder, trigger, progress).await);
            }
            let scanned: Vec<&str> = results
                .iter()
                .filter(|(_, result)| result.is_ok())
                .map(|(name, _)| *name)
                .collect();
            self.wait_for_uploads(&scanned, patience, progress).await;
            let state = self.state.read();
            let needs_rescan = |name: &str| {
                is_abandoned(&state, name)
                    || state.activity.wants_rescan(name)
                    || state.is_replacing_stranded(name)
                    || has_room_grown(&state, name)
            };
            to_scan = folders
                .iter()
                .filter(|folder| scanned.contains(&&folder.name[..]) && needs_rescan(&folder.name))
                .collect();
            if to_scan.is_empty() {
                break;
            }
        }
        self.state.read().check_may_write()?;
        self.state.save().await?;

        let state = self.state.read();
        let view = state.pessimistic_view();
        let describe = |folder: &Folder| {
            // If it is still held, that is in the scan's error, and need not be the advice too.
            let status = folder_status(&state, &view, &Folder { held: false, ..folder.clone() });
            Some(BackedUp::new(status, results.remove(&folder.name[..])?))
        };
        let folders = folders.iter().filter_map(describe).collect();
        Ok(BackupReport { folders, sent_bytes: state.uploads.sent_bytes() - sent_before })
    }

    /// Returns once the folders' newest snapshots are safe, or once the holders that are online can
    /// take no more and there is no patience left for the others.
    async fn wait_for_uploads(&self, folders: &[&str], patience: Patience, progress: &Progress) {
        let waiting_since = Instant::now();
        let mut last_retry = waiting_since;
        let mut was_blocked = false;
        let disks_deadline = Instant::now() + DISK_ANSWER_TIMEOUT;
        progress.begin("Sending to friends", 0);
        loop {
            let changed = self.state.changed();
            let began = Instant::now();
            let upload = upload_state(&self.state.read(), folders, was_blocked, disks_deadline);
            match upload {
                UploadState::Finished => return,
                UploadState::Working => {}
                UploadState::Blocked { .. } if patience.is_over() => return,
                UploadState::Blocked { away } => {
                    if !was_blocked {
                        progress.note(waiting_note(&self.home, &away));
                        was_blocked = true;
                    }
                    if last_retry.elapsed() >= RETRY_AWAY {
                        self.state
                            .edit_quietly(|state| state.holders.contact_all(SyncRequest::Normal));
                        last_retry = Instant::now();
                    }
                }
            }
            // Judging a large backup takes a while, so in a long wait it gets a tenth of the time.
            let cost = began.elapsed();
            let _ = timeout(TICK, changed).await;
            if cost > Duration::from_millis(1) {
                sleep((10 * cost).min(waiting_since.elapsed() / 8)).await;
            }
        }
    }
}

/// Once `was_blocked`, the retries of offline holders no longer count as work.
fn upload_state(
    state: &State,
    folders: &[&str],
    was_blocked: bool,
    disks_deadline: Instant,
) -> UploadState {
    let ledger = &state.ledger;
    let view = state.pessimistic_view();
    let snapshots: Vec<&Snapshot> =
        folders.iter().filter_map(|name| ledger.newest(name).next()).collect();
    let is_safe = snapshots
        .iter()
        .all(|snapshot| snapshot.is_published() && judge(ledger, &view, snapshot).safe);
    // A merge may put another history's snapshot on top, which calls for another scan.
    let is_synced =
        state.holders.online_synced() && state.is_published() && !state.records.can_merge();
    // Whole copies are finished too, as the user may unplug the disk when the command ends. A disk
    // that was offline may have been plugged in just now, so its answer is waited for until the
    // deadline.
    let is_copying = || {
        let mut disks =
            view.holders.friends.iter().filter(|holder| holder.kind().stores_whole_packs());
        disks.any(|disk| {
            let is_being_asked = state.holders.get(disk.slot).is_some_and(|disk| !disk.is_idle());
            (is_being_asked && Instant::now() < disks_deadline)
                || state.uploads.has_work_for(disk.slot)
        })
    };
    let is_hopeless =
        !state.records.may_write() || folders.iter().any(|name| is_abandoned(state, name));
    let packs = snapshots.iter().map(|snapshot| &snapshot.packs).union();
    let is_done = is_safe
        && (is_synced || is_synced_but_for_laggards(state, &view))
        && !is_copying()
        && !is_adding_margin(state, &packs);
    if is_hopeless || is_done {
        return UploadState::Finished;
    }
    let is_sending = state.uploads.is_busy_with(&packs) || state.holders.has_short_backoff();
    if is_sending || !is_synced || !(was_blocked || state.holders.all_synced()) {
        return UploadState::Working;
    }
    if folders.iter().any(|name| state.is_replacing_stranded(name)) {
        return UploadState::Finished;
    }
    let is_ready = |presence: &Presence| presence.is_online() && !presence.is_backing_off();
    let is_away = |holder: &&Friend| !state.holders.get(holder.slot).is_some_and(is_ready);
    let away: Vec<String> =
        view.holders.friends.iter().filter(is_away).map(|holder| holder.name.clone()).collect();
    let is_spared = state.home().spares_connection();
    if away.is_empty() && !is_spared && snapshots.iter().all(|snapshot| snapshot.is_published()) {
        return UploadState::Finished;
    }
    UploadState::Blocked { away }
}

/// A friend who falls asleep during an upload counts as online for most of a minute. A command
/// whose snapshot is safe leaves such a friend to the daemon.
fn is_synced_but_for_laggards(state: &State, view: &View) -> bool {
    let presence = |friend: &Friend| state.holders.get(friend.slot);
    let is_laggard = |friend: &&Friend| {
        friend.kind().is_on_network()
            && presence(friend).is_some_and(|it| it.has_been_syncing_for(LAGGARD_TIME))
    };
    let is_settled = |friend: &Friend| {
        presence(friend).is_none_or(Presence::is_synced_or_away) && !state.awaits_record(friend)
    };
    let others = || view.holders.friends.iter().filter(|friend| !is_laggard(friend));
    state.is_daemon()
        && state.records.is_up_to_date()
        && !state.records.can_merge()
        && others().all(is_settled)
}

/// A snapshot is safe a little before it has all the rows that keep it so. Without a daemon nobody
/// else would add them, so the command waits for them, though not for a slow holder or a recoding.
fn is_adding_margin(state: &State, packs: &PackSet) -> bool {
    let uploads = &state.uploads;
    let is_working =
        |slot: &Slot| !uploads.transfers().is_slow(*slot) && uploads.has_work_for(*slot);
    if !uploads.order().iter().any(is_working) {
        return false;
    }
    let plain = state.ledger.packs_among(packs, |pack| pack.codings.len() == 1);
    !plain.is_empty() && !state.ledger.has_old_plans() && uploads.is_busy_with(&plain)
}

fn waiting_note(home: &Home, away: &[String]) -> String {
    if home.spares_connection() {
        return "Waiting for a connection that is not metered.".into();
    }
    if away.is_empty() {
        return "Waiting for more friends, or more space.".into();
    }
    format!("Waiting for {} to come online.", words::list(away))
}

fn is_abandoned(state: &State, folder: &str) -> bool {
    state
        .ledger
        .history_of(folder)
        .next()
        .is_some_and(|snapshot| snapshot.stage == Stage::Abandoned)
}
