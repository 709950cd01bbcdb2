//! What macOS does not share with Linux. Comments name the manual pages that the calls follow.

pub mod calls;
pub mod desktop;
pub mod mounts;
pub mod places;
pub mod service;
