//! Keeping a backup in order over the years: auditing holders, and freeing space.
//!
//! Nothing here decides what may be deleted. It asks `ledger::rules::deletion`, at the right times.
//!
//! - `maintainer` takes the small steps that need no download: recoding, trimming, and collecting
//!   garbage.
//! - `auditor` has holders prove what they have, and `checker` is the `check` command around it.
//! - `pruner` drops snapshots, and `repacker` copies live chunks out of mostly dead packs.
//!   `repack_choice` picks those, and `gathering` those to collect from friends who wake in turn.
//!   `room` works out what that frees, and `pins` keeps snapshots from it.
//! - `expunger` takes paths out of all snapshots, by the plan of `expunge_plan`.
//! - `timer` starts audits and prunes in a daemon.

mod auditor;
mod checker;
mod expunge_plan;
mod expunger;
mod gathering;
mod maintainer;
mod pins;
mod pruner;
mod repack_choice;
mod repacker;
mod room;
mod timer;

pub use auditor::Auditor;
pub use checker::{CheckOptions, CheckReport, Checker};
pub use expunger::{ExpungeOptions, ExpungeReport, Expunger};
pub use maintainer::Maintainer;
pub use pins::Pins;
pub use pruner::{PruneOptions, PruneReport, Pruner, RemovedSnapshot};
pub use repacker::Repacker;
pub use room::FreedRoom;
pub use timer::MaintenanceTimer;
