//! Walking a folder beside its previous snapshot, to find what must be read.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::iter::Peekable;
use std::sync::Arc;

use super::{Packer, Tally, Tools};
use crate::format::tree::{self, Entry, MAX_DEPTH};
use crate::owner::catalog::{Catalog, Entries};
use crate::owner::filter::{CACHE_TAG, Excludes, is_cache};
use crate::sys::{FileId, Source, Stat};

/// A file written within this many seconds may well be written again.
const RECENT: i64 = 86_400;

pub struct Changed {
    pub path: Vec<u8>,
    pub stat: Stat,
    pub previous: Option<Entry>,
    pub volatile: bool,
}

#[allow(clippy::large_enum_variant, reason = "only one batch of these exists at a time")]
pub enum Found {
    Enter(Entry),
    Leave,
    /// Needs no reading.
    Ready(Vec<u8>, Entry),
    Changed(Changed),
}

/// What is and is not part of a folder.
pub struct Rules {
    pub excludes: Excludes,
    /// The node's own directories.
    pub own: BTreeSet<FileId>,
    /// Where an unfinished restore keeps its pieces.
    pub staging: Vec<u8>,
    /// The device to stay on.
    pub device: Option<u64>,
    pub keep_caches: bool,
}

impl Rules {
    fn passes_over(&self, path: &[u8], stat: &Stat) -> bool {
        let is_dir = stat.entry.is_dir();
        self.excludes.matches(path, is_dir)
            || (is_dir && (self.own.contains(&stat.id) || tree::split(path).1 == self.staging))
    }

    /// A directory's names, last first, and why the rest are left out if they are.
    fn names(
        &self,
        source: &dyn Source,
        path: &[u8],
        stat: &Stat,
    ) -> io::Result<(Vec<Vec<u8>>, Option<&'static str>)> {
        if self.device.is_some_and(|device| device != stat.id.0) {
            return Ok((Vec::new(), Some("it is another file system")));
        }
        let mut names = source.list(path)?;
        // The folder that the user named is backed up whatever it calls itself.
        if !self.keep_caches
            && !path.is_empty()
            && names.iter().any(|name| name == CACHE_TAG)
            && is_cache(source, path)
        {
            return Ok((vec![CACHE_TAG.to_vec()], Some("it is marked as a cache")));
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        names.dedup();
        Ok((names, None))
    }

    /// The folder's size, for a progress bar. Gives up when `go_on` says so.
    pub fn measure(&self, source: &dyn Source, go_on: impl Fn() -> bool) -> Option<u64> {
        let (mut directories, mut bytes) = (vec![(Vec::new(), source.stat(b"").ok()?, 0)], 0);
        while let Some((directory, stat, depth)) = directories.pop() {
            for name in
                self.names(source, &directory, &stat).map(|(names, _)| names).unwrap_or_default()
            {
                let path = go_on().then(|| tree::join(&directory, &name))?;
                match source.stat(&path).ok().filter(|stat| !self.passes_over(&path, stat)) {
                    Some(stat) if stat.entry.is_dir() && depth < MAX_DEPTH => {
                        directories.push((path, stat, depth + 1))
                    }
                    Some(stat) if stat.entry.is_file() => bytes += stat.size,
                    _ => {}
                }
            }
        }
        Some(bytes)
    }
}

struct Frame {
    path: Vec<u8>,
    names: Vec<Vec<u8>>,
    previous: Option<Peekable<Entries>>,
    /// It cannot be listed, so its previous entries stand in.
    stands_in: bool,
}

pub struct Walker {
    rules: Arc<Rules>,
    catalog: Arc<Catalog>,
    /// Files that change faster than they can be sent, and those that have done so once.
    hopeless: BTreeSet<Vec<u8>>,
    restless: BTreeSet<Vec<u8>>,
    /// The root of the newest snapshot that is restorable.
    pub published: Option<Entry>,
    now: i64,
    stack: Vec<Frame>,
}

impl Walker {
    pub fn new(
        rules: Arc<Rules>,
        catalog: Arc<Catalog>,
        restless: impl Iterator<Item = (Vec<u8>, u8)>,
        now: i64,
    ) -> Self {
        let mut walker = Self {
            rules,
            catalog,
            hopeless: BTreeSet::new(),
            restless: BTreeSet::new(),
            published: None,
            now,
            stack: Vec::new(),
        };
        for (path, times) in restless {
            if times >= 2 { &mut walker.hopeless } else { &mut walker.restless }.insert(path);
        }
        walker
    }

