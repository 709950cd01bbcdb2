//! Reading one file into chunks, a window at a time.

use std::io;

use super::{Packer, Tools};
use crate::format::{ChunkId, chunk, tree::Entry};
use crate::sys::{self, SourceFile, Stat};

/// A file that changes under us is read this many times in all.
const ATTEMPTS: u32 = 3;
/// A shorter hole is read like data, or a file could fall into millions of tiny chunks.
const LEAST_HOLE: u64 = 64 << 10;

pub struct Piece {
    pub id: ChunkId,
    pub offset: u64,
    pub length: u32,
    /// `None` if it is stored already.
    pub sealed: Option<Vec<u8>>,
}

pub struct Capture {
    file: Box<dyn SourceFile>,
    before: Stat,
    /// Its size is how far the chunks have come.
    pub entry: Entry,
    /// Read, and in no chunk yet.
    buffer: Vec<u8>,
    /// Where the present stretch of data ends.
    stretch_end: u64,
    attempt: u32,
    pub is_unsettled: bool,
}

impl Capture {
    pub fn open(tools: &Tools, path: &[u8]) -> io::Result<Self> {
        let file = tools.source.open(path)?;
        let before = file.stat()?;
        let mut entry = before.entry.clone();
        tools.source.describe(path, &mut entry)?;
        Ok(Self {
            file,
            before,
            entry,
            buffer: Vec::new(),
            stretch_end: 0,
            attempt: 1,
            is_unsettled: false,
        })
    }

    /// Reads a small file to its end. One that has grown past `most` waits for the next backup.
    pub fn whole(
        tools: &Tools,
        packer: &Packer,
        path: &[u8],
        most: u64,
    ) -> io::Result<(Self, Vec<Piece>)> {
        let (mut capture, mut pieces) = (Self::open(tools, path)?, Vec::new());
        loop {
            if capture.before.size > most {
                return Err(io::Error::other("it was growing fast"));
            }
            pieces.extend(capture.advance(tools, packer, false)?);
            if capture.settle(tools, path)? {
                capture.buffer = Vec::new();
                return Ok((capture, pieces));
            }
            if capture.entry.size == 0 {
                pieces.clear();
            }
        }
    }

    pub fn advance(
        &mut self,
        tools: &Tools,
        packer: &Packer,
        on_all_cores: bool,
    ) -> io::Result<Vec<Piece>> {
        if self.entry.size == self.stretch_end {
            self.find_stretch();
        }
        let from = self.entry.size + self.buffer.len() as u64;
        let window = (tools.env.sizes.pack / 2).max(tools.chunker.max());
        let wanted = (self.stretch_end - from).min(window as u64) as usize;
        let read = self.file.read_into(from, wanted, &mut self.buffer)?;
        if read < wanted {
            // It has shrunk, which `settle` will notice.
            (self.stretch_end, self.before.size) = (from + read as u64, from + read as u64);
        }
        let chunks = tools.chunker.split(&self.buffer, from + read as u64 == self.stretch_end);
        let seal = |plain: &[u8]| {
            let id = (!sys::is_zero(plain)).then(|| tools.keys.chunk_id(plain));
            (
                plain.len(),
                id.map(|id| (id, (!packer.has_data(id)).then(|| chunk::seal(&tools.keys, plain)))),
            )
        };
        let sealed = if on_all_cores {
            tools.env.parallel(chunks, seal)
        } else {
            chunks.into_iter().map(seal).collect()
        };
        let (start, mut pieces) = (self.entry.size, Vec::new());
        for (length, chunk) in sealed {
            match chunk {
                None => self.entry.push_zeros(length as u64),
                Some((id, sealed)) => {
                    pieces.push(Piece {
                        id,
                        offset: self.entry.size,
                        length: length as u32,
                        sealed,
                    });
                    self.entry.push_chunk(id, length);
                }
            }
        }
        self.buffer.drain(..(self.entry.size - start) as usize);
        Ok(pieces)
    }

    fn find_stretch(&mut self) {
        let (at, size) = (self.entry.size, self.before.size);
        let mut stretch = self.file.data_from(at, size);
        while stretch.end < size {
            match self.file.data_from(stretch.end, size) {
                next if next.end > stretch.end
                    && next.start.saturating_sub(stretch.end) < LEAST_HOLE =>
                {
                    stretch.end = next.end
                }
                _ => break,
            }
        }
        self.entry.push_zeros(stretch.start.saturating_sub(at));
        self.stretch_end = if stretch.end > self.entry.size { stretch.end } else { size };
    }

    /// True once the whole file is read and has not changed meanwhile, or never will be. If it has
    /// changed, the capture starts again.
    pub fn settle(&mut self, tools: &Tools, path: &[u8]) -> io::Result<bool> {
        if self.entry.size < self.before.size {
            return Ok(false);
        }
        if self.file.stat()?.version == self.before.version {
            return Ok(true);
        }
        if self.attempt == ATTEMPTS {
            (self.is_unsettled, self.entry.stamp) = (true, 0);
            return Ok(true);
        }
        *self = Self { attempt: self.attempt + 1, ..Self::open(tools, path)? };
        Ok(false)
    }
}
