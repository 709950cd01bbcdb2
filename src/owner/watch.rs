//! File-change notices. They only bring a scan forward, so one that is missed loses nothing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use notify::{Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Owner;
use crate::sys::{self, FileId};

const LOOK: Duration = Duration::from_secs(5);
/// Notices start a folder's backup at most once in this many quiet periods.
const GAP: u32 = 10;
/// What changes up to this many seconds after a hook is taken as its doing.
const HOOK_ECHO: i64 = 2;

struct Watched {
    /// A folder that is mounted or made anew must be watched anew.
    place: (PathBuf, Option<FileId>),
    _watcher: Option<RecommendedWatcher>,
    changed: Arc<Mutex<Option<(Instant, i64)>>>,
    hurried: Option<Instant>,
}

impl Watched {
    fn start(owner: &Owner, path: PathBuf) -> Self {
        let changed = Arc::new(Mutex::new(None));
        let (noticed, env, own) = (
            changed.clone(),
            owner.home.env.clone(),
            [owner.home.paths.home.clone(), owner.home.store_path()],
        );
        let notice = move |event: notify::Result<Event>| {
            let is_own = |path: &PathBuf| own.iter().any(|own| path.starts_with(own));
            if event.is_ok_and(|event| event.need_rescan() || !event.paths.iter().all(is_own)) {
                *noticed.lock() = Some((Instant::now(), env.now()));
            }
        };
        let config = notify::Config::default()
            .with_follow_symlinks(false)
            .with_event_kinds(EventKindMask::CORE);
        let watcher = RecommendedWatcher::new(notice, config).map(|mut watcher| {
            // What could be watched before a limit or a closed directory was met still is.
            if let Err(error) = watcher.watch(&path, RecursiveMode::Recursive) {
                tracing::debug!("some changes will wait for the interval: {error}");
            }
            watcher
        });
        Self {
            place: (path.clone(), sys::file_id(&path)),
            _watcher: watcher.ok(),
            changed,
            hurried: None,
        }
    }
}

impl Owner {
    pub async fn watch_folders(self: Arc<Self>) {
        let mut all: BTreeMap<String, Watched> = BTreeMap::new();
        loop {
            let (settings, folders) = (self.home.settings(), self.home.folders.get());
            let quiet = settings.after_change.filter(|_| settings.interval.is_some());
            let renew = move |owner: &Self| {
                let renewed = folders.folders.iter().filter(|_| quiet.is_some()).map(|folder| {
                    let is_current = |old: &Watched| {
                        old.place == (folder.path.clone(), sys::file_id(&folder.path))
                    };
                    let old = all.remove(&folder.name).filter(is_current);
                    (
                        folder.name.clone(),
                        old.unwrap_or_else(|| Watched::start(owner, folder.path.clone())),
                    )
                });
                renewed.collect()
            };
            all = self.work(renew).await;
            let quiet = quiet.unwrap_or_default();
            for (name, watched) in all
                .iter_mut()
                .filter(|(_, watched)| watched.hurried.is_none_or(|at| at.elapsed() >= GAP * quiet))
            {
                if self.backing_up.try_lock().is_err() {
                    break;
                }
                let Some((_, date)) =
                    watched.changed.lock().take_if(|(at, _)| at.elapsed() >= quiet)
                else {
                    continue;
                };
                self.edit(|state| {
                    if date > state.hook_ended + HOOK_ECHO {
                        state.rescan.insert(name.clone());
                        watched.hurried = Some(Instant::now());
                    }
                });
            }
            let look = if quiet.is_zero() { LOOK } else { LOOK.min(quiet / 2) };
            self.nap(&settings, look).await;
        }
    }
}
