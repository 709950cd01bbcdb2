//! Answering "is my data safe?". Everything here only reads the state.
//!
//! `report` has the answer's types, `folder` and `reporter` fill them in, and `advice`, `shortfall`
//! and `warnings` say in words what stands in the way. `changes` follows what is newer than the
//! last safe snapshot, `places` finds holders that may share a house, and `removal` says what
//! depends on one holder.
//!
//! Invariant: status never says more than is true. Whether a snapshot is safe comes from
//! `ledger::rules::safety` alone, with the pessimistic view.

mod advice;
mod changes;
mod folder;
mod places;
mod removal;
mod report;
mod reporter;
mod shortfall;
mod warnings;

pub use folder::{folder_status, folder_statuses, snapshot_rows};
pub use removal::RemovalCost;
pub use report::{FolderState, FolderStatus, Holding, PeerStatus, SnapshotRow, Status};
pub use reporter::Reporter;
pub use warnings::long_gap;
