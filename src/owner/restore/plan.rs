//! Walking a snapshot beside the target: making its directories, and listing the chunks that its
//! files still lack.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use prost::Message;

use super::write::{Cursor, FileJob, Link, Writer, is_fatal};
use super::{RestoreOptions, RestoreReport};
use crate::format::tree::{self, Entry, EntryKind, Extent};
use crate::format::{keys::Keys, pb};
use crate::owner::catalog::{Catalog, Place, Short, short};
use crate::owner::filter::Globs;
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::{Error, Result};
use crate::sys::{self, Stat};
use crate::sys::{Dir, Finisher};

const DIFFERS: &str = "something else is there; `--overwrite` replaces it";

/// One chunk at one place in one file.
#[derive(Debug, Clone, Copy)]
pub struct Piece {
    pub id: Short,
    pub sealed: (u32, u32),
    pub file: u32,
    pub length: u32,
    pub offset: u64,
}

impl Piece {
    pub fn at(&self, place: Place) -> Self {
        Self { sealed: (place.offset, place.length), ..*self }
    }
}

pub type Pieces = BTreeMap<PackNo, Vec<Piece>>;

/// A directory above the entry at hand. It is made only once something in it is wanted.
struct Level {
    path: Vec<u8>,
    entry: Entry,
    is_included: bool,
    made: Option<Made>,
}

#[derive(Clone, Copy)]
enum Made {
    /// Its number, and whether it was there before, so that names in it may be taken.
    Ready(u32, bool),
    Failed,
}

pub struct Planner<'a> {
    catalog: Arc<Catalog>,
    options: &'a RestoreOptions,
    include: Option<Globs>,
    avoid: PackSet,
    report: RestoreReport,
    writer: Writer,
    cursor: Cursor,
    pieces: Pieces,
    /// For each group of hard links, the name that gets the contents, and what those are.
    links: HashMap<u64, (Link, blake3::Hash)>,
    has_match: bool,
}

impl<'a> Planner<'a> {
    pub fn new(
        catalog: Arc<Catalog>,
        keys: Arc<Keys>,
        options: &'a RestoreOptions,
        parts: &Path,
        include: Option<Globs>,
        avoid: PackSet,
        mut report: RestoreReport,
    ) -> Result<Self> {
        report.dry_run = options.dry_run;
        // A dry run writes nothing, so for a target that is not there any directory will do.
        let scratch = parts.parent().unwrap_or(parts);
        let root = Dir::root(&options.target)
            .or_else(|error| if options.dry_run { Dir::root(scratch) } else { Err(error) })?;
        let parts = Dir::root(if options.dry_run { scratch } else { parts })?;
        let finisher = Finisher::default();
        finisher.notice_existing(&root);
        let writer = Writer::new(keys, options, root, parts, finisher);
        Ok(Self {
            catalog,
            options,
            include,
            avoid,
            report,
            writer,
            cursor: Cursor::default(),
            pieces: Pieces::new(),
            links: HashMap::new(),
            has_match: false,
        })
    }

