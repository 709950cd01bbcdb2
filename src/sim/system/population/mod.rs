//! Simulates a whole population of peers in virtual time. Each peer owns one backup and holds rows
//! of its friends' backups.
//!
//! `state` and `peer` hold the data. In each step of ten minutes, `simulation` calls `churn` (who
//! crashes, returns or is online), then `restore`, then `upload`. What happens is counted in
//! `tally` and reported by `summary`.
//!
//! A peer's index in the population is also its slot as a holder. Times are in seconds from the
//! start of the simulation.

mod churn;
mod peer;
mod restore;
mod simulation;
mod state;
mod summary;
mod tally;
mod upload;

pub use simulation::simulate;
pub use summary::Summaries;
