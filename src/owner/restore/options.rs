//! What the user asks of a restore, and what the restore reports back.
//!
//! These types are serialized as JSON, so their field names must not change.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::owner::progress::Problems;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RestoreOptions {
    /// The directory to restore into.
    #[serde(with = "crate::store::saved::path")]
    pub target: PathBuf,
    /// The one folder to restore, directly into the target. With `None`, every folder is restored
    /// into a subdirectory with its name.
    pub folder: Option<String>,
    /// The start of a snapshot's id. With `None` or "latest", each folder's newest is used.
    pub snapshot: Option<String>,
    /// Glob patterns for the paths to restore. If there are none, everything is restored.
    pub include: Vec<Vec<u8>>,
    /// How long to wait for offline holders. `None` waits without end.
    pub wait: Option<Duration>,
    /// Report what would be written, and leave the target alone.
    pub dry_run: bool,
    /// Replace what is in the target where it differs from the snapshot.
    pub overwrite: bool,
    /// The time that `snapshot` stands for, if it is a date. Each folder's last until then is used.
    #[serde(default)]
    pub at: Option<i64>,
    /// Exact paths to restore, in place of `include`.
    #[serde(default)]
    pub selection: Option<Selection>,
    /// Replace what differs, and keep it beside under another name.
    #[serde(default)]
    pub keep_replaced: bool,
    /// Directories of the snapshot in which a newer one has been restored. What is there stays.
    #[serde(default)]
    pub superseded: Vec<Vec<u8>>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Selection {
    /// The directory of the snapshot that the target stands for.
    pub base: Vec<u8>,
    /// Below `base`. The empty path is all of it.
    pub paths: Vec<Vec<u8>>,
    /// Those of them that differ only in case from one that comes out of another snapshot.
    pub twins: Vec<Vec<u8>>,
}

impl RestoreOptions {
    /// Whether only some paths are asked for. Folders that exist then stay as they are.
    pub fn is_partial(&self) -> bool {
        !self.include.is_empty() || self.selection.is_some()
    }

    pub fn replaces(&self) -> bool {
        self.overwrite || self.keep_replaced
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RestoreReport {
    pub folders: Vec<RestoredFolder>,
    pub dry_run: bool,
    /// The entries other than directories that were written, or on a dry run would be.
    pub files: u64,
    /// The total size of those entries.
    pub bytes: u64,
    /// The entries other than directories that were already right in the target.
    pub unchanged: u64,
    /// The total length of the packs that the restore needs.
    pub download_bytes: u64,
    /// On a dry run, the paths that would be written, each with "create" or "replace".
    pub planned: Problems,
    /// The paths that could not be restored.
    pub failed: Problems,
    /// Newer snapshots may exist, but their part of the catalog could not be downloaded.
    pub fell_back: bool,
    pub warnings: Vec<String>,
    /// On a dry run, the directories, each with "create", "replace" or "metadata".
    #[serde(default)]
    pub planned_folders: Problems,
    /// The paths whose names the target cannot take, each with the name that it has there.
    #[serde(default)]
    pub renamed: Problems,
    /// The paths that were replaced, each with the name that the old one is kept under.
    #[serde(default)]
    pub kept: Problems,
    /// The links and special files of kinds that the target does not have.
    #[serde(default)]
    pub left_out: Problems,
    /// Some of the files that failed may be had from holders that were offline.
    #[serde(default)]
    pub awaits_holders: bool,
}

/// The snapshot that was chosen for one folder. The strings are ready to print.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RestoredFolder {
    pub name: String,
    pub snapshot: String,
    pub time: String,
    /// The snapshot is a checkpoint of an unfinished backup, so it lacks some files.
    pub partial: bool,
    /// Where the folder was restored to.
    pub path: String,
}

impl RestoreReport {
    /// Adds the report of a restore into another target.
    pub fn add(&mut self, other: Self) {
        self.folders.extend(other.folders);
        self.dry_run = other.dry_run;
        self.files += other.files;
        self.bytes += other.bytes;
        self.unchanged += other.unchanged;
        self.download_bytes += other.download_bytes;
        self.planned.append(other.planned);
        self.failed.append(other.failed);
        self.fell_back |= other.fell_back;
        self.awaits_holders |= other.awaits_holders;
        self.planned_folders.append(other.planned_folders);
        self.renamed.append(other.renamed);
        self.kept.append(other.kept);
        self.left_out.append(other.left_out);
        for warning in other.warnings {
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
    }

    /// Whether everything that was asked for is restored, from complete and current snapshots.
    pub fn is_whole(&self) -> bool {
        self.failed.count == 0
            && !self.fell_back
            && self.folders.iter().all(|folder| !folder.partial)
    }
}
