//! The watches of one folder. Only directories that a scan enters are watched, and only changes to
//! what it includes count.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::scan::{Found, ScanRules, Survey};
use super::scan_setup::open_folder;
use crate::format::tree;
use crate::owner::filter::{IGNORE_FILE, Ignores};
use crate::owner::state::{ChangedPaths, Notices};
use crate::store::folders::Folder;
use crate::store::home::Home;
use crate::sys::{Change, FileId, Watch};

/// With more paths than this to look at again, the whole folder is.
const MAX_STALE: usize = 4096;

#[derive(Clone, Copy)]
pub struct Notice {
    pub at: Instant,
    pub date: i64,
}

/// What the thread that gets the notices shares with the daemon's task.
#[derive(Default)]
struct Shared {
    /// The watched directories, each with the ignore files that apply in it.
    directories: BTreeMap<Vec<u8>, Ignores>,
    /// The paths at and below which the watches may be out of date.
    stale: BTreeSet<Vec<u8>>,
    last_notice: Option<Notice>,
    /// What has changed since the last scan began.
    changed: ChangedPaths,
}

impl Shared {
    /// Returns true if the change is to something that is backed up.
    fn take_in(&mut self, rules: &ScanRules, change: Change) -> bool {
        let Change::At { path, is_dir, has_moved } = change else {
            self.mark_stale(b"");
            return true;
        };
        let (parent, name) = tree::split(&path);
        let ignores = self.directories.get(parent).cloned().unwrap_or_default();
        let is_excluded_as = |as_dir: bool| rules.excludes_name(&ignores, &path, as_dir);
        let is_watched = self.directories.contains_key(&path);
        if name == IGNORE_FILE {
            self.mark_stale(parent);
        } else if has_moved && (is_watched || is_dir != Some(false)) {
            self.mark_stale(&path);
        }
        let is_excluded = match is_dir {
            Some(is_dir) => is_excluded_as(is_dir),
            None => is_excluded_as(true) || is_excluded_as(false),
        };
        let counts = is_watched || !is_excluded;
        if counts {
            // Some systems spell a directory otherwise in a notice than in a listing.
            let is_placed = self.directories.contains_key(parent);
            let above = tree::ancestors(parent).find(|it| self.directories.contains_key(*it));
            self.changed.add(if is_placed { &path } else { above.unwrap_or_default() });
        }
        counts
    }

    fn mark_stale(&mut self, path: &[u8]) {
        if self.stale.len() >= MAX_STALE {
            self.stale = BTreeSet::from([Vec::new()]);
        }
        self.stale.insert(path.to_vec());
        self.changed.add(path);
    }

    /// Takes the directory `top` and those below it off the list, and returns them.
    fn take_tree(&mut self, top: &[u8]) -> Vec<Vec<u8>> {
        let from_top = self.directories.range(top.to_vec()..).map(|(path, _)| path);
        let alike = from_top.take_while(|path| path.starts_with(top));
        let taken: Vec<_> =
            alike.filter(|path| tree::below(top, path).is_some()).cloned().collect();
        for path in &taken {
            self.directories.remove(path);
        }
        taken
    }
}

impl Notices for Mutex<Shared> {
    fn take_changes(&self) -> ChangedPaths {
        std::mem::take(&mut self.lock().changed)
    }

    fn is_watched(&self, directory: &[u8]) -> bool {
        self.lock().directories.contains_key(directory)
    }
}

pub struct WatchedFolder {
    folder: Folder,
    /// A folder that is mounted or made anew has another id, and must be watched anew.
    id: Option<FileId>,
    watch: Option<Box<dyn Watch>>,
    shared: Arc<Mutex<Shared>>,
    pub last_backup: Option<Instant>,
}

/// `start`, `is_of` and `refresh` block on the disk.
impl WatchedFolder {
    pub fn start(home: &Home, folder: &Folder) -> Self {
        let shared = Arc::new(Mutex::new(Shared::default()));
        shared.lock().mark_stale(b"");
        let watch = open_folder(home, folder).ok().and_then(|(_, rules)| {
            let shared = shared.clone();
            let env = home.env.clone();
            let on_change = move |change| {
                let mut shared = shared.lock();
                if shared.take_in(&rules, change) {
                    shared.last_notice = Some(Notice { at: Instant::now(), date: env.now() });
                }
            };
            home.env.host.watch(&folder.path, Box::new(on_change))
        });
        let id = home.env.sources.directory_id(&folder.path);
        Self { folder: folder.clone(), id, watch, shared, last_backup: None }
    }

    pub fn is_of(&self, home: &Home, folder: &Folder) -> bool {
        let is_same = Folder { held: folder.held, ..self.folder.clone() } == *folder;
        is_same && self.id == home.env.sources.directory_id(&folder.path)
    }

    pub fn watch_count(&self) -> usize {
        self.shared.lock().directories.len()
    }

    pub fn take_notice_if(&self, test: impl FnOnce(&mut Notice) -> bool) -> Option<Notice> {
        self.shared.lock().last_notice.take_if(test)
    }

    pub fn notices(&self) -> Arc<dyn Notices> {
        self.shared.clone()
    }

    /// Brings the watches up to date, as far as `limit` of them go. The top levels come first.
    pub fn refresh(&mut self, home: &Home, limit: usize) {
        let stale = std::mem::take(&mut self.shared.lock().stale);
        let Some(watch) = self.watch.as_mut().filter(|_| !stale.is_empty()) else { return };
        // It is opened each time, since an open folder would keep its disk from being unmounted.
        let Ok((source, rules)) = open_folder(home, &self.folder) else { return };
        let is_outermost =
            |path: &&Vec<u8>| !tree::ancestors(path).skip(1).any(|above| stale.contains(above));
        for top in stale.iter().filter(is_outermost) {
            let old = self.shared.lock().take_tree(top);
            old.iter().for_each(|directory| watch.remove(directory));
            let above = self.shared.lock().directories.get(tree::split(top).0).cloned();
            let Some(ignores) = above.or_else(|| top.is_empty().then(Ignores::default)) else {
                continue;
            };
            let survey = Survey { rules: &rules, source: &*source };
            let outcome = survey.run(top, &ignores, |path, found| {
                let Found::Directory(ignores) = found else { return ControlFlow::Continue(()) };
                // The lock is not held while a watch is added, as the notices' thread does that.
                let has_room = self.shared.lock().directories.len() < limit;
                if !has_room || !watch.add(path) {
                    return ControlFlow::Break(());
                }
                self.shared.lock().directories.insert(path.to_vec(), ignores.clone());
                ControlFlow::Continue(())
            });
            // Anything may have happened there before the new watches were in place.
            self.shared.lock().changed.add(top);
            if outcome.is_break() {
                tracing::debug!("some changes in {} will wait for the interval", self.folder.name);
            }
        }
    }
}
