//! Walking a snapshot alongside the target, to list the chunks that the target's files still lack.
//!
//! Unless it is a dry run, the planner also creates everything that needs no download: directories,
//! special files, and files that have no missing chunks.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::compare::{contents_hash, has_extent, has_same_contents, has_same_metadata};
use super::options::{RestoreOptions, RestoreReport};
use super::piece::{Piece, Pieces};
use super::write::{DirCache, FileJob, LinkName, Writer, is_fatal};
use crate::format::tree::{self, Entry, Extent};
use crate::format::{ChunkId, keys::Keys, pb};
use crate::owner::error::{Error, Result};
use crate::owner::filter::Globs;
use crate::owner::ledger::PackSet;
use crate::owner::local::catalog::{Catalog, Place, Short, short};
use crate::sys::{Dir, MetadataWriter, Stat};

const DIFFERS: &str = "something else is there; `--overwrite` replaces it";

/// The work that is left for a restore after planning.
pub struct Plan {
    /// A dry run must not use this.
    pub writer: Writer,
    pub pieces: Pieces,
    pub report: RestoreReport,
}

/// A directory in the target that entries can be restored into.
#[derive(Clone, Copy)]
struct TargetDir {
    /// The writer's number for it.
    number: u32,
    /// It was there before the restore, so names in it may be taken.
    existed: bool,
}

/// A directory above the current entry. It is created only once something in it is wanted.
struct Ancestor {
    /// Its path below the target.
    path: Vec<u8>,
    entry: Entry,
    /// Everything in it is to be restored.
    is_included: bool,
    creation: Creation,
}

#[derive(Clone, Copy)]
enum Creation {
    NotTried,
    Done(TargetDir),
    Failed,
}

/// The first name met of a group of hard links. It gets the contents, and the others link to it.
struct FirstLink {
    name: LinkName,
    contents: blake3::Hash,
}

pub struct Planner<'a> {
    catalog: Arc<Catalog>,
    options: &'a RestoreOptions,
    /// The paths to restore, or `None` for all.
    include: Option<Globs>,
    /// Packs that are used only for chunks that are in no other pack.
    avoid: PackSet,
    report: RestoreReport,
    writer: Writer,
    dir_cache: DirCache,
    pieces: Pieces,
    /// The groups of hard links in the current folder, by their entries' `hard_link`.
    first_links: HashMap<u64, FirstLink>,
    /// Some path has been included.
    has_match: bool,
}

