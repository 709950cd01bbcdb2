//! Recipes: how to make a data pack again from the user's own files, without a download.
//!
//! A recipe records where each chunk of a pack was read. Sealing is deterministic, so while those
//! files are unchanged they give the very same pack.
//!
//! Recipes are stored as MessagePack by position, so the order of the fields must not change.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::sync::Arc;

use prost::Message;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::format::{self, ChunkId, PackId, SnapshotId, chunk, keys::Keys, pack, pb};
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::local::catalog::{Catalog, short};
use crate::store::env::Env;
use crate::store::folders::{Folder, Folders};
use crate::store::saved::Binary;
use crate::sys::{self, Source};

/// A pack's chunks are sealed in this many batches, so that the pack is not in memory twice.
const BATCHES: usize = 4;

/// Where the plain bytes of one chunk were read.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Origin {
    /// An index into the recipe's `files`.
    file: u32,
    offset: u64,
    length: u32,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Recipe {
    /// The name of the folder whose scan made the pack.
    pub folder: String,
    /// The pack's manifest, encoded.
    manifest: ByteBuf,
    /// The paths of the folders that the files are in.
    roots: Vec<ByteBuf>,
    /// For each file, an index into `roots` and a path below that root.
    files: Vec<(u16, ByteBuf)>,
    /// One for each chunk of the manifest, in the same order.
    origins: Vec<Origin>,
}

/// Why a recipe did not give its pack.
pub enum RebuildError {
    /// A folder that is backed up cannot be opened, or a share in it does not answer.
    FolderUnavailable,
    /// These files no longer have the same bytes. The set is empty if no file is to blame, as when
    /// the compressor has changed.
    FilesChanged(BTreeSet<Vec<u8>>),
}

impl Binary for Recipe {
    const VERSION: u32 = 1;
}

impl Recipe {
    pub fn manifest(&self) -> format::Result<pb::Manifest> {
        pb::Manifest::read(&self.manifest)
    }

    pub fn set_manifest(&mut self, manifest: &pb::Manifest) {
        self.manifest = manifest.encode_to_vec().into();
    }

    /// Records where the pack's next chunk was read.
    pub fn push(&mut self, root: &[u8], path: &[u8], offset: u64, length: u32) {
        let file = self.add_file(root, path);
        self.origins.push(Origin { file, offset, length });
    }

    /// Returns the index of a file in `files`, adding it unless it is the last one there.
    fn add_file(&mut self, root: &[u8], path: &[u8]) -> u32 {
        if self.roots.last().is_none_or(|last| **last != root) {
            self.roots.push(root.to_vec().into());
        }
        let root_index = self.roots.len() as u16 - 1;
        let is_last = self
            .files
            .last()
            .is_some_and(|(last_root, last_path)| *last_root == root_index && **last_path == path);
        if !is_last {
            self.files.push((root_index, path.to_vec().into()));
        }
        self.files.len() as u32 - 1
    }

    /// Makes the pack from the user's files, and checks it against `id`. Blocks on the disk.
    pub fn make(
        &self,
        env: &Env,
        keys: &Keys,
        folders: &Folders,
        id: PackId,
    ) -> Result<Vec<u8>, RebuildError> {
        let unusable = |_| RebuildError::FilesChanged(BTreeSet::new());
        let manifest = self.manifest().map_err(unusable)?;
        let items = manifest.items().map_err(unusable)?;
        let mut roots = Vec::new();
        for root in &self.roots {
            roots.push(self.open_root(env, folders, root)?);
        }
        let seal = |(item, origin): (&pack::Item, &Origin)| {
            self.seal_chunk(keys, &roots, item.id, *origin)
        };
        let mut builder = pack::Builder::with_capacity(manifest.pack_length as usize);
        let mut changed = BTreeSet::new();
        let chunks: Vec<_> = items.iter().zip(&self.origins).collect();
        for batch in chunks.chunks(chunks.len().div_ceil(BATCHES).max(1)) {
            for ((item, _), sealed) in batch.iter().zip(env.parallel(batch.to_vec(), seal)) {
                match sealed {
                    Ok(sealed) => builder.push(item.id, &sealed),
                    Err(RebuildError::FilesChanged(paths)) => changed.extend(paths),
                    Err(away) => return Err(away),
                }
            }
        }
        let (bytes, made) = builder.finish_data(keys);
        if made.pack == id.0 { Ok(bytes) } else { Err(RebuildError::FilesChanged(changed)) }
    }

