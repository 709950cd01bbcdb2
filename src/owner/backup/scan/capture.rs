//! Reading one file and turning it into sealed chunks, a bounded part at a time.
//!
//! Holes in sparse files are not read, and chunks of zeros are not stored. A file that changes
//! while it is read is read again from the start.

use std::io;

use super::context::Context;
use super::damage::texture_of;
use super::packer::{FileChunk, Packer};
use super::steady::steadiness;
use crate::format::{ChunkId, chunk, sqlite, tree::Entry, tree::Texture};
use crate::sys::{self, Source, SourceFile, Stat};

/// A file that keeps changing is read this many times in all.
pub const ATTEMPTS: u32 = 3;
/// A shorter hole is read like data. Otherwise a file could become millions of tiny chunks.
const MIN_HOLE: u64 = 64 << 10;

/// A chunk after hashing and sealing.
enum Processed {
    Zeros { length: usize },
    Data { id: ChunkId, length: usize, sealed: Option<Vec<u8>> },
}

/// Hashes a chunk, and seals it unless it is stored already.
fn process(context: &Context, packer: &Packer, plain: &[u8]) -> Processed {
    let length = plain.len();
    if sys::is_zero(plain) {
        return Processed::Zeros { length };
    }
    let id = context.keys.chunk_id(plain);
    let sealed = (!packer.has_data(id)).then(|| chunk::seal(&context.keys, plain));
    Processed::Data { id, length, sealed }
}

/// A file that is being read.
pub struct Capture {
    file: Box<dyn SourceFile>,
    /// The file's metadata when this attempt began.
    pub before: Stat,
    /// The entry being built. Its size is the length that has been chunked so far.
    pub entry: Entry,
    /// The bytes that have been read and are not in a chunk yet.
    buffer: Vec<u8>,
    /// Where the current region of data ends, at a hole or at the end of the file.
    region_end: u64,
    attempt: u32,
    is_unsettled: bool,
}

/// A file that has been read and closed.
pub struct Captured {
    pub entry: Entry,
    /// Why its stored contents may be inconsistent, if it changed even during the last attempt.
    pub unsettled: Option<&'static str>,
}

pub const DATABASE_IN_USE: &str =
    "it is a database that was in use, so this copy may not be consistent";

impl Capture {
    pub fn open(context: &Context, path: &[u8]) -> io::Result<Self> {
        let file = context.source.open(path)?;
        let before = file.stat()?;
        let mut entry = before.entry.clone();
        context.source.describe(path, &mut entry)?;
        Ok(Self {
            file,
            before,
            entry,
            buffer: Vec::new(),
            region_end: 0,
            attempt: 1,
            is_unsettled: false,
        })
    }

    /// Reads a small file to its end. Fails if it has grown beyond `max_size`, which leaves it for
    /// the next backup.
    pub fn read_whole(
        context: &Context,
        packer: &Packer,
        path: &[u8],
        max_size: u64,
    ) -> io::Result<(Captured, Vec<FileChunk>)> {
        let mut capture = Self::open(context, path)?;
        let mut chunks = Vec::new();
        loop {
            if capture.before.size > max_size {
                return Err(io::Error::other("it was growing fast"));
            }
            chunks.extend(capture.read_part(context, packer)?);
            if capture.try_finish(context, path)? {
                return Ok((capture.close(), chunks));
            }
            let has_restarted = capture.entry.size == 0;
            if has_restarted {
                chunks.clear();
            }
        }
    }

