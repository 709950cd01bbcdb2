//! Filling packs with the chunks that are not stored yet.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use prost::Message;

use super::PROVISIONAL;
use super::capture::Piece;
use crate::format::pack::{self, Builder, Kind};
use crate::format::{ChunkId, PackId, chunk, keys::Keys, pb, tree::Entry};
use crate::owner::catalog::{Catalog, Index, Short, short};
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::recipe::Recipe;

pub struct Sealed {
    /// Its provisional number.
    pub no: PackNo,
    pub id: PackId,
    pub bytes: Vec<u8>,
    pub contents: Contents,
}

pub enum Contents {
    Data {
        recipe: Recipe,
        volatile: bool,
    },
    /// With the data packs whose manifests it holds.
    Catalog(Vec<PackId>),
}

struct OpenPack {
    no: PackNo,
    builder: Builder,
    recipe: Recipe,
    manifests: Vec<PackId>,
}

/// Volatile files get packs of their own, so that one edit spoils few recipes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Stable,
    Volatile,
    Catalog,
}

pub struct Packer {
    keys: Arc<Keys>,
    catalog: Arc<Catalog>,
    /// The stored packs that a new snapshot may rest on: those known to be sound, and then all.
    usable: [PackSet; 2],
    /// The folder's path.
    root: Vec<u8>,
    target: usize,
    fresh_data: HashMap<Short, PackNo>,
    fresh_meta: HashMap<Short, PackNo>,
    open: BTreeMap<Lane, OpenPack>,
    next_no: PackNo,
    needs: PackSet,
    /// Finished, and not yet collected.
    pub sealed: Vec<Sealed>,
    /// Bytes of new chunks so far.
    pub added: u64,
}

impl Packer {
    pub fn new(
        keys: Arc<Keys>,
        catalog: Arc<Catalog>,
        usable: [PackSet; 2],
        root: Vec<u8>,
        target: usize,
    ) -> Self {
        let (fresh_data, fresh_meta) = Default::default();
        Self {
            keys,
            catalog,
            usable,
            root,
            target,
            fresh_data,
            fresh_meta,
            open: BTreeMap::new(),
            next_no: PROVISIONAL,
            needs: PackSet::new(),
            sealed: Vec::new(),
            added: 0,
        }
    }

    fn stored(&self, index: &Index, id: ChunkId) -> Option<PackNo> {
        self.usable
            .iter()
            .find_map(|packs| index.find(id, |no| packs.contains(no)))
            .map(|place| place.pack)
    }

    fn data_pack(&self, id: ChunkId) -> Option<PackNo> {
        let stored = || self.stored(&self.catalog.data, id);
        self.fresh_data.get(&short(id)).copied().or_else(stored)
    }

    pub(super) fn has_data(&self, id: ChunkId) -> bool {
        self.data_pack(id).is_some()
    }

    /// Takes over a file from an earlier snapshot, if all its chunks are still stored.
    pub(super) fn reuse(&mut self, entry: &Entry) -> bool {
        let packs: Option<smallvec::SmallVec<[PackNo; 4]>> =
            entry.chunk_ids().map(|id| self.data_pack(id)).collect();
        packs.map(|packs| self.needs.extend(packs)).is_some()
    }

    fn lane(&mut self, lane: Lane) -> &mut OpenPack {
        self.open.entry(lane).or_insert_with(|| {
            self.next_no += 1;
            // Untouched pages cost nothing, and growing would copy the pack.
            let capacity = if lane == Lane::Catalog { 0 } else { self.target + self.target / 4 };
            OpenPack {
                no: self.next_no,
                builder: Builder::with_capacity(capacity),
                recipe: Recipe::default(),
                manifests: Vec::new(),
            }
        })
    }

    pub(super) fn add_data(&mut self, path: &[u8], volatile: bool, piece: Piece) {
        if let Some(no) = self.data_pack(piece.id) {
            self.needs.insert(no);
        } else if let Some(sealed) = piece.sealed {
            let (lane, root) = (
                if volatile { Lane::Volatile } else { Lane::Stable },
                std::mem::take(&mut self.root),
            );
            self.lane(lane).recipe.push(&root, path, piece.offset, piece.length);
            self.root = root;
            self.push_data(lane, piece.id, &sealed);
        }
    }

    /// Adds a chunk from another pack, as it is.
    pub fn copy_data(&mut self, id: ChunkId, sealed: &[u8]) {
        self.push_data(Lane::Volatile, id, sealed);
    }

    fn push_data(&mut self, lane: Lane, id: ChunkId, sealed: &[u8]) {
        let pack = self.lane(lane);
        pack.builder.push(id, sealed);
        let no = pack.no;
        self.fresh_data.insert(short(id), no);
        self.pushed(lane, no, sealed.len());
    }

    pub(super) fn add_meta(&mut self, kind: Kind, plain: &[u8]) -> ChunkId {
        let id = self.keys.chunk_id(plain);
        let stored = || self.stored(&self.catalog.meta, id);
        match self.fresh_meta.get(&short(id)).copied().or_else(stored) {
            Some(no) => _ = self.needs.insert(no),
            None => self.copy_meta(kind, id, &chunk::seal(&self.keys, plain), None),
        }
        id
    }

    /// `describes` is the data pack, if the chunk is its manifest.
    pub fn copy_meta(&mut self, kind: Kind, id: ChunkId, sealed: &[u8], describes: Option<PackId>) {
        let pack = self.lane(Lane::Catalog);
        pack.builder.push_catalog(kind, id, sealed);
        pack.manifests.extend(describes);
        let no = pack.no;
        if describes.is_none() {
            self.fresh_meta.insert(short(id), no);
        }
        self.pushed(Lane::Catalog, no, sealed.len());
    }

    pub(super) fn add_manifest(&mut self, manifest: &pb::Manifest) {
        let plain = manifest.encode_to_vec();
        self.copy_meta(
            Kind::Manifest,
            self.keys.chunk_id(&plain),
            &chunk::seal(&self.keys, &plain),
            manifest.id().ok(),
        );
    }

    fn pushed(&mut self, lane: Lane, no: PackNo, length: usize) {
        self.needs.insert(no);
        self.added += length as u64;
        if self.open.get(&lane).is_some_and(|pack| pack.builder.is_full(self.target)) {
            self.seal(lane);
        }
    }

    fn seal(&mut self, lane: Lane) {
        let Some(OpenPack { no, builder, mut recipe, manifests }) =
            self.open.remove(&lane).filter(|pack| !pack.builder.is_empty())
        else {
            return;
        };
        if lane == Lane::Catalog {
            let bytes = builder.finish_catalog(&self.keys);
            return self.sealed.push(Sealed {
                no,
                id: pack::id_of(&bytes),
                bytes,
                contents: Contents::Catalog(manifests),
            });
        }
        let (mut bytes, manifest) = builder.finish_data(&self.keys);
        if bytes.len() < self.target / 2 {
            bytes.shrink_to_fit();
        }
        recipe.set_manifest(&manifest);
        let contents = Contents::Data { recipe, volatile: lane == Lane::Volatile };
        self.sealed.push(Sealed { no, id: manifest.id().unwrap_or_default(), bytes, contents });
        self.add_manifest(&manifest);
    }

    /// Every pack that what was added so far needs, but for the manifests of earlier packs.
    pub fn needs(&self) -> &PackSet {
        &self.needs
    }

    /// Seals the open packs, data first so that their manifests are in the catalog.
    pub fn flush(&mut self) -> PackSet {
        [Lane::Stable, Lane::Volatile, Lane::Catalog].into_iter().for_each(|lane| self.seal(lane));
        self.needs.clone()
    }
}
