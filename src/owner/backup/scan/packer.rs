//! Deduplicating chunks, and filling packs with the ones that are not stored yet.
//!
//! The manifest of a data pack is added to the open catalog pack when the data pack is sealed. So
//! a data pack always comes out before the catalog pack that describes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;
use smallvec::SmallVec;

use super::new_chunks::NewChunks;
use crate::format::pack::{self, Builder, Kind};
use crate::format::{ChunkId, PackId, chunk, keys::Keys, pb, tree::Entry};
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::local::catalog::{Catalog, Index};
use crate::owner::local::recipe::Recipe;

/// New packs get provisional numbers above this, until the ledger gives them their real ones.
pub const PROVISIONAL: PackNo = 1 << 31;

pub(super) type UsedPacks = SmallVec<[PackNo; 4]>;

/// A finished pack.
pub struct SealedPack {
    /// Its provisional number.
    pub no: PackNo,
    pub id: PackId,
    pub bytes: Vec<u8>,
    pub contents: Contents,
}

pub enum Contents {
    /// Chunks of files.
    Data {
        recipe: Recipe,
        /// Its files are likely to change soon, which would make the recipe useless.
        volatile: bool,
    },
    /// Chunks of the catalog, including the manifests of these data packs.
    Catalog(Vec<PackId>),
}

/// One chunk of a file, ready to be packed.
pub(super) struct FileChunk {
    pub id: ChunkId,
    /// Where its plain bytes are in the file.
    pub offset: u64,
    pub length: u32,
    /// `None` if it is stored already.
    pub sealed: Option<Vec<u8>>,
}

/// One pack of each type is filled at a time. Volatile files get packs of their own, so that an
/// edit invalidates few recipes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PackType {
    Stable,
    Volatile,
    Catalog,
}

struct OpenPack {
    no: PackNo,
    builder: Builder,
    /// Used only by a data pack.
    recipe: Recipe,
    /// Used only by a catalog pack: the data packs whose manifests it holds.
    manifests: Vec<PackId>,
}

/// The packs that are being filled.
struct OpenPacks {
    packs: BTreeMap<PackType, OpenPack>,
    /// The provisional number of the pack that was opened last.
    last_no: PackNo,
    /// The length at which a pack is full.
    target_length: usize,
}

impl OpenPacks {
    fn get_or_open(&mut self, pack_type: PackType) -> &mut OpenPack {
        self.packs.entry(pack_type).or_insert_with(|| {
            self.last_no += 1;
            // Reserved memory costs nothing until it is used, and growing would copy the pack.
            let capacity = match pack_type {
                PackType::Catalog => 0,
                PackType::Stable | PackType::Volatile => {
                    self.target_length + self.target_length / 4
                }
            };
            OpenPack {
                no: self.last_no,
                builder: Builder::with_capacity(capacity),
                recipe: Recipe::default(),
                manifests: Vec::new(),
            }
        })
    }

    fn is_full(&self, pack_type: PackType) -> bool {
        self.packs.get(&pack_type).is_some_and(|pack| pack.builder.is_full(self.target_length))
    }
}

pub struct Packer {
    keys: Arc<Keys>,
    catalog: Arc<Catalog>,
    /// The stored packs whose chunks may be reused: the preferred ones, and then all of them.
    usable: [PackSet; 2],
    /// Stored packs that only `try_keep` may use.
    pub(super) last_resort: PackSet,
    /// The new and the old packs of a repack that is under way. A chunk that is in both is taken
    /// from the old, which holders have already. The repack moves it when the new are as safe.
    pub(super) repack: [PackSet; 2],
    /// Stored packs that no record names yet, which count against the room like new ones.
    pub(super) unpublished: PackSet,
    /// The total length of those of them that are in `needs`.
    reused_unpublished: u64,
    /// The path of the scanned folder, for recipes.
    root: Vec<u8>,
    /// The pack of each file chunk that this packer has added.
    new_data: NewChunks,
    /// The pack of each directory or snapshot chunk that this packer has added.
    new_meta: NewChunks,
    open: OpenPacks,
    needs: PackSet,
    /// The packs that have come up since `take_used` was last called.
    used: UsedPacks,
    /// The finished packs that the caller has not collected yet.
    pub sealed: Vec<SealedPack>,
    /// The total sealed length of the new chunks.
    pub added: u64,
}