    pub fn add_folder(&mut self, snapshot: &pb::Snapshot) -> Result<()> {
        let root = Entry { name: snapshot.folder.clone().into_bytes(), ..snapshot.root_entry() };
        let mut walk = self.catalog.walk(&root);
        let is_included = self
            .include
            .as_ref()
            .is_none_or(|globs| self.options.folder.is_none() && globs.matches(&root.name));
        let (top, exists) = (
            self.writer.add_dir(Vec::new(), self.options.folder.as_ref().map(|_| &root)),
            self.options.target.exists(),
        );
        let mut levels = vec![Level {
            path: Vec::new(),
            entry: Entry::default(),
            is_included,
            made: Some(Made::Ready(top, exists)),
        }];
        if self.options.folder.is_none() {
            levels.push(Level {
                path: root.name.clone(),
                entry: root.clone(),
                is_included,
                made: None,
            });
        }
        let (base, above) = (levels[levels.len() - 1].path.clone(), levels.len() - 1);
        if is_included {
            self.has_match = true;
            self.make_levels(&mut levels)?;
        }
        self.links.clear();
        while let Some((inner, entry)) = walk.next() {
            let path = if inner.is_empty() { base.clone() } else { tree::join(&base, &inner) };
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    self.report
                        .failed
                        .add(&path, format!("what is in it cannot be listed: {error}"));
                    continue;
                }
            };
            levels.truncate(above + walk.depth());
            let matches = |globs: &Globs| {
                globs.matches(&inner) || globs.matches(&tree::join(&root.name, &inner))
            };
            let is_included = levels.last().is_some_and(|level| level.is_included)
                || self.include.as_ref().is_some_and(matches);
            self.has_match |= is_included;
            if entry.is_dir() {
                levels.push(Level { path, entry, is_included, made: None });
                if is_included && matches!(self.make_levels(&mut levels)?, Made::Failed) {
                    walk.prune();
                }
            } else if is_included
                && let Made::Ready(dir, existed) = self.make_levels(&mut levels)?
                && let Err(error) = self.add_entry(dir, existed, &path, &entry)
            {
                self.fail(&path, error)?;
            }
        }
        Ok(())
    }

    fn fail(&mut self, path: &[u8], error: io::Error) -> Result<()> {
        if is_fatal(&error) {
            return Err(self.writer.fatal(&error).into());
        }
        self.report.failed.add(path, error);
        Ok(())
    }

    fn make_levels(&mut self, levels: &mut [Level]) -> Result<Made> {
        let first = levels.iter().rposition(|level| level.made.is_some()).unwrap_or(0);
        let mut made = levels[first].made.unwrap_or(Made::Failed);
        for level in &mut levels[first + 1..] {
            if let Made::Ready(parent, existed) = made {
                made = match self.make_dir(parent, existed, &level.entry.name) {
                    Ok(existed) => Made::Ready(
                        self.writer.add_dir(level.path.clone(), Some(&level.entry)),
                        existed,
                    ),
                    Err(error) => self.fail(&level.path, error).map(|()| Made::Failed)?,
                };
            }
            level.made = Some(made);
        }
        Ok(made)
    }

    fn present(&mut self, dir: u32, existed: bool, name: &[u8]) -> io::Result<Option<Stat>> {
        if existed { self.cursor.at(&self.writer, dir)?.stat(name) } else { Ok(None) }
    }

    /// True if it was there already.
    fn make_dir(&mut self, parent: u32, existed: bool, name: &[u8]) -> io::Result<bool> {
        let present = self.present(parent, existed, name)?;
        let is_dir = present.as_ref().is_some_and(|stat| stat.entry.is_dir());
        if present.is_some() && !is_dir && !self.options.overwrite {
            return Err(io::Error::other(DIFFERS));
        }
        if !self.options.dry_run {
            let parent = self.cursor.at(&self.writer, parent)?;
            match present {
                Some(stat) if is_dir => {
                    self.writer.finisher.notice_existing(&parent.reopen_dir(name, &stat)?)
                }
                Some(_) => parent.remove(name).and_then(|()| parent.make_dir(name)).map(drop)?,
                None => parent.make_dir(name).map(drop)?,
            }
        }
        Ok(is_dir)
    }

    fn add_entry(&mut self, dir: u32, existed: bool, path: &[u8], entry: &Entry) -> io::Result<()> {
        let present = self.present(dir, existed, &entry.name)?;
        let link = Link { dir, name: entry.name.clone().into(), file: None };
        let is_same =
            present.as_ref().is_some_and(|stat| self.is_same(dir, stat, entry).unwrap_or(false));
        // Mending a file in place would change every other name that it has, in or out of the target.
        let needs_mending = is_same
            && self.options.overwrite
            && present.as_ref().is_some_and(|stat| {
                !Entry { attributes: entry.attributes.clone(), ..stat.entry.clone() }
                    .same_metadata(entry)
                    || (entry.hard_link != 0 && stat.entry.hard_link == 0)
            });
        if is_same && !needs_mending {
            self.report.unchanged += 1;
            self.first_link(entry, link);
            return Ok(());
        }
        if present.is_some() && !self.options.overwrite {
            return Err(io::Error::other(DIFFERS));
        }
        if self.options.dry_run {
            self.report.planned.add(path, if present.is_some() { "replace" } else { "create" });
        } else if present.is_some_and(|stat| stat.entry.is_dir()) {
            self.cursor.at(&self.writer, dir)?.remove_empty_dir(&entry.name).map_err(|_| {
                io::Error::other("a folder that is not empty is there; move it away")
            })?;
        }
        match self
            .links
            .get(&entry.hard_link)
            .filter(|(_, contents)| *contents == contents_of(entry))
        {
            Some((first, _)) => self.writer.links.push((link, first.clone())),
            None => {
                let file = self.add_contents(dir, path, entry)?;
                self.first_link(entry, Link { file, ..link });
            }
        }
        self.report.files += 1;
        self.report.bytes += entry.size;
        Ok(())
    }

    fn first_link(&mut self, entry: &Entry, link: Link) {
        if entry.hard_link != 0 {
            self.links.entry(entry.hard_link).or_insert_with(|| (link, contents_of(entry)));
        }
    }

    /// The file's number, if it has to wait for packs.
    fn add_contents(&mut self, dir: u32, path: &[u8], entry: &Entry) -> io::Result<Option<u32>> {
        let mut wanted: Vec<(Extent, Place)> = Vec::new();
        for extent in entry.extents().filter(|_| entry.is_file()) {
            let place = self
                .catalog
                .data
                .places(short(extent.id))
                .map(|(_, place)| place)
                .min_by_key(|place| self.avoid.contains(place.pack));
            wanted.push((
                extent,
                place.ok_or_else(|| {
                    io::Error::other("the catalog does not say where its data is")
                })?,
            ));
        }
        let bare = Entry { chunks: Vec::new(), spans: Vec::new(), stamp: 0, ..entry.clone() }
            .encode_to_vec();
        // The name of a part says what it will hold, so that a later run can go on with it.
        let part = (wanted.len() > 1).then(|| {
            short(crate::format::ChunkId(
                blake3::hash(&[path, contents_of(entry).as_bytes()].concat()).into(),
            ))
        });
        let mut job = FileJob::new(dir, bare.into(), part);
        if !self.options.dry_run {
            let here = self.cursor.at(&self.writer, dir)?;
            if !entry.is_file() {
                return self.writer.make_special(here, entry).map(|()| None);
            }
            if let Some(begun) = self.writer.begin_part(here, &job, entry.size)? {
                wanted.retain(|(extent, _)| !has_extent(&self.writer.keys, &begun, extent));
            }
            if wanted.is_empty() {
                return self.writer.write_last(here, &job, None).map(|()| None);
            }
        }
        let file = self.writer.files.len() as u32;
        for (extent, place) in &wanted {
            let piece = Piece {
                id: short(extent.id),
                sealed: (0, 0),
                file,
                length: extent.length,
                offset: extent.offset,
            };
            self.pieces.entry(place.pack).or_default().push(piece.at(*place));
        }
        *job.left.get_mut() = wanted.len() as u32;
        self.writer.files.push(job);
        Ok(Some(file))
    }

    fn is_same(&mut self, dir: u32, stat: &Stat, entry: &Entry) -> io::Result<bool> {
        let dir = self.cursor.at(&self.writer, dir)?;
        if (stat.entry.kind, stat.entry.device) != (entry.kind, entry.device) {
            return Ok(false);
        }
        match entry.kind() {
            EntryKind::Symlink => Ok(dir.read_link(&entry.name)? == entry.link_target),
            EntryKind::File if stat.size != entry.size => Ok(false),
            EntryKind::File => {
                let (file, mut at) = (dir.open(&entry.name, false)?, 0);
                for extent in entry.extents() {
                    if !sys::is_zero_range(&file, at..extent.offset)?
                        || !has_extent(&self.writer.keys, &file, &extent)
                    {
                        return Ok(false);
                    }
                    at = extent.offset + u64::from(extent.length);
                }
                sys::is_zero_range(&file, at..entry.size)
            }
            _ => Ok(true),
        }
    }

    /// No writer for a dry run.
    pub fn finish(mut self) -> Result<(Option<Writer>, Pieces, RestoreReport)> {
        if !self.has_match {
            return Err(Error::NothingIncluded);
        }
        self.pieces.values_mut().for_each(Vec::shrink_to_fit);
        Ok((Some(self.writer).filter(|_| !self.options.dry_run), self.pieces, self.report))
    }
}

fn contents_of(entry: &Entry) -> blake3::Hash {
    let Entry { kind, chunks, spans, link_target, device, .. } = entry.clone();
    blake3::hash(
        &Entry { kind, chunks, spans, link_target, device, ..Entry::default() }.encode_to_vec(),
    )
}

fn has_extent(keys: &Keys, file: &File, extent: &Extent) -> bool {
    let mut bytes = Vec::new();
    sys::read_at(file, extent.offset, extent.length as usize, &mut bytes).is_ok()
        && keys.chunk_id(&bytes) == extent.id
}
