//! Walking a snapshot alongside the target, to list the chunks that the target's files still lack.
//!
//! Unless it is a dry run, the planner also creates everything that needs no download: directories,
//! special files, and files that have no missing chunks.

mod directories;
mod files;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::databases::belongs_to;
use super::dir_journal::DirJournal;
use super::names::{Ground, Names, Siblings};
use super::options::{RestoreOptions, RestoreReport};
use super::piece::Pieces;
use super::replace::name_to_keep;
use super::wanted::Wanted;
use super::write::{DirCache, LinkName, Writer, is_fatal};
use crate::format::escape::shown;
use crate::format::tree::{self, Entry};
use crate::format::{keys::Keys, pb, sqlite};
use crate::owner::error::{Error, Result};
use crate::owner::ledger::PackSet;
use crate::owner::local::catalog::Catalog;
use crate::sys::{Dir, MetadataWriter, Stat};

const DIFFERS: &str = "something else is there; `--overwrite` replaces it";
const DIFFERS_AT_PATH: &str =
    "something else is there; `--in-place` keeps that beside it, and `--overwrite` replaces it";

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
    /// An earlier name beside it differs only in case or Unicode form.
    is_twin: bool,
    children: Siblings,
    /// Its entries that are named like a database's logs, once they have been looked for.
    logs: Option<Vec<Entry>>,
    /// The names of those that have been dealt with together with their databases.
    planned_logs: Vec<Vec<u8>>,
}

impl Ancestor {
    fn new(path: Vec<u8>, entry: Entry, is_included: bool, is_twin: bool) -> Self {
        Self {
            path,
            entry,
            is_included,
            creation: Creation::NotTried,
            is_twin,
            children: Siblings::default(),
            logs: None,
            planned_logs: Vec::new(),
        }
    }

    /// The logs that belong to one of its files.
    fn logs_of(&mut self, catalog: &Arc<Catalog>, main: &Entry) -> Vec<Entry> {
        let logs = self.logs.get_or_insert_with(|| {
            let entries = catalog.entries(&self.entry).map_while(Result::ok);
            entries.filter(|entry| sqlite::database_of(&entry.name).is_some()).collect()
        });
        logs.iter().filter(|log| belongs_to(main, log)).cloned().collect()
    }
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
    wanted: Wanted,
    /// Packs that are used only for chunks that are in no other pack.
    avoid: PackSet,
    report: RestoreReport,
    writer: Writer,
    dir_cache: DirCache,
    pieces: Pieces,
    /// The groups of hard links in the current folder, by their entries' `hard_link`.
    first_links: HashMap<u64, FirstLink>,
    names: Names,
    /// The names of the folders so far, which go side by side into the target.
    folder_names: Siblings,
    /// In a dry run: whether the target seems to have the rules of Windows for names.
    guessed_rules: Option<bool>,
    /// Only in a real restore of some paths.
    journal: Option<DirJournal>,
}

impl<'a> Planner<'a> {
    /// `parts` is the staging subdirectory in which files of several chunks are assembled.
    pub fn new(
        catalog: Arc<Catalog>,
        keys: Arc<Keys>,
        options: &'a RestoreOptions,
        parts: &Path,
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
        let nearest = || options.target.ancestors().find_map(|path| Dir::root(path).ok());
        let guessed_rules =
            options.dry_run.then(|| nearest().is_some_and(|it| it.may_limit_names()));
        let has_journal = options.is_partial() && !options.dry_run;
        let journal = has_journal.then(|| DirJournal::open(scratch)).transpose()?;
        let metadata_writer = MetadataWriter::default();
        metadata_writer.notice_existing(&root);
        Ok(Self {
            catalog,
            options,
            wanted: Wanted::of(options)?,
            avoid,
            report,
            writer: Writer::new(keys, options, root, parts, metadata_writer),
            dir_cache: DirCache::default(),
            pieces: Pieces::new(),
            first_links: HashMap::new(),
            names: Names::default(),
            folder_names: Siblings::default(),
            guessed_rules,
            journal,
        })
    }

