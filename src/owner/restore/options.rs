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
    /// Whether everything that was asked for is restored, from complete and current snapshots.
    pub fn is_whole(&self) -> bool {
        self.failed.count == 0
            && !self.fell_back
            && self.folders.iter().all(|folder| !folder.partial)
    }
}
