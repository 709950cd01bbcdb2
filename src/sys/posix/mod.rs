//! What `linux`, `macos` and `unix` all build on.

pub mod flags;
pub mod mounted;
pub mod paths;
pub mod process;
pub mod stat;
