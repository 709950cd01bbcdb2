//! The longer sets of flags, and those that several commands share.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::store::units::duration;

/// What a machine with no state needs.
#[derive(Args, Default)]
pub struct Rescue {
    /// A file with your 24 words, or - to read them
    #[arg(long, value_name = "FILE")]
    pub phrase_file: Option<PathBuf>,
    /// What `p2pbackup contact` shows on a friend's computer, or the path of a disk
    #[arg(long, value_name = "CONTACT")]
    pub from: Vec<OsString>,
    /// Also look in the public libp2p network for friends who have moved
    #[arg(long)]
    pub public: bool,
    /// Whose backup, if several computers have the phrase [default: ask, or else the first]
    #[arg(long, value_name = "NAME")]
    pub computer: Option<String>,
}

impl Rescue {
    pub fn has_any_flag(&self) -> bool {
        self.phrase_file.is_some()
            || !self.from.is_empty()
            || self.public
            || self.computer.is_some()
    }
}

/// Which snapshot is meant.
#[derive(Args)]
pub struct When {
    /// Only this folder
    #[arg(long, value_name = "NAME")]
    pub folder: Option<String>,
    /// The start of an id, a date, or "latest" [default: the newest complete one]
    #[arg(long, value_name = "ID")]
    pub snapshot: Option<String>,
    /// As it was then: "yesterday", "3 days ago", "monday", 2026-03-01 or "2026-03-01 14:00"
    #[arg(long, value_name = "TIME", conflicts_with = "snapshot")]
    pub at: Option<String>,
}

#[derive(Args)]
pub struct Restore {
    /// Files or folders, also deleted ones. Without --target, each goes back to where it was
    #[arg(value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Each PATH goes into DIR. With none, each folder into DIR/NAME, or with --folder into DIR
    #[arg(long, value_name = "DIR", required_unless_present = "paths")]
    pub target: Option<PathBuf>,
    /// Replace what differs at each PATH, and keep it beside as "NAME (before restore)"
    #[arg(long, conflicts_with_all = ["target", "overwrite"])]
    pub in_place: bool,
    #[command(flatten)]
    pub when: When,
    /// Only what matches, and all inside it. Without a slash it matches a name at any depth
    #[arg(long, value_name = "GLOB", conflicts_with = "paths")]
    pub include: Vec<OsString>,
    /// Wait no longer than this for holders that are offline [default: without end]
    #[arg(long, value_parser = duration, value_name = "DURATION")]
    pub wait: Option<Duration>,
    /// Only show what would be written
    #[arg(long)]
    pub dry_run: bool,
    /// Replace files that differ. Nothing else in the target is removed
    #[arg(long)]
    pub overwrite: bool,
    #[command(flatten)]
    pub rescue: Rescue,
}

#[derive(Args)]
pub struct Prune {
    /// Keep the newest N snapshots of each folder
    #[arg(long, value_name = "N")]
    pub keep_last: Option<u32>,
    /// Keep the newest of each of the last N hours that have one
    #[arg(long, value_name = "N")]
    pub keep_hourly: Option<u32>,
    /// Likewise days
    #[arg(long, value_name = "N")]
    pub keep_daily: Option<u32>,
    /// Likewise weeks
    #[arg(long, value_name = "N")]
    pub keep_weekly: Option<u32>,
    /// Likewise months
    #[arg(long, value_name = "N")]
    pub keep_monthly: Option<u32>,
    /// Likewise years
    #[arg(long, value_name = "N")]
    pub keep_yearly: Option<u32>,
    /// Only show what would go
    #[arg(long)]
    pub dry_run: bool,
}

/// How a folder is backed up. A flag that is not given leaves a known folder's option as it is.
#[derive(Args)]
pub struct FolderFlags {
    /// Do not go into other mounted file systems
    #[arg(long, value_name = "BOOL")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub one_file_system: Option<bool>,
    /// Also back up folders that a CACHEDIR.TAG marks as caches
    #[arg(long, value_name = "BOOL")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub keep_caches: Option<bool>,
    /// Back up what links lead to outside the folder, in place of those links
    #[arg(long, value_name = "BOOL")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub follow_links: Option<bool>,
    /// Exclude the caches and the trash that a home folder has
    #[arg(long)]
    pub exclude_caches_and_trash: bool,
    /// When friends lack room to make every folder safe, how much this one matters [default: 1]
    #[arg(long, value_name = "NUMBER")]
    pub weight: Option<f64>,
}
