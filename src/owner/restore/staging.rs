//! The working directory of a restore, where downloads and unfinished files wait.
//!
//! It is inside the target and has the same name on every run, so an interrupted restore continues
//! where it stopped. It has three subdirectories: `spool` for fragments, `catalog` for catalog
//! packs, and `parts` for files that are partly written.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::dir_journal::DirJournal;
use super::options::{RestoreOptions, RestoredFolder};
use crate::format::Identity;
use crate::format::escape::shown_path;
use crate::format::tree::Entry;
use crate::owner::error::{Error, Result};
use crate::sys::{self, Dir, DirLock, MetadataWriter};

/// The file in it that lists the snapshots whose files may be in the target, one on each line.
const SNAPSHOTS_FILE: &str = "snapshots";

/// The name of the staging directory in the target.
pub fn staging_name(identity: Identity) -> Vec<u8> {
    format!(".p2pbackup-restore-{identity}").into_bytes()
}

/// The staging directory of one restore. Keep this alive until the restore has ended.
pub struct Staging {
    pub path: PathBuf,
    /// A dry run must not touch the target, so it works in a temporary directory.
    _scratch: Option<tempfile::TempDir>,
    /// Keeps out a second restore into the same target, which would write the same files.
    _lock: Option<DirLock>,
    /// The target did not exist before this restore.
    made_target: bool,
    /// How the target was, if it is to stay so.
    target_before: Option<Entry>,
}

impl Staging {
    /// Creates the target and the staging directory, or reopens them, and locks the latter.
    pub fn open(options: &RestoreOptions, identity: Identity) -> Result<Self> {
        // It would be taken from wherever the daemon happens to run.
        if !options.target.is_absolute() {
            return Err(Error::Usage(format!(
                "{} is a place on another kind of system; choose one here with `--target`",
                shown_path(&options.target)
            )));
        }
        if options.dry_run {
            let scratch = tempfile::tempdir()?;
            return Ok(Self {
                path: scratch.path().to_owned(),
                _scratch: Some(scratch),
                _lock: None,
                made_target: false,
                target_before: None,
            });
        }
        let target = &options.target;
        let name = staging_name(identity);
        let made_target = !target.exists();
        let stat = Dir::root(target).and_then(|root| root.own_stat()).ok();
        let lock = create_and_lock(target, &name).map_err(|error| {
            let message = format!("cannot restore into {}: {error}", shown_path(target));
            io::Error::new(error.kind(), message)
        })?;
        let path = target.join(sys::path_from(&name));
        let mut target_before = None;
        if options.is_partial() {
            target_before = DirJournal::open(&path)?.before(b"", stat.as_ref())?;
        }
        Ok(Self { path, _scratch: None, _lock: lock, made_target, target_before })
    }

    /// Whether the target has nothing else in it.
    pub fn is_alone(&self) -> bool {
        let entries = self.path.parent().and_then(|target| fs::read_dir(target).ok());
        entries.is_some_and(|entries| entries.take(2).count() == 1)
    }

    /// Cleans up after a failed restore, unless there is work to continue from.
    pub fn abandon(&self) {
        let resumable = [self.path.join("spool"), self.path.join("parts")];
        // `remove_dir` removes only an empty directory.
        for dir in &resumable {
            let _ = fs::remove_dir(dir);
        }
        let has_begun = DirJournal::open(&self.path).is_ok_and(|journal| journal.has_begun());
        if !has_begun && resumable.iter().all(|dir| !dir.exists()) {
            let _ = fs::remove_dir_all(&self.path);
        }
        let Some(target) = self.path.parent() else { return };
        if self.made_target {
            let _ = fs::remove_dir(target);
        } else if let (Some(before), Ok(root)) = (&self.target_before, Dir::root(target)) {
            MetadataWriter::put_back(&root, before);
        }
    }
}

/// Notes which snapshots are being restored. Returns a warning if an interrupted restore has
/// written another snapshot of one of the folders.
pub fn note_snapshots(staging: &Path, folders: &[RestoredFolder]) -> Option<String> {
    let path = staging.join(SNAPSHOTS_FILE);
    let before = fs::read_to_string(&path).unwrap_or_default();
    let mut noted: BTreeSet<_> = before.lines().filter_map(|line| line.split_once(' ')).collect();
    let is_other = |(id, name): &&(&str, &str)| {
        folders.iter().any(|folder| folder.name == *name && folder.snapshot != *id)
    };
    let warning = noted.iter().find(is_other).map(|(id, name)| {
        format!(
            "an interrupted restore has left files of another snapshot of {name} here ({id}), \
             and they stay; for an exact copy, restore into an empty folder"
        )
    });
    noted.extend(folders.iter().map(|folder| (&folder.snapshot[..], &folder.name[..])));
    let lines: Vec<String> = noted.iter().map(|(id, name)| format!("{id} {name}\n")).collect();
    // The file is made anew, so that a link in its place cannot lead out of the target.
    forget_snapshots(staging);
    let _ = File::create_new(path).and_then(|mut file| file.write_all(lines.concat().as_bytes()));
    warning
}

/// Removes that note.
pub fn forget_snapshots(staging: &Path) {
    let _ = fs::remove_file(staging.join(SNAPSHOTS_FILE));
}

fn create_and_lock(target: &Path, name: &[u8]) -> io::Result<Option<DirLock>> {
    fs::create_dir_all(target)?;
    let root = Dir::root(target)?;
    root.unlock()?;
    // If it can be neither created nor opened, a second attempt to create it gives the error.
    let staging =
        root.make_dir(name).or_else(|_| root.child(name)).or_else(|_| root.make_dir(name))?;
    // These are opened by path later, so they must be real directories and not symbolic links.
    for subdirectory in [&b"spool"[..], b"catalog", b"parts"] {
        if let Err(error) = staging.make_dir(subdirectory)
            && staging.child(subdirectory).is_err()
        {
            return Err(error);
        }
    }
    match staging.lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another restore is writing there")),
        // A file system without locks does not stop the restore.
        locked => Ok(locked.ok()),
    }
}
