//! What a scan remembers of a folder's larger directories, so that the next can pass over those
//! that no change notice has named.
//!
//! Invariant: it is used only with the snapshot that it describes as the previous one.

use std::collections::BTreeMap;

use crate::format::tree::{Entry, Texture};
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::state::ChangedPaths;

/// A directory with all that is below it.
#[derive(Debug, Clone, Default)]
pub struct Subtree {
    /// The entries other than directories, and their total size.
    pub files: u64,
    pub bytes: u64,
    pub directories: u64,
    /// The packs that hold its listings and contents.
    pub packs: PackSet,
    /// Something in it had a problem, or can change with no notice that names it.
    pub needs_walking: bool,
}

impl Subtree {
    pub fn add_file(&mut self, entry: &Entry) {
        self.files += 1;
        self.bytes += entry.size;
        // A file can be written through another of its names, and a database through a mapping.
        self.needs_walking |= entry.hard_link != 0
            || entry.texture() == Texture::Database
            || (entry.is_file() && entry.stamp == 0);
    }

    pub fn add_directory(&mut self, other: &Self) {
        self.files += other.files;
        self.bytes += other.bytes;
        self.directories += other.directories + 1;
        self.packs |= &other.packs;
        self.needs_walking |= other.needs_walking;
    }
}

/// The directories that may be passed over, by their paths.
#[derive(Default)]
pub struct KnownTrees(BTreeMap<Vec<u8>, Subtree>);

impl KnownTrees {
    /// Replaces what is known of a directory that has just been walked. One with fewer than
    /// `min_entries` below it is quickly walked again, and not worth the memory.
    pub fn note(&mut self, path: &[u8], tree: Subtree, min_entries: u64) {
        if tree.needs_walking || tree.files + tree.directories < min_entries {
            self.0.remove(path);
        } else {
            self.0.insert(path.to_vec(), tree);
        }
    }

    /// Gives the packs that the scan has made the numbers that they have in the ledger.
    pub fn renumber(&mut self, numbers: &BTreeMap<PackNo, PackNo>) {
        let Some(first) = numbers.keys().next() else { return };
        for tree in self.0.values_mut().filter(|tree| tree.packs.max() >= Some(*first)) {
            let renumbered = tree.packs.iter().map(|no| numbers.get(&no).copied().unwrap_or(no));
            tree.packs = renumbered.collect();
        }
    }
}

/// Leave to pass over the directories that have not changed.
pub struct Shortcut {
    pub changed: ChangedPaths,
    /// A directory that rests on any other pack is walked, so that its files are stored again.
    pub sound_packs: PackSet,
}

impl Shortcut {
    pub fn find<'a>(&self, known: &'a KnownTrees, path: &[u8]) -> Option<&'a Subtree> {
        let tree = known.0.get(path)?;
        (!self.changed.touches(path) && tree.packs.is_subset(&self.sound_packs)).then_some(tree)
    }
}
