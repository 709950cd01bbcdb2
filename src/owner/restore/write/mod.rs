//! Writing chunks into the target's files as their packs arrive.
//!
//! A file gets its real name only once it is whole. A file of one chunk is written under a
//! temporary name in its own directory. A file of several chunks is assembled in a part file, which
//! a later run can continue. Every chunk is checked against its id before it is written.

mod finish;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;
use prost::Message;

use super::options::RestoreOptions;
use super::piece::Piece;
use super::replace::{DatabaseSwap, name_to_keep, temporary_name};
use crate::format::escape::{shown, shown_path};
use crate::format::tree::{self, Entry};
use crate::format::{chunk, keys::Keys};
use crate::owner::local::catalog::{Short, short};
use crate::owner::progress::Problems;
use crate::store::disk::is_full;
use crate::sys::{self, Dir, MetadataWriter, SparseWriter};

/// An entry without its chunks. It is kept encoded to save memory, since there may be millions.
type EncodedEntry = Box<[u8]>;

fn encoded(entry: &Entry) -> EncodedEntry {
    let metadata = Entry { chunks: Vec::new(), spans: Vec::new(), stamp: 0, ..entry.clone() };
    metadata.encode_to_vec().into()
}

fn decoded(entry: &EncodedEntry) -> Entry {
    Entry::decode(&entry[..]).unwrap_or_default()
}

/// A file to be written.
pub struct FileJob {
    /// The number of its directory.
    dir: u32,
    entry: EncodedEntry,
    /// The id of its part file, if it has several chunks.
    part: Option<Short>,
    /// How many pieces the part file still lacks.
    missing_pieces: AtomicU32,
}

impl FileJob {
    pub fn new(dir: u32, entry: &Entry, part: Option<Short>) -> Self {
        Self { dir, entry: encoded(entry), part, missing_pieces: AtomicU32::new(0) }
    }
}

/// What is done to a directory at the end.
pub enum DirEnding<E> {
    Nothing,
    /// It gets the metadata of the snapshot's entry.
    Restore(E),
    /// It was there before, and is left as this entry shows it.
    PutBack(E),
}

struct DirJob {
    /// Its path below the target.
    path: Vec<u8>,
    ending: DirEnding<EncodedEntry>,
}

/// One of the names of a file with hard links.
#[derive(Clone)]
pub struct LinkName {
    /// The number of its directory.
    pub dir: u32,
    pub name: Box<[u8]>,
    /// The number of the file, if its contents are downloaded under this name.
    pub file: Option<u32>,
}

struct HardLink {
    new: LinkName,
    original: LinkName,
    /// For the copy that is made where there are no hard links.
    entry: EncodedEntry,
}

/// Keeps the last used directory open, since it is usually the next one too.
#[derive(Default)]
pub struct DirCache(Option<(u32, Dir)>);

impl DirCache {
    /// Opens the writer's directory with this number.
    pub fn open(&mut self, writer: &Writer, number: u32) -> io::Result<&Dir> {
        let dir = match self.0.take() {
            Some((cached, dir)) if cached == number => dir,
            _ => writer.root.descend(&writer.dirs[number as usize].path)?,
        };
        let (_, dir) = self.0.insert((number, dir));
        Ok(dir)
    }
}

/// Whether every later file would meet this error too, so that the restore should stop.
pub fn is_fatal(error: &io::Error) -> bool {
    is_full(error) || error.kind() == ErrorKind::ReadOnlyFilesystem
}

/// Writes into the target. The planner registers the work, and then several threads write packs.
pub struct Writer {
    pub keys: Arc<Keys>,
    /// The target's path, for messages.
    target: String,
    overwrite: bool,
    keeps_replaced: bool,
    root: Dir,
    /// The staging subdirectory for part files.
    parts: Dir,
    /// Sets metadata, and counts what could not be set.
    pub metadata_writer: MetadataWriter,
    sparse: SparseWriter,
    /// Parents come before their children. A directory's number is its index here.
    dirs: Vec<DirJob>,
    /// A file's number is its index here.
    files: Vec<FileJob>,
    /// What needed no download and is there already.
    made: Vec<FileJob>,
    hard_links: Vec<HardLink>,
    swaps: Vec<DatabaseSwap>,
    /// The files that get flags at the end.
    flagged: Vec<(LinkName, u32)>,
    /// What has been replaced, and the names that it is kept under.
    kept: Mutex<Problems>,
    /// The files that have failed, by number, each with its first error.
    failed: Mutex<BTreeMap<u32, String>>,
}

