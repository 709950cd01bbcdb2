//! Turning a folder into packs and a snapshot, in steps that each do a bounded amount of work.
//!
//! The walker finds what has changed, captures read and seal it on all cores, and the packer puts
//! the results together in the walker's order, so the same folder always gives the same packs.

mod capture;
mod packer;
mod run;
mod walk;

use std::sync::Arc;

use prost::Message;

pub use packer::{Contents, Packer, Sealed};
pub use run::Scanned;

use super::ledger::{PackNo, PackSet};
use super::progress::Problems;
use crate::format::chunk::Chunker;
use crate::format::pack::Kind;
use crate::format::tree::{Entry, MAX_ENTRY};
use crate::format::{SnapshotId, keys::Keys, pb};
use crate::store::env::Env;
use crate::sys::Source;
use capture::{Capture, Piece};
use walk::{Changed, Found, Walker};

/// Entries in one step, so that a step through unchanged files is short too.
const BATCH: usize = 2048;

/// What the threads of a scan share.
struct Tools {
    env: Arc<Env>,
    keys: Arc<Keys>,
    source: Arc<dyn Source>,
    chunker: Chunker,
    directory_chunker: Chunker,
}

#[derive(Debug, Clone, Default)]
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
    /// Files that were opened.
    pub read_files: u64,
    /// Not in the snapshot as they are now.
    pub skipped: Problems,
    /// In the snapshot, but changing as they were read.
    pub unsettled: Problems,
    /// Left out as caches or as other file systems.
    pub left_out: Problems,
}

/// A directory whose entries are still coming.
#[derive(Clone)]
struct OpenDirectory {
    entry: Entry,
    /// Encoded entries that are in no chunk yet.
    tail: Vec<u8>,
}

pub struct Scanner {
    tools: Tools,
    walker: Walker,
    packer: Packer,
    open: Vec<OpenDirectory>,
    /// A file too large for one step.
    large: Option<(Changed, Capture)>,
    root: Option<Entry>,
    tally: Tally,
}

impl Scanner {
    fn is_done(&self) -> bool {
        self.root.is_some()
    }

    fn step(&mut self) {
        if let Some((file, capture)) = self.large.take() {
            return self.continue_large(file, capture);
        }
        let budget = self.tools.env.sizes.pack as u64 / 2;
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < budget && batch.len() < BATCH {
            let Some(found) = self.walker.next(&self.tools, &mut self.packer, &mut self.tally)
            else {
                break;
            };
            bytes += if let Found::Changed(file) = &found { file.stat.size } else { 0 };
            batch.push(found);
        }
        let is_large =
            |found: &mut Found| matches!(found, Found::Changed(file) if file.stat.size > budget);
        let large = batch.pop_if(is_large);
        let (tools, packer) = (&self.tools, &self.packer);
        let files = batch
            .iter()
            .filter_map(|found| if let Found::Changed(file) = found { Some(file) } else { None });
        let read = |file: &Changed| Capture::whole(tools, packer, &file.path, 2 * budget);
        let mut captured = tools.env.parallel(files.collect(), read).into_iter();
        for found in batch {
            match found {
                Found::Enter(entry) => self.open.push(OpenDirectory { entry, tail: Vec::new() }),
                Found::Leave => self.leave(),
                Found::Ready(path, entry) => self.add_file(&path, entry),
                Found::Changed(file) => match captured.next() {
                    Some(Ok((capture, pieces))) => {
                        self.store(&file, pieces);
                        self.finish_file(file, capture);
                    }
                    Some(Err(error)) => self.fail(file, &error),
                    None => {}
                },
            }
        }
        if let Some(Found::Changed(file)) = large {
            match Capture::open(&self.tools, &file.path) {
                Ok(capture) => self.large = Some((file, capture)),
                Err(error) => self.fail(file, &error),
            }
        }
    }

    fn continue_large(&mut self, file: Changed, mut capture: Capture) {
        let advanced = capture
            .advance(&self.tools, &self.packer, true)
            .map(|pieces| self.store(&file, pieces));
        match advanced.and_then(|()| capture.settle(&self.tools, &file.path)) {
            Ok(true) => self.finish_file(file, capture),
            Ok(false) => self.large = Some((file, capture)),
            Err(error) => self.fail(file, &error),
        }
    }

