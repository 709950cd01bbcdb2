//! Starting a backup soon after files change. Change notices only bring a scan forward, so one that
//! is missed loses nothing.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::owner::state::SharedState;
use crate::store::folders::Folder;
use crate::store::home::Home;
use crate::sys::{FileId, Watch};

/// The longest time between two looks at the notices, in units of the machine's polling interval.
const POLLS_PER_LOOK: f64 = 2.5;
/// Notices start a folder's backup at most once in this many quiet periods.
const QUIET_PERIODS_PER_BACKUP: u32 = 10;
/// A change up to this many seconds after a hook is taken as the hook's doing.
const HOOK_AFTERMATH: i64 = 2;

#[derive(Clone, Copy)]
struct Notice {
    at: Instant,
    date: i64,
}

struct WatchedFolder {
    path: PathBuf,
    /// A folder that is mounted or made anew has another id, and must be watched anew.
    id: Option<FileId>,
    _watch: Option<Watch>,
    last_notice: Arc<Mutex<Option<Notice>>>,
    last_backup: Option<Instant>,
}

impl WatchedFolder {
    fn start(home: &Home, path: &Path) -> Self {
        let last_notice = Arc::new(Mutex::new(None));
        let slot = last_notice.clone();
        let env = home.env.clone();
        let on_change = move || *slot.lock() = Some(Notice { at: Instant::now(), date: env.now() });
        let own_files = vec![home.paths.home.clone(), home.store_path()];
        let watch = home.env.host.watch(path, own_files, Box::new(on_change));
        Self {
            path: path.to_owned(),
            id: home.env.disk.file_id(path),
            _watch: watch,
            last_notice,
            last_backup: None,
        }
    }

    fn is_of(&self, home: &Home, folder: &Folder) -> bool {
        self.path == folder.path && self.id == home.env.disk.file_id(&folder.path)
    }
}

type Watched = BTreeMap<String, WatchedFolder>;

/// The daemon's task that watches every folder.
pub async fn watch_folders(home: Arc<Home>, state: SharedState) {
    let mut watched = Watched::new();
    loop {
        let settings = home.settings();
        let quiet = settings.after_change.filter(|_| settings.interval.is_some());
        let folders = if quiet.is_some() { home.folders.get().folders.clone() } else { Vec::new() };
        let for_work = home.clone();
        watched = home.env.work(move || renew(&for_work, &folders, watched)).await;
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
    let watch = |folder: &Folder| {
        let kept = old.remove(&folder.name).filter(|old| old.is_of(home, folder));
        (folder.name.clone(), kept.unwrap_or_else(|| WatchedFolder::start(home, &folder.path)))
    };
    folders.iter().map(watch).collect()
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
        let Some(notice) = folder.last_notice.lock().take_if(|notice| notice.at.elapsed() >= quiet)
        else {
            continue;
        };
        state.edit(|state| {
            if notice.date > state.activity.last_hook_date() + HOOK_AFTERMATH {
                state.activity.request_rescan(name);
                folder.last_backup = Some(Instant::now());
            }
        });
    }
}
