//! The unit of work of a restore: one chunk, to be copied from a pack to one place in one file.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::tree::Extent;
use crate::owner::ledger::PackNo;
use crate::owner::local::catalog::{Place, Short, short};

/// A restore holds one of these for every chunk that it writes, so it is kept small.
#[derive(Debug, Clone, Copy)]
pub struct Piece {
    pub id: Short,
    /// Where the sealed chunk is in its pack.
    sealed_offset: u32,
    sealed_length: u32,
    /// The writer's number for the file.
    pub file: u32,
    /// Where the plain bytes go in the file.
    pub offset: u64,
    pub length: u32,
}

/// The pieces to write, by the pack that they are read from.
pub type Pieces = BTreeMap<PackNo, Vec<Piece>>;

impl Piece {
    /// The piece that fills `extent` of a file from the chunk at `place`.
    pub fn new(file: u32, extent: &Extent, place: Place) -> Self {
        Self {
            id: short(extent.id),
            sealed_offset: place.offset,
            sealed_length: place.length,
            file,
            offset: extent.offset,
            length: extent.length,
        }
    }

    /// The same piece, read from another copy of its chunk.
    pub fn moved_to(&self, place: Place) -> Self {
        Self { sealed_offset: place.offset, sealed_length: place.length, ..*self }
    }

    /// The bytes of the pack that are the sealed chunk.
    pub fn sealed_range(&self) -> Range<usize> {
        let start = self.sealed_offset as usize;
        start..start + self.sealed_length as usize
    }
}