impl Writer {
    pub fn new(
        keys: Arc<Keys>,
        options: &RestoreOptions,
        root: Dir,
        parts: Dir,
        metadata_writer: MetadataWriter,
    ) -> Self {
        Self {
            keys,
            target: shown_path(&options.target),
            overwrite: options.overwrite && !options.keep_replaced,
            keeps_replaced: options.keep_replaced,
            root,
            parts,
            metadata_writer,
            sparse: SparseWriter::default(),
            dirs: Vec::new(),
            files: Vec::new(),
            made: Vec::new(),
            hard_links: Vec::new(),
            swaps: Vec::new(),
            flagged: Vec::new(),
            kept: Mutex::default(),
            failed: Mutex::default(),
        }
    }

    /// Adds the target's path to an error that ends the restore.
    pub fn fatal_error(&self, error: &io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write into {}: {error}", self.target))
    }

    pub fn path_of(&self, dir: u32, name: &[u8]) -> Vec<u8> {
        tree::join(&self.dirs[dir as usize].path, name)
    }

    /// Registers a directory. Returns its number.
    pub fn add_dir(&mut self, path: Vec<u8>, ending: DirEnding<&Entry>) -> u32 {
        let ending = match ending {
            DirEnding::Nothing => DirEnding::Nothing,
            DirEnding::Restore(entry) => DirEnding::Restore(encoded(entry)),
            DirEnding::PutBack(entry) => DirEnding::PutBack(encoded(entry)),
        };
        self.dirs.push(DirJob { path, ending });
        self.dirs.len() as u32 - 1
    }

    /// Registers a file that waits for so many pieces. Returns its number.
    pub fn add_file(&mut self, mut job: FileJob, missing_pieces: u32) -> u32 {
        *job.missing_pieces.get_mut() = missing_pieces;
        self.files.push(job);
        self.files.len() as u32 - 1
    }

    pub fn note_made(&mut self, job: FileJob) {
        self.made.push(job);
    }

    /// Registers a hard link, which is made once all files are written.
    pub fn add_hard_link(&mut self, new: LinkName, original: LinkName, entry: &Entry) {
        self.hard_links.push(HardLink { new, original, entry: encoded(entry) });
    }

    /// Registers a database that takes another's place once all of its files are written.
    pub fn add_swap(&mut self, swap: DatabaseSwap) {
        self.swaps.push(swap);
    }

    pub fn add_flags(&mut self, name: LinkName, flags: u32) {
        if flags != 0 {
            self.flagged.push((name, flags));
        }
    }

    /// Renames what has this name in the directory with this number, to make way.
    pub fn keep_beside(&self, (number, dir): (u32, &Dir), name: &[u8]) -> io::Result<()> {
        let kept = name_to_keep(dir, name)?;
        dir.rename(name, dir, &kept, false)?;
        self.kept.lock().add(&self.path_of(number, name), shown(kept));
        Ok(())
    }

    /// Gives something whole its real name. Only now does what has that name make way.
    fn land(&self, from: (&Dir, &[u8]), to: (u32, &Dir), name: &[u8]) -> io::Result<()> {
        let rename = || from.0.rename(from.1, to.1, name, self.overwrite);
        match rename() {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && self.keeps_replaced => {
                self.keep_beside(to, name)?;
                rename()
            }
            renamed => renamed,
        }
    }

    /// Records that a file cannot be restored.
    pub fn fail(&self, file: u32, why: impl ToString) {
        self.failed.lock().entry(file).or_insert_with(|| why.to_string());
    }

