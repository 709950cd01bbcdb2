//! Exchanging listings and recovery records with holders.
//!
//! - `probe` runs one task for each holder, and keeps track of whether it is online.
//! - `syncer` is one sync with one holder. `reconcile` takes its listing into the ledger.
//! - `delete` sends deletions. No other code does.
//! - `publisher` makes recovery records, and `merger` takes in those of other histories.
//!   `divergence` finds the work that a merge would otherwise leave to retention.
//! - `undelete` merges the records that holders keep under their deletion delay.
//! - `brief` tells guardians what to look after, and `speed_test` times downloads.

mod brief;
pub mod delete;
mod divergence;
mod merger;
mod probe;
mod publisher;
mod reconcile;
mod recovered_settings;
mod speed_test;
mod syncer;
mod undelete;

pub use merger::Merger;
pub use probe::Prober;
pub use publisher::publish_records;
pub use speed_test::SpeedTest;
pub use syncer::Syncer;
