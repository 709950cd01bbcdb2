//! Directory entries, and snapshots.

use prost::Message;

use super::{ChunkId, FormatError, Result, pb};

pub use pb::{Entry, EntryKind};

/// Bounds the list of one file's chunks: about 7 TB of data.
pub const MAX_ENTRY: usize = 256 << 20;
/// Folders may nest this deep.
pub const MAX_DEPTH: usize = 4096;

const WHAT: &str = "a directory in the catalog";
const DAMAGED: FormatError = FormatError::Damaged(WHAT);

/// A stretch of a file that has data. What lies between stretches is zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub id: ChunkId,
    pub offset: u64,
    pub length: u32,
}

/// Whether a name can only ever mean one child of its directory.
pub fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    match directory {
        [] => name.to_vec(),
        _ => [directory, name].join(&b'/'),
    }
}

/// A relative path's directory and last name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|byte| *byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

impl Entry {
    pub fn is_dir(&self) -> bool {
        self.kind == EntryKind::Directory as i32
    }

    pub fn is_file(&self) -> bool {
        self.kind == EntryKind::File as i32
    }

    pub fn chunk_ids(&self) -> impl ExactSizeIterator<Item = ChunkId> + '_ {
        ChunkId::each(&self.chunks)
    }

    pub fn push_chunk(&mut self, id: ChunkId, length: usize) {
        self.chunks.extend_from_slice(&id.0);
        self.spans.push(length as i64);
        self.size += length as u64;
    }

    pub fn push_zeros(&mut self, length: u64) {
        self.size += length;
        match self.spans.last_mut() {
            _ if length == 0 => {}
            Some(span) if *span < 0 => *span -= length as i64,
            _ => self.spans.push(-(length as i64)),
        }
    }

    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        let offsets = self.spans.iter().scan(0u64, |next, &span| {
            let offset = *next;
            *next = next.saturating_add(span.unsigned_abs());
            Some((offset, span))
        });
        let data = offsets.filter(|(_, span)| *span > 0);
        data.zip(self.chunk_ids()).map(|((offset, span), id)| Extent {
            id,
            offset,
            length: span as u32,
        })
    }

    /// Whether the two have the same kind and bytes, whatever their names, modes and times.
    pub fn same_contents(&self, other: &Self) -> bool {
        (self.kind, &self.chunks, &self.spans, &self.link_target, self.device)
            == (other.kind, &other.chunks, &other.spans, &other.link_target, other.device)
    }

    pub fn same_metadata(&self, other: &Self) -> bool {
        (self.mode, self.uid, self.gid, self.mtime_seconds, self.mtime_nanos, &self.attributes)
            == (
                other.mode,
                other.uid,
                other.gid,
                other.mtime_seconds,
                other.mtime_nanos,
                &other.attributes,
            )
    }

    /// Refuses an entry that could lead a restore astray.
    pub fn check(&self) -> Result<()> {
        if EntryKind::try_from(self.kind).is_err() {
            return Err(FormatError::Newer {
                what: "a kind of file",
                version: self.kind.unsigned_abs(),
            });
        }
        let total =
            self.spans.iter().try_fold(0i64, |sum, span| sum.checked_add(span.checked_abs()?));
        let chunks = self.spans.iter().filter(|span| **span > 0).count();
        let consistent = total.map(i64::unsigned_abs) == Some(self.size)
            && self.chunks.len() == 32 * chunks
            && self.spans.iter().all(|span| *span <= super::chunk::MAX_PLAIN as i64);
        let sound = is_plain_name(&self.name)
            && self.mtime_nanos < 1_000_000_000
            && (consistent || !self.is_file());
        sound.then_some(()).ok_or(DAMAGED)
    }
}

/// Reads a directory's entries as its chunks arrive, holding no more than one entry and a chunk.
#[derive(Default)]
pub struct EntryReader {
    buffer: Vec<u8>,
    start: usize,
    last_name: Vec<u8>,
}

impl EntryReader {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend_from_slice(bytes);
    }

    /// The next entry, or `None` until more bytes are fed.
    pub fn next(&mut self) -> Result<Option<Entry>> {
        let mut rest = &self.buffer[self.start..];
        if rest.len() < 10 && rest.iter().all(|byte| byte & 0x80 != 0) {
            return Ok(None);
        }
        let length = prost::decode_length_delimiter(&mut rest)
            .ok()
            .filter(|n| *n <= MAX_ENTRY)
            .ok_or(DAMAGED)?;
        let Some(bytes) = rest.get(..length) else { return Ok(None) };
        let entry = Entry::decode(bytes).map_err(|_| DAMAGED)?;
        entry.check()?;
        // Strict order rules out two entries of one name, such as a link and then a folder.
        if entry.name <= self.last_name {
            return Err(DAMAGED);
        }
        self.start = self.buffer.len() - rest.len() + length;
        self.last_name.clone_from(&entry.name);
        Ok(Some(entry))
    }

    pub fn finish(&self) -> Result<()> {
        (self.start == self.buffer.len()).then_some(()).ok_or(DAMAGED)
    }
}

impl pb::Snapshot {
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let snapshot: Self = super::decode_versioned("a snapshot", bytes)?;
        let sound = is_plain_name(snapshot.folder.as_bytes())
            && snapshot.root.as_ref().is_some_and(Entry::is_dir);
        sound.then_some(snapshot).ok_or(FormatError::Damaged("a snapshot"))
    }

    pub fn order(&self) -> (u64, u64) {
        (self.generation, self.sequence)
    }

    pub fn root_entry(&self) -> Entry {
        self.root.clone().unwrap_or_default()
    }
}
