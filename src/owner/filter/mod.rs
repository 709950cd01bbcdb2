//! Path patterns: what to leave out of a backup, and what to pick from a snapshot.
//!
//! - `excludes` are the patterns that are set for a folder, and `ignores` those in files inside it.
//! - `typed` turns an exclude as a person types it into the pattern that they mean.
//! - `globs` pick paths from a snapshot.

mod error;
mod excludes;
mod globs;
mod ignores;
mod typed;

pub use error::PatternError;
pub use excludes::Excludes;
pub use globs::Globs;
pub use ignores::{IGNORE_FILE, Ignores};
pub use typed::{caches_and_trash, meanings};
