//! The ledger's entry for one folder: how its scans have gone.
//!
//! It is stored by position, so its fields must keep their order.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::pack::PackSet;
use crate::owner::progress::Problems;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FolderNotes {
    /// The packs of a scan that has not finished.
    pub unfinished_packs: PackSet,
    /// When a scan last finished: the date, and the steady clock.
    pub last_scan: Option<(i64, f64)>,
    /// The dates before and after the last long time without a backup.
    pub gap: Option<(i64, i64)>,
    /// Why the last scan failed.
    pub problem: Option<String>,
    /// Files that the last scan could not read.
    pub skipped: Problems,
    /// Files that kept changing while the last scan read them.
    pub unsettled: Problems,
    /// How often each path has changed before k fragments of its pack could be sent.
    pub changing_files: BTreeMap<ByteBuf, u8>,
    /// The series of its snapshots, once that is settled. It came with version 2.
    #[serde(default)]
    pub series: Option<u64>,
    /// What else the last scan had to say. It came with version 2.
    #[serde(default)]
    pub notices: Vec<String>,
}
