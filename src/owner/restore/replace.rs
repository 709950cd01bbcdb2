//! Taking the place of what is in the target: keeping it beside, and swapping a database whole.

use std::io;

use super::names::marked;
use crate::format::sqlite::{self, INDEX, JOURNAL, WAL};
use crate::sys::{self, Dir};

/// What is added to a database's name to name each of its files.
pub const DATABASE_FILES: [&[u8]; 4] = [b"", JOURNAL, WAL, INDEX];
/// Leaves room for those endings, on a file system that takes 255 bytes.
const MAX_KEPT_NAME: usize = 240;
const MAX_KEPT_VERSIONS: u32 = 10_000;

/// A temporary name is the same on every run, so a run takes over what a killed one left behind.
pub fn temporary_name(name: &[u8]) -> Vec<u8> {
    format!(".p2pbackup-{}.part", &blake3::hash(name).to_hex()[..16]).into_bytes()
}

/// A name under which `name` can be kept beside its replacement, and its logs with it.
pub fn name_to_keep(dir: &Dir, name: &[u8]) -> io::Result<Vec<u8>> {
    for number in 1..MAX_KEPT_VERSIONS {
        let count = if number == 1 { String::new() } else { format!(" {number}") };
        let kept = marked(name, &format!(" (before restore{count})"), MAX_KEPT_NAME);
        let mut is_free = true;
        for suffix in DATABASE_FILES {
            is_free &= dir.stat(&[&kept, suffix].concat())?.is_none();
        }
        if is_free {
            return Ok(kept);
        }
    }
    Err(io::Error::other("too many earlier versions are kept beside it"))
}

/// Whether the target has a file of this name that SQLite would take for a database or a log.
pub fn is_sqlite(dir: &Dir, name: &[u8]) -> bool {
    let mut start = Vec::new();
    let file = dir.open(name, false);
    file.and_then(|file| sys::read_at(file, 0, sqlite::MAGIC.len(), &mut start)).is_ok()
        && sqlite::has_magic(&start)
}

/// Whether the target has an SQLite database under this name, or a log that SQLite would apply.
pub fn has_database(dir: &Dir, name: &[u8], logs_only: bool) -> bool {
    let has_log = sqlite::LOGS.iter().any(|suffix| is_sqlite(dir, &[name, suffix].concat()));
    has_log || (!logs_only && is_sqlite(dir, name))
}

/// A database that replaces another. SQLite would apply the old logs to the new main file and
/// corrupt it, so all the new files are written first, and then all the old ones make way.
pub struct DatabaseSwap {
    /// The writer's number for its directory.
    pub dir: u32,
    pub name: Vec<u8>,
    /// The endings of its new files, the main file's first, and their sizes.
    pub members: Vec<(Vec<u8>, u64)>,
    /// The writer's numbers for those of them that have to be downloaded.
    pub files: Vec<u32>,
}

impl DatabaseSwap {
    pub fn waiting_name(&self, suffix: &[u8]) -> Vec<u8> {
        [&temporary_name(&[&self.name[..], b"/new"].concat()), suffix].concat()
    }

    /// Returns the name under which the old database is kept, if it is.
    pub fn carry_out(&self, dir: &Dir, keeps_old: bool) -> io::Result<Option<Vec<u8>>> {
        let kept = keeps_old.then(|| name_to_keep(dir, &self.name)).transpose()?;
        // The old main file goes first and the new one comes last, so none is ever with wrong logs.
        for suffix in DATABASE_FILES {
            let old = [&self.name, suffix].concat();
            match &kept {
                _ if dir.stat(&old)?.is_none() => {}
                Some(kept) => dir.rename(&old, dir, &[kept, suffix].concat(), false)?,
                None => dir.remove(&old)?,
            }
        }
        for (suffix, _) in self.members.iter().rev() {
            let name = [&self.name[..], suffix].concat();
            dir.rename(&self.waiting_name(suffix), dir, &name, false)?;
        }
        Ok(kept)
    }

    pub fn remove_waiting(&self, dir: &Dir) {
        for suffix in DATABASE_FILES {
            let _ = dir.remove(&self.waiting_name(suffix));
        }
    }
}
