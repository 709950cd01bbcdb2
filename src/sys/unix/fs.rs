//! File operations that the standard library lacks: privacy, syncing, sparse reads and writes.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::io::Errno;

use crate::sys::FileId;

pub fn file_id(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|meta| (meta.dev(), meta.ino()))
}

pub fn free_space(path: &Path) -> io::Result<u64> {
    let stat = rustix::fs::statvfs(path)?;
    Ok(stat.f_bavail.saturating_mul(stat.f_frsize))
}

pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)
}

/// Options for a file that only its user can read.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

/// Some network and FAT file systems cannot sync a directory, and say so with these errors.
pub fn sync_dir(path: &Path) -> io::Result<()> {
    match rustix::fs::fsync(File::open(path)?) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}

/// The most to write in one call. For more, the kernel takes large fresh pages, which can cost a
/// virtual machine five times as much.
pub const WRITE: usize = 128 << 10;

/// Appends up to `length` bytes of a file, and fewer only at its end.
pub fn read_at(
    file: impl AsFd,
    offset: u64,
    length: usize,
    buffer: &mut Vec<u8>,
) -> io::Result<usize> {
    let start = buffer.len();
    buffer.reserve_exact(length);
    while buffer.len() - start < length {
        let (at, left) = (offset + (buffer.len() - start) as u64, start + length - buffer.len());
        // Reading into spare capacity saves zeroing it, but reads all of it.
        let read = if buffer.capacity() - buffer.len() == left {
            rustix::io::pread(&file, rustix::buffer::spare_capacity(buffer), at)
        } else {
            let filled = buffer.len();
            buffer.resize(start + length, 0);
            let read = rustix::io::pread(&file, &mut buffer[filled..], at);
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

/// Writes all but the blocks that are zero, which a new file already reads as.
pub fn write_sparse(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    const BLOCK: usize = 4096;
    let (mut unwritten, mut at) = (0, (offset.next_multiple_of(BLOCK as u64) - offset) as usize);
    while let Some(block) = bytes.get(at..at + BLOCK) {
        if is_zero(block) {
            write_at(file, offset + unwritten as u64, &bytes[unwritten..at])?;
            unwritten = at + BLOCK;
        }
        at += BLOCK;
    }
    write_at(file, offset + unwritten as u64, &bytes[unwritten..])?;
    if bytes.len() >= 64 * BLOCK {
        start_writing_back(file, offset, bytes.len());
    }
    Ok(())
}

fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    bytes
        .chunks(WRITE)
        .zip((offset..).step_by(WRITE))
        .try_for_each(|(piece, at)| file.write_all_at(piece, at))
}

/// Lets the disk work while more is fetched, in place of all at the final sync, which reports any error.
#[allow(unsafe_code)]
fn start_writing_back(file: &File, offset: u64, length: usize) {
    // SAFETY: the call takes no pointer, and the descriptor is open.
    unsafe {
        libc::sync_file_range(
            std::os::fd::AsRawFd::as_raw_fd(file),
            offset as _,
            length as _,
            libc::SYNC_FILE_RANGE_WRITE,
        )
    };
}

/// Whether a stretch of a file is all zeros. Holes are not read.
pub fn is_zero_range(file: &File, mut range: std::ops::Range<u64>) -> io::Result<bool> {
    while !range.is_empty() {
        match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(range.start)) {
            Err(Errno::NXIO) => break,
            data => range.start = data.unwrap_or(range.start).min(range.end),
        }
        let mut bytes = Vec::new();
        let read = read_at(
            file,
            range.start,
            (range.end - range.start).min(1 << 20) as usize,
            &mut bytes,
        )?;
        if !is_zero(&bytes) || (read == 0 && !range.is_empty()) {
            return Ok(false);
        }
        range.start += read as u64;
    }
    Ok(true)
}

pub fn is_zero(bytes: &[u8]) -> bool {
    const ZEROS: [u8; 4096] = [0; _];
    bytes.chunks(ZEROS.len()).all(|block| block == &ZEROS[..block.len()])
}

/// Takes away any access that others have to a file or directory of ours.
pub fn make_private(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    match path.metadata()?.mode() {
        mode if mode & 0o077 == 0 => Ok(()),
        mode => std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode & 0o700)),
    }
}

/// The user that a file belongs to.
pub fn owner_of(path: &Path) -> Option<u32> {
    path.metadata().ok().map(|meta| meta.uid())
}
