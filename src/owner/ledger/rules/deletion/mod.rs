//! The one place that decides what of our backup may be deleted.
//!
//! [`decide`] is a pure function from the ledger, the records and a holder's listing to a plan,
//! [`Deletions`], with a reason for each item. Only this module can make a plan, and all code that
//! removes anything requires one:
//!
//! | what goes | carried out by |
//! | --- | --- |
//! | snapshots, packs and rows in the ledger | `Ledger::apply` |
//! | fragments and records on a holder | `sync::delete` |
//! | recipes, cached packs and catalog packs on our disk | `LocalStore::remove_files` |
//! | a holder in the friend list | `Membership::forget` |
//!
//! Deletion runs against the order of writing. First a snapshot leaves the ledger. Then a record
//! without it settles, and its packs leave the ledger. Last, each holder's listing shows fragments
//! that the ledger does not know, and the holder is told to delete those that `ledger::leftovers`
//! can account for. It keeps them for its deletion delay, which is the business of `crate::holder`.
//!
//! "Safe" in these rules means within the limit on loss, with every sleeping friend taken to be
//! alive. What takes the place of something must also keep status from falling: see `spreading`.
//!
//! Invariant: decide and apply under one lock, and save the ledger before anything is removed from
//! a holder or from our disk. After a crash the ledger must not claim what is gone.

mod facts;
mod holders;
mod listing;
mod local;
mod oversized;
mod packs;
mod plan;
mod rows;
mod snapshots;
mod spreading;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use jiff::tz::TimeZone;

pub use facts::Facts;
pub use holders::{Dependence, dependence};
pub use listing::{holders_with_replaced_rows, may_delete_from, may_hold_unseen_history};
pub use plan::{Deletions, Reason, Reprieve, Target};
pub use spreading::awaiting_rows;

use crate::format::SnapshotId;
use crate::net::link::Listing;
use crate::owner::ledger::{LocalFile, PackNo, PackSet, Snapshot};
use crate::policy::retention::Rules;
use crate::store::friends::Friend;

/// What to consider for deletion.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// The snapshots that the user has named to `forget`.
    Forget(&'a BTreeSet<SnapshotId>),
    /// The snapshots that the rules do not keep, for the user's `prune`.
    Prune(Rules, &'a TimeZone),
    /// The same for the daemon's own prune, which is more careful.
    ScheduledPrune(Rules, &'a TimeZone),
    /// The snapshots that `expunge` has made again without some path.
    Expunged,
    /// The checkpoints that this snapshot makes needless, now that it is restorable.
    CheckpointsBefore(&'a Snapshot),
    /// A folder's unfinished snapshots, before a complete new one is added.
    UnfinishedSnapshots { folder: &'a str },
    /// The abandoned snapshots of folders that are no longer backed up.
    RemovedFolders,
    /// The pending snapshots that holders have no room for, once a newer one stands for them.
    OversizedSnapshots,
    /// The packs that nothing refers to, and the records that led to them.
    UnreferencedPacks,
    /// The packs that came with a history that is being set aside, and with none of our snapshots.
    UnclaimedPacks,
    /// One side of the repack that is under way.
    Repack,
    /// The rows of codings that newer ones have replaced.
    OldCodings,
    /// One holder's rows in one group of packs, if the backup is safe without them.
    SpareRows,
    /// What a holder lists and should not have. Reconcile the ledger with the listing first.
    Listing(&'a Friend, &'a Listing),
    /// A whole copy that its holder cannot read, given the pack's bytes from elsewhere.
    UnreadableCopy { pack: PackNo, unreadable: &'a PackSet, rebuilt: &'a [u8] },
    /// The recipes and cached packs that uploads no longer need.
    LocalCopies,
    /// Those of these files on our disk that the ledger does not call for.
    LocalFiles(LocalFile, &'a [String]),
    /// A holder that the user is removing. `hosted` is the bytes that it still keeps here.
    LeavingHolder { friend: &'a Friend, hosted: u64, was_recovered: bool },
}

pub fn decide(facts: &Facts, scope: Scope) -> Deletions {
    match scope {
        Scope::Forget(ids) => snapshots::forgotten(facts, ids),
        Scope::Prune(rules, zone) => snapshots::expired(facts, rules, zone),
        Scope::ScheduledPrune(rules, zone) => snapshots::expired_unattended(facts, rules, zone),
        Scope::Expunged => snapshots::expunged(facts),
        Scope::CheckpointsBefore(newer) => snapshots::overtaken_checkpoints(facts, newer),
        Scope::UnfinishedSnapshots { folder } => snapshots::unfinished(facts, folder),
        Scope::RemovedFolders => snapshots::of_removed_folders(facts),
        Scope::OversizedSnapshots => oversized::outdated(facts),
        Scope::UnreferencedPacks => packs::unreferenced(facts),
        Scope::UnclaimedPacks => packs::unclaimed(facts),
        Scope::Repack => packs::repacked(facts),
        Scope::OldCodings => rows::old_codings(facts),
        Scope::SpareRows => rows::spare(facts),
        Scope::Listing(friend, listing) => listing::garbage(facts, friend, listing),
        Scope::UnreadableCopy { pack, unreadable, rebuilt } => {
            listing::unreadable_copy(facts, pack, unreadable, rebuilt)
        }
        Scope::LocalCopies => local::finished_copies(facts),
        Scope::LocalFiles(kind, names) => local::unwanted_files(facts, kind, names),
        Scope::LeavingHolder { friend, hosted, was_recovered } => {
            holders::leaving(facts, friend, hosted, was_recovered)
        }
    }
}
