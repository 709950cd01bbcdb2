//! The one task that owns the libp2p Swarm. Others reach it through [`Command`] and [`Shared`].
//!
//! - `task` is its loop, which hands each event to one of the next three.
//! - `host` holds the Swarm and keeps track of connections and addresses.
//! - `directory` finds peers whose addresses have changed.
//! - `nat` keeps this node reachable from behind a router.
//! - `build` puts the Swarm together, from libp2p's parts and three of our own: `handshakes`,
//!   `streams` and `throttle`.

mod build;
mod command;
mod directory;
mod handshakes;
mod host;
mod nat;
mod shared;
mod streams;
mod task;
mod throttle;

pub use command::{Command, DialFailure};
pub use shared::Shared;
pub use task::Task;
