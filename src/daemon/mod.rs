//! Puts a node's parts together, runs them, and answers commands.
//!
//! A command becomes an `api::Request`, travels over the socket in `control`, and is carried out
//! in `dispatch`. It ends in one of the types in `answers`, or in a [`Failure`]. The terminal and
//! the dashboard both describe those answers with the sentences in `wording`. What a node
//! does unasked is listed in `tasks`.

mod alerts;
pub mod answers;
pub mod api;
pub mod control;
mod dispatch;
pub mod doctor;
mod failure;
mod hints;
mod hosting;
pub mod lock;
mod loopback;
mod node;
mod offers;
mod reach;
mod renewal;
pub mod run;
pub mod setup;
mod sheet;
mod tasks;
pub mod tickets;
pub mod wording;

pub use failure::{Failure, FailureKind};
pub use node::Node;