    fn store(&mut self, file: &Changed, pieces: Vec<Piece>) {
        for piece in pieces {
            self.packer.add_data(&file.path, file.volatile, piece);
        }
    }

    fn finish_file(&mut self, file: Changed, capture: Capture) {
        self.tally.read_files += 1;
        if capture.is_unsettled {
            self.tally.unsettled.add(&file.path, "it kept changing while it was read");
        }
        let name = crate::format::tree::split(&file.path).1.to_vec();
        self.add_file(&file.path, Entry { name, ..capture.entry });
    }

    /// An unreadable file keeps its previous version, or retention would in time remove the last.
    fn fail(&mut self, file: Changed, error: &std::io::Error) {
        if error.kind() != std::io::ErrorKind::NotFound
            && let Some(previous) = self.walker.skip(
                &file.path,
                error,
                file.previous,
                &mut self.packer,
                &mut self.tally,
            )
        {
            self.add_file(&file.path, previous);
        }
    }

    fn add_file(&mut self, path: &[u8], entry: Entry) {
        if entry.encoded_len() > MAX_ENTRY {
            return self
                .tally
                .skipped
                .add(path, "it is over the limit of about 7 TB of data in one file");
        }
        self.tally.files += 1;
        self.tally.bytes += entry.size;
        if let Some(directory) = self.open.last_mut() {
            directory.add(&entry, &self.tools, &mut self.packer);
        }
    }

    fn leave(&mut self) {
        let Some(entry) =
            self.open.pop().map(|directory| directory.close(&self.tools, &mut self.packer))
        else {
            return;
        };
        match self.open.last_mut() {
            Some(parent) => parent.add(&entry, &self.tools, &mut self.packer),
            None => self.root = Some(entry),
        }
    }

    /// How much of the folder is behind us.
    fn position(&self) -> u64 {
        self.tally.bytes + self.large.as_ref().map_or(0, |(_, capture)| capture.entry.size)
    }

    /// Seals a snapshot of all that has been read so far, and every pack that it needs.
    fn snapshot(&mut self, mut snapshot: pb::Snapshot) -> (SnapshotId, pb::Snapshot, PackSet) {
        let close = |child: Option<Entry>, directory: &OpenDirectory| {
            let mut directory = directory.clone();
            child.iter().for_each(|child| directory.add(child, &self.tools, &mut self.packer));
            Some(directory.close(&self.tools, &mut self.packer))
        };
        snapshot.root = self.root.clone().or_else(|| self.open.iter().rev().fold(None, close));
        snapshot.partial = self.root.is_none();
        (snapshot.files, snapshot.bytes) = (self.tally.files, self.tally.bytes);
        (snapshot.skipped, snapshot.unsettled) =
            (self.tally.skipped.count, self.tally.unsettled.count);
        let id = self.packer.add_meta(Kind::Snapshot, &snapshot.encode_to_vec());
        (id.into(), snapshot, self.packer.flush())
    }
}

impl OpenDirectory {
    fn add(&mut self, entry: &Entry, tools: &Tools, packer: &mut Packer) {
        // Encoding into a vector cannot run out of room.
        let _ = entry.encode_length_delimited(&mut self.tail);
        if self.tail.len() >= tools.directory_chunker.max() {
            self.cut(false, tools, packer);
        }
    }

    fn cut(&mut self, last: bool, tools: &Tools, packer: &mut Packer) {
        let mut used = 0;
        for chunk in tools.directory_chunker.split(&self.tail, last) {
            self.entry.chunks.extend(packer.add_meta(Kind::Directory, chunk).0);
            used += chunk.len();
        }
        self.tail.drain(..used);
    }

    fn close(mut self, tools: &Tools, packer: &mut Packer) -> Entry {
        self.cut(true, tools, packer);
        self.entry
    }
}

/// Packs are numbered from here until the ledger gives them their own numbers.
const PROVISIONAL: PackNo = 1 << 31;
