//! Working out from the catalog which packs and chunks each snapshot refers to.
//!
//! This is the mark phase of garbage collection. A chunk that is in several packs is counted in
//! only one of them, so that the other copies can be freed.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use roaring::RoaringBitmap;

use crate::format::tree::{self, Entry, MAX_DEPTH};
use crate::format::{ChunkId, SnapshotId};
use crate::owner::error::Result;
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::local::catalog::{Catalog, Entries, Index, short};

/// What a snapshot or a directory refers to.
#[derive(Clone, Default)]
pub struct References {
    /// The packs that are needed to restore it.
    pub packs: PackSet,
    /// Something that it needs is in no known pack, or could not be read.
    pub has_gaps: bool,
    /// Some directory could not be read, so it may need more than `packs`.
    pub has_unreadable_directory: bool,
}

impl References {
    /// The references of a directory that cannot be read.
    fn unreadable() -> Self {
        Self { packs: PackSet::new(), has_gaps: true, has_unreadable_directory: true }
    }

    fn add(&mut self, other: &Self) {
        self.packs |= &other.packs;
        self.has_gaps |= other.has_gaps;
        self.has_unreadable_directory |= other.has_unreadable_directory;
    }
}

/// Chooses which copy to count of a chunk that is in several packs.
struct PackPreference {
    out_of_reach: PackSet,
    unpublished: PackSet,
    /// Packs that are hard to get at, the hardest first.
    awkward: [PackSet; 2],
}

impl PackPreference {
    /// Marks the preferred copy of a chunk in `live`, and adds its pack to `references`.
    fn mark(
        &self,
        index: &Index,
        id: ChunkId,
        live: &mut RoaringBitmap,
        references: &mut References,
    ) {
        let preferred = index.places(short(id)).min_by_key(|(_, place)| {
            let awkward = self.awkward.each_ref().map(|packs| packs.contains(place.pack));
            (self.out_of_reach.contains(place.pack), self.unpublished.contains(place.pack), awkward)
        });
        match preferred {
            Some((position, place)) => {
                live.insert(position as u32);
                references.packs.insert(place.pack);
            }
            None => references.has_gaps = true,
        }
    }
}

/// A directory whose entries are being counted.
struct OpenDirectory {
    cache_key: blake3::Hash,
    entries: Entries,
    references: References,
}

/// Directories with the same chunks have the same contents, and so the same references.
fn cache_key(directory: &Entry) -> blake3::Hash {
    blake3::hash(&directory.chunks)
}

/// Counts the references of snapshots. A directory that several of them share is read only once.
pub struct ReferenceCounter {
    pub catalog: Arc<Catalog>,
    preference: PackPreference,
    /// For each data pack, the catalog pack that holds its manifest.
    manifests: BTreeMap<PackNo, PackNo>,
    /// The references of the directories counted so far.
    directories: HashMap<blake3::Hash, References>,
    /// The positions in `catalog.meta` of the chunks that the counted snapshots refer to.
    pub live_meta: RoaringBitmap,
    /// The positions in `catalog.data` of the chunks that the counted snapshots refer to.
    pub live_data: RoaringBitmap,
}

impl ReferenceCounter {
    /// Where a chunk is in several packs, the counter avoids above all the packs that are
    /// `out_of_reach`, and then the `unpublished` ones, which no published snapshot needs yet, and
    /// then each set of `awkward` ones.
    /// `manifests` gives for each data pack the catalog pack that holds its manifest.
    pub fn new(
        catalog: Arc<Catalog>,
        out_of_reach: PackSet,
        unpublished: PackSet,
        awkward: [PackSet; 2],
        manifests: BTreeMap<PackNo, PackNo>,
    ) -> Self {
        Self {
            catalog,
            preference: PackPreference { out_of_reach, unpublished, awkward },
            manifests,
            directories: HashMap::new(),
            live_meta: RoaringBitmap::new(),
            live_data: RoaringBitmap::new(),
        }
    }

