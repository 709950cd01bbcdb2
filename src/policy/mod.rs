//! The decisions of a backup, as pure functions: how safe it is, how to code it, where to put it
//! and what to keep. `docs/design.md` gives the reasons for them.
//!
//! A pack is erasure coded so that any *k* of its fragments rebuild it, and *n* holders each store
//! one. A [`Spread`] says which holders those are, and a [`World`] says what is known about them.
//! Start with [`health`], which estimates the chance of loss and the time to restore, and then read
//! [`placement`], which adds holders until both are under the user's [`Thresholds`].
//!
//! Invariants:
//! - Nothing here does I/O. Time and randomness come as arguments, so the daemon and the simulator
//!   run the same code.
//! - Times are in seconds, sizes in bytes, rates in bytes a second and probabilities from 0 to 1.

pub mod absences;
pub mod coding;
pub mod coverage;
pub mod flow;
pub mod forecast;
pub mod health;
pub mod placement;
mod places;
pub mod ration;
pub mod replay;
pub mod retention;
pub mod schedule;
mod spread;
mod strategy;
mod thresholds;
pub mod uptime;
mod world;

#[cfg(test)]
mod tests;

pub use spread::{Slot, Slots, Spread};
pub use thresholds::{DAY, Thresholds};
pub use world::{
    ASSUMED_AVAILABILITY, ASSUMED_DOWNLINK, ASSUMED_UPLINK, Holder, HolderProfile, Place, World,
};
