//! Writing chunks into files as their packs arrive. A file gets its name only once it is whole.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;
use prost::Message;

use super::plan::Piece;
use super::{RestoreOptions, RestoreReport};
use crate::format::escape::shown_path;
use crate::format::tree::{self, Entry};
use crate::format::{chunk, keys::Keys};
use crate::owner::Result;
use crate::owner::catalog::{Short, short};
use crate::store::disk::is_full;
use crate::sys;
use crate::sys::{Dir, Finisher};
use crate::words;

/// An entry without its chunks, encoded, since there may be millions.
type Encoded = Box<[u8]>;

pub struct FileJob {
    dir: u32,
    entry: Encoded,
    /// Set for a file of several chunks, which is put together under this name.
    part: Option<Short>,
    pub left: AtomicU32,
}

impl FileJob {
    pub fn new(dir: u32, entry: Encoded, part: Option<Short>) -> Self {
        Self { dir, entry, part, left: AtomicU32::new(0) }
    }

    fn entry(&self) -> Entry {
        Entry::decode(&self.entry[..]).unwrap_or_default()
    }
}

#[derive(Clone)]
pub struct Link {
    pub dir: u32,
    pub name: Box<[u8]>,
    pub file: Option<u32>,
}

/// The directory last used, which is usually the next one too.
#[derive(Default)]
pub struct Cursor(Option<(u32, Dir)>);

impl Cursor {
    pub fn at(&mut self, writer: &Writer, dir: u32) -> io::Result<&Dir> {
        let open = match self.0.take() {
            Some((number, open)) if number == dir => open,
            _ => writer.root.descend(&writer.dirs[dir as usize].0)?,
        };
        Ok(&self.0.insert((dir, open)).1)
    }
}

/// An error that every later file would meet too.
pub fn is_fatal(error: &io::Error) -> bool {
    is_full(error) || error.kind() == ErrorKind::ReadOnlyFilesystem
}

/// The same for every run, so that what a killed one left is taken over by the next.
fn temporary_name(name: &[u8]) -> Vec<u8> {
    format!(".p2pbackup-{}.part", &blake3::hash(name).to_hex()[..16]).into_bytes()
}

pub struct Writer {
    pub keys: Arc<Keys>,
    target: String,
    overwrite: bool,
    root: Dir,
    parts: Dir,
    pub finisher: Finisher,
    /// Parents before children, each with its encoded entry unless it is only the target.
    dirs: Vec<(Vec<u8>, Option<Encoded>)>,
    pub files: Vec<FileJob>,
    /// Each a new name, and the one that it is a hard link to.
    pub links: Vec<(Link, Link)>,
    failed: Mutex<BTreeMap<u32, String>>,
}

impl Writer {
    pub fn new(
        keys: Arc<Keys>,
        options: &RestoreOptions,
        root: Dir,
        parts: Dir,
        finisher: Finisher,
    ) -> Self {
        let (dirs, files, links, failed) = Default::default();
        Self {
            keys,
            target: shown_path(&options.target),
            overwrite: options.overwrite,
            root,
            parts,
            finisher,
            dirs,
            files,
            links,
            failed,
        }
    }

    pub fn fatal(&self, error: &io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write into {}: {error}", self.target))
    }

    pub fn add_dir(&mut self, path: Vec<u8>, entry: Option<&Entry>) -> u32 {
        self.dirs.push((
            path,
            entry.map(|entry| Entry { chunks: Vec::new(), ..entry.clone() }.encode_to_vec().into()),
        ));
        self.dirs.len() as u32 - 1
    }

    pub fn fail(&self, file: u32, why: impl ToString) {
        self.failed.lock().entry(file).or_insert_with(|| why.to_string());
    }