impl Packer {
    /// A chunk is not packed again if `catalog` has it in one of the `usable` packs, of which the
    /// first set is preferred. `root` is the folder's path, and `target` the length of a full pack.
    pub fn new(
        keys: Arc<Keys>,
        catalog: Arc<Catalog>,
        usable: [PackSet; 2],
        root: Vec<u8>,
        target: usize,
    ) -> Self {
        Self {
            keys,
            catalog,
            usable,
            last_resort: PackSet::new(),
            repack: Default::default(),
            unpublished: PackSet::new(),
            reused_unpublished: 0,
            root,
            new_data: NewChunks::default(),
            new_meta: NewChunks::default(),
            open: OpenPacks { packs: BTreeMap::new(), last_no: PROVISIONAL, target_length: target },
            needs: PackSet::new(),
            used: UsedPacks::new(),
            sealed: Vec::new(),
            added: 0,
        }
    }

    fn find_stored(&self, index: &Index, id: ChunkId) -> Option<PackNo> {
        let place = self.usable.iter().find_map(|packs| index.find(id, |no| packs.contains(no)))?;
        let [new, old] = &self.repack;
        let in_old = new.contains(place.pack).then(|| index.find(id, |no| old.contains(no)));
        Some(in_old.flatten().unwrap_or(place).pack)
    }

    /// The new or stored pack that has a file chunk.
    fn find_data(&self, id: ChunkId) -> Option<PackNo> {
        self.new_data.pack_of(id).or_else(|| self.find_stored(&self.catalog.data, id))
    }

    /// The new or stored pack that has a directory or snapshot chunk.
    fn find_meta(&self, id: ChunkId) -> Option<PackNo> {
        self.new_meta.pack_of(id).or_else(|| self.find_stored(&self.catalog.meta, id))
    }

    pub(super) fn has_data(&self, id: ChunkId) -> bool {
        self.find_data(id).is_some()
    }

    /// Takes over a file from an earlier snapshot, and notes that its packs are needed. Returns
    /// false, and notes nothing, if some chunk of it is no longer in a usable pack.
    pub(super) fn try_reuse(&mut self, entry: &Entry) -> bool {
        self.catalog.data.warm_up(entry.chunk_ids());
        self.take_over(entry.chunk_ids().map(|id| self.find_data(id)).collect())
    }

    /// The same for a file that cannot be read, for which a pack that is hard to get at is better
    /// than none.
    pub(super) fn try_keep(&mut self, entry: &Entry) -> bool {
        let in_last_resort = |id| self.catalog.data.find(id, |no| self.last_resort.contains(no));
        let find = |id| self.find_data(id).or_else(|| Some(in_last_resort(id)?.pack));
        self.take_over(entry.chunk_ids().map(find).collect())
    }

    fn take_over(&mut self, packs: Option<SmallVec<[PackNo; 4]>>) -> bool {
        let Some(packs) = packs else { return false };
        for no in packs {
            self.reuse_pack(no);
        }
        true
    }

    /// Notes that a pack is needed. Returns true if it was not before.
    fn need(&mut self, no: PackNo) -> bool {
        if self.used.last() != Some(&no) {
            self.used.push(no);
        }
        self.needs.insert(no)
    }

    pub(super) fn take_used(&mut self) -> UsedPacks {
        std::mem::take(&mut self.used)
    }

    /// Notes that the packs of a whole directory are needed.
    pub(super) fn reuse_packs(&mut self, packs: &PackSet) {
        for no in packs & &self.unpublished {
            self.reuse_pack(no);
        }
        self.needs |= packs;
    }

    fn reuse_pack(&mut self, no: PackNo) {
        if self.need(no) && self.unpublished.contains(no) {
            let length = self.catalog.packs.get(&no).map_or(0, |pack| pack.length);
            self.reused_unpublished += u64::from(length);
        }
    }

    /// The room that everything so far takes beyond what published snapshots do.
    pub(super) fn unpublished_bytes(&self) -> u64 {
        self.added + self.reused_unpublished
    }

    /// How much a chunk would add to that.
    pub(super) fn cost_of(&self, chunk: &FileChunk) -> u64 {
        match self.find_data(chunk.id) {
            None => chunk.sealed.as_ref().map_or(0, |sealed| sealed.len() as u64),
            Some(no) if self.unpublished.contains(no) && !self.needs.contains(no) => {
                let place = self.catalog.data.find(chunk.id, |other| other == no);
                place.map_or(0, |place| place.length.into())
            }
            Some(_) => 0,
        }
    }

