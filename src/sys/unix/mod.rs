//! The implementation of `sys` for Linux. `sys/mod.rs` lists what it must provide.

mod database_locks;
pub mod desktop;
pub mod dir;
pub mod folder;
pub mod fs;
pub mod metadata_writer;
pub mod mounts;
pub mod paths;
pub mod process;
pub mod service;
pub mod socket;
mod source;
pub mod sparse;
mod stat;
