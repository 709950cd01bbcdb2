//! One scan of one folder, which the caller advances step by step.

mod databases;
mod directories;
mod large_files;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use prost::Message;
use serde_bytes::ByteBuf;

use super::capture::{Capture, Captured};
use super::changes::Changes;
use super::context::Context;
use super::damage::is_ruined;
use super::database::DatabaseCapture;
use super::events::{ChangedFile, WalkEvent};
use super::known::{KnownTrees, Shortcut};
use super::level::{Level, Trace};
use super::links::LinkCount;
use super::packer::{FileChunk, Packer, SealedPack};
use super::room::{Cost, RoomLimit};
use super::rules::ScanRules;
use super::survey::Survey;
use super::tally::Tally;
use super::walk::Walker;
use crate::format::pack::Kind;
use crate::format::tree::{self, Entry, MAX_ENTRY};
use crate::format::{SnapshotId, keys::Keys, pb, sqlite};
use crate::owner::ledger::PackSet;
use crate::owner::local::catalog::Catalog;
use crate::owner::state::Notices;
use crate::store::env::Env;
use crate::sys::{Source, Stat};
use crate::words;

/// The most entries in one step, so that a step through unchanged files is short too.
const MAX_BATCH: usize = 2048;

/// Everything that a scan starts from.
pub struct ScanInput {
    pub env: Arc<Env>,
    pub keys: Arc<Keys>,
    /// The folder to scan.
    pub source: Arc<dyn Source>,
    /// The folder's path, which recipes record.
    pub root_path: Vec<u8>,
    pub root_stat: Stat,
    pub rules: Arc<ScanRules>,
    pub catalog: Arc<Catalog>,
    /// The stored packs whose chunks may be reused: those known to be sound, and then all of them.
    pub usable: [PackSet; 2],
    /// Stored packs that serve only to keep the previous version of a file that cannot be read.
    pub last_resort: PackSet,
    /// The new and the old packs of a repack that is under way.
    pub repack: [PackSet; 2],
    /// The stored packs that no record names yet.
    pub unpublished: PackSet,
    /// `None` while the holders' room is not known.
    pub room: Option<RoomLimit>,
    /// How often each file has changed before its pack could be sent.
    pub changing_files: BTreeMap<ByteBuf, u8>,
    /// The root of the snapshot to compare with. Files that are unchanged since are not read.
    pub previous: Option<Entry>,
    /// The root of the newest complete snapshot that is restorable. A skipped file keeps its
    /// version from there if the one in `previous` cannot be used.
    pub published: Option<Entry>,
    /// The packs of `previous`. A file whose contents are in them is not new.
    pub previous_packs: PackSet,
    /// Mounts and link targets that are missing are gone for good.
    pub accepts_missing: bool,
    /// The tally is to list the new and changed files.
    pub lists_changes: bool,
    /// What the scan that made `previous` has learnt, and leave to use that.
    pub shortcut: Option<(KnownTrees, Shortcut)>,
    /// With these, the scan remembers what the next needs for a shortcut.
    pub notices: Option<Arc<dyn Notices>>,
}

pub struct Scanner {
    context: Context,
    walker: Walker,
    packer: Packer,
    /// The directories from the root down to the current one.
    levels: Vec<Level>,
    /// How many of the tally's problems have been put down to a directory.
    traced_problems: u64,
    notices: Option<Arc<dyn Notices>>,
    /// A file that is too large for one step, and is being read over several.
    large_file: Option<(ChangedFile, Capture)>,
    /// Set while `large_file` is read only to see whether it fits, with nothing packed.
    trial: Option<Cost>,
    database: Option<DatabaseCapture>,
    room: Option<RoomLimit>,
    catalog: Arc<Catalog>,
    previous_packs: PackSet,
    /// The folder's own entry, once the scan is done.
    root: Option<Entry>,
    tally: Tally,
}