    /// Opens the place where the files of `root` are now. A root that is no longer any folder's
    /// path has moved with the recipe's folder, or else was removed and is not waited for. A wrong
    /// guess does no harm, since every chunk is checked.
    fn open_root(
        &self,
        env: &Env,
        folders: &Folders,
        root: &[u8],
    ) -> Result<Arc<dyn Source>, RebuildError> {
        let root = sys::path_from(root);
        let unmoved = folders.folders.iter().find(|folder| folder.path == root);
        match unmoved.or_else(|| folders.named(&self.folder)) {
            Some(folder) => folder.open(&*env.sources).map_err(|_| RebuildError::FolderUnavailable),
            None => {
                env.sources.folder(&root).map_err(|_| RebuildError::FilesChanged(BTreeSet::new()))
            }
        }
    }

    /// Reads one chunk and seals it.
    fn seal_chunk(
        &self,
        keys: &Keys,
        roots: &[Arc<dyn Source>],
        id: ChunkId,
        origin: Origin,
    ) -> Result<Vec<u8>, RebuildError> {
        let changed = |path: &[u8]| RebuildError::FilesChanged(BTreeSet::from([path.to_vec()]));
        let (root, path) = self.files.get(origin.file as usize).ok_or_else(|| changed(b""))?;
        let root = roots.get(usize::from(*root)).ok_or_else(|| changed(path))?;
        let length = (origin.length as usize).min(chunk::MAX_PLAIN);
        let mut plain = Vec::new();
        let read =
            root.open(path).and_then(|file| file.read_into(origin.offset, length, &mut plain));
        if read.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut) {
            return Err(RebuildError::FolderUnavailable);
        }
        if read.is_err() || keys.chunk_id(&plain) != id {
            return Err(changed(path));
        }
        Ok(chunk::seal(keys, &plain))
    }
}

/// A recipe whose chunks are being found in no particular order.
#[derive(Default)]
struct Draft {
    recipe: Recipe,
    /// The origins found so far, by the chunk's offset in the pack.
    origins: BTreeMap<u32, Origin>,
}

/// Builds recipes for those of `packs` whose chunks all occur in `snapshots`, each of which comes
/// with the folder that it is of. This finds files that have moved, and gives recipes to a machine
/// that did not make the packs. Blocks on the disk, also while it is iterated.
pub fn find_in_snapshots(
    catalog: &Arc<Catalog>,
    snapshots: &[(Folder, SnapshotId)],
    packs: &PackSet,
) -> impl Iterator<Item = (PackNo, PackId, Recipe)> {
    let mut drafts = BTreeMap::new();
    for (folder, id) in snapshots {
        if let Ok(snapshot) = catalog.snapshot(*id) {
            find_origins(catalog, folder, &snapshot, packs, &mut drafts);
        }
    }
    drafts.into_iter().filter_map(|(no, Draft { mut recipe, origins })| {
        let manifest = catalog.manifest(no).ok()?;
        let has_every_chunk = manifest.lengths.len() == origins.len();
        if !has_every_chunk {
            return None;
        }
        recipe.set_manifest(&manifest);
        recipe.origins = origins.into_values().collect();
        Some((no, manifest.id().ok()?, recipe))
    })
}

/// Adds to `drafts` an origin for each chunk of `packs` that a file of the snapshot contains.
fn find_origins(
    catalog: &Arc<Catalog>,
    folder: &Folder,
    snapshot: &pb::Snapshot,
    packs: &PackSet,
    drafts: &mut BTreeMap<PackNo, Draft>,
) {
    let root = sys::path_bytes(&folder.path);
    for (path, entry) in catalog.walk(&snapshot.root_entry()) {
        let Some(file) = entry.ok().filter(|entry| entry.is_file()) else { continue };
        for extent in file.extents() {
            let places = catalog.data.places(short(extent.id));
            for (_, place) in places.filter(|(_, place)| packs.contains(place.pack)) {
                let Draft { recipe, origins } = drafts.entry(place.pack).or_default();
                recipe.folder.clone_from(&folder.name);
                origins.entry(place.offset).or_insert_with(|| Origin {
                    file: recipe.add_file(&root, &path),
                    offset: extent.offset,
                    length: extent.length,
                });
            }
        }
    }
}
