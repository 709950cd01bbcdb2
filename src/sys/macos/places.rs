//! Where macOS keeps settings, data, caches and disks.

use std::path::PathBuf;

/// Where a home folder has its caches and its trash, as patterns.
pub const CACHES_AND_TRASH: [&str; 4] =
    [".Trash", ".cache", "Library/Caches", "Library/Containers/*/Data/Library/Caches"];

pub fn config_dir() -> Option<PathBuf> {
    data_dir()
}

pub fn data_dir() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join("Library/Application Support/p2pbackup"))
}

pub fn disk_places() -> Vec<(String, PathBuf)> {
    vec![("Disks".into(), "/Volumes".into())]
}