    /// Plans the restore of one snapshot. A problem with one path is reported, and is not an error.
    pub fn add_folder(&mut self, snapshot: &pb::Snapshot) -> Result<()> {
        let base = self.options.selection.as_ref().map_or(&[][..], |selection| &selection.base);
        let twins = self.options.selection.as_ref().map_or(&[][..], |selection| &selection.twins);
        let root = self.catalog.lookup(snapshot.root_entry(), base)?;
        let root = root.filter(Entry::is_dir).ok_or(Error::NothingIncluded)?;
        let root = Entry { name: snapshot.folder.clone().into_bytes(), ..root };
        let mut walk = self.catalog.walk(&root);
        let is_included = self.wanted.has(snapshot, b"", self.options.folder.is_none());
        let mut ancestors = self.root_ancestors(root, is_included)?;
        let root_level = ancestors.len() - 1;
        let root_path = ancestors[root_level].path.clone();
        if is_included {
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
                    let why = match error {
                        Error::NoCatalog { why, .. } => why,
                        other => other.to_string(),
                    };
                    let reason = format!("what is in it cannot be listed: {why}");
                    self.report.failed.add(&path, reason);
                    continue;
                }
            };
            ancestors.truncate(root_level + walk.depth());
            let Some(parent) = ancestors.last_mut() else { continue };
            let is_twin = parent.children.add(&entry.name) || twins.contains(&path_in_folder);
            let is_included =
                self.wanted.has(snapshot, &path_in_folder, true) || parent.is_included;
            if entry.is_dir() {
                ancestors.push(Ancestor::new(path, entry, is_included, is_twin));
                let goes_on = match is_included {
                    true => self.create_ancestors(&mut ancestors)?.is_some(),
                    false => self.wanted.may_have_some_of(&path_in_folder),
                };
                if !goes_on {
                    walk.prune();
                }
            } else if is_included
                && !parent.planned_logs.contains(&entry.name)
                && let Some(dir) = self.create_ancestors(&mut ancestors)?
                && !self.is_superseded(dir, &path_in_folder)
                && let Some(parent) = ancestors.last_mut()
                && let Err(error) = self.add_file(dir, parent, entry, is_twin)
            {
                self.fail(&path, error)?;
            }
        }
        Ok(())
    }

    /// Whether a newer snapshot has put this file there, or the database whose log it is.
    fn is_superseded(&mut self, dir: TargetDir, path: &[u8]) -> bool {
        if self.options.superseded.iter().all(|top| tree::below(top, path).is_none()) {
            return false;
        }
        let name = tree::split(path).1;
        let mut names = [name].into_iter().chain(sqlite::database_of(name));
        names.any(|name| self.stat_existing(dir, name).is_ok_and(|stat| stat.is_some()))
    }

    /// Reports a path as failed, or returns the error if every later path would meet it too.
    fn fail(&mut self, path: &[u8], error: io::Error) -> Result<()> {
        if is_fatal(&error) {
            return Err(self.writer.fatal_error(&error).into());
        }
        self.report.failed.add(path, error);
        Ok(())
    }

    /// The error for a name that is taken by something which may not be replaced.
    fn differs(&self) -> io::Error {
        io::Error::other(if self.options.selection.is_some() { DIFFERS_AT_PATH } else { DIFFERS })
    }

    /// Describes what already has this name in the target, if anything does.
    fn stat_existing(&mut self, dir: TargetDir, name: &[u8]) -> io::Result<Option<Stat>> {
        if !dir.existed {
            return Ok(None);
        }
        self.dir_cache.open(&self.writer, dir.number)?.stat(name)
    }

    /// The name under which an entry is restored. It is reported if that is not its own.
    fn name_in(&mut self, dir: TargetDir, name: &[u8], is_twin: bool) -> io::Result<Vec<u8>> {
        if Names::is_plain(name) && !is_twin {
            return Ok(name.to_vec());
        }
        let ground = match self.guessed_rules {
            Some(rules) => Ground::Guessed(rules),
            None => Ground::Real(self.dir_cache.open(&self.writer, dir.number)?),
        };
        let Some(changed) = self.names.changed(ground, name, is_twin) else {
            return Ok(name.to_vec());
        };
        self.report.renamed.add(&self.writer.path_of(dir.number, name), shown(&changed));
        Ok(changed)
    }

    /// In a dry run, reports the name under which something would be kept.
    fn note_would_keep(&mut self, dir: TargetDir, name: &[u8]) -> io::Result<()> {
        if self.options.dry_run && self.options.keep_replaced {
            let kept = name_to_keep(self.dir_cache.open(&self.writer, dir.number)?, name)?;
            self.report.kept.add(&self.writer.path_of(dir.number, name), shown(kept));
        }
        Ok(())
    }

    /// Fails if the `--include` patterns matched nothing.
    pub fn finish(mut self) -> Result<Plan> {
        self.report.warnings.extend(self.wanted.finish()?);
        for pieces in self.pieces.values_mut() {
            pieces.shrink_to_fit();
        }
        Ok(Plan { writer: self.writer, pieces: self.pieces, report: self.report })
    }
}
