//! What the walk tells the scanner.

use super::database::Database;
use super::known::Subtree;
use crate::format::tree::Entry;
use crate::sys::Stat;

/// A regular file that must be read.
pub struct ChangedFile {
    pub path: Vec<u8>,
    pub stat: Stat,
    /// Its entry in the previous snapshot.
    pub previous: Option<Entry>,
    /// It is likely to change again soon.
    pub is_volatile: bool,
}

/// One step of the walk.
#[allow(clippy::large_enum_variant, reason = "only one batch of these exists at a time")]
pub enum WalkEvent {
    /// A directory begins. The events up to the matching `Leave` are its contents.
    Enter(Entry),
    Leave {
        /// A disk or share is mounted there, or was and is missed.
        is_mount: bool,
    },
    /// An entry that is complete without reading any contents.
    Ready {
        path: Vec<u8>,
        entry: Entry,
    },
    /// A directory that is taken over from the previous snapshot, with all that is in it.
    Unchanged(Entry, Subtree),
    Changed(ChangedFile),
    /// The walk must be told of its logs before it goes on.
    Database(Database),
}
