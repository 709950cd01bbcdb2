//! Choosing who holds our backup.
//!
//! - `friends` pairs with friends, adds disks, changes quotas and removes holders.
//! - `finder` finds friends who have moved to a new computer.
//! - `siblings` takes on the friends of the other computers that have our phrase.
//! - `groups` has the group commands, and `rosters` keeps each group's member list in step.
//! - `gossip` is the daemon's task for groups, and `large_groups` picks the members to use.

mod finder;
mod friends;
mod gossip;
mod groups;
mod join_error;
mod large_groups;
mod rosters;
mod siblings;

pub use finder::Finder;
pub use friends::Membership;
pub use gossip::gossip;
pub use groups::{GroupRow, Groups};
pub use rosters::Rosters;
pub use siblings::{enrolment, follow_siblings};
