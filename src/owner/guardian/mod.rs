//! Looking after a friend's backup while that friend is away.
//!
//! `repairer` is the task, `watched` keeps track of the friend's holders, and `shortfalls` works
//! out which packs need more rows.
//!
//! Invariant: a guardian only adds ciphertext. It has no key to read it with, and holders take no
//! deletion from it.

mod repairer;
mod shortfalls;
mod watched;

pub use repairer::Guardian;
