//! Decides which holders each pack still needs, and which it could do without.
//!
//! [`plan`] follows the *stop rule*: add holders until the loss probability and the restore time
//! are under their thresholds, and then stop. So the thresholds decide how many holders a pack
//! gets, and the [`Placement`] strategy decides who is asked first.
//!
//! Invariant: a plan only adds holders. Only [`surplus`] ever proposes to take one away.

mod catalogs;
mod input;
mod planner;
mod ranking;

pub use super::strategy::{LANES, Placement};
pub use input::{Candidate, Group};
pub use planner::{plan, plan_among_sleepers, surplus};
