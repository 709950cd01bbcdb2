//! Answering "is my data safe?". Everything here only reads the state.
//!
//! `report` has the answer's types, `folder` and `reporter` fill them in, and `advice`, `shortfall`
//! and `warnings` say in words what stands in the way. `changes` follows what is newer than the
//! last safe snapshot, `places` finds holders that may share a house, and `removal` says what
//! depends on one holder. `sending` says how much is left to send.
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
mod sending;
mod shortfall;
mod warnings;

pub use folder::{folder_status, folder_statuses, snapshot_rows};
pub use removal::RemovalCost;
pub use report::{
    FolderState, FolderStatus, Handover, Holding, InHouse, PeerStatus, SnapshotRow, Status,
};
pub use reporter::Reporter;
pub use sending::sending;
pub use warnings::{SAME_DRIVE, long_gap};
