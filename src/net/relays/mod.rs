//! Keeps a node reachable from behind a closed router.
//!
//! - `keeper` takes and gives up places at relays, and `candidates` says where it could.
//! - `introductions` lets friends use the relays of our other friends.
//! - `seeding` enters the public network, in which stock relays are found.

mod candidates;
mod introductions;
mod keeper;
mod seeding;

pub use introductions::{introduce_friends, take_introduction};
pub use keeper::Keeper;
pub use seeding::seed_public_network;
