//! The counts and the per-file problems that a scan reports.

use crate::owner::progress::Problems;
use crate::owner::state::RoomNotes;

#[derive(Debug, Clone, Default)]
pub struct Tally {
    /// The entries in the snapshot, other than directories.
    pub files: u64,
    /// The total size of those entries.
    pub bytes: u64,
    /// The files that had to be read, because no stored version could be reused.
    pub read_files: u64,
    /// The paths whose current version is not in the snapshot.
    pub skipped: Problems,
    /// The files that are in the snapshot, but kept changing while they were read.
    pub unsettled: Problems,
    /// The directories whose contents were left out, because they are caches or other file systems.
    pub left_out: Problems,
    /// The largest files, and those among `skipped` that the holders have no room for.
    pub room: RoomNotes,
}
