//! Deciding which files and directories belong in the backup of a folder.

use std::collections::BTreeSet;
use std::io;

use crate::format::tree::{self, MAX_DEPTH};
use crate::owner::filter::{CACHE_TAG, Excludes, is_cache};
use crate::owner::state::LargestFiles;
use crate::sys::{FileId, Source, Stat};

/// What a scan leaves out.
pub struct ScanRules {
    /// The user's exclude patterns.
    pub excludes: Excludes,
    /// The directories that belong to p2pbackup itself, such as its home and its stores.
    pub own: BTreeSet<FileId>,
    /// The name of the directory in which an unfinished restore keeps its pieces.
    pub staging: Vec<u8>,
    /// If set, the contents of directories on any other device are left out.
    pub device: Option<u64>,
    /// Also back up the contents of directories that are tagged as caches.
    pub keep_caches: bool,
}

/// The names to scan in one directory.
#[derive(Default)]
pub(super) struct DirectoryListing {
    /// Sorted in descending order, so that `pop` gives them in ascending order.
    pub names: Vec<Vec<u8>>,
    /// Why the directory's contents are left out, if they are.
    pub left_out: Option<&'static str>,
}

/// A directory that `measure` has yet to list.
struct Unmeasured {
    path: Vec<u8>,
    stat: Stat,
    depth: usize,
}

impl ScanRules {
    /// Whether a path is left out altogether, without a report.
    pub(super) fn is_excluded(&self, path: &[u8], stat: &Stat) -> bool {
        let is_dir = stat.entry.is_dir();
        if self.excludes.matches(path, is_dir) {
            return true;
        }
        is_dir && (self.own.contains(&stat.id) || tree::split(path).1 == self.staging)
    }

    pub(super) fn list(
        &self,
        source: &dyn Source,
        path: &[u8],
        stat: &Stat,
    ) -> io::Result<DirectoryListing> {
        if self.device.is_some_and(|device| device != stat.id.0) {
            let left_out = Some("it is another file system");
            return Ok(DirectoryListing { names: Vec::new(), left_out });
        }
        let mut names = source.list(path)?;
        // The folder that the user named is backed up even if it is tagged as a cache.
        let may_leave_out = !self.keep_caches && !path.is_empty();
        if may_leave_out && names.iter().any(|name| name == CACHE_TAG) && is_cache(source, path) {
            let left_out = Some("it is marked as a cache");
            return Ok(DirectoryListing { names: vec![CACHE_TAG.to_vec()], left_out });
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        names.dedup();
        Ok(DirectoryListing { names, left_out: None })
    }

    /// Adds up the sizes of the files that a scan would include, and finds the largest. Returns
    /// `None` if the folder cannot be read, or as soon as `go_on` returns false.
    pub fn measure(
        &self,
        source: &dyn Source,
        go_on: impl Fn() -> bool,
    ) -> Option<(u64, LargestFiles)> {
        let root = Unmeasured { path: Vec::new(), stat: source.stat(b"").ok()?, depth: 0 };
        let mut directories = vec![root];
        let mut bytes = 0;
        let mut largest = LargestFiles::default();
        while let Some(directory) = directories.pop() {
            let listing = self.list(source, &directory.path, &directory.stat).unwrap_or_default();
            for name in listing.names {
                if !go_on() {
                    return None;
                }
                let path = tree::join(&directory.path, &name);
                let Ok(stat) = source.stat(&path) else { continue };
                if self.is_excluded(&path, &stat) {
                    continue;
                }
                if stat.entry.is_dir() && directory.depth < MAX_DEPTH {
                    directories.push(Unmeasured { path, stat, depth: directory.depth + 1 });
                } else if stat.entry.is_file() {
                    bytes += stat.size;
                    largest.add(&path, stat.size);
                }
            }
        }
        Some((bytes, largest))
    }
}
