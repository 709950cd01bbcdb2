//! p2pbackup backs a home computer up to friends' computers.
//!
//! The product is the `p2pbackup` command; this library is its inside, and offers only [`main`].
//! `CONTRIBUTING.md` has a map of the code, and `docs/design.md` explains how it works. Each module
//! uses only those listed before it: `format`, `policy`, `words`, `sys`, `store`, `net`, `holder`,
//! `owner`, `sim`, `daemon`, `mount`, `web`, `cli`.

mod cli;
#[cfg(test)]
#[cfg(unix)]
mod cluster_test;
mod daemon;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod holder;
#[cfg(target_os = "linux")]
mod mount;
mod net;
mod owner;
mod policy;
mod sim;
mod store;
mod sys;
mod web;
mod words;

pub use cli::main;
