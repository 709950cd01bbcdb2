//! The longer sets of flags, and those that several commands share.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::store::units::duration;

/// What a machine with no state needs.
#[derive(Args)]
pub struct Rescue {
    /// A file with your 24 words, or - to read them
    #[arg(long, value_name = "FILE")]
    pub phrase_file: Option<PathBuf>,
    /// What `p2pbackup contact` shows on a friend's computer, or the path of a disk
    #[arg(long, value_name = "CONTACT")]
    pub from: Vec<OsString>,
}

#[derive(Args)]
pub struct Restore {
    /// Each folder goes into DIR/NAME, or with --folder into DIR itself
    #[arg(long, value_name = "DIR")]
    pub target: PathBuf,
    /// Only this folder
    #[arg(long, value_name = "NAME")]
    pub folder: Option<String>,
    /// The start of an id [default: the newest complete one]
    #[arg(long, value_name = "ID")]
    pub snapshot: Option<String>,
    /// Only what matches, and all inside it. Without a slash it matches a name at any depth
    #[arg(long, value_name = "GLOB")]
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