    /// Reads about half a pack more of the file, and returns the chunks that this completes.
    pub fn read_part(&mut self, context: &Context, packer: &Packer) -> io::Result<Vec<FileChunk>> {
        if self.entry.size == self.region_end {
            self.find_next_region();
        }
        let is_region_read = self.fill_buffer(context)?;
        if self.entry.size == 0 {
            self.entry.set_texture(texture_of(&self.buffer));
        }
        let plain_chunks = context.file_chunker.split(&self.buffer, is_region_read);
        let processed = context.env.parallel(plain_chunks, |plain| process(context, packer, plain));
        let start = self.entry.size;
        let mut chunks = Vec::new();
        for chunk in processed {
            match chunk {
                Processed::Zeros { length } => self.entry.push_zeros(length as u64),
                Processed::Data { id, length, sealed } => {
                    let offset = self.entry.size;
                    chunks.push(FileChunk { id, offset, length: length as u32, sealed });
                    self.entry.push_chunk(id, length);
                }
            }
        }
        self.buffer.drain(..(self.entry.size - start) as usize);
        Ok(chunks)
    }

    /// Reads more of the current region into the buffer. Returns true if that reached its end.
    fn fill_buffer(&mut self, context: &Context) -> io::Result<bool> {
        let from = self.entry.size + self.buffer.len() as u64;
        let part_size = (context.env.sizes.pack / 2).max(context.file_chunker.max());
        let wanted = (self.region_end - from).min(part_size as u64) as usize;
        let read = self.file.read_into(from, wanted, &mut self.buffer)?;
        let end = from + read as u64;
        if read < wanted {
            // The file has shrunk. This attempt ends here, and `try_finish` will see the change.
            self.region_end = end;
            self.before.size = end;
        }
        Ok(end == self.region_end)
    }

    /// Skips the hole at the current position, and finds where the data after it ends.
    fn find_next_region(&mut self) {
        let position = self.entry.size;
        let size = self.before.size;
        let mut region = self.file.data_from(position, size);
        while region.end < size {
            let next = self.file.data_from(region.end, size);
            let hole = next.start.saturating_sub(region.end);
            if next.end <= region.end || hole >= MIN_HOLE {
                break;
            }
            region.end = next.end;
        }
        self.entry.push_zeros(region.start.saturating_sub(position));
        self.region_end = if region.end > self.entry.size { region.end } else { size };
    }

    /// Whether this attempt has reached the end of the file.
    pub fn is_read(&self) -> bool {
        self.entry.size >= self.before.size
    }

    /// Returns true if the capture is complete. If the whole file has been read but it has changed
    /// meanwhile, the capture starts again, unless this was the last attempt.
    pub fn try_finish(&mut self, context: &Context, path: &[u8]) -> io::Result<bool> {
        if !self.is_read() {
            return Ok(false);
        }
        let is_torn = self.is_database() && self.may_be_in_transaction(context, path);
        if !is_torn && self.file.stat()?.version == self.before.version {
            return Ok(true);
        }
        if self.attempt == ATTEMPTS {
            self.is_unsettled = true;
            // Without a stamp, the next scan reads the file again.
            self.entry.stamp = 0;
            return Ok(true);
        }
        if self.is_database() {
            steadiness(&*context.source, path)?;
        }
        *self = Self { attempt: self.attempt + 1, ..Self::open(context, path)? };
        Ok(false)
    }

    fn is_database(&self) -> bool {
        self.entry.texture() == Texture::Database
    }

    /// For a database that is read without its logs, as it had none when its directory was listed.
    /// Even a file that stays the same while it is read can be halfway through a transaction.
    fn may_be_in_transaction(&self, context: &Context, path: &[u8]) -> bool {
        self.before.entry.stamp == 0
            || has_logs(&*context.source, path)
            || self.file.is_being_written()
    }

    pub fn close(self) -> Captured {
        let why =
            if self.is_database() { DATABASE_IN_USE } else { "it kept changing while it was read" };
        Captured { entry: self.entry, unsettled: self.is_unsettled.then_some(why) }
    }
}

/// Whether there is something in a log beside a database.
pub fn has_logs(source: &dyn Source, path: &[u8]) -> bool {
    sqlite::LOGS.iter().any(|suffix| source.stat_beside(path, suffix).is_ok_and(|log| log.size > 0))
}
