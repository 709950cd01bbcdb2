//! Decisions made from the ledger. Nothing here does I/O, takes a lock, reads a clock or changes
//! the ledger: each function takes facts and returns an answer.
//!
//! - `view`: which holders count, and how each pack is spread over them.
//! - `safety`: whether a snapshot is restorable, and whether it is safe.
//! - `groups`: the ledger in the form that the placement policy takes.
//! - `coding`: which k each pack should have, and which row a holder gets.
//! - `at_hand`: which packs can be passed on to the holders that are online.
//! - `capacity`: how much the holders can take, and whether what is unsent fits.
//! - `pack_k`: the k for one pack, given the friends who could take a row of it.
//! - `fresh`: which new packs go out as whole copies, and when they move to the bulk code.
//! - `layouts`: the layouts of many snapshots at once.
//! - `deletion`: what may be deleted, and why.

pub mod at_hand;
pub mod capacity;
pub mod coding;
pub mod deletion;
pub mod fresh;
pub mod groups;
pub mod layouts;
pub mod pack_k;
pub mod safety;
pub mod transfers;
pub mod view;