    /// Adds a chunk of the file at `path`, unless some pack has it already.
    pub(super) fn add_data(&mut self, path: &[u8], is_volatile: bool, chunk: FileChunk) {
        if let Some(no) = self.find_data(chunk.id) {
            self.reuse_pack(no);
        } else if let Some(sealed) = chunk.sealed {
            let pack_type = if is_volatile { PackType::Volatile } else { PackType::Stable };
            let recipe = &mut self.open.get_or_open(pack_type).recipe;
            recipe.push(&self.root, path, chunk.offset, chunk.length);
            self.push_data(pack_type, chunk.id, &sealed);
        }
    }

    /// Adds a sealed file chunk from another pack, without deduplication. The new pack gets no
    /// usable recipe.
    pub fn copy_data(&mut self, id: ChunkId, sealed: &[u8]) {
        self.push_data(PackType::Volatile, id, sealed);
    }

    fn push_data(&mut self, pack_type: PackType, id: ChunkId, sealed: &[u8]) {
        let pack = self.open.get_or_open(pack_type);
        pack.builder.push(id, sealed);
        let no = pack.no;
        self.new_data.insert(id, no);
        self.chunk_added(pack_type, no, sealed.len());
    }

    /// Adds a directory or snapshot chunk, unless some pack has it already. Returns its id.
    pub(super) fn add_meta(&mut self, kind: Kind, plain: &[u8]) -> ChunkId {
        let id = self.keys.chunk_id(plain);
        if let Some(no) = self.find_meta(id) {
            self.need(no);
        } else {
            self.copy_meta(kind, id, &chunk::seal(&self.keys, plain), None);
        }
        id
    }

    /// Adds a sealed catalog chunk, without deduplication. If the chunk is a manifest, `describes`
    /// is its data pack.
    pub fn copy_meta(&mut self, kind: Kind, id: ChunkId, sealed: &[u8], describes: Option<PackId>) {
        let pack = self.open.get_or_open(PackType::Catalog);
        pack.builder.push_catalog(kind, id, sealed);
        let no = pack.no;
        if let Some(data_pack) = describes {
            pack.manifests.push(data_pack);
        } else {
            self.new_meta.insert(id, no);
        }
        self.chunk_added(PackType::Catalog, no, sealed.len());
    }

    pub(super) fn add_manifest(&mut self, manifest: &pb::Manifest) {
        let plain = manifest.encode_to_vec();
        let id = self.keys.chunk_id(&plain);
        let sealed = chunk::seal(&self.keys, &plain);
        self.copy_meta(Kind::Manifest, id, &sealed, manifest.id().ok());
    }

    /// Accounts for a chunk that was pushed into the open pack `no`, and seals that if it is full.
    fn chunk_added(&mut self, pack_type: PackType, no: PackNo, length: usize) {
        self.need(no);
        self.added += length as u64;
        if self.open.is_full(pack_type) {
            self.seal(pack_type);
        }
    }

    fn seal(&mut self, pack_type: PackType) {
        let Some(open) = self.open.packs.remove(&pack_type) else { return };
        let OpenPack { no, builder, mut recipe, manifests } = open;
        if builder.is_empty() {
            return;
        }
        if pack_type == PackType::Catalog {
            let bytes = builder.finish_catalog(&self.keys);
            let contents = Contents::Catalog(manifests);
            self.sealed.push(SealedPack { no, id: pack::id_of(&bytes), bytes, contents });
            return;
        }
        let (mut bytes, manifest) = builder.finish_data(&self.keys);
        if bytes.len() < self.open.target_length / 2 {
            bytes.shrink_to_fit();
        }
        recipe.set_manifest(&manifest);
        let contents = Contents::Data { recipe, volatile: pack_type == PackType::Volatile };
        self.sealed.push(SealedPack { no, id: manifest.id().unwrap_or_default(), bytes, contents });
        self.add_manifest(&manifest);
    }

    /// The packs that hold everything added or reused so far. The catalog packs with the manifests
    /// of reused packs are not included.
    pub fn needs(&self) -> &PackSet {
        &self.needs
    }

    /// Seals the open packs, and returns a copy of `needs`. Data packs go first, so that their
    /// manifests are in the catalog pack.
    pub fn flush(&mut self) -> PackSet {
        self.seal(PackType::Stable);
        self.seal(PackType::Volatile);
        self.seal(PackType::Catalog);
        self.needs.clone()
    }
}
