//! Small facts that the daemon remembers between runs, in `state/notes.json`. No backup depends on
//! them, so a damaged file is simply started again.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    /// The secret that gives access to the dashboard.
    pub web_token: String,
    /// The port that was picked for the dashboard, or 0 if none has been.
    pub web_port: u16,
    /// The user has said on the page that this is to be a new backup.
    pub is_new_backup: bool,
    /// The recovered folders that are being restored, by name.
    pub restoring: BTreeMap<String, PendingRestore>,
    /// The folders on hold whose restore has failed on some file. Their sizes may all be right.
    pub partly_restored: BTreeSet<String>,
    /// The user has shown that the recovery phrase is written down.
    pub phrase_confirmed: bool,
    pub drill: Drill,
    /// The alert state of each folder, by name.
    pub watch: BTreeMap<String, Watch>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct PendingRestore {
    /// Files that differ are replaced, and kept beside under another name.
    pub keep_replaced: bool,
}

/// The schedule of restore drills, and the last result. Times are seconds since 1970.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Drill {
    /// When the next drill is due.
    pub next: Option<i64>,
    /// When a drill last passed.
    pub passed: Option<i64>,
    /// Why the last drill did not pass.
    pub problem: Option<String>,
    /// A drill found data lost or wrong, as opposed to holders that were merely offline.
    pub failed: bool,
}

/// The events that alert hooks are told about.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Alert {
    /// Nothing is wrong, or nothing is wrong any more.
    #[default]
    Recovered,
    Unsafe,
    /// The folder has had no safe backup for `stale_after`.
    Stale,
    /// Most of its files have vanished, or have turned into noise.
    Suspicious,
}

/// The state from which alerts about one folder are decided.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Watch {
    /// The last snapshot that was seen to be safe.
    pub snapshot: Option<String>,
    /// The time from which staleness is measured: the last at which all that had been read of the
    /// folder was safe, or else when the folder was first seen.
    pub since: i64,
    /// Since when no snapshot has been safe, if one was before.
    pub in_doubt_since: Option<i64>,
    /// The last alert that was delivered to the `on_alert` command (0) and to the webhook (1).
    pub told: [Alert; 2],
    /// The last snapshot before such damage that each of the two was told of. It is
    /// kept apart, since a folder can be suspicious and unsafe at once.
    pub told_of_damage: [Option<String>; 2],
    /// The same two for the desktop.
    pub shown: Alert,
    pub shown_damage: Option<String>,
}
