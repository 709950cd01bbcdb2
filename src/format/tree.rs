//! The tree of files in a backup: snapshots, directories and their entries.
//!
//! A snapshot has a root entry. A directory's chunks hold its entries, sorted by name, each
//! preceded by its length. A file's entry lays its contents out in *spans*: a span n > 0 is the
//! next chunk, of n bytes, and a span n < 0 is -n zero bytes, which are not stored.
//!
//! Invariant: every name that [`EntryReader`] returns is one path component, and is unique in its
//! directory. A restore relies on that to stay inside its target.

use prost::Message;

use super::{ChunkId, FormatError, Result, chunk, decode_versioned, pb};

pub use pb::{Entry, EntryKind, Texture};

/// The user and the group of a file from a system that has no such numbers.
pub const NO_OWNER: u32 = u32::MAX;

/// The longest encoded entry. It has room to list the chunks of a file of about 7 TB.
pub const MAX_ENTRY: usize = 256 << 20;
/// The deepest that directories may nest.
pub const MAX_DEPTH: usize = 4096;

const MAX_VARINT_LENGTH: usize = 10;
const DAMAGED: FormatError = FormatError::Damaged("a directory in the catalog");

/// Where one chunk lies in a file. The parts of a file that no extent covers are zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub id: ChunkId,
    pub offset: u64,
    pub length: u32,
}

/// Whether a name is one ordinary path component, which can only mean a child of its directory.
pub fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

/// Appends a name to a relative path. The empty path is the root.
pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.to_vec() } else { [directory, name].join(&b'/') }
}

/// Splits a relative path into its directory and its last name. It undoes [`join`].
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|byte| *byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

/// The part of `path` that is below `directory`, which is empty if the two are the same.
pub fn below<'a>(directory: &[u8], path: &'a [u8]) -> Option<&'a [u8]> {
    let rest = path.strip_prefix(directory)?;
    if directory.is_empty() || rest.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") }
}

/// The path, and then each directory above it, ending with the root.
pub fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(path), |path| (!path.is_empty()).then(|| split(path).0))
}

/// The names in a path, without empty ones and `.`.
pub fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// Writes a path as its names with one slash between them. Each `..` takes a name away.
pub fn tidy(path: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    for name in names(path) {
        if name == b".." {
            kept.pop();
        } else {
            kept.push(name);
        }
    }
    kept.join(&b'/')
}

impl Entry {
    pub fn is_dir(&self) -> bool {
        self.kind == EntryKind::Directory as i32
    }

    pub fn is_file(&self) -> bool {
        self.kind == EntryKind::File as i32
    }

    /// Returns the chunks that hold a file's contents or a directory's entries, in order.
    pub fn chunk_ids(&self) -> impl ExactSizeIterator<Item = ChunkId> + '_ {
        ChunkId::each(&self.chunks)
    }

    /// Appends a chunk with `length` plain bytes to the contents.
    pub fn push_chunk(&mut self, id: ChunkId, length: usize) {
        self.chunks.extend_from_slice(&id.0);
        self.spans.push(length as i64);
        self.size += length as u64;
    }

    /// Appends zeros to the contents. Consecutive zeros share one span.
    pub fn push_zeros(&mut self, length: u64) {
        if length == 0 {
            return;
        }
        self.size += length;
        match self.spans.last_mut() {
            Some(span) if *span < 0 => *span -= length as i64,
            _ => self.spans.push(-(length as i64)),
        }
    }

    /// Returns where each chunk of a file lies, from start to end.
    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        let spans_with_offsets = self.spans.iter().scan(0u64, |next_offset, &span| {
            let offset = *next_offset;
            *next_offset = offset.saturating_add(span.unsigned_abs());
            Some((offset, span))
        });
        spans_with_offsets
            .filter(|(_, span)| *span > 0)
            .zip(self.chunk_ids())
            .map(|((offset, span), id)| Extent { id, offset, length: span as u32 })
    }

    /// Whether the two have the same kind and bytes, whatever their names, modes and times.
    pub fn same_contents(&self, other: &Self) -> bool {
        self.kind == other.kind
            && self.chunks == other.chunks
            && self.spans == other.spans
            && self.link_target == other.link_target
            && self.device == other.device
    }

    /// Whether the two have the same mode, owner, times, attributes, flags and marks.
    pub fn same_metadata(&self, other: &Self) -> bool {
        self.mode == other.mode
            && self.uid == other.uid
            && self.gid == other.gid
            && self.mtime_seconds == other.mtime_seconds
            && self.mtime_nanos == other.mtime_nanos
            && self.attributes == other.attributes
            && self.flags == other.flags
            && self.marks == other.marks
            && self.created_nanos == other.created_nanos
    }

    /// Refuses an entry that cannot be restored safely: one of an unknown kind, with an unsafe name
    /// or an invalid time, or a file whose spans do not match its size and chunks.
    pub fn check(&self) -> Result<()> {
        if EntryKind::try_from(self.kind).is_err() {
            let version = self.kind.unsigned_abs();
            return Err(FormatError::Newer { what: "a kind of file", version });
        }
        let time_is_valid = self.mtime_nanos < 1_000_000_000;
        let contents_are_valid = !self.is_file() || self.spans_are_consistent();
        if !is_plain_name(&self.name) || !time_is_valid || !contents_are_valid {
            return Err(DAMAGED);
        }
        Ok(())
    }

    /// Whether the spans add up to the size, and each data span has a chunk that could fill it.
    fn spans_are_consistent(&self) -> bool {
        let total =
            self.spans.iter().try_fold(0i64, |sum, span| sum.checked_add(span.checked_abs()?));
        let data_spans = self.spans.iter().filter(|span| **span > 0).count();
        total.map(i64::unsigned_abs) == Some(self.size)
            && self.chunks.len() == size_of::<ChunkId>() * data_spans
            && self.spans.iter().all(|span| *span <= chunk::MAX_PLAIN as i64)
    }
}

