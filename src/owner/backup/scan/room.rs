//! How much a scan may add, so that a file which can never fit does not fill the holders' room.
//! Space that is freed returns only after their deletion delay, so such a file is never sent.

use std::collections::HashSet;

use super::packer::{FileChunk, Packer};
use crate::owner::local::catalog::{Short, short};
use crate::owner::state::Oversized;

/// One part in so many of the holders' capacity is kept for small changes.
const HEADROOM_SHARE: u64 = 32;
/// A small change takes at most one part in so many of what is left.
const SMALL_SHARE: u64 = 4;

pub struct RoomLimit {
    /// What the holders can keep in all.
    pub capacity: u64,
    /// What is left of that beside the snapshots that must be kept.
    pub bytes: u64,
    /// Otherwise only large files are left out, and the scan's checkpoints keep what fits.
    pub covers_small_files: bool,
    /// What the last scan left out, which need not be read again.
    pub known: Oversized,
}

impl RoomLimit {
    /// The most that one more file may add.
    pub(super) fn allowance(&self, packer: &Packer) -> u64 {
        let left = self.bytes.saturating_sub(packer.unpublished_bytes());
        left.saturating_sub(self.capacity / HEADROOM_SHARE).max(left / SMALL_SHARE)
    }
}

/// Adds up the room that a file would take. Its size does not tell, since it may compress, have
/// holes, or be mostly stored already.
#[derive(Default)]
pub(super) struct Cost {
    pub bytes: u64,
    counted: HashSet<Short>,
}

impl Cost {
    pub fn add(&mut self, packer: &Packer, chunks: &[FileChunk]) {
        for chunk in chunks {
            let bytes = packer.cost_of(chunk);
            if bytes > 0 && self.counted.insert(short(chunk.id)) {
                self.bytes += bytes;
            }
        }
    }
}
