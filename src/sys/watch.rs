//! Notices of changes in directories. Some may be missed, so nothing may depend on them.

use std::path::{Path, PathBuf};

use notify::event::{CreateKind, ModifyKind, RemoveKind};
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use super::{as_path, path_bytes};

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
        let path = self.folder.join(as_path(directory));
        let added = self.watcher.watch(&path, RecursiveMode::NonRecursive);
        !added.is_err_and(|error| matches!(error.kind, notify::ErrorKind::MaxFilesWatch))
    }

    fn remove(&mut self, directory: &[u8]) {
        let _ = self.watcher.unwatch(&self.folder.join(as_path(directory)));
    }
}

/// Calls `on_change` for every change in the directories that are then added.
pub fn watch(folder: &Path, on_change: OnChange) -> Option<Box<dyn Watch>> {
    let root = folder.to_owned();
    let handle = move |event: notify::Result<Event>| {
        let Ok(event) = event else { return };
        if event.need_rescan() {
            on_change(Change::Anywhere);
        }
        let (is_dir, has_moved) = match event.kind {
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
    let watcher = RecommendedWatcher::new(handle, config).ok()?;
    Some(Box::new(SystemWatch { folder: folder.to_owned(), watcher }))
}
