//! Walking a folder alongside its previous snapshot, to find the files that must be read.
//!
//! The walk is depth first, with the names of each directory in ascending order. A path that cannot
//! be read keeps its previous version. Otherwise retention would in time remove its last copy.

mod databases;
mod directories;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::capture::has_logs;
use super::context::Context;
use super::events::{ChangedFile, WalkEvent};
use super::frame::Frame;
use super::known::{KnownTrees, Shortcut};
use super::packer::Packer;
use super::rules::{ScanRules, Verdict};
use super::steady::has_same_stamp;
use super::tally::Tally;
use crate::format::tree::{self, Entry, EntryKind, Texture};
use crate::owner::filter::Ignores;
use crate::owner::local::catalog::Catalog;
use crate::sys::{Stat, Unfollowed};

/// A file that was written within this many seconds is likely to be written again.
const RECENT: i64 = 86_400;
/// A file is skipped once it has changed this many times before its pack could be sent.
const MAX_CHANGES: u8 = 2;

const TOO_FAST: &str =
    "it changes before friends can be sent it; a larger `cache_size` would hold it";
const TARGET_MISSING: &str = "what the link led to is missing (mount its disk, or if it is gone \
    for good, remove the link or run `p2pbackup backup --allow-empty`)";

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
    /// The user has said that the disks which are missing are gone for good.
    pub accepts_missing: bool,
    pub known: KnownTrees,
    pub shortcut: Option<Shortcut>,
    /// How many previous entries have been kept because they are out of reach.
    kept: u64,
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
        Self {
            rules,
            catalog,
            changing_too_fast,
            changed_once,
            published,
            now,
            accepts_missing: false,
            known: KnownTrees::default(),
            shortcut: None,
            kept: 0,
            stack: Vec::new(),
        }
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

    fn ignores(&self) -> Ignores {
        self.stack.last().map(|frame| frame.ignores.clone()).unwrap_or_default()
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
            let upcoming = frame.names.last();
            let gone = frame.previous.take_if(|name| upcoming.is_none_or(|next| *name < next[..]));
            let event = if let Some(gone) = gone {
                let path = tree::join(&frame.path, &gone.name);
                self.keep_if_out_of_reach(path, gone, packer, tally)
            } else if let Some(name) = frame.names.pop() {
                let path = tree::join(&frame.path, &name);
                let previous = frame.previous.take_if(|other| other == name);
                match frame.read_ahead.remove(&name) {
                    Some(entry) => entry.map(|entry| WalkEvent::Ready { path, entry }),
                    None => self.visit(context, packer, tally, path, previous),
                }
            } else {
                self.leave(context, tally)
            };
            if event.is_some() {
                return event;
            }
        }
    }

    fn visit(
        &mut self,
        context: &Context,
        packer: &mut Packer,
        tally: &mut Tally,
        path: Vec<u8>,
        mut previous: Option<Entry>,
    ) -> Option<WalkEvent> {
        match self.examine(context, packer, tally, &path, &mut previous) {
            Ok(event) => event,
            // It has gone since its directory was listed, or it is a mount that cannot be made.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.keep_if_out_of_reach(path, previous?, packer, tally)
            }
            Err(error) => self.keep_previous(path, &error, previous, packer, tally),
        }
    }

    /// Files that the user has chosen to leave out have not vanished.
    fn count_as_excluded(&self, previous: Option<&Entry>, tally: &mut Tally) {
        tally.damage.survivors += previous.map_or(0, |entry| self.count_in(entry, |_| true));
    }

    /// Counts what passes a test at and below a previous entry, other than directories.
    fn count_in(&self, top: &Entry, test: impl Fn(&Entry) -> bool) -> u64 {
        if !top.is_dir() {
            return test(top).into();
        }
        let entries = self.catalog.walk(top).filter_map(|(_, entry)| entry.ok());
        entries.filter(|entry| !entry.is_dir() && test(entry)).count() as u64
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
            return Some(self.enter_previous(&path, directory, true));
        }
        let entry = self.skip(&path, error, previous, packer, tally)?;
        Some(WalkEvent::Ready { path, entry })
    }

    /// Reading such a file would download it. What was backed up while it was here is kept.
    fn leave_in_cloud(
        &self,
        path: &[u8],
        stat: &Stat,
        previous: Option<Entry>,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<WalkEvent> {
        let mut try_keep = |entry: &Entry| entry.is_file() && packer.try_keep(entry);
        let kept = previous.filter(&mut try_keep);
        let kept = kept.or_else(|| self.published_entry(path).filter(&mut try_keep));
        let is_current =
            |old: &Entry| old.size == stat.size && old.mtime_seconds == stat.entry.mtime_seconds;
        if !kept.as_ref().is_some_and(is_current) {
            tally.in_cloud.add(path, "");
        }
        Some(WalkEvent::Ready { path: path.to_vec(), entry: kept? })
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
        let source = &*context.source;
        let stat = match self.rules.judge(source, &self.ignores(), path)? {
            Verdict::Included(stat) => stat,
            Verdict::Excluded => {
                tally.excluded += 1;
                self.count_as_excluded(previous.as_ref(), tally);
                return Ok(None);
            }
            Verdict::Untouched(reason) => {
                self.count_as_excluded(previous.as_ref(), tally);
                tally.left_out.add(path, reason);
                return Ok(Some(self.enter_untouched(path, previous.take())));
            }
        };
        if stat.entry.is_dir() {
            if let Some(event) = self.pass_over(path, &stat, previous.as_ref(), packer) {
                return Ok(Some(event));
            }
            let entry = self.enter(context, path, &stat, previous.as_ref(), tally)?;
            return Ok(Some(WalkEvent::Enter(entry)));
        }
        if stat.is_in_cloud {
            return Ok(self.leave_in_cloud(path, &stat, previous.take(), packer, tally));
        }
        let was_followed = previous.as_ref().is_some_and(|old| old.kind() != EntryKind::Symlink);
        if stat.unfollowed == Some(Unfollowed::Dangling) && was_followed && !self.accepts_missing {
            return Err(io::Error::other(TARGET_MISSING));
        }
        match stat.unfollowed {
            Some(Unfollowed::Dangling) => tally.unfollowed.add(path, "there is nothing there"),
            Some(Unfollowed::Above) => tally.unfollowed.add(path, "it leads to a folder above it"),
            None => {}
        }
        if let Some(database) = self.database_at(context, path, &stat, previous) {
            return Ok(self.visit_database(database, packer, tally));
        }
        // Reading a database again names it, if it has logs that are not backed up.
        let lacks_logs = |old: &Entry| old.texture() == Texture::Database && has_logs(source, path);
        let reused = previous
            .take_if(|old| has_same_stamp(old, &stat) && !lacks_logs(old) && packer.try_reuse(old));
        if let Some(reused) = reused {
            let Entry { hard_link, stamp, flags, .. } = stat.entry;
            let mut entry = Entry { hard_link, stamp, flags, ..reused };
            if entry.lacks_attributes {
                // If this fails, they are lacking as before.
                let _ = source.describe(path, &mut entry);
            }
            return Ok(Some(WalkEvent::Ready { path: path.to_vec(), entry }));
        }
        if !stat.entry.is_file() {
            if previous.as_ref().is_none_or(|old| old.kind != stat.entry.kind) {
                tally.damage.add_newcomer(&stat.entry);
            }
            let mut entry = Entry { name: tree::split(path).1.to_vec(), ..stat.entry };
            source.describe(path, &mut entry)?;
            return Ok(Some(WalkEvent::Ready { path: path.to_vec(), entry }));
        }
        if self.changing_too_fast.contains(path) {
            return Err(io::Error::other(TOO_FAST));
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