impl<'a> Planner<'a> {
    /// `parts` is the staging subdirectory in which files of several chunks are assembled.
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
        // A dry run writes nothing, so any directory can stand in for one that does not exist.
        let scratch = parts.parent().unwrap_or(parts);
        let root = match Dir::root(&options.target) {
            Err(_) if options.dry_run => Dir::root(scratch)?,
            opened => opened?,
        };
        let parts = Dir::root(if options.dry_run { scratch } else { parts })?;
        let metadata_writer = MetadataWriter::default();
        metadata_writer.notice_existing(&root);
        Ok(Self {
            catalog,
            options,
            include,
            avoid,
            report,
            writer: Writer::new(keys, options, root, parts, metadata_writer),
            dir_cache: DirCache::default(),
            pieces: Pieces::new(),
            first_links: HashMap::new(),
            has_match: false,
        })
    }

    /// Plans the restore of one snapshot. A problem with one path is reported, and is not an error.
    pub fn add_folder(&mut self, snapshot: &pb::Snapshot) -> Result<()> {
        let root = Entry { name: snapshot.folder.clone().into_bytes(), ..snapshot.root_entry() };
        let mut walk = self.catalog.walk(&root);
        let mut ancestors = self.root_ancestors(&root);
        let root_level = ancestors.len() - 1;
        let root_path = ancestors[root_level].path.clone();
        if ancestors[root_level].is_included {
            self.has_match = true;
            self.create_ancestors(&mut ancestors)?;
        }
        self.first_links.clear();
        while let Some((path_in_folder, entry)) = walk.next() {
            let path = if path_in_folder.is_empty() {
                root_path.clone()
            } else {
                tree::join(&root_path, &path_in_folder)
            };
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let reason = format!("what is in it cannot be listed: {error}");
                    self.report.failed.add(&path, reason);
                    continue;
                }
            };
            ancestors.truncate(root_level + walk.depth());
            let is_included = ancestors.last().is_some_and(|parent| parent.is_included)
                || self.matches_include(&root.name, &path_in_folder);
            self.has_match |= is_included;
            if entry.is_dir() {
                ancestors.push(Ancestor { path, entry, is_included, creation: Creation::NotTried });
                if is_included && self.create_ancestors(&mut ancestors)?.is_none() {
                    walk.prune();
                }
            } else if is_included
                && let Some(dir) = self.create_ancestors(&mut ancestors)?
                && let Err(error) = self.add_entry(dir, &path, &entry)
            {
                self.fail(&path, error)?;
            }
        }
        Ok(())
    }

    /// The directories from the target down to the root of a folder. If the user named one folder,
    /// the target itself is that root.
    fn root_ancestors(&mut self, root: &Entry) -> Vec<Ancestor> {
        let target_is_root = self.options.folder.is_some();
        let is_included = match &self.include {
            None => true,
            Some(globs) => !target_is_root && globs.matches(&root.name),
        };
        let target = TargetDir {
            number: self.writer.add_dir(Vec::new(), target_is_root.then_some(root)),
            existed: self.options.target.exists(),
        };
        let mut ancestors = vec![Ancestor {
            path: Vec::new(),
            entry: Entry::default(),
            is_included,
            creation: Creation::Done(target),
        }];
        if !target_is_root {
            ancestors.push(Ancestor {
                path: root.name.clone(),
                entry: root.clone(),
                is_included,
                creation: Creation::NotTried,
            });
        }
        ancestors
    }

    /// A pattern may give a path with or without the folder's name in front.
    fn matches_include(&self, folder: &[u8], path: &[u8]) -> bool {
        let Some(globs) = &self.include else { return false };
        globs.matches(path) || globs.matches(&tree::join(folder, path))
    }

    /// Reports a path as failed, or returns the error if every later path would meet it too.
    fn fail(&mut self, path: &[u8], error: io::Error) -> Result<()> {
        if is_fatal(&error) {
            return Err(self.writer.fatal_error(&error).into());
        }
        self.report.failed.add(path, error);
        Ok(())
    }

    /// Creates the ancestors that have not been tried yet. Returns the innermost, or `None` if it
    /// or one above it could not be created.
    fn create_ancestors(&mut self, ancestors: &mut [Ancestor]) -> Result<Option<TargetDir>> {
        let is_tried = |ancestor: &Ancestor| !matches!(ancestor.creation, Creation::NotTried);
        let last_tried = ancestors.iter().rposition(is_tried).unwrap_or(0);
        let mut current = match ancestors[last_tried].creation {
            Creation::Done(dir) => Some(dir),
            Creation::NotTried | Creation::Failed => None,
        };
        for ancestor in &mut ancestors[last_tried + 1..] {
            if let Some(parent) = current.take() {
                match self.create_dir(parent, ancestor) {
                    Ok(dir) => current = Some(dir),
                    Err(error) => self.fail(&ancestor.path, error)?,
                }
            }
            ancestor.creation = current.map_or(Creation::Failed, Creation::Done);
        }
        Ok(current)
    }

    /// Describes what already has this name in the target, if anything does.
    fn stat_existing(&mut self, dir: TargetDir, name: &[u8]) -> io::Result<Option<Stat>> {
        if !dir.existed {
            return Ok(None);
        }
        self.dir_cache.open(&self.writer, dir.number)?.stat(name)
    }

    /// Creates a directory, or reuses the one that is there, and registers it with the writer.
    fn create_dir(&mut self, parent: TargetDir, ancestor: &Ancestor) -> io::Result<TargetDir> {
        let name = &ancestor.entry.name;
        let existing = self.stat_existing(parent, name)?;
        let is_dir = existing.as_ref().is_some_and(|stat| stat.entry.is_dir());
        if existing.is_some() && !is_dir && !self.options.overwrite {
            return Err(io::Error::other(DIFFERS));
        }
        if !self.options.dry_run {
            let parent = self.dir_cache.open(&self.writer, parent.number)?;
            match existing {
                Some(stat) if is_dir => {
                    self.writer.metadata_writer.notice_existing(&parent.reopen_dir(name, &stat)?);
                }
                Some(_) => {
                    parent.remove(name)?;
                    parent.make_dir(name)?;
                }
                None => {
                    parent.make_dir(name)?;
                }
            }
        }
        let number = self.writer.add_dir(ancestor.path.clone(), Some(&ancestor.entry));
        Ok(TargetDir { number, existed: is_dir })
    }

    /// Plans one entry that is not a directory.
    fn add_entry(&mut self, dir: TargetDir, path: &[u8], entry: &Entry) -> io::Result<()> {
        let existing = self.stat_existing(dir, &entry.name)?;
        let name = LinkName { dir: dir.number, name: entry.name.clone().into(), file: None };
        if existing.as_ref().is_some_and(|stat| self.can_keep(dir, stat, entry)) {
            self.report.unchanged += 1;
            self.note_first_link(entry, name);
            return Ok(());
        }
        if existing.is_some() && !self.options.overwrite {
            return Err(io::Error::other(DIFFERS));
        }
        if self.options.dry_run {
            self.report.planned.add(path, if existing.is_some() { "replace" } else { "create" });
        } else if existing.is_some_and(|stat| stat.entry.is_dir()) {
            let parent = self.dir_cache.open(&self.writer, dir.number)?;
            if parent.remove_empty_dir(&entry.name).is_err() {
                return Err(io::Error::other("a folder that is not empty is there; move it away"));
            }
        }
        match self.first_links.get(&entry.hard_link) {
            Some(first) if first.contents == contents_hash(entry) => {
                self.writer.add_hard_link(name, first.name.clone());
            }
            _ => {
                let file = self.add_contents(dir.number, path, entry)?;
                self.note_first_link(entry, LinkName { file, ..name });
            }
        }
        self.report.files += 1;
        self.report.bytes += entry.size;
        Ok(())
    }

    /// Whether what is in the target, which `stat` describes, can stay as it is.
    fn can_keep(&mut self, dir: TargetDir, stat: &Stat, entry: &Entry) -> bool {
        let Ok(dir) = self.dir_cache.open(&self.writer, dir.number) else { return false };
        let is_same = has_same_contents(&self.writer.keys, dir, stat, entry).unwrap_or(false);
        // With `--overwrite`, a file with the wrong metadata is written anew. Correcting it in
        // place would also change its other hard links, which may be outside the target.
        is_same && (!self.options.overwrite || has_same_metadata(stat, entry))
    }

    fn note_first_link(&mut self, entry: &Entry, name: LinkName) {
        if entry.hard_link != 0 {
            let first = || FirstLink { name, contents: contents_hash(entry) };
            self.first_links.entry(entry.hard_link).or_insert_with(first);
        }
    }

    /// Writes an entry at once if it needs no download. Otherwise lists the pieces that it needs,
    /// and returns the writer's number for the file.
    fn add_contents(&mut self, dir: u32, path: &[u8], entry: &Entry) -> io::Result<Option<u32>> {
        let mut missing = self.locate_chunks(entry)?;
        let part = (missing.len() > 1).then(|| part_id(path, entry));
        let job = FileJob::new(dir, entry, part);
        if !self.options.dry_run {
            let dir = self.dir_cache.open(&self.writer, dir)?;
            if !entry.is_file() {
                self.writer.make_special(dir, entry)?;
                return Ok(None);
            }
            if let Some(earlier_part) = self.writer.begin_part(dir, &job, entry.size)? {
                missing.retain(|(extent, _)| !has_extent(&self.writer.keys, &earlier_part, extent));
            }
            if missing.is_empty() {
                self.writer.finish_file(dir, &job, None)?;
                return Ok(None);
            }
        }
        let file = self.writer.add_file(job, missing.len() as u32);
        for (extent, place) in &missing {
            self.pieces.entry(place.pack).or_default().push(Piece::new(file, extent, *place));
        }
        Ok(Some(file))
    }

    /// Chooses the place from which each chunk of a file is read.
    fn locate_chunks(&self, entry: &Entry) -> io::Result<Vec<(Extent, Place)>> {
        let mut located = Vec::new();
        if !entry.is_file() {
            return Ok(located);
        }
        for extent in entry.extents() {
            let places = self.catalog.data.places(short(extent.id)).map(|(_, place)| place);
            let Some(place) = places.min_by_key(|place| self.avoid.contains(place.pack)) else {
                return Err(io::Error::other(
                    "the part of the catalog that leads to its data is missing",
                ));
            };
            located.push((extent, place));
        }
        Ok(located)
    }

    /// Fails if the `--include` patterns matched nothing.
    pub fn finish(mut self) -> Result<Plan> {
        if !self.has_match {
            return Err(Error::NothingIncluded);
        }
        for pieces in self.pieces.values_mut() {
            pieces.shrink_to_fit();
        }
        Ok(Plan { writer: self.writer, pieces: self.pieces, report: self.report })
    }
}

/// Names the part file in which a file is assembled. The id depends only on the file's path and
/// contents, so a later run finds the part and continues with it.
fn part_id(path: &[u8], entry: &Entry) -> Short {
    let hash = blake3::hash(&[path, contents_hash(entry).as_bytes()].concat());
    short(ChunkId(hash.into()))
}
