//! `simulate system`: owners who back up, crash, repair and restore, under the daemon's rules. It
//! follows the paper of Toka, Dell'Amico and Michiardi.
//!
//! There are two kinds of experiment, and `experiment` runs those that the flags ask for:
//! - `paper`, `friends` and `calibration` simulate a whole `population` for months.
//! - `first` (in `first_backup`) and `estimates` draw many separate cases of one owner (`case`).
//!
//! The stop rule is the daemon's rule of adding holders until a backup meets its thresholds. A
//! simulated backup has all its packs on the same holders, so each holder stores one row of it.

mod case;
mod decide;
mod estimates;
mod experiment;
mod first_backup;
mod grid;
mod options;
mod population;
mod setting;
#[cfg(test)]
mod tests;

pub use experiment::run;
pub use options::Options;
