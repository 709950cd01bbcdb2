//! Reads and writes files at an offset.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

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

pub fn write_all_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

/// Skips the hole at `offset`, if there is one. Returns `None` if no data comes after it.
pub fn next_data(file: &File, offset: u64) -> Option<u64> {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Ok(data_start) => Some(data_start),
        Err(Errno::NXIO) => None,
        // The file system cannot find holes.
        Err(_) => Some(offset),
    }
}
