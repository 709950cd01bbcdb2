//! Comparing what is already in the target with a snapshot's entries, so that a restore downloads
//! only what differs.

use std::fs::File;
use std::io;

use prost::Message;

use crate::format::keys::Keys;
use crate::format::tree::{Entry, EntryKind, Extent};
use crate::sys::{self, Dir, Stat};

/// Whether the thing in `dir` with the entry's name, which `stat` describes, is of the entry's kind
/// and has its contents. A file is read and hashed: its times are not trusted.
pub fn has_same_contents(keys: &Keys, dir: &Dir, stat: &Stat, entry: &Entry) -> io::Result<bool> {
    if stat.entry.kind != entry.kind || stat.entry.device != entry.device {
        return Ok(false);
    }
    match entry.kind() {
        EntryKind::Symlink => Ok(dir.read_link(&entry.name)? == entry.link_target),
        EntryKind::File if stat.size != entry.size => Ok(false),
        EntryKind::File => has_same_bytes(keys, &dir.open(&entry.name, false)?, entry),
        _ => Ok(true),
    }
}

/// Whether a file has every chunk of the entry, and only zeros between them.
fn has_same_bytes(keys: &Keys, file: &File, entry: &Entry) -> io::Result<bool> {
    // After a failed write the cache still shows the right bytes, which the disk never got.
    sys::leave_cache(file);
    let mut checked = 0;
    for extent in entry.extents() {
        if !sys::is_zero_range(file, checked..extent.offset)? || !has_extent(keys, file, &extent) {
            return Ok(false);
        }
        checked = extent.offset + u64::from(extent.length);
    }
    sys::is_zero_range(file, checked..entry.size)
}

/// Whether a file has the right bytes for one chunk.
pub fn has_extent(keys: &Keys, file: &File, extent: &Extent) -> bool {
    let mut bytes = Vec::new();
    sys::read_at(file, extent.offset, extent.length as usize, &mut bytes).is_ok()
        && keys.chunk_id(&bytes) == extent.id
}

/// Whether `stat` shows the entry's metadata, and a hard link if the entry has one. Extended
/// attributes are not compared, because `stat` does not include them.
pub fn has_same_metadata(stat: &Stat, entry: &Entry) -> bool {
    let present = Entry { attributes: entry.attributes.clone(), ..stat.entry.clone() };
    let lacks_hard_link = entry.hard_link != 0 && present.hard_link == 0;
    present.same_metadata(entry) && !lacks_hard_link
}

/// A hash of an entry's kind and contents, without its name and metadata.
pub fn contents_hash(entry: &Entry) -> blake3::Hash {
    let Entry { kind, chunks, spans, link_target, device, .. } = entry.clone();
    let contents = Entry { kind, chunks, spans, link_target, device, ..Entry::default() };
    blake3::hash(&contents.encode_to_vec())
}
