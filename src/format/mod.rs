//! The formats of everything that is stored with holders or handed to people. `docs/format.md`
//! specifies them byte for byte.
//!
//! A backup passes through these modules in order:
//!
//! 1. [`phrase`] and [`keys`]: the recovery phrase, and the keys derived from it.
//! 2. [`chunk`]: files and directory listings ([`tree`]) are cut up, compressed and encrypted.
//! 3. [`pack`]: chunks are joined into packs.
//! 4. [`erasure`] and [`fragment`]: each pack is erasure coded into rows, and each row is signed.
//! 5. [`record`]: a recovery record says where to start reading it all back.
//!
//! Invariants:
//! - Nothing here does I/O, reads a clock or draws random numbers.
//! - Nothing here uses another module of the crate, because `benches/stages.rs` includes this
//!   folder by path.
//! - Version 1 never changes. The tests in `golden.rs` pin its bytes.

pub mod brief;
pub mod chunk;
mod cipher;
pub mod code;
pub mod encoding;
pub mod erasure;
mod error;
pub mod escape;
pub mod fragment;
pub mod group;
pub mod hex;
pub mod history;
pub mod household;
mod ids;
pub mod keys;
pub mod pack;
pub mod pass;
pub mod pb;
pub mod phrase;
pub mod proof;
pub mod record;
pub mod signed;
pub mod spelling;
pub mod sqlite;
pub mod tree;
mod version;
pub mod windows_names;

#[cfg(test)]
#[rustfmt::skip] // Pinned by version 1: any change to this file should stand out.
mod golden;
#[cfg(test)]
mod property_tests;
#[cfg(test)]
mod test_data;
#[cfg(test)]
mod tests;

pub use error::{FormatError, Result};
pub use ids::{ChunkId, Identity, Installation, PackId, SnapshotId};
#[cfg(test)]
pub(crate) use test_data::seeded_bytes;
pub use version::{VERSION, check_version, decode, decode_versioned};