    /// The directory and name of the part for a file in `dir`. Parts are in the staging directory,
    /// unless `dir` is on another file system, to which the part could not be renamed.
    fn part_location<'a>(&'a self, dir: &'a Dir, part: Short) -> io::Result<(&'a Dir, Vec<u8>)> {
        let part_dir = if dir.device()? == self.parts.device()? { &self.parts } else { dir };
        Ok((part_dir, temporary_name(&part.map(u32::to_be_bytes).concat())))
    }

    /// Creates the part of a file that needs one. If an earlier run left that part, it is kept and
    /// returned, so that the caller can see which chunks it has.
    pub fn begin_part(&self, dir: &Dir, job: &FileJob, size: u64) -> io::Result<Option<File>> {
        let Some(part) = job.part else { return Ok(None) };
        let (part_dir, name) = self.part_location(dir, part)?;
        if let Ok(file) = part_dir.open(&name, true)
            && file.metadata()?.len() == size
        {
            // It must be judged by what the disk has, as that run's writes may have failed.
            sys::leave_cache(&file);
            return Ok(Some(file));
        }
        part_dir.create(&name)?.set_len(size)?;
        Ok(None)
    }

    /// Creates a symbolic link, FIFO, socket or device.
    pub fn make_special(&self, (number, dir): (u32, &Dir), entry: &Entry) -> io::Result<()> {
        let name = temporary_name(&entry.name);
        dir.make_special(&name, entry)?;
        self.metadata_writer.special(dir, &name, entry);
        let renamed = self.land((dir, &name), (number, dir), &entry.name);
        if renamed.is_err() {
            let _ = dir.remove(&name);
        }
        renamed
    }

    /// Gives a file its metadata and its real name. A file with a part must be whole by now. Any
    /// other is created here, from the offset and bytes of its `only_chunk` if it has one.
    pub fn finish_file(
        &self,
        dir: &Dir,
        job: &FileJob,
        only_chunk: Option<(u64, &[u8])>,
    ) -> io::Result<()> {
        let entry = decoded(&job.entry);
        if let Some(part) = job.part {
            let (part_dir, name) = self.part_location(dir, part)?;
            self.complete(part_dir.open(&name, true)?, &entry)?;
            return self.land((part_dir, &name), (job.dir, dir), &entry.name);
        }
        let name = temporary_name(&entry.name);
        let (offset, bytes) = only_chunk.unwrap_or_default();
        let write = || {
            let file = dir.create(&name)?;
            self.sparse.write(&file, offset, bytes)?;
            // Zeros are not written, so a file that ends in them may still be too short.
            if offset + bytes.len() as u64 != entry.size || sys::may_end_in_hole(bytes) {
                file.set_len(entry.size)?;
            }
            self.complete(file, &entry)?;
            self.land((dir, &name), (job.dir, dir), &entry.name)
        };
        let written = write();
        if written.is_err() {
            let _ = dir.remove(&name);
        }
        written
    }

    /// Gives a file that is whole its metadata, and closes it.
    fn complete(&self, file: File, entry: &Entry) -> io::Result<()> {
        self.metadata_writer.file(&file, entry);
        sys::settle(&file)
    }

    fn write_piece(&self, dirs: &mut DirCache, piece: &Piece, plain: &[u8]) -> io::Result<()> {
        let job = &self.files[piece.file as usize];
        let dir = dirs.open(self, job.dir)?;
        let Some(part) = job.part else {
            return self.finish_file(dir, job, Some((piece.offset, plain)));
        };
        let (part_dir, name) = self.part_location(dir, part)?;
        self.sparse.write(&part_dir.open(&name, true)?, piece.offset, plain)?;
        let was_last = job.missing_pieces.fetch_sub(1, Ordering::AcqRel) == 1;
        if was_last {
            self.finish_file(dir, job, None)?;
        }
        Ok(())
    }

    /// Writes the pieces that one pack holds. An error with one file is recorded for the report,
    /// and only a fatal error is returned.
    pub fn write_pack(&self, mut pack: Vec<u8>, pieces: &[Piece]) -> io::Result<()> {
        let mut dirs = DirCache::default();
        let mut pieces: Vec<&Piece> = pieces.iter().collect();
        pieces.sort_by_key(|piece| (piece.sealed_range().start, piece.sealed_range().end));
        // A chunk is decrypted in place, so all the pieces that use it are written together.
        for same_chunk in pieces.chunk_by(|a, b| a.sealed_range() == b.sealed_range()) {
            let sealed = pack.get_mut(same_chunk[0].sealed_range());
            let plain = sealed.and_then(|sealed| chunk::open(&self.keys, sealed).ok());
            let id = plain.as_ref().map(|plain| short(self.keys.chunk_id(plain)));
            for piece in same_chunk {
                let written = match &plain {
                    Some(plain) if id == Some(piece.id) && plain.len() == piece.length as usize => {
                        self.write_piece(&mut dirs, piece, plain)
                    }
                    _ => Err(io::Error::other("its data is damaged")),
                };
                match written {
                    Ok(()) => {}
                    Err(error) if is_fatal(&error) => return Err(self.fatal_error(&error)),
                    Err(error) => self.fail(piece.file, error),
                }
            }
        }
        Ok(())
    }
}
