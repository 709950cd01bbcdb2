//! Notices of changes below a folder. Some may be missed, so nothing may depend on them.

use std::path::{Path, PathBuf};

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

/// The notices end when this is dropped.
pub type Watch = Box<dyn Send>;
pub type OnChange = Box<dyn Fn() + Send + Sync>;

/// Calls `on_change` for every change below `path` that is not below one of `ignored`.
pub fn watch(path: &Path, ignored: Vec<PathBuf>, on_change: OnChange) -> Option<Watch> {
    let handle = move |event: notify::Result<Event>| {
        let is_ignored = |path: &PathBuf| ignored.iter().any(|ignored| path.starts_with(ignored));
        if event.is_ok_and(|event| event.need_rescan() || !event.paths.iter().all(is_ignored)) {
            on_change();
        }
    };
    let config =
        Config::default().with_follow_symlinks(false).with_event_kinds(EventKindMask::CORE);
    let mut watcher = RecommendedWatcher::new(handle, config).ok()?;
    // What could be watched before a limit or a closed directory was met still is.
    if let Err(error) = watcher.watch(path, RecursiveMode::Recursive) {
        tracing::debug!("some changes will wait for the interval: {error}");
    }
    Some(Box::new(watcher))
}
