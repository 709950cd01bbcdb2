//! The simulator: experiments on traces of when computers were online (`p2pbackup simulate`), and
//! what-if answers for one user (`p2pbackup plan`).
//!
//! Each experiment (`placement`, `replication`, `schedule`, `system`) has its command-line
//! `Options` and a `run` function that returns a [`report::Report`]. Their inputs are a
//! [`trace::Trace`] and, where speeds matter, [`links::Links`].
//!
//! Invariants:
//! - Wherever the daemon would make a decision, the simulator asks `policy`, as the daemon does.
//! - The same inputs and seed give the same result to the last bit, with any number of threads.
//!   Reordering random draws or floating-point operations changes the published figures.

pub mod links;
pub mod placement;
pub mod plan;
pub mod plot;
pub mod replication;
pub mod report;
pub mod schedule;
mod stats;
pub mod system;
pub mod trace;
