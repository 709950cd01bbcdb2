//! Copying and removing the files of a fragment store, for a move to another place.
//!
//! Invariants: a file has its final name in the copy only once it is whole and synced, and nothing
//! in a store's folder is touched but the owners' directories.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::disk::{Disk, TEMPORARY_SUFFIX, optional};
use super::file_set::{DELETED_DIR, RECORDS_DIR};
use super::owner_store::INCOMING_DIR;

/// The most bytes of a file that are in memory at once.
const BLOCK: usize = 1 << 20;
/// An owner's directory is named by its identity, in hex.
const OWNER_NAME_LENGTH: usize = 64;

/// A directory's depth in the store, which says what its entries are.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Root,
    Owner,
    /// Fragments or records, which never change once they have their names.
    Files,
}

impl Level {
    /// The entries of `dir` that belong in a copy, with their lengths. Unfinished uploads do not.
    fn list(self, disk: &dyn Disk, dir: &Path) -> io::Result<BTreeMap<String, u64>> {
        let belongs = |name: &str| match self {
            Self::Root => is_owner_dir(name),
            Self::Owner | Self::Files => name != INCOMING_DIR && !name.ends_with(TEMPORARY_SUFFIX),
        };
        Ok(disk.list(dir)?.into_iter().filter(|(name, _)| belongs(name)).collect())
    }

    /// The level of the entry called `name`, or `None` if that is a file.
    fn of_entry(self, name: &str) -> Option<Self> {
        let holds_files = name.len() == 1 || [DELETED_DIR, RECORDS_DIR].contains(&name);
        match self {
            Self::Root => Some(Self::Owner),
            Self::Owner => holds_files.then_some(Self::Files),
            Self::Files => None,
        }
    }
}

pub(super) fn is_owner_dir(name: &str) -> bool {
    name.len() == OWNER_NAME_LENGTH && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The bytes that the store at `root` keeps for all its owners.
pub(super) fn stored_bytes(disk: &dyn Disk, root: &Path) -> io::Result<u64> {
    bytes_in(disk, root, Level::Root)
}

fn bytes_in(disk: &dyn Disk, dir: &Path, level: Level) -> io::Result<u64> {
    let mut total = 0;
    for (name, length) in optional(level.list(disk, dir))?.unwrap_or_default() {
        total += match level.of_entry(&name) {
            Some(inner) => bytes_in(disk, &dir.join(name), inner)?,
            None => length,
        };
    }
    Ok(total)
}

/// Removes every owner's directory from `root`, durably.
pub(super) fn remove_owners(disk: &dyn Disk, root: &Path) -> io::Result<()> {
    for name in Level::Root.list(disk, root)?.keys() {
        disk.remove_tree(&root.join(name))?;
    }
    disk.sync_dir(root)
}

/// One pass that makes a copy equal to a store.
pub(super) struct CopyPass<'a> {
    pub disk: &'a dyn Disk,
    /// Nothing changes the store during the last pass, so a file that vanishes is an error. It
    /// trusts the files that the pass before has copied or compared, to be quick.
    pub is_last: bool,
    /// Is told the length of each file that is done.
    pub advance: &'a dyn Fn(u64),
}

impl CopyPass<'_> {
    pub fn run(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.copy_dir(from, to, Level::Root)
    }

    fn copy_dir(&self, from: &Path, to: &Path, level: Level) -> io::Result<()> {
        let wanted = level.list(self.disk, from)?;
        let present = level.list(self.disk, to)?;
        for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
            match level.of_entry(name) {
                Some(_) => self.disk.remove_tree(&to.join(name))?,
                None => self.disk.remove(&to.join(name))?,
            }
        }
        for (name, length) in &wanted {
            let source = from.join(name);
            let target = to.join(name);
            let may_be_there = level == Level::Files && present.get(name) == Some(length);
            let copied = match level.of_entry(name) {
                Some(inner) => self.copy_subdir(&source, &target, inner),
                None => self.update_file(&source, &target, may_be_there),
            };
            if self.is_last {
                copied?;
            } else {
                optional(copied)?;
            }
        }
        self.disk.sync_dir(to)
    }

    fn copy_subdir(&self, from: &Path, to: &Path, level: Level) -> io::Result<()> {
        // Parents are not created, in case the new disk has been unplugged.
        match self.disk.create_dir(to) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            created => created?,
        }
        for (name, _) in self.disk.list(to)? {
            if name.ends_with(TEMPORARY_SUFFIX) {
                self.disk.discard(&to.join(name))?;
            }
        }
        self.copy_dir(from, to, level)
    }

    fn update_file(&self, from: &Path, to: &Path, may_be_there: bool) -> io::Result<()> {
        if may_be_there && self.is_last {
            return Ok(());
        }
        let length = self.disk.length(from)?;
        if !may_be_there || !self.are_equal(from, to, length)? {
            self.copy_file(from, to, length)?;
        }
        (self.advance)(length);
        Ok(())
    }

    fn are_equal(&self, from: &Path, to: &Path, length: u64) -> io::Result<bool> {
        for offset in (0..length).step_by(BLOCK) {
            if self.disk.read_at(from, offset, BLOCK)? != self.disk.read_at(to, offset, BLOCK)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn copy_file(&self, from: &Path, to: &Path, length: u64) -> io::Result<()> {
        let mut name = to.as_os_str().to_owned();
        name.push(TEMPORARY_SUFFIX);
        let temporary = Path::new(&name);
        let mut file = self.disk.open_append(temporary, false)?;
        for offset in (0..length).step_by(BLOCK) {
            file.append(&self.disk.read_at(from, offset, BLOCK)?)?;
        }
        file.sync()?;
        self.disk.rename(temporary, to)
    }
}
