//! Walking a folder alongside its previous snapshot, to find the files that must be read.
//!
//! The walk is depth first, with the names of each directory in ascending order. A path that cannot
//! be read keeps its previous version. Otherwise retention would in time remove its last copy.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::iter::Peekable;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::context::Context;
use super::packer::Packer;
use super::rules::ScanRules;
use super::tally::Tally;
use crate::format::tree::{self, Entry, MAX_DEPTH};
use crate::owner::local::catalog::{Catalog, Entries};
use crate::sys::Stat;

/// A file that was written within this many seconds is likely to be written again.
const RECENT: i64 = 86_400;
/// A file is skipped once it has changed this many times before its pack could be sent.
const MAX_CHANGES: u8 = 2;

/// A regular file that must be read.
pub struct ChangedFile {
    pub path: Vec<u8>,
    pub stat: Stat,
    /// Its entry in the previous snapshot.
    pub previous: Option<Entry>,
    /// It is likely to change again soon.
    pub is_volatile: bool,
}

/// One step of the walk.
#[allow(clippy::large_enum_variant, reason = "only one batch of these exists at a time")]
pub enum WalkEvent {
    /// A directory begins. The events up to the matching `Leave` are its contents.
    Enter(Entry),
    Leave,
    /// An entry that is complete without reading any contents.
    Ready {
        path: Vec<u8>,
        entry: Entry,
    },
    Changed(ChangedFile),
}

/// A directory that the walk is inside.
struct Frame {
    path: Vec<u8>,
    /// The names that are still to be examined, in descending order.
    names: Vec<Vec<u8>>,
    /// The directory's remaining entries in the previous snapshot.
    previous: Option<Peekable<Entries>>,
    /// The directory cannot be read, so its previous entries are used in place of `names`.
    is_unreadable: bool,
}

impl Frame {
    /// Moves through the previous entries up to `name`, and returns the one with that name.
    fn previous_entry(&mut self, name: &[u8]) -> Option<Entry> {
        let entries = self.previous.as_mut()?;
        while entries.peek()?.as_ref().is_ok_and(|entry| entry.name[..] < *name) {
            entries.next();
        }
        entries.next_if(|entry| entry.as_ref().is_ok_and(|entry| entry.name == name))?.ok()
    }
}

pub struct Walker {
    rules: Arc<ScanRules>,
    catalog: Arc<Catalog>,
    /// The files that change faster than they can be sent. They are skipped.
    changing_too_fast: BTreeSet<Vec<u8>>,
    /// The files that have changed once before they could be sent. They count as volatile.
    changed_once: BTreeSet<Vec<u8>>,
    /// The root of the newest complete snapshot that is restorable.
    published: Option<Entry>,
    /// When the scan began, in seconds since 1970.
    now: i64,
    stack: Vec<Frame>,
}

impl Walker {
    /// `changing_files` says how often each file has changed before its pack could be sent.
    pub fn new(
        rules: Arc<ScanRules>,
        catalog: Arc<Catalog>,
        changing_files: BTreeMap<ByteBuf, u8>,
        published: Option<Entry>,
        now: i64,
    ) -> Self {
        let mut changing_too_fast = BTreeSet::new();
        let mut changed_once = BTreeSet::new();
        for (path, changes) in changing_files {
            if changes >= MAX_CHANGES {
                changing_too_fast.insert(path.into_vec());
            } else {
                changed_once.insert(path.into_vec());
            }
        }
        Self { rules, catalog, changing_too_fast, changed_once, published, now, stack: Vec::new() }
    }

