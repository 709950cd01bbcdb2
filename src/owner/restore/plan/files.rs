//! Planning the entries of a restore that are not directories.

use std::io;

use super::{Ancestor, FirstLink, Planner, TargetDir};
use crate::format::ChunkId;
use crate::format::sqlite;
use crate::format::tree::{Entry, Extent};
use crate::owner::local::catalog::{Place, Short, short};
use crate::owner::restore::compare::{
    contents_hash, has_extent, has_same_contents, has_same_metadata,
};
use crate::owner::restore::piece::Piece;
use crate::owner::restore::replace::{DatabaseSwap, has_database, is_sqlite};
use crate::owner::restore::write::{FileJob, LinkName};
use crate::sys::{Dir, Stat};

const STRAY_LOG: &str =
    "the database beside it would take it for its log, and be corrupted; restore the database";

impl Planner<'_> {
    /// Plans one entry. A database brings its logs with it, since it is not whole without them.
    pub(super) fn add_file(
        &mut self,
        dir: TargetDir,
        parent: &mut Ancestor,
        entry: Entry,
        is_twin: bool,
    ) -> io::Result<()> {
        if let Some(main) = sqlite::database_of(&entry.name).filter(|_| dir.existed)
            && is_sqlite(self.dir_cache.open(&self.writer, dir.number)?, main)
        {
            return Err(io::Error::other(STRAY_LOG));
        }
        // In a new directory that is restored whole, logs come in their turn and meet no others.
        let minds_logs = entry.is_file() && (dir.existed || !parent.is_included);
        let logs = if minds_logs { parent.logs_of(&self.catalog, &entry) } else { Vec::new() };
        parent.planned_logs.extend(logs.iter().map(|log| log.name.clone()));
        let mut members = Vec::new();
        for member in std::iter::once(entry).chain(logs) {
            members.push(Entry { name: self.name_in(dir, &member.name, is_twin)?, ..member });
        }
        if minds_logs && self.would_mix_databases(dir, &members)? {
            return self.add_swap(dir, &members);
        }
        self.add_entry(dir, &members[0])?;
        members[1..].iter().try_for_each(|log| self.add_entry(dir, log))
    }

    /// Whether restoring these one by one could leave a main file beside a log of another's.
    fn would_mix_databases(&mut self, dir: TargetDir, members: &[Entry]) -> io::Result<bool> {
        let name = &members[0].name;
        let logs_only = members.len() == 1;
        if !dir.existed
            || !has_database(self.dir_cache.open(&self.writer, dir.number)?, name, logs_only)
        {
            return Ok(false);
        }
        for suffix in [&b""[..]].into_iter().chain(sqlite::LOGS) {
            let name = [name, suffix].concat();
            let Some(stat) = self.stat_existing(dir, &name)? else { continue };
            let member = members.iter().find(|member| member.name == name);
            if !member.is_some_and(|member| self.can_keep(dir, &stat, member)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn add_swap(&mut self, dir: TargetDir, members: &[Entry]) -> io::Result<()> {
        if !self.options.replaces() {
            return Err(self.differs());
        }
        let name = members[0].name.clone();
        let mut swap =
            DatabaseSwap { dir: dir.number, name, members: Vec::new(), files: Vec::new() };
        members.iter().try_for_each(|member| self.locate_chunks(member).map(drop))?;
        self.note_would_keep(dir, &swap.name)?;
        if !self.options.dry_run {
            swap.remove_waiting(self.dir_cache.open(&self.writer, dir.number)?);
        }
        for member in members {
            let suffix = member.name.strip_prefix(&swap.name[..]).ok_or_else(|| self.differs())?;
            let waiting = Entry { name: swap.waiting_name(suffix), ..member.clone() };
            swap.files.extend(self.add_contents(dir.number, &waiting)?);
            swap.members.push((suffix.to_vec(), member.size));
        }
        for member in members {
            self.count_as_written(dir, member, true);
        }
        self.writer.add_swap(swap);
        Ok(())
    }

    fn add_entry(&mut self, dir: TargetDir, entry: &Entry) -> io::Result<()> {
        let existing = self.stat_existing(dir, &entry.name)?;
        let mut name = LinkName { dir: dir.number, name: entry.name.clone().into(), file: None };
        if let Some(stat) = &existing {
            if self.can_keep(dir, stat, entry) {
                self.report.unchanged += 1;
                // An interrupted restore has set no flags. Other names may be outside the target.
                if !self.options.is_partial() && stat.entry.hard_link == 0 {
                    self.writer.add_flags(name.clone(), entry.flags & !stat.entry.flags);
                }
                self.note_first_link(entry, name);
                return Ok(());
            }
            self.make_way(dir, stat, &entry.name)?;
        }
        match self.first_links.get(&entry.hard_link) {
            Some(first) if first.contents == contents_hash(entry) => {
                self.writer.add_hard_link(name, first.name.clone(), entry);
            }
            _ => {
                name.file = match self.add_contents(dir.number, entry) {
                    Err(error) if !entry.is_file() && Dir::lacks_kind(&error, entry) => {
                        let path = self.writer.path_of(dir.number, &entry.name);
                        self.report.left_out.add(&path, "this file system has no such files");
                        return Ok(());
                    }
                    added => added?,
                };
                self.writer.add_flags(name.clone(), entry.flags);
                self.note_first_link(entry, name);
            }
        }
        self.count_as_written(dir, entry, existing.is_some());
        Ok(())
    }

    /// Fails unless what `stat` describes may be replaced. A file makes way only when its
    /// replacement is whole.
    fn make_way(&mut self, dir: TargetDir, stat: &Stat, name: &[u8]) -> io::Result<()> {
        if !self.options.replaces() {
            return Err(self.differs());
        }
        if self.options.keep_replaced || !stat.entry.is_dir() {
            return self.note_would_keep(dir, name);
        }
        let parent = self.dir_cache.open(&self.writer, dir.number)?;
        let is_free = match self.options.dry_run {
            true => parent.child(name).and_then(|child| child.is_empty()).unwrap_or(false),
            false => parent.remove_empty_dir(name).is_ok(),
        };
        if !is_free {
            return Err(io::Error::other("a folder that is not empty is there; move it away"));
        }
        Ok(())
    }

    fn count_as_written(&mut self, dir: TargetDir, entry: &Entry, replaces: bool) {
        if self.options.dry_run {
            let path = self.writer.path_of(dir.number, &entry.name);
            self.report.planned.add(&path, if replaces { "replace" } else { "create" });
        }
        self.report.files += 1;
        self.report.bytes += entry.size;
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
    fn add_contents(&mut self, number: u32, entry: &Entry) -> io::Result<Option<u32>> {
        let mut missing = self.locate_chunks(entry)?;
        let path = || self.writer.path_of(number, &entry.name);
        let part = (missing.len() > 1).then(|| part_id(&path(), entry));
        let job = FileJob::new(number, entry, part);
        if !self.options.dry_run {
            let dir = self.dir_cache.open(&self.writer, number)?;
            if !entry.is_file() {
                self.writer.make_special((number, dir), entry)?;
                self.writer.note_made(job);
                return Ok(None);
            }
            if let Some(earlier_part) = self.writer.begin_part(dir, &job, entry.size)? {
                missing.retain(|(extent, _)| !has_extent(&self.writer.keys, &earlier_part, extent));
            }
            if missing.is_empty() {
                self.writer.finish_file(dir, &job, None)?;
                self.writer.note_made(job);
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
}

/// Names the part file in which a file is assembled. The id depends only on the file's path and
/// contents, so a later run finds the part and continues with it.
fn part_id(path: &[u8], entry: &Entry) -> Short {
    let hash = blake3::hash(&[path, contents_hash(entry).as_bytes()].concat());
    short(ChunkId(hash.into()))
}
