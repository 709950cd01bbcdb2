//! Reads and writes files at an offset. Holes are read and written as zeros.

use std::borrow::Borrow;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::windows::fs::FileExt;

/// Appends `length` bytes of a file to `buffer`, or fewer at the file's end. Returns how many.
pub fn read_at(
    file: impl Borrow<File>,
    offset: u64,
    length: usize,
    buffer: &mut Vec<u8>,
) -> io::Result<usize> {
    let start = buffer.len();
    buffer.reserve_exact(length);
    buffer.resize(start + length, 0);
    let mut filled = 0;
    let outcome = loop {
        match file.borrow().seek_read(&mut buffer[start + filled..], offset + filled as u64) {
            Ok(read) if read == 0 || filled + read == length => break Ok(filled + read),
            Ok(read) => filled += read,
            Err(error) => break Err(error),
        }
    };
    buffer.truncate(start + outcome.as_ref().unwrap_or(&filled));
    outcome
}

pub fn write_all_at(file: &File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        let written = file.seek_write(bytes, offset)?;
        if written == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
        bytes = &bytes[written..];
        offset += written as u64;
    }
    Ok(())
}

pub fn next_data(_file: &File, offset: u64) -> Option<u64> {
    Some(offset)
}
