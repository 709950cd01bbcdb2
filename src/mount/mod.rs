//! Shows every snapshot as a read-only file system, through FUSE.
//!
//! The mount has a directory for each backed-up folder. In that is one for each snapshot, named
//! by its time, and `latest`.

mod filesystem;
mod inodes;

pub use filesystem::serve;
