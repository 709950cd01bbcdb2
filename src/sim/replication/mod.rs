//! `simulate replication`: how to divide scarce space among files by how often each is requested.
//! It follows the paper of Kangasharju, Ross and Turner.
//!
//! Nodes are up only some of the time, and a request is a hit if some node that is up can serve it.
//!
//! - `optimum` finds the best number of copies of each file, and `erasure` does the same for
//!   erasure-coded files.
//! - `mfr` is the paper's distributed algorithm, Top-K Most Frequently Requested.
//! - `hits` and `load` measure hit chances and the nodes' loads, and `experiment` makes the report.

mod erasure;
mod experiment;
mod hits;
mod load;
mod mfr;
mod optimum;
mod options;
mod tables;
#[cfg(test)]
mod tests;

pub use experiment::run;
pub use options::Options;
