//! Turning a folder into packs and a snapshot, in steps that each do a bounded amount of work.
//!
//! The walker (`walk`) finds the files that have changed. They are read, chunked and sealed on all
//! cores (`capture`). The packer (`packer`) then takes the results in the walker's order, so the
//! same folder always gives the same packs. [`Scanner`] drives the three.
//!
//! `rules` says what is left out, and `survey` applies them without reading files. `database` reads
//! SQLite's files together. `links` and `damage` look out for a snapshot that is not what its user
//! thinks. `known` lets a scan pass over directories that no change notice has named. `rewrite`
//! makes a snapshot from another one, for `expunge`.
//!
//! Everything here blocks on the disk. Nothing here writes a file or changes the ledger: the caller
//! collects the sealed packs and stores them.

mod capture;
mod changes;
mod checkpoints;
mod context;
mod damage;
mod database;
mod directory;
mod events;
mod frame;
mod known;
mod level;
mod links;
mod new_chunks;
mod packer;
mod previous;
mod rewrite;
mod room;
mod rules;
mod scanner;
mod steady;
mod survey;
mod tally;
mod walk;

pub use changes::SizedPath;
pub use known::{KnownTrees, Shortcut};
pub use links::LinkCount;
pub use packer::{Contents, PROVISIONAL, Packer, SealedPack};
pub use rewrite::Rewriter;
pub use room::RoomLimit;
pub use rules::ScanRules;
pub use scanner::{ScanInput, Scanner};
pub use survey::{Found, Survey};
pub use tally::Tally;
