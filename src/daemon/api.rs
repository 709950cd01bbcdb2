//! What a command can ask of a node.
//!
//! Requests cross the control socket as JSON, and the daemon may be older or newer than the
//! command. So variants and fields are never renamed, and a new field needs a serde default.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Failure, FailureKind};
use crate::owner::backup::BackupOptions;
use crate::owner::backup::FolderOptions;
use crate::owner::maintenance::CheckOptions;
use crate::owner::maintenance::ExpungeOptions;
use crate::owner::maintenance::PruneOptions;
use crate::owner::restore::{RestoreOptions, SnapshotName};

/// Each variant names the type of its answer, which is in `answers` or else in `owner`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    /// Answered with `Status`.
    Status,
    /// Answered with `OwnContact`.
    Contact,
    /// Replaces our pass. Answered with `OwnContact`.
    NewPass,
    /// Switches on `network.public`. Answered with null.
    UsePublicNetwork,
    /// Answered with `RecordedUptime`.
    RecordedUptime,
    /// Answered with `Dashboard`.
    Web,
    /// Answered with a `Dashboard` whose address works only once.
    WebTicket,
    /// Answered with `RecoverySheet`.
    Sheet,
    /// Answered with `Sample`.
    Drill { wait: Duration },
    /// Exports the catalog into `dir`, for `mount`. Answered with `CatalogExport`.
    Lend { dir: Vec<u8> },
    /// Answered with `Invited`.
    Invite { quota: Option<u64>, valid_for: Duration },
    /// Answered with `Joined`.
    Join { code: String, quota: Option<u64> },
    /// Answered with `QuotaSet`.
    FriendQuota { name: String, quota: u64 },
    /// Answered with `FriendRemoved`.
    FriendRemove { name: String, now: bool },
    /// Answered with `ContactSet`.
    FriendContact { name: String, contact: String },
    /// Answered with `Renamed`.
    FriendRename { name: String, new_name: String },
    /// Answered with `GuardianSet`.
    FriendGuardian { name: String, guardian: bool },
    /// Answered with `PlaceSet`.
    FriendPlace { names: Vec<String>, place: String },
    /// Answered with `DiskAdded`.
    DiskAdd(DiskOptions),
    /// Answered with `FriendRemoved`.
    DiskRemove { name: String, now: bool },
    /// Answered with `Purged`.
    HostingPurge { name: Option<String> },
    /// Answered with `StoreReset`.
    HostingReset,
    /// Answered with `Handover`.
    HostingStop,
    /// Answered with null.
    HostingResume,
    /// Answered with `Location`.
    HostingMove { path: Vec<u8> },
    /// Answered with `Invited`.
    GroupInvite { quota: Option<u64> },
    /// Answered with a list of `GroupRow`.
    GroupList,
    /// Answered with `GroupRow`.
    GroupRetire,
    /// Answered with `GroupRow`.
    GroupLeave { founder: Option<String> },
    /// Answered with `Paused`.
    Pause { time: Option<Duration> },
    /// Answered with `Resumed`.
    Resume,
    /// Answered with `DoctorReport`.
    Doctor,
    /// Answered with `FolderRow`.
    FolderAdd(FolderOptions),
    /// Answered with `FolderRow`.
    FolderMove {
        name: String,
        #[serde(with = "crate::store::saved::path")]
        path: PathBuf,
    },
    /// Changes the folder with the name in the options. Answered with `FolderRow`.
    FolderEdit(FolderOptions),
    /// Answered with `FirstLook`.
    FolderLook { name: String },
    /// Answered with a list of `FolderRow`.
    FolderList,
    /// Answered with `FolderRemoved`.
    FolderRemove { name: String },
    /// Answered with `BackupReport`.
    Backup(BackupOptions),
    /// Answered with `DryRunReport`.
    BackupDryRun(BackupOptions),
    /// Answered with a list of `SnapshotRow`.
    Snapshots { all: bool },
    /// Answered with `RestoreReport`.
    Restore(RestoreOptions),
    /// The same, for options with a selection, which an older daemon would take for all.
    RestorePaths(RestoreOptions),
    /// Fetches the history from holders, as the last step of `recover`. Answered with `Recovered`.
    CatchUp,
    /// Answered with `Unused`, or fails with the reason why the identity must stay.
    CheckUnused,
    /// Has the home in `dir` take this one's place. A daemon then restarts. Answered with null.
    ReplaceIdentity { dir: Vec<u8> },
    /// Answered with `Homecoming`.
    Homecoming,
    /// Has recovered folders restored, by the daemon or by `AwaitRestores`. Answered with null.
    RestoreFolders(Vec<Placement>),
    /// Answered with `Homecoming`, once those restores have ended.
    AwaitRestores,
    /// Answered with a list of `Event`.
    History,
    /// Answered with a list of `EntryRow`.
    Ls {
        snapshot: Option<String>,
        folder: Option<String>,
        path: Vec<u8>,
        recursive: bool,
        at: Option<i64>,
    },
    /// Answered with a list of `EntryRow`.
    Diff {
        old: Option<String>,
        new: Option<String>,
        folder: Option<String>,
        old_at: Option<i64>,
        new_at: Option<i64>,
    },
    /// Answered with a list of `EntryRow`.
    Find { pattern: Vec<u8>, snapshot: Option<String>, folder: Option<String>, at: Option<i64> },
    /// Answered with a list of `EntryRow`.
    FindDeleted { pattern: Vec<u8>, snapshot: SnapshotName },
    /// With no note, it unpins. Answered with `SnapshotRow`.
    Pin { snapshot: SnapshotName, note: Option<String> },
    /// Answered with `ExpungeReport`.
    Expunge(ExpungeOptions),
    /// Answered with `CheckReport`.
    Check(CheckOptions),
    /// Answered with `PruneReport`.
    Forget { ids: Vec<String>, dry_run: bool },
    /// Answered with `PruneReport`.
    Prune(PruneOptions),
    /// Answered with `Undeleted`.
    Undelete { wait: Option<Duration> },
}

/// The arguments of `disk add`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DiskOptions {
    #[serde(with = "crate::store::saved::path")]
    pub path: PathBuf,
    pub name: Option<String>,
    pub quota: Option<u64>,
    /// The disk is kept in another building, so it counts toward safety.
    pub off_site: bool,
}

/// Where a recovered folder is to be restored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Placement {
    pub name: String,
    #[serde(with = "crate::store::saved::path")]
    pub place: PathBuf,
    /// Replace files that differ, and keep them beside under another name.
    pub keep_replaced: bool,
}

/// The failure of [`Request::Web`] when no daemon is running.
pub fn no_dashboard() -> Failure {
    Failure::of(
        FailureKind::NoDaemon,
        "the dashboard is served by the daemon, which is not running; start it with \
         `p2pbackup daemon`",
    )
}

pub fn daemon_stopped() -> Failure {
    Failure::of(
        FailureKind::Interrupted,
        "the daemon stopped before this was done; run the command again, and it will go on",
    )
}
