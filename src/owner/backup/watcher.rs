//! Starting a backup soon after files change. The scans that change notices start come on top of
//! those on the interval, which read the whole folder. So a notice that is missed loses nothing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::watched::WatchedFolder;
use crate::owner::state::SharedState;
use crate::store::folders::Folder;
use crate::store::home::Home;

/// The longest time between two looks at the notices, in units of the machine's polling interval.
const POLLS_PER_LOOK: f64 = 2.5;
/// Notices start a folder's backup at most once in this many quiet periods.
const QUIET_PERIODS_PER_BACKUP: u32 = 10;
/// A change up to this many seconds after a hook is taken as the hook's doing.
const HOOK_AFTERMATH: i64 = 2;

type Watched = BTreeMap<String, WatchedFolder>;

/// The daemon's task that watches every folder.
pub async fn watch_folders(home: Arc<Home>, state: SharedState) {
    let mut watched = Watched::new();
    let mut hung = Vec::new();
    loop {
        retry_after_hang(&home, &state, &mut hung);
        let settings = home.settings();
        let quiet = settings.after_change.filter(|_| settings.interval.is_some());
        let folders = if quiet.is_some() { home.folders.get().folders.clone() } else { Vec::new() };
        let for_work = home.clone();
        watched = home.env.work(move || renew(&for_work, &folders, watched)).await;
        for (name, folder) in &watched {
            state.edit_quietly(|state| state.activity.set_notices(name, &folder.notices()));
        }
        let mut pause = home.env.poll_interval.mul_f64(POLLS_PER_LOOK);
        if let Some(quiet) = quiet {
            request_backups(&state, &mut watched, quiet);
            if !quiet.is_zero() {
                pause = pause.min(quiet / 2);
            }
        }
        state.sleep_under(&settings, pause).await;
    }
}

/// Keeps the watches that still apply, and starts the others. Blocks on the disk.
fn renew(home: &Home, folders: &[Folder], mut old: Watched) -> Watched {
    let (max_folders, mut watches_left) = home.env.host.watch_limits();
    let folders = &folders[..folders.len().min(max_folders)];
    let mut watched = Watched::new();
    for (position, folder) in folders.iter().enumerate() {
        let kept = old.remove(&folder.name).filter(|old| old.is_of(home, folder));
        let mut current = kept.unwrap_or_else(|| WatchedFolder::start(home, folder));
        // A large folder leaves half of what there is to those after it.
        let is_last = position + 1 == folders.len();
        current.refresh(home, if is_last { watches_left } else { watches_left / 2 });
        watches_left = watches_left.saturating_sub(current.watch_count());
        watched.insert(folder.name.clone(), current);
    }
    watched
}

/// A share whose disks take long to spin up would otherwise be asleep again at every backup.
fn retry_after_hang(home: &Home, state: &SharedState, hung: &mut Vec<PathBuf>) {
    let before = std::mem::replace(hung, home.env.sources.hung());
    if before.iter().all(|path| hung.contains(path)) {
        return;
    }
    state.edit(|state| {
        for (name, notes) in state.ledger.folders() {
            if notes.problem.is_some() || notes.skipped.count > 0 {
                state.activity.request_rescan(name);
            }
        }
    });
}

/// Requests a scan of each folder that has changed, and then been left alone for `quiet`.
fn request_backups(state: &SharedState, watched: &mut Watched, quiet: Duration) {
    for (name, folder) in watched {
        if folder.last_backup.is_some_and(|at| at.elapsed() < QUIET_PERIODS_PER_BACKUP * quiet) {
            continue;
        }
        // While a backup runs, it is not known yet which changes its hooks will make.
        if state.locks().backup.try_lock().is_err() {
            return;
        }
        let Some(notice) = folder.take_notice_if(|notice| notice.at.elapsed() >= quiet) else {
            continue;
        };
        state.edit(|state| {
            if notice.date > state.activity.last_hook_date() + HOOK_AFTERMATH {
                state.activity.changes_noticed(name);
                folder.last_backup = Some(Instant::now());
            }
        });
    }
}