impl Scanner {
    /// Begins a scan. Fails if the folder itself cannot be listed.
    pub fn start(input: ScanInput) -> io::Result<Self> {
        let context = Context::new(input.env, input.keys.clone(), input.source);
        Survey { rules: &input.rules, source: &*context.source }.knock_at_shares();
        let mut walker = Walker::new(
            input.rules,
            input.catalog.clone(),
            input.changing_files,
            input.published,
            context.env.now(),
        );
        walker.accepts_missing = input.accepts_missing;
        if let Some((known, shortcut)) = input.shortcut {
            walker.known = known;
            walker.shortcut = Some(shortcut);
        }
        let mut tally = Tally {
            links: LinkCount::new(&input.root_path, context.source.real_path()),
            changes: input.lists_changes.then(Changes::default),
            ..Tally::default()
        };
        let previous = input.previous.as_ref();
        let root = walker.enter(&context, b"", &input.root_stat, previous, &mut tally)?;
        let pack_length = context.env.sizes.pack;
        let catalog = input.catalog;
        let mut packer =
            Packer::new(input.keys, catalog.clone(), input.usable, input.root_path, pack_length);
        packer.last_resort = input.last_resort;
        packer.repack = input.repack;
        packer.unpublished = input.unpublished;
        tally.room.limit = input.room.as_ref().map(|room| room.bytes);
        Ok(Self {
            context,
            walker,
            packer,
            levels: vec![Level::new(Vec::new(), root)],
            traced_problems: 0,
            notices: input.notices,
            large_file: None,
            trial: None,
            database: None,
            room: input.room,
            catalog,
            previous_packs: input.previous_packs,
            root: None,
            tally,
        })
    }

    pub fn is_done(&self) -> bool {
        self.root.is_some()
    }

    /// The folder's own entry, once the scan is done.
    pub fn root(&self) -> Option<&Entry> {
        self.root.as_ref()
    }

    /// How many bytes of the folder have been scanned, whether or not they had to be read.
    pub fn position(&self) -> u64 {
        let of_large_file = self.large_file.as_ref().map_or(0, |(_, capture)| capture.entry.size);
        self.tally.bytes + of_large_file
    }

    /// How many entries other than directories have been scanned.
    pub fn files(&self) -> u64 {
        self.tally.files
    }

    /// The total sealed length of the new chunks so far.
    pub fn added_bytes(&self) -> u64 {
        self.packer.added
    }

    /// The packs that hold what has been scanned so far. New ones have provisional numbers. The
    /// catalog packs with the manifests of reused packs are not included.
    pub fn packs(&self) -> &PackSet {
        self.packer.needs()
    }

    /// Takes the packs that have been finished since the last call.
    pub fn take_sealed(&mut self) -> Vec<SealedPack> {
        std::mem::take(&mut self.packer.sealed)
    }

