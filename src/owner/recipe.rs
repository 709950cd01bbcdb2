//! A pack is a recipe: while its files are unchanged, it can be made again with no download.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use prost::Message;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::catalog::{Catalog, short};
use super::ledger::{PackNo, PackSet};
use super::{Owner, local};
use crate::format::{self, PackId, chunk, keys::Keys, pack, pb};
use crate::store::env::Env;
use crate::sys;

/// Where one chunk's plain bytes were read.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Origin {
    file: u32,
    offset: u64,
    length: u32,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Recipe {
    /// The folder whose scan made the pack.
    pub folder: String,
    manifest: ByteBuf,
    roots: Vec<ByteBuf>,
    /// A root, and a path in it.
    files: Vec<(u16, ByteBuf)>,
    /// One for each chunk of the manifest.
    origins: Vec<Origin>,
}

pub enum Unmade {
    /// A folder cannot be opened, as when its disk is unplugged.
    Away,
    /// These paths no longer have the bytes. Empty if the compressor is what changed.
    Changed(BTreeSet<Vec<u8>>),
}

impl Recipe {
    pub fn manifest(&self) -> format::Result<pb::Manifest> {
        pb::Manifest::read(&self.manifest)
    }

    pub fn set_manifest(&mut self, manifest: &pb::Manifest) {
        self.manifest = manifest.encode_to_vec().into();
    }

    fn origin(&mut self, root: &[u8], path: &[u8], offset: u64, length: u32) -> Origin {
        if self.roots.last().is_none_or(|last| **last != root) {
            self.roots.push(root.to_vec().into());
        }
        let root = self.roots.len() as u16 - 1;
        if self.files.last().is_none_or(|last| (last.0, &last.1[..]) != (root, path)) {
            self.files.push((root, path.to_vec().into()));
        }
        Origin { file: self.files.len() as u32 - 1, offset, length }
    }

    pub fn push(&mut self, root: &[u8], path: &[u8], offset: u64, length: u32) {
        let origin = self.origin(root, path, offset, length);
        self.origins.push(origin);
    }

    pub fn make(&self, env: &Env, keys: &Keys, id: PackId) -> Result<Vec<u8>, Unmade> {
        let unusable = || Unmade::Changed(BTreeSet::new());
        let manifest = self.manifest().map_err(|_| unusable())?;
        let items = manifest.items().map_err(|_| unusable())?;
        let open =
            |root: &ByteBuf| env.sources.folder(&sys::path_from(root)).map_err(|_| Unmade::Away);
        let roots = self.roots.iter().map(open).collect::<Result<Vec<_>, _>>()?;
        let seal = |(item, origin): (&pack::Item, &Origin)| {
            let (root, path) = self.files.get(origin.file as usize).ok_or(&[][..])?;
            let (length, mut plain) = ((origin.length as usize).min(chunk::MAX_PLAIN), Vec::new());
            let read = roots.get(usize::from(*root)).and_then(|root| {
                root.open(path)
                    .and_then(|file| file.read_into(origin.offset, length, &mut plain))
                    .ok()
            });
            read.filter(|_| keys.chunk_id(&plain) == item.id)
                .map(|_| chunk::seal(keys, &plain))
                .ok_or(&path[..])
        };
        let (mut builder, mut changed) =
            (pack::Builder::with_capacity(manifest.pack_length as usize), BTreeSet::new());
        let chunks: Vec<_> = items.iter().zip(&self.origins).collect();
        // In batches, so that the pack is not in memory twice.
        for batch in chunks.chunks(chunks.len().div_ceil(4).max(1)) {
            for ((item, _), sealed) in batch.iter().zip(env.parallel(batch.to_vec(), seal)) {
                match sealed {
                    Ok(sealed) => builder.push(item.id, &sealed),
                    Err(path) => _ = changed.insert(path.to_vec()),
                }
            }
        }
        let (bytes, made) = builder.finish_data(keys);
        if made.pack == id.0 { Ok(bytes) } else { Err(Unmade::Changed(changed)) }
    }
}

impl Owner {
    /// Writes recipes for those of `packs` whose chunks are all in the newest snapshots. This
    /// finds files that have moved, and serves a machine that never made the packs.
    pub(super) fn find_recipes(&self, catalog: &Arc<Catalog>, packs: &PackSet) {
        // For each pack, the origin of the chunk at each offset.
        let mut found: BTreeMap<PackNo, (Recipe, BTreeMap<u32, Origin>)> = BTreeMap::new();
        for folder in &self.home.folders.get().folders {
            let newest = self
                .state
                .lock()
                .ledger
                .newest(&folder.name)
                .find(|snap| !snap.partial)
                .map(|snap| snap.id);
            let Some(snapshot) = newest.and_then(|id| catalog.snapshot(id).ok()) else { continue };
            let root = sys::path_bytes(&folder.path);
            for (path, entry) in catalog.walk(&snapshot.root_entry()) {
                let Some(entry) = entry.ok().filter(|entry| entry.is_file()) else { continue };
                for extent in entry.extents() {
                    for (_, place) in catalog
                        .data
                        .places(short(extent.id))
                        .filter(|(_, place)| packs.contains(place.pack))
                    {
                        let (recipe, origins) = found.entry(place.pack).or_default();
                        recipe.folder.clone_from(&folder.name);
                        origins.entry(place.offset).or_insert_with(|| {
                            recipe.origin(&root, &path, extent.offset, extent.length)
                        });
                    }
                }
            }
        }
        for (no, (mut recipe, origins)) in found {
            let Some(manifest) = catalog
                .manifest(no)
                .ok()
                .filter(|manifest| manifest.lengths.len() == origins.len())
            else {
                continue;
            };
            recipe.set_manifest(&manifest);
            recipe.origins = origins.into_values().collect();
            if manifest.id().is_ok_and(|id| local::write_recipe(&self.home, id, &recipe).is_ok()) {
                self.state.lock().ledger.packs.entry(no).and_modify(|pack| pack.has_recipe = true);
            }
        }
    }
}