    /// Names a file that cannot be captured. Gives its previous version, if that is still stored,
    /// or else the one that was last published.
    pub fn skip(
        &self,
        path: &[u8],
        reason: impl ToString,
        previous: Option<Entry>,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<Entry> {
        let published =
            std::iter::once_with(|| self.catalog.lookup(self.published.clone()?, path).ok()?)
                .flatten();
        let previous = previous.filter(|_| !self.hopeless.contains(path));
        let kept = previous
            .into_iter()
            .chain(published)
            .find(|entry| !entry.is_dir() && packer.reuse(entry));
        let outcome = if kept.is_some() { "; its previous version is kept" } else { "" };
        tally.skipped.add(path, reason.to_string() + outcome);
        kept
    }

    /// Steps into a directory, and gives its entry.
    pub fn enter(
        &mut self,
        tools: &Tools,
        path: &[u8],
        stat: &Stat,
        previous: Option<&Entry>,
        tally: &mut Tally,
    ) -> io::Result<Entry> {
        if self.stack.len() > MAX_DEPTH {
            return Err(io::Error::other(format!(
                "it is nested more than {MAX_DEPTH} folders deep"
            )));
        }
        let mut entry = Entry { name: tree::split(path).1.to_vec(), ..stat.entry.clone() };
        let (names, left_out) = self.rules.names(&*tools.source, path, stat)?;
        tools.source.describe(path, &mut entry)?;
        left_out.iter().for_each(|why| tally.left_out.add(path, why));
        self.push(path, names, previous, false);
        Ok(entry)
    }

    fn push(
        &mut self,
        path: &[u8],
        names: Vec<Vec<u8>>,
        previous: Option<&Entry>,
        stands_in: bool,
    ) {
        let previous = previous
            .filter(|entry| entry.is_dir())
            .map(|entry| self.catalog.entries(entry).peekable());
        self.stack.push(Frame { path: path.to_vec(), names, previous, stands_in });
    }

    pub fn next(&mut self, tools: &Tools, packer: &mut Packer, tally: &mut Tally) -> Option<Found> {
        loop {
            let frame = self.stack.last_mut()?;
            if frame.stands_in
                && let Some(Ok(entry)) = frame.previous.as_mut().and_then(Iterator::next)
            {
                let path = tree::join(&frame.path, &entry.name);
                if entry.is_dir() {
                    return Some(self.stand_in(&path, entry));
                } else if packer.reuse(&entry) {
                    return Some(Found::Ready(path, entry));
                }
                continue;
            }
            let Some(name) = frame.names.pop() else {
                self.stack.pop();
                return Some(Found::Leave);
            };
            let path = tree::join(&frame.path, &name);
            let previous = frame.previous.as_mut().and_then(|entries| {
                while entries
                    .next_if(|entry| entry.as_ref().is_ok_and(|entry| entry.name < name))
                    .is_some()
                {}
                entries.next_if(|entry| entry.as_ref().is_ok_and(|entry| entry.name == name))?.ok()
            });
            match self.examine(tools, packer, tally, &path, previous) {
                Ok(None) => {}
                Ok(found) => return found,
                Err((error, _)) if error.kind() == ErrorKind::NotFound => {}
                Err((error, Some(previous))) if previous.is_dir() => {
                    tally.skipped.add(&path, format!("{error}; its previous contents are kept"));
                    return Some(self.stand_in(&path, *previous));
                }
                Err((error, previous)) => {
                    if let Some(previous) =
                        self.skip(&path, error, previous.map(|entry| *entry), packer, tally)
                    {
                        return Some(Found::Ready(path, previous));
                    }
                }
            }
        }
    }

    fn stand_in(&mut self, path: &[u8], directory: Entry) -> Found {
        self.push(path, Vec::new(), Some(&directory), true);
        Found::Enter(Entry { chunks: Vec::new(), ..directory })
    }

    /// An error comes back with the previous entry.
    fn examine(
        &mut self,
        tools: &Tools,
        packer: &mut Packer,
        tally: &mut Tally,
        path: &[u8],
        previous: Option<Entry>,
    ) -> Result<Option<Found>, (io::Error, Option<Box<Entry>>)> {
        let stat = match tools.source.stat(path) {
            Ok(stat) if self.rules.passes_over(path, &stat) => return Ok(None),
            Err(_) if self.rules.excludes.matches(path, true) => return Ok(None),
            Ok(stat) => stat,
            Err(error) => return Err((error, previous.map(Box::new))),
        };
        if stat.entry.is_dir() {
            let entered = self.enter(tools, path, &stat, previous.as_ref(), tally);
            return entered
                .map(|entry| Some(Found::Enter(entry)))
                .map_err(|error| (error, previous.map(Box::new)));
        }
        let same = |previous: &Entry| {
            stat.entry.stamp != 0
                && (previous.stamp, previous.kind) == (stat.entry.stamp, stat.entry.kind)
        };
        let is_same = previous.as_ref().is_some_and(same);
        let previous = match previous {
            Some(previous) if is_same && packer.reuse(&previous) => {
                return Ok(Some(Found::Ready(
                    path.to_vec(),
                    Entry { hard_link: stat.entry.hard_link, ..previous },
                )));
            }
            other => other,
        };
        if !stat.entry.is_file() {
            let mut entry = Entry { name: tree::split(path).1.to_vec(), ..stat.entry };
            let described = tools.source.describe(path, &mut entry);
            return described
                .map(|()| Some(Found::Ready(path.to_vec(), entry)))
                .map_err(|error| (error, previous.map(Box::new)));
        }
        if self.hopeless.contains(path) {
            return Err((
                io::Error::other(
                    "it changes before friends can be sent it; a larger `cache_size` would hold it",
                ),
                previous.map(Box::new),
            ));
        }
        let volatile = self.now.saturating_sub(stat.entry.mtime_seconds) < RECENT
            || self.restless.contains(path);
        Ok(Some(Found::Changed(Changed { path: path.to_vec(), stat, previous, volatile })))
    }
}
