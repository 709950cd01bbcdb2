//! Writes and checks files that may have holes.

use std::fs::File;
use std::io;
use std::ops::Range;

#[cfg(target_os = "linux")]
use super::linux::write_behind::WriteBehind;
use super::os::offsets::{next_data, read_at, write_all_at};

/// The most bytes to write in one call. For more, the kernel takes large fresh pages, which can
/// cost a virtual machine five times as much.
pub const WRITE: usize = 128 << 10;
/// The size and alignment of the smallest hole.
const BLOCK: usize = 4096;
/// How many bytes are read at a time to check that they are zero.
const ZERO_CHECK_PIECE: u64 = 1 << 20;

/// Writes the files of one restore.
#[derive(Default)]
pub struct SparseWriter {
    /// Elsewhere each file is flushed as it is finished.
    #[cfg(target_os = "linux")]
    behind: WriteBehind,
}

impl SparseWriter {
    /// Writes `bytes` into a new file, and leaves holes in place of the blocks that are all zeros.
    pub fn write(&self, file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
        write_sparse(file, offset, bytes)?;
        #[cfg(target_os = "linux")]
        self.behind.add(file, offset, bytes.len());
        Ok(())
    }
}

fn write_sparse(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    // Both are positions in `bytes`. Blocks are aligned in the file, which `bytes` need not be.
    let mut unwritten = 0;
    let mut block_start = (offset.next_multiple_of(BLOCK as u64) - offset) as usize;
    while let Some(block) = bytes.get(block_start..block_start + BLOCK) {
        if is_zero(block) {
            write_at(file, offset + unwritten as u64, &bytes[unwritten..block_start])?;
            unwritten = block_start + BLOCK;
        }
        block_start += BLOCK;
    }
    write_at(file, offset + unwritten as u64, &bytes[unwritten..])
}

/// Whether writing `bytes` may leave the file short of their end.
pub fn may_end_in_hole(bytes: &[u8]) -> bool {
    bytes.last_chunk::<BLOCK>().is_some_and(|block| is_zero(block))
}

fn write_at(file: &File, mut offset: u64, bytes: &[u8]) -> io::Result<()> {
    for piece in bytes.chunks(WRITE) {
        write_all_at(file, piece, offset)?;
        offset += piece.len() as u64;
    }
    Ok(())
}

/// Whether a range of a file is all zeros. Holes are not read.
pub fn is_zero_range(file: &File, mut range: Range<u64>) -> io::Result<bool> {
    while !range.is_empty() {
        let Some(data_start) = next_data(file, range.start) else { break };
        range.start = data_start.min(range.end);
        let length = (range.end - range.start).min(ZERO_CHECK_PIECE) as usize;
        let mut bytes = Vec::new();
        let read = read_at(file, range.start, length, &mut bytes)?;
        let ended_early = read == 0 && !range.is_empty();
        if ended_early || !is_zero(&bytes) {
            return Ok(false);
        }
        range.start += read as u64;
    }
    Ok(true)
}

/// Whether all of `bytes` are zero. Comparing whole blocks is much faster than testing each byte.
pub fn is_zero(bytes: &[u8]) -> bool {
    const ZEROS: [u8; BLOCK] = [0; _];
    bytes.chunks(BLOCK).all(|block| block == &ZEROS[..block.len()])
}