    /// Frees the memory that remembers counted directories. The live chunks stay marked.
    pub fn clear_cache(&mut self) {
        self.directories = HashMap::new();
    }

    /// Returns what a snapshot refers to, and marks its chunks as live. Blocks on the disk.
    pub fn count(&mut self, id: SnapshotId) -> References {
        let Ok(snapshot) = self.catalog.snapshot(id) else { return References::unreadable() };
        let snapshot_chunk = self.catalog.snapshots.get(&id).copied();
        let mut total = self.mark_meta(snapshot_chunk);
        total.add(&self.count_directory(&snapshot.root_entry()));
        self.add_manifests(&mut total);
        total
    }

    /// Marks as live all that is in an entry, except at and below `paths` in it.
    pub fn mark_without(&mut self, entry: &Entry, paths: &[&[u8]]) -> Result<()> {
        if paths.iter().any(|path| path.is_empty()) {
            return Ok(());
        }
        if !entry.is_dir() {
            for id in entry.chunk_ids() {
                let unused = &mut References::default();
                self.preference.mark(&self.catalog.data, id, &mut self.live_data, unused);
            }
        } else if !paths.is_empty() {
            for child in self.catalog.entries(entry) {
                let child = child?;
                let inside = paths.iter().filter_map(|path| tree::below(&child.name, path));
                self.mark_without(&child, &inside.collect::<Vec<_>>())?;
            }
        } else if !self.directories.contains_key(&cache_key(entry)) {
            self.count_directory(entry);
        }
        Ok(())
    }

    fn count_directory(&mut self, top: &Entry) -> References {
        let mut total = References::default();
        let mut stack = vec![self.open(top)];
        while let Some(mut directory) = stack.pop() {
            if let Some(child) = self.count_until_new_child(&mut directory, stack.len()) {
                stack.push(directory);
                stack.push(child);
                continue;
            }
            match stack.last_mut() {
                Some(parent) => parent.references.add(&directory.references),
                None => total.add(&directory.references),
            }
            self.directories.insert(directory.cache_key, directory.references);
        }
        total
    }

    fn mark_meta(&mut self, ids: impl IntoIterator<Item = ChunkId>) -> References {
        let mut references = References::default();
        for id in ids {
            self.preference.mark(&self.catalog.meta, id, &mut self.live_meta, &mut references);
        }
        references
    }

    fn open(&mut self, directory: &Entry) -> OpenDirectory {
        OpenDirectory {
            cache_key: cache_key(directory),
            entries: self.catalog.entries(directory),
            references: self.mark_meta(directory.chunk_ids()),
        }
    }

    /// Counts a directory's entries up to the next subdirectory that has not been counted, and
    /// opens that. Returns `None` at the end of the directory.
    fn count_until_new_child(
        &mut self,
        directory: &mut OpenDirectory,
        depth: usize,
    ) -> Option<OpenDirectory> {
        let references = &mut directory.references;
        for entry in &mut directory.entries {
            match entry {
                Ok(file) if !file.is_dir() => {
                    let index = &self.catalog.data;
                    index.warm_up(file.chunk_ids());
                    for id in file.chunk_ids() {
                        self.preference.mark(index, id, &mut self.live_data, references);
                    }
                }
                Ok(child) if depth <= MAX_DEPTH => match self.directories.get(&cache_key(&child)) {
                    Some(counted) => references.add(counted),
                    None => return Some(self.open(&child)),
                },
                _ => references.add(&References::unreadable()),
            }
        }
        None
    }

    /// Adds the catalog packs that hold the manifests of the data packs referred to.
    fn add_manifests(&self, references: &mut References) {
        let mut catalog_packs = PackSet::new();
        for no in &references.packs {
            if let Some(catalog_pack) = self.manifests.get(&no) {
                catalog_packs.insert(*catalog_pack);
            } else if self.catalog.packs.contains_key(&no) {
                // Only a recipe describes this pack, so a machine with just the phrase could not
                // find its chunks.
                references.has_gaps = true;
            }
        }
        references.packs |= catalog_packs;
    }
}