    /// Where a file of several chunks is put together: out of sight, unless a mount point inside
    /// the target would keep it from being moved into place.
    fn part_place<'a>(&'a self, dir: &'a Dir, part: Short) -> io::Result<(&'a Dir, Vec<u8>)> {
        let place = if dir.device()? == self.parts.device()? { &self.parts } else { dir };
        Ok((place, temporary_name(&part.map(u32::to_be_bytes).concat())))
    }

    /// Makes the part of a file that needs one. Gives it back if an earlier run had begun it.
    pub fn begin_part(&self, dir: &Dir, job: &FileJob, size: u64) -> io::Result<Option<File>> {
        let Some((place, name)) = job.part.map(|part| self.part_place(dir, part)).transpose()?
        else {
            return Ok(None);
        };
        match place.open(&name, true) {
            Ok(file) if file.metadata()?.len() == size => Ok(Some(file)),
            _ => place.create(&name)?.set_len(size).map(|()| None),
        }
    }

    pub fn make_special(&self, dir: &Dir, entry: &Entry) -> io::Result<()> {
        let name = temporary_name(&entry.name);
        dir.make_special(&name, entry)?;
        self.finisher.special(dir, &name, entry);
        dir.rename(&name, dir, &entry.name, self.overwrite).inspect_err(|_| _ = dir.remove(&name))
    }

    /// Finishes a file: one with a part that is whole, or one with no more than this one chunk.
    pub fn write_last(
        &self,
        dir: &Dir,
        job: &FileJob,
        only_chunk: Option<(u64, &[u8])>,
    ) -> io::Result<()> {
        let entry = job.entry();
        let (place, name) = job.part.map_or_else(
            || Ok((dir, temporary_name(&entry.name))),
            |part| self.part_place(dir, part),
        )?;
        let write = || {
            let file =
                if job.part.is_some() { place.open(&name, true)? } else { place.create(&name)? };
            let (offset, bytes) = only_chunk.unwrap_or_default();
            sys::write_sparse(&file, offset, bytes)?;
            if job.part.is_none()
                && (offset + bytes.len() as u64 != entry.size || bytes.last() == Some(&0))
            {
                file.set_len(entry.size)?;
            }
            self.finisher.file(&file, &entry);
            place.rename(&name, dir, &entry.name, self.overwrite)
        };
        write().inspect_err(|_| _ = job.part.is_none() && place.remove(&name).is_ok())
    }

    fn write_piece(&self, cursor: &mut Cursor, piece: &Piece, plain: &[u8]) -> io::Result<()> {
        let job = &self.files[piece.file as usize];
        let dir = cursor.at(self, job.dir)?;
        let Some(part) = job.part else {
            return self
                .write_last(dir, job, Some((piece.offset, plain)))
                .map(|()| job.left.store(0, Ordering::Release));
        };
        let (place, name) = self.part_place(dir, part)?;
        sys::write_sparse(&place.open(&name, true)?, piece.offset, plain)?;
        if job.left.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.write_last(dir, job, None)
        } else {
            Ok(())
        }
    }

    pub fn write_pack(&self, mut pack: Vec<u8>, pieces: &[Piece]) -> io::Result<()> {
        let (mut pieces, mut cursor): (Vec<&Piece>, _) =
            (pieces.iter().collect(), Cursor::default());
        pieces.sort_by_key(|piece| piece.sealed);
        for same in pieces.chunk_by(|a, b| a.sealed == b.sealed) {
            let (offset, length) = same[0].sealed;
            let plain = pack
                .get_mut(offset as usize..offset as usize + length as usize)
                .and_then(|sealed| chunk::open(&self.keys, sealed).ok());
            let id = plain.as_ref().map(|plain| short(self.keys.chunk_id(plain)));
            for piece in same {
                let sound = plain
                    .as_ref()
                    .filter(|plain| id == Some(piece.id) && plain.len() == piece.length as usize);
                match sound
                    .ok_or_else(|| io::Error::other("its data is damaged"))
                    .and_then(|plain| self.write_piece(&mut cursor, piece, plain))
                {
                    Ok(()) => {}
                    Err(error) if is_fatal(&error) => return Err(self.fatal(&error)),
                    Err(error) => self.fail(piece.file, error),
                }
            }
        }
        Ok(())
    }

    fn link(&self, new: &Link, first: &Link, cursors: &mut [Cursor; 2]) -> io::Result<()> {
        if let Some(why) = first.file.and_then(|file| self.failed.lock().get(&file).cloned()) {
            return Err(io::Error::other(why));
        }
        let [here, there] = cursors;
        let (dir, name) = (here.at(self, new.dir)?, temporary_name(&new.name));
        dir.link(&name, there.at(self, first.dir)?, &first.name)?;
        let renamed = dir.rename(&name, dir, &new.name, self.overwrite);
        // Renaming onto another name of the same file does nothing, and leaves this one.
        let _ = dir.remove(&name);
        renamed
    }

    /// Makes hard links, removes `staging`, and sets directories' modes and times last of all.
    pub fn finish(
        &self,
        mut report: RestoreReport,
        staging: Option<&Path>,
    ) -> Result<RestoreReport> {
        let (mut cursors, path_in) = (<[Cursor; 2]>::default(), |dir: u32, name: &[u8]| {
            tree::join(&self.dirs[dir as usize].0, name)
        });
        for (new, first) in &self.links {
            match self.link(new, first, &mut cursors) {
                Ok(()) => {}
                Err(error) if is_fatal(&error) => return Err(self.fatal(&error).into()),
                Err(error) => {
                    report.failed.add(&path_in(new.dir, &new.name), error);
                    report.files -= 1;
                    report.bytes -=
                        first.file.map_or(0, |file| self.files[file as usize].entry().size);
                }
            }
        }
        for (file, why) in self.failed.lock().iter() {
            let job = &self.files[*file as usize];
            let entry = job.entry();
            report.failed.add(&path_in(job.dir, &entry.name), why);
            (report.files, report.bytes) = (report.files - 1, report.bytes - entry.size);
            if let Some(part) = job.part.filter(|_| staging.is_some()) {
                let _ = cursors[0]
                    .at(self, job.dir)
                    .and_then(|dir| self.part_place(dir, part))
                    .and_then(|(place, name)| place.remove(&name));
            }
        }
        staging.map(std::fs::remove_dir_all).transpose()?;
        for (number, (path, entry)) in self.dirs.iter().enumerate().rev() {
            let Some(entry) = entry.as_ref().and_then(|entry| Entry::decode(&entry[..]).ok())
            else {
                continue;
            };
            match cursors[0].at(self, number as u32) {
                Ok(dir) => self.finisher.dir(dir, &entry),
                Err(error) => report.failed.add(path, error),
            }
        }
        self.root.sync_all().map_err(|error| self.fatal(&error))?;
        let unset: Vec<String> = self
            .finisher
            .unset()
            .into_iter()
            .map(|(what, count)| format!("the {what} of {}", words::count(count, "item")))
            .collect();
        if !unset.is_empty() {
            let why = if sys::user_id() == 0 {
                "this file system does not keep them"
            } else {
                "that takes root, or this file system does not keep them"
            };
            report.warnings.push(format!("could not set {}: {why}", crate::words::list(&unset)));
        }
        Ok(report)
    }
}
