//! Deciding which files and directories belong in the backup of a folder.

use std::collections::BTreeSet;
use std::io;

use crate::format::tree;
use crate::owner::filter::{Excludes, IGNORE_FILE, Ignores};
use crate::sys::{FileId, MountKind, Source, Stat};

/// The name of the file by which a directory declares that it holds only a cache.
const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
/// What that file must start with, by the Cache Directory Tagging Specification.
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";
const OTHER_FILE_SYSTEM: &str = "it is another file system";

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

#[allow(clippy::large_enum_variant, reason = "it is taken apart at once")]
pub(super) enum Verdict {
    /// It is left out altogether, without a report.
    Excluded,
    /// A mount that is not to be touched, and why. It is stored as an empty directory.
    Untouched(&'static str),
    Included(Stat),
}

/// The names to scan in one directory.
#[derive(Default)]
pub(super) struct DirectoryListing {
    /// Sorted in descending order, so that `pop` gives them in ascending order.
    pub names: Vec<Vec<u8>>,
    /// Why the directory's contents are left out, if they are.
    pub left_out: Option<&'static str>,
    /// The ignore files that apply to the names.
    pub ignores: Ignores,
    /// What is wrong with the directory's own ignore file.
    pub ignore_problem: Option<String>,
}

impl ScanRules {
    /// Whether a path is left out by its name alone. `ignores` are those of its directory.
    pub fn excludes_name(&self, ignores: &Ignores, path: &[u8], is_dir: bool) -> bool {
        self.excludes.matches(path, is_dir)
            || ignores.matches(path, is_dir)
            || (is_dir && tree::split(path).1 == self.staging)
    }

    /// The verdict on a mount that is not to be entered, which is found without touching it.
    pub(super) fn on_mount(
        &self,
        source: &dyn Source,
        ignores: &Ignores,
        path: &[u8],
    ) -> Option<Verdict> {
        let mount = source.mount_at(path)?;
        if mount.kind == MountKind::Own || self.excludes_name(ignores, path, mount.is_dir) {
            return Some(Verdict::Excluded);
        }
        if mount.kind == MountKind::Virtual {
            let left_out = Verdict::Untouched("the system makes up what is in it");
            return Some(if mount.is_dir { left_out } else { Verdict::Excluded });
        }
        let is_foreign = self.device.is_some() && mount.is_other_device && mount.is_dir;
        is_foreign.then_some(Verdict::Untouched(OTHER_FILE_SYSTEM))
    }

    pub(super) fn judge(
        &self,
        source: &dyn Source,
        ignores: &Ignores,
        path: &[u8],
    ) -> io::Result<Verdict> {
        if let Some(verdict) = self.on_mount(source, ignores, path) {
            return Ok(verdict);
        }
        // A share may have been mounted there since the folder was opened, and may hang.
        if (self.excludes.would_match_directory(path) || ignores.matches(path, true))
            && source.is_known_directory(path)
            && self.excludes_name(ignores, path, true)
        {
            return Ok(Verdict::Excluded);
        }
        let stat = match source.stat(path) {
            Ok(stat) => stat,
            Err(_) if self.excludes_name(ignores, path, true) => return Ok(Verdict::Excluded),
            Err(error) => return Err(error),
        };
        let is_dir = stat.entry.is_dir();
        if self.excludes_name(ignores, path, is_dir) || (is_dir && self.own.contains(&stat.id)) {
            return Ok(Verdict::Excluded);
        }
        Ok(Verdict::Included(stat))
    }

    /// `ignores` are those of the directory above.
    pub(super) fn list(
        &self,
        source: &dyn Source,
        ignores: &Ignores,
        path: &[u8],
        stat: &Stat,
    ) -> io::Result<DirectoryListing> {
        let mut listing = DirectoryListing { ignores: ignores.clone(), ..Default::default() };
        if self.device.is_some_and(|device| device != stat.id.0) {
            return Ok(DirectoryListing { left_out: Some(OTHER_FILE_SYSTEM), ..listing });
        }
        let mut names = source.list(path)?;
        // The folder that the user named is backed up even if it is tagged as a cache.
        let may_leave_out = !self.keep_caches && !path.is_empty();
        if may_leave_out && names.iter().any(|name| name == CACHE_TAG) && is_cache(source, path) {
            let left_out = Some("it is marked as a cache");
            return Ok(DirectoryListing { names: vec![CACHE_TAG.to_vec()], left_out, ..listing });
        }
        if names.iter().any(|name| name == IGNORE_FILE) {
            (listing.ignores, listing.ignore_problem) = ignores.with_file_in(source, path);
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        names.dedup();
        Ok(DirectoryListing { names, ..listing })
    }
}

/// Whether a directory with a `CACHEDIR.TAG` really declares itself a cache.
fn is_cache(source: &dyn Source, directory: &[u8]) -> bool {
    let tag = tree::join(directory, CACHE_TAG);
    if !source.stat(&tag).is_ok_and(|stat| stat.entry.is_file()) {
        return false;
    }
    let Ok(file) = source.open(&tag) else { return false };
    let mut start = Vec::new();
    file.read_into(0, CACHE_SIGNATURE.len(), &mut start).is_ok() && start == CACHE_SIGNATURE
}
