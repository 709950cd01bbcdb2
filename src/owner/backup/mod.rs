//! Making snapshots.
//!
//! - `scan` turns a folder into packs and a snapshot, knowing nothing of the ledger.
//! - `scan_runner` drives one scan: it hands packs to the uploader and snapshots to the ledger.
//! - `room` limits a scan to what the holders can ever take.
//! - `runner` is one folder's backup, with its checks and hooks around the scan.
//! - `command` is the `backup` command, and `dry_run` the same without sending.
//! - `schedule` and `watcher` start backups in a daemon. `watched` has one folder's watches.
//! - `folders` adds, moves and removes folders, and `first_look` checks one that is new.
//! - `pause` stops all of this for a while.

mod command;
mod dry_run;
mod first_look;
mod folders;
mod pause;
mod room;
mod runner;
pub mod scan;
mod scan_runner;
mod scan_setup;
mod schedule;
mod watched;
mod watcher;

pub use command::{BackupCommand, BackupOptions, BackupReport};
pub use dry_run::{DryRun, DryRunReport, TriedFolder};
pub use first_look::{FirstLook, measure, would_include};
pub use folders::{FolderOptions, FolderSettings};
pub use pause::Pause;
pub use runner::BackupRunner;
pub use scan_runner::ScanRunner;
pub use schedule::Schedule;
pub use watcher::watch_folders;
