//! Walking a folder alongside its previous snapshot, to find the files that must be read.
//!
//! The walk is depth first, with the names of each directory in ascending order. A path that cannot
//! be read keeps its previous version. Otherwise retention would in time remove its last copy.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::context::Context;
use super::database::{Database, Member};
use super::events::{ChangedFile, WalkEvent};
use super::frame::{Frame, Mounting};
use super::packer::Packer;
use super::previous::Previous;
use super::rules::{ScanRules, Verdict};
use super::steady::has_same_stamp;
use super::tally::Tally;
use crate::format::sqlite;
use crate::format::tree::{self, Entry, EntryKind, MAX_DEPTH};
use crate::owner::filter::{IGNORE_FILE, Ignores};
use crate::owner::local::catalog::Catalog;
use crate::sys::{MountKind, Stat};

/// A file that was written within this many seconds is likely to be written again.
const RECENT: i64 = 86_400;
/// A file is skipped once it has changed this many times before its pack could be sent.
const MAX_CHANGES: u8 = 2;

const TOO_FAST: &str =
    "it changes before friends can be sent it; a larger `cache_size` would hold it";
const MOUNT_MISSING: &str = "the disk or share that was mounted here is missing; its previous \
    contents are kept. Mount it, or if it is gone for good, run `p2pbackup backup --allow-empty`";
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

    /// Reports a database that cannot be backed up, and returns the entries to keep for it.
    /// They all come from one snapshot, since a log from another would corrupt it.
    pub fn skip_database(
        &self,
        database: &Database,
        error: &io::Error,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Vec<Option<Entry>> {
        let published = |member: &Member| self.published_entry(&member.path).filter(Entry::is_file);
        let mut entries: Vec<Option<Entry>> = database.members.iter().map(published).collect();
        if !entries.iter().flatten().all(|entry| packer.try_keep(entry)) {
            entries.fill(None);
        }
        let outcome = if entries[0].is_some() { "; its previous version is kept" } else { "" };
        tally.skipped.add(database.path(), format!("{error}{outcome}"));
        entries
    }

    /// Takes the entries of a database's members, and returns that of the main file. The logs come
    /// up as ready when it is their turn.
    pub fn settle(&mut self, database: &Database, entries: Vec<Option<Entry>>) -> Option<Entry> {
        let mut entries = entries.into_iter();
        let main = entries.next()?;
        let frame = self.stack.last_mut()?;
        for (log, entry) in database.members[1..].iter().zip(entries) {
            frame.settle(tree::split(&log.path).1, entry);
        }
        main
    }

    fn ignores(&self) -> Ignores {
        self.stack.last().map(|frame| frame.ignores.clone()).unwrap_or_default()
    }

    fn keeps_missing(&self) -> bool {
        self.stack.last().is_some_and(|frame| frame.keeps_missing)
    }

    /// Whether a directory of the previous snapshot is a mount that should still be there.
    fn expects_mount(&self, previous: &Entry) -> bool {
        previous.is_mount && !self.accepts_missing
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
        let source = &*context.source;
        let mut entry = Entry { name: tree::split(path).1.to_vec(), ..stat.entry.clone() };
        let listing = self.rules.list(source, &self.ignores(), path, stat)?;
        source.describe(path, &mut entry)?;
        if entry.lacks_attributes {
            tally.lacking_attributes.add(path, "");
        }
        if let Some(reason) = listing.left_out {
            tally.left_out.add(path, reason);
        }
        if let Some(problem) = listing.ignore_problem {
            tally.ignore_files.add(&tree::join(path, IGNORE_FILE), problem);
        }
        let previous = previous.filter(|previous| previous.is_dir());
        let mounting = if source.mount_at(path).is_some_and(|it| it.kind == MountKind::Storage) {
            Mounting::Mounted
        } else if previous.is_some_and(|previous| self.expects_mount(previous)) {
            Mounting::Missing(self.kept)
        } else {
            Mounting::None
        };
        self.stack.push(Frame {
            path: path.to_vec(),
            may_have_logs: listing.names.iter().any(|name| sqlite::database_of(name).is_some()),
            names: listing.names,
            previous: Previous::new(previous.map(|previous| self.catalog.entries(previous))),
            ignores: listing.ignores,
            // Programs go on writing into a bare mount point, so it need not be empty.
            keeps_missing: match mounting {
                Mounting::None => self.keeps_missing(),
                mounting => mounting != Mounting::Mounted,
            },
            mounting,
            ..Frame::default()
        });
        Ok(entry)
    }

    /// Steps into the previous version of a directory that cannot be read now.
    fn enter_previous(&mut self, path: &[u8], directory: Entry) -> WalkEvent {
        self.stack.push(Frame {
            path: path.to_vec(),
            previous: Previous::new(Some(self.catalog.entries(&directory))),
            ignores: self.ignores(),
            keeps_missing: true,
            mounting: if directory.is_mount { Mounting::Unreadable } else { Mounting::None },
            ..Frame::default()
        });
        WalkEvent::Enter(Entry { chunks: Vec::new(), ..directory })
    }

    /// Steps into a mount as if it were empty. Its own mode cannot be had without touching it.
    fn enter_untouched(&mut self, path: &[u8], previous: Option<Entry>) -> WalkEvent {
        self.stack.push(Frame { path: path.to_vec(), ..Frame::default() });
        let name = tree::split(path).1.to_vec();
        let usual =
            Entry { name, kind: EntryKind::Directory.into(), mode: 0o755, ..Entry::default() };
        let entry = previous.filter(Entry::is_dir).unwrap_or(usual);
        WalkEvent::Enter(Entry { chunks: Vec::new(), ..entry })
    }

    fn leave(&mut self, context: &Context, tally: &mut Tally) -> Option<WalkEvent> {
        let Frame { path, mounting, .. } = self.stack.pop()?;
        let is_mount = match mounting {
            Mounting::None => false,
            Mounting::Unreadable => true,
            Mounting::Mounted => {
                if !context.source.is_mounted(&path) {
                    tally.lost_mount = Some(path);
                }
                true
            }
            // If nothing is missing, its files have been moved or restored to the disk around it.
            Mounting::Missing(kept_before) => {
                let is_missed = self.kept > kept_before;
                if is_missed {
                    tally.skipped.add(&path, MOUNT_MISSING);
                }
                is_missed
            }
        };
        Some(WalkEvent::Leave { is_mount })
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

    /// Handles a previous entry that is not on the disk. Usually it has simply been deleted.
    fn keep_if_out_of_reach(
        &mut self,
        path: Vec<u8>,
        entry: Entry,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<WalkEvent> {
        let is_missing_mount = !self.keeps_missing() && self.expects_mount(&entry);
        if !self.keeps_missing() && !is_missing_mount {
            return None;
        }
        if self.rules.excludes_name(&self.ignores(), &path, entry.is_dir()) {
            self.count_as_excluded(Some(&entry), tally);
            return None;
        }
        self.kept += 1;
        if is_missing_mount {
            tally.skipped.add(&path, MOUNT_MISSING);
        }
        if entry.is_dir() {
            return Some(self.enter_previous(&path, entry));
        }
        packer.try_keep(&entry).then_some(WalkEvent::Ready { path, entry })
    }

    /// Files that the user has chosen to leave out have not vanished.
    fn count_as_excluded(&self, previous: Option<&Entry>, tally: &mut Tally) {
        tally.damage.survivors += match previous {
            Some(directory) if directory.is_dir() => {
                let entries = self.catalog.walk(directory).filter_map(|(_, entry)| entry.ok());
                entries.filter(|entry| !entry.is_dir()).count() as u64
            }
            Some(_) => 1,
            None => 0,
        };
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
        let source = &*context.source;
        let stat = match self.rules.judge(source, &self.ignores(), path)? {
            Verdict::Included(stat) => stat,
            Verdict::Excluded => {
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
            let entry = self.enter(context, path, &stat, previous.as_ref(), tally)?;
            return Ok(Some(WalkEvent::Enter(entry)));
        }
        let was_followed = previous.as_ref().is_some_and(|old| old.kind() != EntryKind::Symlink);
        if stat.is_dangling && was_followed && !self.accepts_missing {
            return Err(io::Error::other(TARGET_MISSING));
        }
        if let Some(database) = self.database_at(context, path, &stat, previous) {
            return Ok(self.visit_database(database, packer, tally));
        }
        let reused = previous.take_if(|old| has_same_stamp(old, &stat) && packer.try_reuse(old));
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

    /// If a file has logs beside it that are backed up too, they must all be read together.
    fn database_at(
        &mut self,
        context: &Context,
        path: &[u8],
        stat: &Stat,
        previous: &Option<Entry>,
    ) -> Option<Database> {
        let name = tree::split(path).1;
        let frame =
            self.stack.last_mut().filter(|it| stat.entry.is_file() && it.has_log_of(name))?;
        let main = Member { path: path.to_vec(), previous: previous.clone() };
        let mut database = Database { members: vec![main], size: stat.size };
        for suffix in sqlite::LOGS {
            let path = [path, suffix].concat();
            match self.rules.judge(&*context.source, &frame.ignores, &path) {
                Ok(Verdict::Included(log)) if log.entry.is_file() => database.size += log.size,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Ok(Verdict::Excluded) if context.source.stat(&path).is_err() => {}
                _ => return None,
            }
            let previous = frame.previous.peek(tree::split(&path).1).cloned();
            database.members.push(Member { path, previous });
        }
        Some(database)
    }

    fn visit_database(
        &mut self,
        database: Database,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<WalkEvent> {
        if database.members.iter().all(|member| !self.changing_too_fast.contains(&member.path)) {
            return Some(WalkEvent::Database(database));
        }
        let entries = self.skip_database(&database, &io::Error::other(TOO_FAST), packer, tally);
        let entry = self.settle(&database, entries)?;
        Some(WalkEvent::Ready { path: database.path().to_vec(), entry })
    }
}
