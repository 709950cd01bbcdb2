//! Packs: sealed chunks end to end, padded to a size class.

use prost::Message;

use super::{ChunkId, FormatError, PackId, Result, VERSION, chunk, keys::Keys, pb};

/// No pack is longer. Writers aim well below it.
pub const MAX_LENGTH: usize = 40 << 20;
/// Keeps a pack's manifest within one chunk.
const MAX_CHUNKS: usize = 1 << 16;
/// A catalog pack starts with its version and its table's length, sealed.
pub const CATALOG_HEAD: usize = 8 + chunk::OVERHEAD;

/// What a chunk of a catalog pack holds.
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
    pub length: u32,
}

impl Item {
    pub fn range(&self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.length as usize
    }
}

pub fn id_of(pack: &[u8]) -> PackId {
    PackId(blake3::hash(pack).into())
}

/// The next of the lengths that packs may have, which are at most 1/128 apart.
pub fn size_class(length: usize) -> usize {
    length.next_multiple_of(1 << length.max(1).ilog2().saturating_sub(7))
}

#[derive(Default)]
pub struct Builder {
    bytes: Vec<u8>,
    table: pb::CatalogTable,
}

impl Builder {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { bytes: Vec::with_capacity(capacity), ..Self::default() }
    }

    pub fn push(&mut self, id: ChunkId, sealed: &[u8]) {
        self.bytes.extend_from_slice(sealed);
        self.table.ids.extend_from_slice(&id.0);
        self.table.lengths.push(sealed.len() as u32);
    }

    pub fn push_catalog(&mut self, kind: Kind, id: ChunkId, sealed: &[u8]) {
        self.push(id, sealed);
        self.table.kinds.push(kind as u8);
    }

    pub fn is_empty(&self) -> bool {
        self.table.lengths.is_empty()
    }

    pub fn is_full(&self, target: usize) -> bool {
        self.bytes.len() >= target || self.table.lengths.len() >= MAX_CHUNKS
    }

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

    /// A catalog pack describes itself, since nothing else can.
    pub fn finish_catalog(self, keys: &Keys) -> Vec<u8> {
        let table = chunk::seal(keys, &self.table.encode_to_vec());
        let head = [VERSION.to_be_bytes(), (table.len() as u32).to_be_bytes()].concat();
        pad(keys, [chunk::seal_raw(keys, &head), table, self.bytes].concat())
    }
}

fn pad(keys: &Keys, mut bytes: Vec<u8>) -> Vec<u8> {
    let length = bytes.len();
    bytes.resize(size_class(length), 0);
    let (chunks, padding) = bytes.split_at_mut(length);
    let last_tag = &chunks[length.saturating_sub(16)..];
    keys.fill_padding(&[last_tag, &(length as u64).to_be_bytes()].concat(), padding);
    bytes
}

fn items(
    what: &'static str,
    ids: &[u8],
    lengths: &[u32],
    start: usize,
    end: usize,
) -> Result<Vec<Item>> {
    let total: u64 = lengths.iter().map(|length| u64::from(*length)).sum();
    if ids.len() != 32 * lengths.len() || end > MAX_LENGTH || start as u64 + total > end as u64 {
        return Err(FormatError::Damaged(what));
    }
    let mut next = start as u32;
    let place = |(id, &length): (ChunkId, &u32)| {
        next += length;
        Item { id, offset: next - length, length }
    };
    Ok(ChunkId::each(ids).zip(lengths).map(place).collect())
}

impl pb::Manifest {
    const WHAT: &str = "a pack's manifest";

    pub fn read(bytes: &[u8]) -> Result<Self> {
        super::decode_versioned(Self::WHAT, bytes)
    }

    pub fn id(&self) -> Result<PackId> {
        PackId::parse(&self.pack)
    }

    pub fn items(&self) -> Result<Vec<Item>> {
        items(Self::WHAT, &self.ids, &self.lengths, 0, self.pack_length as usize)
    }
}

const CATALOG: &str = "a catalog pack";

/// The sealed length of the table that follows the first `CATALOG_HEAD` bytes.
pub fn catalog_table_length(keys: &Keys, head: &mut [u8]) -> Result<usize> {
    let plain = chunk::open(keys, head)?;
    let ([version, length], []) = plain.as_chunks() else {
        return Err(FormatError::Damaged(CATALOG));
    };
    super::check_version(CATALOG, u32::from_be_bytes(*version))?;
    Ok((u32::from_be_bytes(*length) as usize).min(MAX_LENGTH))
}

pub fn catalog_items(keys: &Keys, sealed_table: &mut [u8]) -> Result<Vec<(Kind, Item)>> {
    let start = CATALOG_HEAD + sealed_table.len();
    parse_catalog_table(&chunk::open(keys, sealed_table)?, start)
}

pub fn parse_catalog_table(plain: &[u8], start: usize) -> Result<Vec<(Kind, Item)>> {
    let table: pb::CatalogTable = super::decode(CATALOG, plain)?;
    let items = items(CATALOG, &table.ids, &table.lengths, start, MAX_LENGTH)?;
    if items.len() != table.kinds.len() {
        return Err(FormatError::Damaged(CATALOG));
    }
    let kind = |byte: &u8| match byte {
        0 => Ok(Kind::Directory),
        1 => Ok(Kind::Manifest),
        2 => Ok(Kind::Snapshot),
        other => Err(FormatError::Newer { what: CATALOG, version: u32::from(*other) }),
    };
    table.kinds.iter().zip(items).map(|(byte, item)| Ok((kind(byte)?, item))).collect()
}
