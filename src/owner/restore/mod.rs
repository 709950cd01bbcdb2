//! Reading snapshots: restoring them, looking inside them, and testing that they can be restored.
//!
//! - `open_backup` is a restore from any catalog and holders, with or without a home. `choose`,
//!   `plan`, `compare`, `piece`, `write` and `staging` are its steps, and `fallback` says what to
//!   do if the newest snapshot cannot be had.
//! - `wanted` is the part that is asked for. `names`, `replace` and `dir_journal` deal with what
//!   the target cannot take, has already, and must keep.
//! - `history` finds a path as its user knows it, and `databases` the logs that go with it.
//!   `single` makes restores of what they find.
//! - `restorer` opens the backup of this home, and `rescue` one of which only the phrase is left.
//!   `reader` reads single files on demand.
//! - `browser` and `entries` are `ls`, `diff` and `find`. `drill` restores a random sample.
//!
//! Invariant: a restore gives the exact bytes, or names what it could not restore. It writes
//! nothing outside its target, and nothing to any holder.

mod browser;
mod choose;
mod compare;
mod databases;
mod dir_journal;
mod drill;
mod entries;
mod fallback;
mod history;
mod holds;
mod names;
mod open_backup;
mod options;
mod piece;
mod plan;
mod reader;
mod replace;
mod rescue;
mod restorer;
mod single;
mod staging;
mod wanted;
mod write;

pub use browser::{Browser, SnapshotName, pick};
pub use choose::resolve;
pub use databases::companions;
pub use drill::{Drills, Sample};
pub use entries::EntryRow;
pub use history::{History, Location, TypedPath, Version, VersionRow};
pub use options::{RestoreOptions, RestoreReport};
pub use reader::SnapshotReader;
pub use rescue::{FIRST_OF_SEVERAL, from_phrase};
pub use restorer::Restorer;
pub use single::{restores_of, without_logs};
pub use staging::staging_name;
