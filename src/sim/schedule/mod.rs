//! `simulate schedule`: how much longer the daemon's scheduling policies take than the optimal
//! schedule, which knows when each peer will be online.
//!
//! The model is that of Toka, Dell'Amico and Michiardi, "Data Transfer Scheduling for P2P Storage".
//! Time passes in whole hours, and each peer stores one fragment.
//!
//! `transfer` is the model, `sample` draws transfers from a trace, and `optimum` finds their best
//! time. `overhead`, `sweep`, `congestion` and `forecast` each make one part of the report, and
//! `experiment` puts the parts together.

mod by_policy;
mod congestion;
mod experiment;
mod forecast;
mod group;
mod optimum;
mod options;
mod overhead;
mod sample;
mod sweep;
#[cfg(test)]
mod tests;
mod transfer;

pub use experiment::run;
pub use options::Options;
