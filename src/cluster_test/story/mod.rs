//! A story is one seed's run: random edits, commands and faults, and then a time without faults.
//!
//! Invariant: the seed decides every random draw. Adding or reordering a draw changes every story.

mod commands;
mod edits;
mod faults;
mod settle;
mod state;
mod steps;

pub use steps::run;
