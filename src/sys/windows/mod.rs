//! The implementation of `sys` for Windows. `sys/mod.rs` lists what it must provide.

mod calls;
pub mod desktop;
pub mod dir;
pub mod folder;
pub mod fs;
pub mod metadata_writer;
pub mod offsets;
pub mod paths;
pub mod places;
pub mod process;
mod security;
pub mod service;
pub mod socket;
mod source;
mod stat;
mod supervisor;
#[cfg(test)]
mod tests;