    /// Adds to the catalog the manifest of a reused data pack that is in no catalog pack yet.
    pub fn add_manifest(&mut self, manifest: &pb::Manifest) {
        self.packer.add_manifest(manifest);
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn has_catalog_failed(&self) -> bool {
        self.catalog.has_failed()
    }

    /// Whether it may pass directories over, and so does not see all of the folder.
    pub fn has_shortcut(&self) -> bool {
        self.walker.shortcut.is_some()
    }

    /// Takes what a later scan needs for a shortcut. New packs have provisional numbers.
    pub fn take_known(&mut self) -> KnownTrees {
        std::mem::take(&mut self.walker.known)
    }

    pub fn into_tally(self) -> Tally {
        self.tally
    }

    /// Scans a batch of small files, or one part of a large file.
    pub fn step(&mut self) {
        self.advance();
        self.settle_trace();
    }

    fn advance(&mut self) {
        if let Some(capture) = self.database.take() {
            return self.continue_database(capture);
        }
        if let Some((file, capture)) = self.large_file.take() {
            match self.trial.take() {
                Some(cost) => self.continue_trial(file, capture, cost),
                None => self.continue_large_file(file, capture),
            }
            return;
        }
        let budget = self.context.env.sizes.pack as u64 / 2;
        let mut batch = self.next_batch(budget);
        // A database, or a file that exceeds the budget, ends its batch.
        let last = batch.pop_if(|(event, _)| match event {
            WalkEvent::Changed(file) => file.stat.size > budget,
            event => matches!(event, WalkEvent::Database(_)),
        });
        self.process_batch(batch, 2 * budget);
        let Some((event, trace)) = last else { return };
        self.add_trace(trace);
        match event {
            WalkEvent::Changed(file) => self.begin_large_file(file),
            WalkEvent::Database(database) => self.begin_database(database),
            _ => {}
        }
    }

    /// The most that one more file may add.
    fn allowance(&self) -> u64 {
        self.room.as_ref().map_or(u64::MAX, |room| room.allowance(&self.packer))
    }

    /// What the file needs, if the last scan found that and it is still too much.
    fn known_not_to_fit(&self, file: &ChangedFile) -> Option<u64> {
        let needs = self.room.as_ref()?.known.needs(&file.path, file.stat.entry.stamp)?;
        (needs > self.allowance()).then_some(needs)
    }

    fn add_small_file(&mut self, file: ChangedFile, captured: Captured, chunks: Vec<FileChunk>) {
        if self.room.as_ref().is_some_and(|room| room.covers_small_files) {
            let mut cost = Cost::default();
            cost.add(&self.packer, &chunks);
            if cost.bytes > self.allowance() {
                return self.leave_out(&file, cost.bytes);
            }
        }
        self.pack_chunks(&file, chunks);
        self.finish_file(file, captured);
    }

    /// Handles a file that the holders have no room for. It keeps its last published version, as a
    /// later one may be the very thing that does not fit.
    fn leave_out(&mut self, file: &ChangedFile, needs: u64) {
        let ChangedFile { path, stat, .. } = file;
        self.tally.room.oversized.add(path, stat.size, stat.entry.stamp, needs);
        let error = no_room(stat.size);
        if let Some(entry) = self.walker.skip(path, &error, None, &mut self.packer, &mut self.tally)
        {
            self.add_survivor(path, entry);
        }
    }

    /// Walks on until the changed files add up to `budget` bytes, or the batch is full.
    fn next_batch(&mut self, budget: u64) -> Vec<(WalkEvent, Trace)> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while bytes < budget
            && batch.len() < MAX_BATCH
            && let Some(event) = self.walker.next(&self.context, &mut self.packer, &mut self.tally)
        {
            match &event {
                WalkEvent::Changed(file) => bytes += file.stat.size,
                WalkEvent::Database(_) => bytes = budget,
                _ => {}
            }
            batch.push((event, self.take_trace()));
        }
        batch
    }

    /// Reads the changed files in parallel, and then applies all the events in order.
    fn process_batch(&mut self, batch: Vec<(WalkEvent, Trace)>, max_file_size: u64) {
        let changed = batch.iter().filter_map(|(event, _)| match event {
            WalkEvent::Changed(file) => Some(file),
            _ => None,
        });
        let read = |file: &ChangedFile| match self.known_not_to_fit(file) {
            Some(needs) => Err(needs),
            None => Ok(Capture::read_whole(&self.context, &self.packer, &file.path, max_file_size)),
        };
        let mut results = self.context.env.parallel(changed.collect(), read).into_iter();
        for (event, trace) in batch {
            if let WalkEvent::Enter(entry) = &event {
                self.open_directory(entry.clone());
            }
            self.add_trace(trace);
            match event {
                WalkEvent::Enter(_) => {}
                WalkEvent::Unchanged(entry, tree) => self.add_unchanged_directory(entry, &tree),
                WalkEvent::Leave { is_mount } => self.close_directory(is_mount),
                WalkEvent::Ready { path, entry } => self.add_survivor(&path, entry),
                WalkEvent::Database(database) => self.begin_database(database),
                WalkEvent::Changed(file) => match results.next() {
                    Some(Ok(Ok((capture, chunks)))) => self.add_small_file(file, capture, chunks),
                    Some(Ok(Err(error))) => self.skip_file(file, &error),
                    Some(Err(needs)) => self.leave_out(&file, needs),
                    None => {}
                },
            }
            self.settle_trace();
        }
    }

    fn pack_chunks(&mut self, file: &ChangedFile, chunks: Vec<FileChunk>) {
        for chunk in chunks {
            self.packer.add_data(&file.path, file.is_volatile, chunk);
        }
    }