/// Reads and checks a directory's entries as its chunks arrive. An entry may cross chunks. If it is
/// drained after each chunk, it holds no more than one entry and one chunk in memory.
#[derive(Default)]
pub struct EntryReader {
    buffer: Vec<u8>,
    /// How many bytes at the start of `buffer` have already been returned as entries.
    consumed: usize,
    last_name: Vec<u8>,
}

impl EntryReader {
    /// Adds the plain bytes of the directory's next chunk.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// Returns the next entry, or `None` if more bytes must be fed first.
    pub fn next(&mut self) -> Result<Option<Entry>> {
        let mut rest = &self.buffer[self.consumed..];
        if is_incomplete_varint(rest) {
            return Ok(None);
        }
        let length = prost::decode_length_delimiter(&mut rest).map_err(|_| DAMAGED)?;
        if length > MAX_ENTRY {
            return Err(DAMAGED);
        }
        let Some(bytes) = rest.get(..length) else { return Ok(None) };
        let entry = Entry::decode(bytes).map_err(|_| DAMAGED)?;
        entry.check()?;
        // Strict order rules out two entries with one name. A symlink followed by a directory of
        // the same name could otherwise lead a restore out of its target.
        if entry.name <= self.last_name {
            return Err(DAMAGED);
        }
        self.consumed = self.buffer.len() - rest.len() + length;
        self.last_name.clone_from(&entry.name);
        Ok(Some(entry))
    }

    /// Checks, after the last chunk has been read, that it did not end in the middle of an entry.
    pub fn finish(&self) -> Result<()> {
        if self.consumed != self.buffer.len() {
            return Err(DAMAGED);
        }
        Ok(())
    }
}

/// Whether `bytes` is empty or only the start of a varint. Each byte of a varint but the last has
/// its top bit set.
fn is_incomplete_varint(bytes: &[u8]) -> bool {
    bytes.len() < MAX_VARINT_LENGTH && bytes.iter().all(|byte| byte & 0x80 != 0)
}

impl pb::Snapshot {
    /// Decodes a snapshot, and checks that its folder's name is safe and its root is a directory.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        const WHAT: &str = "a snapshot";
        let snapshot: Self = decode_versioned(WHAT, bytes)?;
        let root_is_directory = snapshot.root.as_ref().is_some_and(Entry::is_dir);
        if !is_plain_name(snapshot.folder.as_bytes()) || !root_is_directory {
            return Err(FormatError::Damaged(WHAT));
        }
        Ok(snapshot)
    }

    /// Returns a sort key by which newer snapshots compare greater. It does not use the clock.
    pub fn order(&self) -> (u64, u64) {
        (self.generation, self.sequence)
    }

    /// Returns the entry of the folder itself.
    pub fn root_entry(&self) -> Entry {
        self.root.clone().unwrap_or_default()
    }
}
