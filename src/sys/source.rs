//! The traits through which a backup reads the user's files. Tests implement them in memory.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::format::tree::Entry;

/// Identifies a file whatever its name: a device, and an inode on it.
pub type FileId = (u64, u64);

/// What the file system says of a file, without it being read.
#[derive(Debug, Clone, Default)]
pub struct Stat {
    /// Only the kind, mode, owner, time, device, hard link and stamp are filled in.
    pub entry: Entry,
    pub size: u64,
    pub id: FileId,
    /// Changes with the file. Unlike the entry's stamp, it is set even for a very recent change.
    pub version: u64,
}

/// The user's file system.
pub trait Sources: Send + Sync {
    /// Opens a folder for reading.
    fn folder(&self, path: &Path) -> io::Result<Arc<dyn Source>>;
}

/// A folder to back up. Paths are relative to it, and the last name is never followed as a link.
pub trait Source: Send + Sync {
    fn stat(&self, path: &[u8]) -> io::Result<Stat>;
    /// Returns every name in a directory, or an error. It never returns part of a listing.
    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>>;
    /// Fills in the link target and extended attributes.
    fn describe(&self, path: &[u8], entry: &mut Entry) -> io::Result<()>;
    /// Opens a regular file. On anything else, such as a FIFO, it fails without blocking.
    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>>;
}

/// A regular file that is open for reading.
pub trait SourceFile: Send + Sync {
    fn stat(&self) -> io::Result<Stat>;
    /// Appends `length` bytes to `buffer`, or fewer at the end of the file. Returns how many.
    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize>;
    /// The first range at or after `offset` that is not a hole, in a file of `size` bytes.
    fn data_from(&self, offset: u64, size: u64) -> Range<u64> {
        offset..size
    }
}
