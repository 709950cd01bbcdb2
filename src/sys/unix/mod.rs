//! Linux. Another system gets a folder beside this one that exports the same names.

mod fs;
mod mounts;
mod paths;
mod process;
pub mod service;
mod socket;
mod source;
mod target;

pub use fs::*;
pub use mounts::*;
pub use paths::*;
pub use process::*;
pub use socket::*;
pub use source::LocalFiles;
pub use target::{Dir, Finisher};
