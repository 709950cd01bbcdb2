//! Writing chunks into the target's files as their packs arrive.
//!
//! A file gets its real name only once it is whole. A file of one chunk is written under a
//! temporary name in its own directory. A file of several chunks is assembled in a part file, which
//! a later run can continue. Every chunk is checked against its id before it is written.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;
use prost::Message;

use super::options::{RestoreOptions, RestoreReport};
use super::piece::Piece;
use crate::format::escape::shown_path;
use crate::format::tree::{self, Entry};
use crate::format::{chunk, keys::Keys};
use crate::owner::error::Result;
use crate::owner::local::catalog::{Short, short};
use crate::store::disk::is_full;
use crate::sys::{self, Dir, MetadataWriter};
use crate::words;

/// An entry without its chunks. It is kept encoded to save memory, since there may be millions.
type EncodedEntry = Box<[u8]>;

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
        let metadata = Entry { chunks: Vec::new(), spans: Vec::new(), stamp: 0, ..entry.clone() };
        let entry = metadata.encode_to_vec().into();
        Self { dir, entry, part, missing_pieces: AtomicU32::new(0) }
    }

    fn entry(&self) -> Entry {
        Entry::decode(&self.entry[..]).unwrap_or_default()
    }
}

struct DirJob {
    /// Its path below the target.
    path: Vec<u8>,
    /// The metadata to give it. `None` for a target that is not itself a restored folder.
    entry: Option<EncodedEntry>,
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

/// A temporary name is the same on every run, so a run takes over what a killed one left behind.
fn temporary_name(name: &[u8]) -> Vec<u8> {
    format!(".p2pbackup-{}.part", &blake3::hash(name).to_hex()[..16]).into_bytes()
}

/// Writes into the target. The planner registers the work, and then several threads write packs.
pub struct Writer {
    pub keys: Arc<Keys>,
    /// The target's path, for messages.
    target: String,
    overwrite: bool,
    root: Dir,
    /// The staging subdirectory for part files.
    parts: Dir,
    /// Sets metadata, and counts what could not be set.
    pub metadata_writer: MetadataWriter,
    /// Parents come before their children. A directory's number is its index here.
    dirs: Vec<DirJob>,
    /// A file's number is its index here.
    files: Vec<FileJob>,
    hard_links: Vec<HardLink>,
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
            overwrite: options.overwrite,
            root,
            parts,
            metadata_writer,
            dirs: Vec::new(),
            files: Vec::new(),
            hard_links: Vec::new(),
            failed: Mutex::default(),
        }
    }

    /// Adds the target's path to an error that ends the restore.
    pub fn fatal_error(&self, error: &io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write into {}: {error}", self.target))
    }

    /// Registers a directory, which gets the metadata of `entry` at the end. Returns its number.
    pub fn add_dir(&mut self, path: Vec<u8>, entry: Option<&Entry>) -> u32 {
        let entry =
            entry.map(|entry| Entry { chunks: Vec::new(), ..entry.clone() }.encode_to_vec().into());
        self.dirs.push(DirJob { path, entry });
        self.dirs.len() as u32 - 1
    }

    /// Registers a file that waits for so many pieces. Returns its number.
    pub fn add_file(&mut self, mut job: FileJob, missing_pieces: u32) -> u32 {
        *job.missing_pieces.get_mut() = missing_pieces;
        self.files.push(job);
        self.files.len() as u32 - 1
    }

    /// Registers a hard link, which is made once all files are written.
    pub fn add_hard_link(&mut self, new: LinkName, original: LinkName) {
        self.hard_links.push(HardLink { new, original });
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
            return Ok(Some(file));
        }
        part_dir.create(&name)?.set_len(size)?;
        Ok(None)
    }

    /// Creates a symbolic link, FIFO, socket or device.
    pub fn make_special(&self, dir: &Dir, entry: &Entry) -> io::Result<()> {
        let name = temporary_name(&entry.name);
        dir.make_special(&name, entry)?;
        self.metadata_writer.special(dir, &name, entry);
        let renamed = dir.rename(&name, dir, &entry.name, self.overwrite);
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
        let entry = job.entry();
        if let Some(part) = job.part {
            let (part_dir, name) = self.part_location(dir, part)?;
            let file = part_dir.open(&name, true)?;
            self.metadata_writer.file(&file, &entry);
            return part_dir.rename(&name, dir, &entry.name, self.overwrite);
        }
        let name = temporary_name(&entry.name);
        let (offset, bytes) = only_chunk.unwrap_or_default();
        let write = || {
            let file = dir.create(&name)?;
            sys::write_sparse(&file, offset, bytes)?;
            // Zeros are not written, so a file that ends in them may still be too short.
            if offset + bytes.len() as u64 != entry.size || bytes.last() == Some(&0) {
                file.set_len(entry.size)?;
            }
            self.metadata_writer.file(&file, &entry);
            dir.rename(&name, dir, &entry.name, self.overwrite)
        };
        let written = write();
        if written.is_err() {
            let _ = dir.remove(&name);
        }
        written
    }

    fn write_piece(&self, dirs: &mut DirCache, piece: &Piece, plain: &[u8]) -> io::Result<()> {
        let job = &self.files[piece.file as usize];
        let dir = dirs.open(self, job.dir)?;
        let Some(part) = job.part else {
            return self.finish_file(dir, job, Some((piece.offset, plain)));
        };
        let (part_dir, name) = self.part_location(dir, part)?;
        sys::write_sparse(&part_dir.open(&name, true)?, piece.offset, plain)?;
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

    /// Ends the restore and completes its report. If `staging` is given, that directory and the
    /// parts of failed files are removed. Otherwise they are kept for a later run.
    pub fn finish(
        &self,
        mut report: RestoreReport,
        staging: Option<&Path>,
    ) -> Result<RestoreReport> {
        let mut dirs = DirCache::default();
        self.make_hard_links(&mut dirs, &mut report)?;
        for (file, why) in self.failed.lock().iter() {
            let job = &self.files[*file as usize];
            let entry = job.entry();
            report.failed.add(&self.path_of(job.dir, &entry.name), why);
            report.files -= 1;
            report.bytes -= entry.size;
            if staging.is_some() {
                let _ = self.remove_part(&mut dirs, job);
            }
        }
        if let Some(staging) = staging {
            std::fs::remove_dir_all(staging)?;
        }
        // This comes last, because any change inside a directory would alter its time again.
        self.set_dir_metadata(&mut dirs, &mut report);
        self.root.sync_all().map_err(|error| self.fatal_error(&error))?;
        report.warnings.extend(self.unset_metadata_warning());
        Ok(report)
    }

    fn path_of(&self, dir: u32, name: &[u8]) -> Vec<u8> {
        tree::join(&self.dirs[dir as usize].path, name)
    }

    fn make_hard_links(&self, dirs: &mut DirCache, report: &mut RestoreReport) -> io::Result<()> {
        let mut original_dirs = DirCache::default();
        for link in &self.hard_links {
            let Err(error) = self.make_hard_link(link, dirs, &mut original_dirs) else { continue };
            if is_fatal(&error) {
                return Err(self.fatal_error(&error));
            }
            report.failed.add(&self.path_of(link.new.dir, &link.new.name), error);
            report.files -= 1;
            if let Some(file) = link.original.file {
                report.bytes -= self.files[file as usize].entry().size;
            }
        }
        Ok(())
    }

    fn make_hard_link(
        &self,
        HardLink { new, original }: &HardLink,
        new_dirs: &mut DirCache,
        original_dirs: &mut DirCache,
    ) -> io::Result<()> {
        if let Some(why) = original.file.and_then(|file| self.failed.lock().get(&file).cloned()) {
            return Err(io::Error::other(why));
        }
        let dir = new_dirs.open(self, new.dir)?;
        let name = temporary_name(&new.name);
        dir.link(&name, original_dirs.open(self, original.dir)?, &original.name)?;
        let renamed = dir.rename(&name, dir, &new.name, self.overwrite);
        // A rename onto another name of the same file succeeds without removing the old name.
        let _ = dir.remove(&name);
        renamed
    }

    fn remove_part(&self, dirs: &mut DirCache, job: &FileJob) -> io::Result<()> {
        let Some(part) = job.part else { return Ok(()) };
        let (part_dir, name) = self.part_location(dirs.open(self, job.dir)?, part)?;
        part_dir.remove(&name)
    }

    /// Children go before their parents, whose restored modes might keep us out of them.
    fn set_dir_metadata(&self, dirs: &mut DirCache, report: &mut RestoreReport) {
        for (number, job) in self.dirs.iter().enumerate().rev() {
            let Some(Ok(entry)) = job.entry.as_deref().map(Entry::decode) else { continue };
            match dirs.open(self, number as u32) {
                Ok(dir) => self.metadata_writer.dir(dir, &entry),
                Err(error) => report.failed.add(&job.path, error),
            }
        }
    }

    fn unset_metadata_warning(&self) -> Option<String> {
        let describe = |(what, count)| format!("the {what} of {}", words::count(count, "item"));
        let unset: Vec<String> = self.metadata_writer.unset().into_iter().map(describe).collect();
        if unset.is_empty() {
            return None;
        }
        let why = if sys::user_id() == 0 {
            "this file system does not keep them"
        } else {
            "that takes root, or this file system does not keep them"
        };
        Some(format!("could not set {}: {why}", words::list(&unset)))
    }
}
