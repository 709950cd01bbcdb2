//! Packs: sealed chunks joined end to end. A pack is the unit of erasure coding.
//!
//! ```text
//! data pack    = sealed chunks | padding
//! catalog pack = sealed head | sealed table | sealed chunks | padding
//! ```
//!
//! A data pack has the contents of files. Its chunks are listed in a *manifest*, which is stored in
//! the catalog. A catalog pack has directories, manifests and snapshots. It lists its own chunks in
//! its table, because a restore reads it before anything else is known.

use prost::Message;

use super::{ChunkId, FormatError, PackId, Result, chunk, cipher, keys::Keys, pb};
use super::{VERSION, check_version, decode, decode_versioned};

/// The longest pack that readers accept. Writers aim well below it.
pub const MAX_LENGTH: usize = 40 << 20;
/// The most chunks that a writer puts in a pack, so that its manifest fits in one chunk.
const MAX_CHUNKS: usize = 1 << 16;
/// The sealed length of a catalog pack's head, which has the version (4 bytes) and the sealed
/// length of the table (4 bytes).
pub const CATALOG_HEAD: usize = 8 + chunk::OVERHEAD;

/// What a chunk of a catalog pack holds. The numbers are stored in the pack's table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Directory = 0,
    Manifest = 1,
    Snapshot = 2,
}

/// Where a sealed chunk lies in its pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Item {
    pub id: ChunkId,
    pub offset: u32,
    /// The sealed length.
    pub length: u32,
}

impl Item {
    pub fn range(&self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.length as usize
    }
}

/// Returns the id of a pack, which is the hash of all its bytes, padding included.
pub fn id_of(pack: &[u8]) -> PackId {
    PackId(blake3::hash(pack).into())
}

/// Rounds a length up to the next that a pack may have, which hides its exact size from holders.
///
/// There are 2^7 = 128 classes between each power of two and the next, so padding adds less than
/// 1/128.
pub fn size_class(length: usize) -> usize {
    let step = 1 << length.max(1).ilog2().saturating_sub(7);
    length.next_multiple_of(step)
}

/// Collects sealed chunks into one pack.
#[derive(Default)]
pub struct Builder {
    bytes: Vec<u8>,
    table: pb::CatalogTable,
}

impl Builder {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { bytes: Vec::with_capacity(capacity), ..Self::default() }
    }

    /// Adds a chunk to a data pack.
    pub fn push(&mut self, id: ChunkId, sealed: &[u8]) {
        self.bytes.extend_from_slice(sealed);
        self.table.ids.extend_from_slice(&id.0);
        self.table.lengths.push(sealed.len() as u32);
    }

    /// Adds a chunk to a catalog pack.
    pub fn push_catalog(&mut self, kind: Kind, id: ChunkId, sealed: &[u8]) {
        self.push(id, sealed);
        self.table.kinds.push(kind as u8);
    }

    pub fn is_empty(&self) -> bool {
        self.table.lengths.is_empty()
    }

    /// Whether the pack has reached `target_length`, or has as many chunks as a pack may have.
    pub fn is_full(&self, target_length: usize) -> bool {
        self.bytes.len() >= target_length || self.table.lengths.len() >= MAX_CHUNKS
    }

    /// Returns the bytes of a data pack, and the manifest that lists its chunks.
    pub fn finish_data(self, keys: &Keys) -> (Vec<u8>, pb::Manifest) {
        let bytes = pad(keys, self.bytes);
        let manifest = pb::Manifest {
            version: VERSION,
            pack: id_of(&bytes).to_vec(),
            pack_length: bytes.len() as u32,
            ids: self.table.ids,
            lengths: self.table.lengths,
            compressor: chunk::compressor(),
            level: chunk::LEVEL,
        };
        (bytes, manifest)
    }

    /// Returns the bytes of a catalog pack, which start with its head and its table.
    pub fn finish_catalog(self, keys: &Keys) -> Vec<u8> {
        let table = chunk::seal(keys, &self.table.encode_to_vec());
        let head = [VERSION.to_be_bytes(), (table.len() as u32).to_be_bytes()].concat();
        pad(keys, [chunk::seal_raw(keys, &head), table, self.bytes].concat())
    }
}

