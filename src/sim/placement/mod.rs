//! `simulate placement`: whether it pays to choose holders by the hours that they are online. It
//! follows the paper of Sharma, Datta, Dell'Amico and Michiardi.
//!
//! Each owner chooses holders from what it sees in one week, the training week, and is scored on
//! the next. A moment is covered if any holder is online, and critical if exactly one friend is.

mod coverage;
mod experiment;
mod owner;
mod summary;
#[cfg(test)]
mod tests;

pub use experiment::{Options, run};
