//! The traits through which a backup reads the user's files. Tests implement them in memory.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::format::tree::Entry;

/// Identifies a file whatever its name: a device, and an inode on it.
pub type FileId = (u64, u64);

/// What the file system says of a file, without it being read.
#[derive(Debug, Clone, Default)]
pub struct Stat {
    /// It has no name, contents, link target or extended attributes.
    pub entry: Entry,
    pub size: u64,
    pub id: FileId,
    /// Changes with the file. Unlike the entry's stamp, it is set even for a very recent change.
    pub version: u64,
    pub unfollowed: Option<Unfollowed>,
    /// The file stands in for one in a cloud. Reading it would download that.
    pub is_in_cloud: bool,
}

/// Why a link that would be followed is not, so that what it leads to is not backed up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unfollowed {
    Dangling,
    /// It leads to a directory that the link itself is in.
    Above,
}

/// A file system that is mounted at a path.
#[derive(Debug, Clone, Copy)]
pub struct Mount {
    pub kind: MountKind,
    /// It is not merely another view of the file system around it.
    pub is_other_device: bool,
    /// A single file can be mounted too.
    pub is_dir: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MountKind {
    /// A disk or a share.
    Storage,
    /// The kernel makes its files up, as in `/proc`.
    Virtual,
    /// It is `p2pbackup mount` showing snapshots.
    Own,
}

/// The user's file system.
pub trait Sources: Send + Sync {
    /// Opens a folder for reading.
    fn folder(&self, path: &Path) -> io::Result<Arc<dyn Source>>;
    /// Identifies the directory that a path leads to.
    fn directory_id(&self, path: &Path) -> Option<FileId> {
        Some(self.folder(path).ok()?.stat(b"").ok()?.id)
    }
    /// The mounts and folders that have stopped answering. Asking this touches none of them.
    fn hung(&self) -> Vec<PathBuf> {
        Vec::new()
    }
}

/// A folder to back up. Paths are relative to it, and the last name is never followed as a link.
///
/// No call waits for ever on a share that has stopped answering: it fails as `TimedOut`.
pub trait Source: Send + Sync {
    /// The folder's own path with no links in it, and without its first slash.
    fn real_path(&self) -> &[u8];
    fn stat(&self, path: &[u8]) -> io::Result<Stat>;
    /// Describes the file that has a file's real name with `suffix` added.
    fn stat_beside(&self, path: &[u8], suffix: &[u8]) -> io::Result<Stat> {
        self.stat(&[path, suffix].concat())
    }
    /// Returns every name in a directory, or an error. It never returns part of a listing.
    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>>;
    /// Fills in the link target and extended attributes. Attributes that cannot be read are no
    /// error: the entry is marked as lacking them.
    fn describe(&self, path: &[u8], entry: &mut Entry) -> io::Result<()>;
    /// Opens a regular file. On anything else, such as a FIFO, it fails without blocking.
    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>>;
    /// What was mounted at this very path when the folder was opened. Asking does not touch it.
    fn mount_at(&self, _path: &[u8]) -> Option<Mount> {
        None
    }
    /// Whether this is a directory, as far as that is known without asking a share's server.
    fn is_known_directory(&self, _path: &[u8]) -> bool {
        false
    }
    /// Whether something is mounted there now.
    fn is_mounted(&self, _path: &[u8]) -> bool {
        false
    }
    /// The mounts below the folder that could stop answering, outermost first.
    fn shares(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }
    /// Asks something of a share without waiting, so that several that are hung cost one wait.
    fn knock(&self, _share: &[u8]) {}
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
    /// On the index of an SQLite log: keeps the log from being copied into the main file until this
    /// file is closed, as any reader of the database does. Returns false if that cannot be had now.
    fn hold_checkpoints(&self) -> bool {
        false
    }
    /// On the main file of an SQLite database: whether a program has locked it to write to it.
    fn is_being_written(&self) -> bool {
        false
    }
}
