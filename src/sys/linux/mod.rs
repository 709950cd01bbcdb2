//! What Linux does not share with macOS.

pub mod calls;
pub mod desktop;
pub mod mounts;
pub mod places;
pub mod service;
pub mod write_behind;
