//! The command line, which turns arguments into requests, and answers into words or JSON.
//!
//! `entry` parses the arguments that `args` declares, and `commands` picks what to do. A `session`
//! sends the request and prints the answer, in the words of `answers`, `report` and `status`. With
//! `--json`, standard output is exactly one JSON value, and all else goes to standard error.

mod answers;
mod args;
mod commands;
mod dates;
mod dry_run;
mod entry;
mod exit;
mod finding;
mod folders;
mod homecoming;
mod household;
mod input;
mod interrupt;
#[cfg(target_os = "linux")]
mod mounting;
mod output;
mod pairing;
mod paths;
mod plan;
mod recovery;
mod removal;
mod report;
mod session;
mod simulate;
mod single_files;
mod sizes;
mod startup;
mod status;
mod system;

pub use entry::main;