/// Pads a pack to its size class. The padding is derived from the last chunk's tag and the unpadded
/// length, so the same chunks always give the same pack.
fn pad(keys: &Keys, mut bytes: Vec<u8>) -> Vec<u8> {
    let length = bytes.len();
    bytes.resize(size_class(length), 0);
    let (chunks, padding) = bytes.split_at_mut(length);
    let last_tag = &chunks[length.saturating_sub(cipher::TAG_LENGTH)..];
    let seed = [last_tag, &(length as u64).to_be_bytes()].concat();
    keys.fill_padding(&seed, padding);
    bytes
}

/// Works out where each chunk lies, given that they follow one another from offset `start`. Fails
/// unless there is one id for each length, and the chunks all lie before offset `end`.
fn locate_chunks(
    what: &'static str,
    ids: &[u8],
    lengths: &[u32],
    start: usize,
    end: usize,
) -> Result<Vec<Item>> {
    let total: u64 = lengths.iter().map(|length| u64::from(*length)).sum();
    let counts_match = ids.len() == size_of::<ChunkId>() * lengths.len();
    let chunks_fit = end <= MAX_LENGTH && start as u64 + total <= end as u64;
    if !counts_match || !chunks_fit {
        return Err(FormatError::Damaged(what));
    }
    let mut items = Vec::with_capacity(lengths.len());
    let mut offset = start as u32;
    for (id, &length) in ChunkId::each(ids).zip(lengths) {
        items.push(Item { id, offset, length });
        offset += length;
    }
    Ok(items)
}

impl pb::Manifest {
    const WHAT: &str = "a pack's manifest";

    /// Decodes a manifest from the plain bytes of its chunk.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        decode_versioned(Self::WHAT, bytes)
    }

    /// Returns the id of the pack that this manifest describes.
    pub fn id(&self) -> Result<PackId> {
        PackId::parse(&self.pack)
    }

    /// Returns where each chunk lies in the pack.
    pub fn items(&self) -> Result<Vec<Item>> {
        locate_chunks(Self::WHAT, &self.ids, &self.lengths, 0, self.pack_length as usize)
    }
}

const CATALOG: &str = "a catalog pack";

/// Opens the head of a catalog pack, which is its first [`CATALOG_HEAD`] bytes. Returns the sealed
/// length of the table that follows.
pub fn catalog_table_length(keys: &Keys, head: &mut [u8]) -> Result<usize> {
    let plain = chunk::open(keys, head)?;
    let ([version, length], []) = plain.as_chunks() else {
        return Err(FormatError::Damaged(CATALOG));
    };
    check_version(CATALOG, u32::from_be_bytes(*version))?;
    Ok((u32::from_be_bytes(*length) as usize).min(MAX_LENGTH))
}

/// Opens the table of a catalog pack. Returns what each chunk holds and where it lies.
pub fn catalog_items(keys: &Keys, sealed_table: &mut [u8]) -> Result<Vec<(Kind, Item)>> {
    let start = CATALOG_HEAD + sealed_table.len();
    parse_catalog_table(&chunk::open(keys, sealed_table)?, start)
}

/// Parses a table that has been opened. `start` is the offset of the first chunk in the pack.
pub fn parse_catalog_table(plain: &[u8], start: usize) -> Result<Vec<(Kind, Item)>> {
    let table: pb::CatalogTable = decode(CATALOG, plain)?;
    let items = locate_chunks(CATALOG, &table.ids, &table.lengths, start, MAX_LENGTH)?;
    if items.len() != table.kinds.len() {
        return Err(FormatError::Damaged(CATALOG));
    }
    let parse_kind = |byte: &u8| match byte {
        0 => Ok(Kind::Directory),
        1 => Ok(Kind::Manifest),
        2 => Ok(Kind::Snapshot),
        other => Err(FormatError::Newer { what: CATALOG, version: u32::from(*other) }),
    };
    table.kinds.iter().zip(items).map(|(byte, item)| Ok((parse_kind(byte)?, item))).collect()
}