    fn finish_file(&mut self, file: ChangedFile, Captured { entry, unsettled }: Captured) {
        // SQLite makes the index of a log again, so a torn one does no harm.
        if let Some(why) = unsettled.filter(|_| !file.path.ends_with(sqlite::INDEX)) {
            self.tally.unsettled.add(&file.path, why);
        }
        let previous = file.previous.as_ref().filter(|previous| previous.is_file());
        self.count_as_read(&file.path, previous, &entry);
        let was_linked = previous.is_some_and(|previous| previous.hard_link == entry.hard_link);
        self.tally.has_new_hard_link |= entry.hard_link != 0 && !was_linked;
        if previous.is_some_and(|previous| is_ruined(previous, &entry)) {
            self.tally.damage.ruined += 1;
        } else {
            self.tally.damage.survivors += 1;
            self.note_if_new(previous, &entry);
        }
        let name = tree::split(&file.path).1.to_vec();
        self.add_file(&file.path, Entry { name, ..entry });
    }

    /// A file is not new if its path was there before, or its contents were.
    fn note_if_new(&mut self, previous: Option<&Entry>, entry: &Entry) {
        let find = |id| self.catalog.data.find(id, |no| self.previous_packs.contains(no));
        if previous.is_none() && entry.chunk_ids().next().and_then(find).is_none() {
            self.tally.damage.add_newcomer(entry);
        }
    }

    fn count_as_read(&mut self, path: &[u8], previous: Option<&Entry>, entry: &Entry) {
        self.tally.read_files += 1;
        if let Some(changes) = &mut self.tally.changes
            && previous.is_none_or(|previous| !previous.same_contents(entry))
        {
            changes.add(path, entry.size);
        }
    }

    /// Handles a file that could not be read. It keeps its previous version unless it was deleted.
    fn skip_file(&mut self, file: ChangedFile, error: &io::Error) {
        if error.kind() == ErrorKind::NotFound {
            return;
        }
        let kept =
            self.walker.skip(&file.path, error, file.previous, &mut self.packer, &mut self.tally);
        if let Some(entry) = kept {
            self.add_survivor(&file.path, entry);
        }
    }

    fn add_survivor(&mut self, path: &[u8], entry: Entry) {
        self.tally.damage.survivors += 1;
        self.add_file(path, entry);
    }

    /// Adds a finished entry, other than a directory, to the current directory.
    fn add_file(&mut self, path: &[u8], entry: Entry) {
        if entry.encoded_len() > MAX_ENTRY {
            self.tally.skipped.add(path, "it is over the limit of about 7 TB of data in one file");
            return;
        }
        self.tally.files += 1;
        self.tally.bytes += entry.size;
        self.tally.room.largest.add(path, entry.size);
        self.tally.links.add(path, &entry);
        if entry.lacks_attributes {
            self.tally.lacking_attributes.add(path, "");
        }
        if let Some(level) = self.levels.last_mut() {
            level.tree.add_file(&entry);
            level.directory.add(&entry, &self.context, &mut self.packer);
        }
    }

    /// Completes `draft` as a snapshot of all that has been scanned, and seals the open packs.
    /// Returns its id, the snapshot, and the packs that it needs, as `packs` gives them.
    ///
    /// Before the scan is done this makes a checkpoint, and the scan can continue afterwards.
    pub fn snapshot(&mut self, draft: pb::Snapshot) -> (SnapshotId, pb::Snapshot, PackSet) {
        let snapshot = pb::Snapshot {
            root: self.root.clone().or_else(|| self.checkpoint_root()),
            partial: !self.is_done(),
            files: self.tally.files,
            bytes: self.tally.bytes,
            skipped: self.tally.skipped.count,
            unsettled: self.tally.unsettled.count,
            ..draft
        };
        let id = self.packer.add_meta(Kind::Snapshot, &snapshot.encode_to_vec());
        let packs = self.packer.flush();
        // What a checkpoint adds belongs to no directory of the finished snapshot.
        self.packer.take_used();
        (id.into(), snapshot, packs)
    }
}

fn no_room(size: u64) -> io::Error {
    io::Error::other(format!("your holders have no room for its {}", words::size(size)))
}
