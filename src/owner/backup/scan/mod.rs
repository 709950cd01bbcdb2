//! Turning a folder into packs and a snapshot, in steps that each do a bounded amount of work.
//!
//! The walker (`walk`) finds the files that have changed. They are read, chunked and sealed on all
//! cores (`capture`). The packer (`packer`) then takes the results in the walker's order, so the
//! same folder always gives the same packs. [`Scanner`] drives the three.
//!
//! Everything here blocks on the disk. Nothing here writes a file or changes the ledger: the caller
//! collects the sealed packs and stores them.

mod capture;
mod context;
mod directory;
mod packer;
mod room;
mod rules;
mod scanner;
mod tally;
mod walk;

pub use packer::{Contents, PROVISIONAL, Packer, SealedPack};
pub use room::RoomLimit;
pub use rules::ScanRules;
pub use scanner::{ScanInput, Scanner};
pub use tally::Tally;
