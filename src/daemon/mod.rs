//! Puts a node's parts together, runs them, and answers commands.
//!
//! A command becomes an `api::Request`, travels over the socket in `control`, and is carried out
//! in `dispatch`. It ends in one of the types in `answers`, or in a [`Failure`]. The terminal and
//! the dashboard both describe those answers with the sentences in `wording`. What a node
//! does unasked is listed in `tasks`.
//!
//! After a crash, `rescue` only reads a backup, and `takeover` gives its identity to a home that
//! `setup` writes. `recovery_search` does the same from inside a daemon, for the page, and
//! `recovery_restore` then brings the folders back.

mod alerts;
pub mod answers;
pub mod api;
pub mod confirmations;
pub mod control;
mod dispatch;
pub mod doctor;
mod failure;
mod handover;
mod hints;
mod hosting;
pub mod lock;
mod loopback;
mod node;
mod offers;
mod reach;
mod recovery_places;
mod recovery_restore;
mod recovery_search;
pub mod recovery_state;
pub mod renewal;
pub mod rescue;
pub mod run;
pub mod setup;
mod sheet;
pub mod takeover;
mod tasks;
mod text;
pub mod tickets;
pub mod wording;

pub use failure::{Failure, FailureKind};
pub use node::Node;
