//! The home: keys, settings, friends, fragments kept for others, and statistics.

pub mod clock;
pub mod disk;
pub mod env;
pub mod folders;
pub mod fragment_store;
pub mod friends;
pub mod groups;
pub mod holder_kind;
pub mod home;
pub mod notes;
pub mod owner_store;
pub mod saved;
pub mod scratch;
pub mod settings;
pub mod stats;
pub mod units;
