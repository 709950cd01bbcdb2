//! What Linux and macOS share. `sys/mod.rs` lists what it must provide.

mod database_locks;
pub mod dir;
pub mod folder;
pub mod fs;
pub mod metadata_writer;
pub mod offsets;
pub mod process;
pub mod socket;
mod source;

pub use super::posix::paths;
