//! Experiments on traces, and what-if answers. Decisions come from `policy`, as in the daemon.

pub mod links;
pub mod placement;
pub mod plan;
pub mod replication;
pub mod report;
pub mod schedule;
pub mod system;
pub mod trace;
