//! A story is one seed's run: a household's random edits, commands and mishaps, and then a time
//! without faults. `model` judges it after every step.
//!
//! - `plot` is what the seed fixes at the start, and `steps` chooses what happens next.
//! - `commands`, `edits`, `folders`, `drives`, `friends` and `homes` are what users do, and
//!   `faults` is what happens to them.
//! - `checks` decides what the model may excuse. `settle` and `outcome` are the end.
//!
//! Invariant: the seed decides every random draw. Adding or reordering a draw changes every story.

mod checks;
mod commands;
mod drives;
mod edits;
mod faults;
mod folders;
mod friends;
mod homes;
mod outcome;
mod plot;
mod settle;
mod state;
mod steps;

pub use steps::run;