    /// Reports a file that cannot be backed up, and returns the entry to keep in its place. That is
    /// its previous version if its chunks are still stored, or else the last published one.
    pub fn skip(
        &self,
        path: &[u8],
        error: &io::Error,
        previous: Option<Entry>,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<Entry> {
        // The previous version of a file that changes too fast may never have been sent.
        let previous = previous.filter(|_| !self.changing_too_fast.contains(path));
        let mut try_keep = |entry: &Entry| !entry.is_dir() && packer.try_keep(entry);
        let kept = previous
            .filter(&mut try_keep)
            .or_else(|| self.published_entry(path).filter(&mut try_keep));
        let outcome = if kept.is_some() { "; its previous version is kept" } else { "" };
        tally.skipped.add(path, format!("{error}{outcome}"));
        kept
    }

    fn published_entry(&self, path: &[u8]) -> Option<Entry> {
        self.catalog.lookup(self.published.clone()?, path).ok()?
    }

    /// Steps into a directory, and returns its entry.
    pub fn enter(
        &mut self,
        context: &Context,
        path: &[u8],
        stat: &Stat,
        previous: Option<&Entry>,
        tally: &mut Tally,
    ) -> io::Result<Entry> {
        if self.stack.len() > MAX_DEPTH {
            let reason = format!("it is nested more than {MAX_DEPTH} folders deep");
            return Err(io::Error::other(reason));
        }
        let mut entry = Entry { name: tree::split(path).1.to_vec(), ..stat.entry.clone() };
        let listing = self.rules.list(&*context.source, path, stat)?;
        context.source.describe(path, &mut entry)?;
        if let Some(reason) = listing.left_out {
            tally.left_out.add(path, reason);
        }
        let previous = previous.filter(|previous| previous.is_dir());
        self.stack.push(Frame {
            path: path.to_vec(),
            names: listing.names,
            previous: previous.map(|previous| self.catalog.entries(previous).peekable()),
            is_unreadable: false,
        });
        Ok(entry)
    }

    /// Steps into the previous version of a directory that cannot be read now.
    fn enter_previous(&mut self, path: &[u8], directory: Entry) -> WalkEvent {
        self.stack.push(Frame {
            path: path.to_vec(),
            names: Vec::new(),
            previous: Some(self.catalog.entries(&directory).peekable()),
            is_unreadable: true,
        });
        WalkEvent::Enter(Entry { chunks: Vec::new(), ..directory })
    }

    /// Returns the next event, or `None` once the root has been left.
    pub fn next(
        &mut self,
        context: &Context,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<WalkEvent> {
        loop {
            let frame = self.stack.last_mut()?;
            if frame.is_unreadable
                && let Some(Ok(entry)) = frame.previous.as_mut().and_then(Iterator::next)
            {
                let path = tree::join(&frame.path, &entry.name);
                if entry.is_dir() {
                    return Some(self.enter_previous(&path, entry));
                }
                if packer.try_keep(&entry) {
                    return Some(WalkEvent::Ready { path, entry });
                }
                continue;
            }
            let Some(name) = frame.names.pop() else {
                self.stack.pop();
                return Some(WalkEvent::Leave);
            };
            let path = tree::join(&frame.path, &name);
            let mut previous = frame.previous_entry(&name);
            let event = match self.examine(context, packer, tally, &path, &mut previous) {
                Ok(event) => event,
                // It has been deleted since its directory was listed.
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                Err(error) => self.keep_previous(path, &error, previous, packer, tally),
            };
            if event.is_some() {
                return event;
            }
        }
    }

    /// Reports a path that cannot be read, and puts its previous version in the snapshot if it can.
    fn keep_previous(
        &mut self,
        path: Vec<u8>,
        error: &io::Error,
        mut previous: Option<Entry>,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<WalkEvent> {
        if let Some(directory) = previous.take_if(|previous| previous.is_dir()) {
            tally.skipped.add(&path, format!("{error}; its previous contents are kept"));
            return Some(self.enter_previous(&path, directory));
        }
        let entry = self.skip(&path, error, previous, packer, tally)?;
        Some(WalkEvent::Ready { path, entry })
    }

    /// Decides what to do with one path. Returns `None` if it is excluded. After an error,
    /// `previous` is still there for the caller to fall back on.
    fn examine(
        &mut self,
        context: &Context,
        packer: &mut Packer,
        tally: &mut Tally,
        path: &[u8],
        previous: &mut Option<Entry>,
    ) -> io::Result<Option<WalkEvent>> {
        let stat = match context.source.stat(path) {
            Ok(stat) if self.rules.is_excluded(path, &stat) => return Ok(None),
            Ok(stat) => stat,
            Err(_) if self.rules.excludes.matches(path, true) => return Ok(None),
            Err(error) => return Err(error),
        };
        if stat.entry.is_dir() {
            let entry = self.enter(context, path, &stat, previous.as_ref(), tally)?;
            return Ok(Some(WalkEvent::Enter(entry)));
        }
        let reused = previous.take_if(|old| is_unchanged(old, &stat) && packer.try_reuse(old));
        if let Some(reused) = reused {
            let entry = Entry { hard_link: stat.entry.hard_link, ..reused };
            return Ok(Some(WalkEvent::Ready { path: path.to_vec(), entry }));
        }
        if !stat.entry.is_file() {
            let mut entry = Entry { name: tree::split(path).1.to_vec(), ..stat.entry };
            context.source.describe(path, &mut entry)?;
            return Ok(Some(WalkEvent::Ready { path: path.to_vec(), entry }));
        }
        if self.changing_too_fast.contains(path) {
            return Err(io::Error::other(
                "it changes before friends can be sent it; a larger `cache_size` would hold it",
            ));
        }
        let is_recent = self.now.saturating_sub(stat.entry.mtime_seconds) < RECENT;
        Ok(Some(WalkEvent::Changed(ChangedFile {
            path: path.to_vec(),
            stat,
            previous: previous.take(),
            is_volatile: is_recent || self.changed_once.contains(path),
        })))
    }
}

/// Whether a file's metadata shows that it is still as `previous` recorded it. A stamp of 0 means
/// that the metadata cannot be trusted to show a change.
fn is_unchanged(previous: &Entry, stat: &Stat) -> bool {
    stat.entry.stamp != 0 && previous.stamp == stat.entry.stamp && previous.kind == stat.entry.kind
}
