//! Reads and writes files at an offset, and skips the holes of sparse files where it can.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

/// The most bytes to write in one call. For more, the kernel takes large fresh pages, which can
/// cost a virtual machine five times as much.
pub const WRITE: usize = 128 << 10;
/// The size and alignment of the smallest hole.
const BLOCK: usize = 4096;
/// After a write of at least this many bytes, the disk is told to start on it at once.
const MIN_EARLY_WRITE_BACK: usize = 64 * BLOCK;
/// How many bytes are read at a time to check that they are zero.
const ZERO_CHECK_PIECE: u64 = 1 << 20;

/// Appends `length` bytes of a file to `buffer`, or fewer at the file's end. Returns how many.
pub fn read_at(
    file: impl AsFd,
    offset: u64,
    length: usize,
    buffer: &mut Vec<u8>,
) -> io::Result<usize> {
    let start = buffer.len();
    let end = start + length;
    buffer.reserve_exact(length);
    while buffer.len() < end {
        let filled = buffer.len();
        let position = offset + (filled - start) as u64;
        // Reading into spare capacity saves zeroing it first. But such a read takes as much as the
        // capacity allows, so it is used only when that is exactly what is wanted.
        let read = if buffer.capacity() == end {
            rustix::io::pread(&file, rustix::buffer::spare_capacity(buffer), position)
        } else {
            buffer.resize(end, 0);
            let read = rustix::io::pread(&file, &mut buffer[filled..], position);
            buffer.truncate(filled + read.unwrap_or(0));
            read
        };
        match read {
            Ok(0) => break,
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(buffer.len() - start)
}

/// Writes `bytes` into a new file, and leaves holes in place of the blocks that are all zeros.
pub fn write_sparse(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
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
    write_at(file, offset + unwritten as u64, &bytes[unwritten..])?;
    if bytes.len() >= MIN_EARLY_WRITE_BACK {
        start_write_back(file, offset, bytes.len());
    }
    Ok(())
}

fn write_at(file: &File, mut offset: u64, bytes: &[u8]) -> io::Result<()> {
    for piece in bytes.chunks(WRITE) {
        file.write_all_at(piece, offset)?;
        offset += piece.len() as u64;
    }
    Ok(())
}

/// Has the disk start writing now, while more is downloaded, so that less is left for the final
/// sync. Errors are ignored here, because that sync reports them.
#[allow(unsafe_code)]
fn start_write_back(file: &File, offset: u64, length: usize) {
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointer, and the descriptor is open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, length as _, flags) };
}

/// Whether a range of a file is all zeros. Holes are not read.
pub fn is_zero_range(file: &File, mut range: Range<u64>) -> io::Result<bool> {
    while !range.is_empty() {
        match rustix::fs::seek(file, SeekFrom::Data(range.start)) {
            Ok(data_start) => range.start = data_start.min(range.end),
            // There is no more data after this point.
            Err(Errno::NXIO) => break,
            // The file system cannot find holes, so everything is read.
            Err(_) => {}
        }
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
