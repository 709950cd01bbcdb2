//! Encoding the entries of a directory into catalog chunks.

use prost::Message;

use super::context::Context;
use super::packer::Packer;
use crate::format::pack::Kind;
use crate::format::tree::Entry;

/// A directory whose entries are still being added.
#[derive(Clone)]
pub struct OpenDirectory {
    /// The directory's own entry, which collects the ids of its chunks.
    entry: Entry,
    /// The encoded entries that are not in a chunk yet.
    pending: Vec<u8>,
}

impl OpenDirectory {
    pub fn new(entry: Entry) -> Self {
        Self { entry: Entry { has_mounts: false, ..entry }, pending: Vec::new() }
    }

    /// Appends an entry. Entries must be added in the order of their names.
    pub fn add(&mut self, entry: &Entry, context: &Context, packer: &mut Packer) {
        self.entry.has_mounts |= entry.is_mount || entry.has_mounts;
        // Encoding fails only for lack of room, and a vector grows as needed.
        let _ = entry.encode_length_delimited(&mut self.pending);
        if self.pending.len() >= context.directory_chunker.max() {
            let chunks = context.directory_chunker.split(&self.pending, false);
            let used = pack_chunks(&chunks, &mut self.entry, packer);
            self.pending.drain(..used);
        }
    }

    /// Packs the remaining entries, and returns the directory's finished entry.
    pub fn close(mut self, context: &Context, packer: &mut Packer) -> Entry {
        let chunks = context.directory_chunker.split(&self.pending, true);
        pack_chunks(&chunks, &mut self.entry, packer);
        self.entry
    }
}

/// Adds chunks to the catalog, and their ids to `directory`. Returns their total length.
fn pack_chunks(chunks: &[&[u8]], directory: &mut Entry, packer: &mut Packer) -> usize {
    let mut length = 0;
    for chunk in chunks {
        let id = packer.add_meta(Kind::Directory, chunk);
        directory.chunks.extend(id.0);
        length += chunk.len();
    }
    length
}
