//! The state that the owner's tasks share, behind one lock.
//!
//! [`State`] is made of parts that each keep their own invariants: the ledger, the records, the
//! holders, the upload queue, and the work in progress. [`SharedState`] is the lock around it. It
//! wakes the tasks that wait for a change, and saves the ledger. `locks` has the order of all
//! locks.

mod activity;
mod changed_paths;
mod holders;
mod links;
mod locks;
mod parts;
mod relay;
mod room_notes;
mod shared;
mod stranded;
pub mod uploads;

pub use activity::ScanProgress;
pub use changed_paths::{ChangedPaths, Notices};
pub use holders::{Presence, SyncRequest};
pub use links::Links;
pub use parts::State;
pub use room_notes::{LargestFiles, Oversized, RoomNotes};
pub use shared::SharedState;
