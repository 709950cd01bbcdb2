//! Reading a user's folder and writing one back. All that depends on the operating system is here.

#[cfg(unix)]
mod unix;

#[cfg(unix)]
pub use unix::*;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::format::tree::Entry;

/// A device and an inode on it.
pub type FileId = (u64, u64);

#[derive(Debug, Clone, Default)]
pub struct Stat {
    /// Kind, mode, owner, time, device, hard link and stamp. No name, size or contents.
    pub entry: Entry,
    pub size: u64,
    pub id: FileId,
    /// Changes with the file. Unlike the entry's stamp, it is set even for a very recent change.
    pub version: u64,
}

/// A folder to back up. Paths are relative to it, and the last name is never followed as a link.
pub trait Source: Send + Sync {
    fn stat(&self, path: &[u8]) -> io::Result<Stat>;
    /// Every name, or an error: never part of a listing.
    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>>;
    /// Fills in the link target and extended attributes.
    fn describe(&self, path: &[u8], entry: &mut Entry) -> io::Result<()>;
    /// Opens a regular file, and fails without blocking on anything else.
    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>>;
}

pub trait SourceFile: Send + Sync {
    fn stat(&self) -> io::Result<Stat>;
    /// Appends up to `length` bytes, and fewer only at the end of the file.
    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize>;
    /// The first stretch at or after `offset` that is not a hole.
    fn data_from(&self, offset: u64, size: u64) -> Range<u64> {
        offset..size
    }
}

/// The user's file system.
pub trait Sources: Send + Sync {
    fn folder(&self, path: &Path) -> io::Result<Arc<dyn Source>>;
}
