//! Notices of changes in directories. Some may be missed, so they never replace the scans on the
//! interval.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::event::{CreateKind, ModifyKind, RemoveKind};
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use super::{below, path_bytes};
use crate::format::tree;

/// Linux watches single directories. Elsewhere one watch covers a tree, and many would be costly.
const WATCHES_TREES: bool = cfg!(not(target_os = "linux"));

pub enum Change {
    At {
        /// Below the folder.
        path: Vec<u8>,
        /// `None` if the notice does not say.
        is_dir: Option<bool>,
        /// It has been made, removed or renamed.
        has_moved: bool,
    },
    /// Notices have been lost.
    Anywhere,
}

pub type OnChange = Box<dyn Fn(Change) + Send + Sync>;

/// Watches single directories of one folder. The notices end when this is dropped.
pub trait Watch: Send {
    /// Returns false if the system allows no more watches.
    fn add(&mut self, directory: &[u8]) -> bool;
    fn remove(&mut self, directory: &[u8]);
}

struct SystemWatch {
    folder: PathBuf,
    watcher: RecommendedWatcher,
}

impl Watch for SystemWatch {
    fn add(&mut self, directory: &[u8]) -> bool {
        let path = below(&self.folder, directory);
        let added = self.watcher.watch(&path, RecursiveMode::NonRecursive);
        !added.is_err_and(|error| matches!(error.kind, notify::ErrorKind::MaxFilesWatch))
    }

    fn remove(&mut self, directory: &[u8]) {
        let _ = self.watcher.unwatch(&below(&self.folder, directory));
    }
}

/// One watch on the whole folder, of which only the notices from some directories are passed on.
struct TreeWatch {
    directories: Arc<Mutex<HashSet<Vec<u8>>>>,
    _watcher: RecommendedWatcher,
}

impl Watch for TreeWatch {
    fn add(&mut self, directory: &[u8]) -> bool {
        self.directories.lock().insert(directory.to_vec());
        true
    }

    fn remove(&mut self, directory: &[u8]) {
        self.directories.lock().remove(directory);
    }
}

/// Calls `on_change` for every change in the directories that are then added.
pub fn watch(folder: &Path, on_change: OnChange) -> Option<Box<dyn Watch>> {
    if !WATCHES_TREES {
        let watcher = watcher(folder.to_owned(), on_change)?;
        return Some(Box::new(SystemWatch { folder: folder.to_owned(), watcher }));
    }
    let directories: Arc<Mutex<HashSet<Vec<u8>>>> = Arc::default();
    let wanted = directories.clone();
    let pass_on = move |change| match &change {
        Change::At { path, .. } if !wanted.lock().contains(tree::split(path).0) => {}
        _ => on_change(change),
    };
    // macOS gives its notices with the real path.
    let root = folder.canonicalize().ok()?;
    let mut watcher = watcher(root.clone(), Box::new(pass_on))?;
    watcher.watch(&root, RecursiveMode::Recursive).ok()?;
    Some(Box::new(TreeWatch { directories, _watcher: watcher }))
}

fn watcher(root: PathBuf, on_change: OnChange) -> Option<RecommendedWatcher> {
    let handle = move |event: notify::Result<Event>| {
        let Ok(event) = event else { return on_change(Change::Anywhere) };
        if event.need_rescan() {
            on_change(Change::Anywhere);
        }
        let (is_dir, has_moved) = match event.kind {
            EventKind::Create(CreateKind::Any) | EventKind::Remove(RemoveKind::Any) => (None, true),
            EventKind::Create(kind) => (Some(kind == CreateKind::Folder), true),
            EventKind::Remove(kind) => (Some(kind == RemoveKind::Folder), true),
            EventKind::Modify(ModifyKind::Name(_)) => (None, true),
            EventKind::Modify(ModifyKind::Data(_)) => (Some(false), false),
            _ => (None, false),
        };
        for path in event.paths.iter().filter_map(|path| path.strip_prefix(&root).ok()) {
            on_change(Change::At { path: path_bytes(path), is_dir, has_moved });
        }
    };
    let config = Config::default().with_event_kinds(EventKindMask::CORE);
    RecommendedWatcher::new(handle, config).ok()
}
