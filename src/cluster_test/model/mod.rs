//! The model that judges a cluster from outside. It knows what the user was told and what the user
//! did, and it reads the holders' disks. It never looks into the owner's ledger.
//!
//! - `library` is a second reader of the stored format, built on `format` alone.
//! - `disks` reads the holders' files. `survey` says what they would restore, and at what risk.
//! - `judge` checks status and promises against that, and `retention` says which promises may end.
//! - `drill` runs the real restore on copies of the disks, which keeps the two readers honest.

mod disks;
mod drill;
mod judge;
mod library;
mod retention;
mod survey;

pub use drill::read_back;
pub use judge::{Credit, Judge};
pub use survey::Place;
