//! All that a holder stores for one owner, as plain files in one directory:
//!
//! | path         | contents                                                     |
//! | ------------ | ------------------------------------------------------------ |
//! | `0/` to `f/` | live fragments                                               |
//! | `records/`   | live recovery records                                        |
//! | `deleted/`   | files that are waiting out the deletion delay                |
//! | `incoming/`  | fragments whose upload has not finished                      |
//! | `writer`     | the certificate of the installation that may write           |
//! | `brief`      | the brief, if this holder is the owner's guardian            |
//!
//! Invariants:
//! - The files are the source of truth. The index in memory can be rebuilt from them at any time.
//! - A file is listed as live only once it is durable, even if a scan found it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tokio::time::Instant;

use super::disk::{Disk, TEMPORARY_SUFFIX, optional, unreadable};
use super::env::Env;
use super::file_set::{Census, DELETED_DIR, FileSet, RECORDS_DIR};
use crate::format::fragment::{self, FragmentKey, Header};
use crate::format::record::{self, Record, RecordKey};
use crate::format::{FormatError, Identity, brief, pb, signed::Certificate};

/// The time between routine rescans, for each file. Reading a directory entry takes about
/// a thousandth of this, so rescans cost little however large the store is.
const RESCAN_INTERVAL_PER_FILE: Duration = Duration::from_millis(3);
/// A store with fewer files is read whole whenever its owner asks, as that costs next to nothing.
const MANY_FILES: usize = 256;
/// The name of the brief's file. It holds the sequence number and then the signed brief.
pub const BRIEF_FILE: &str = "brief";
const BRIEF_SEQUENCE_LENGTH: usize = 8;
const WRITER_FILE: &str = "writer";
const MAX_WRITER_LENGTH: usize = 1024;
pub(super) const INCOMING_DIR: &str = "incoming";

pub struct OwnerStore {
    env: Arc<Env>,
    dir: PathBuf,
    owner: Identity,
    pub fragments: FileSet<FragmentKey>,
    pub records: FileSet<RecordKey>,
    /// The owner's newest installation that this holder has seen. Older ones may not write.
    pub writer: Option<Writer>,
    /// The random number that was sent with the latest listing, and that a deletion must quote.
    /// Anything that adds a live file sets it to `None`.
    pub fence: Option<u64>,
    /// `None` if the index must be loaded before it is used.
    scanned_at: Option<Instant>,
    newest_record: Option<CachedRecord>,
}

/// The certificate of the installation that may write, both parsed and as it was signed.
pub struct Writer {
    pub certificate: Certificate,
    pub signed: pb::Signed,
}

/// The last result of [`OwnerStore::newest_record`].
struct CachedRecord {
    /// The keys that it was chosen from. It is valid for as long as these stay the same.
    candidates: BTreeSet<RecordKey>,
    record: Option<Arc<Record>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scan {
    /// There is no index yet, so nothing on the disk is known to be durable.
    First,
    Repeat,
}

impl OwnerStore {
    /// Does not touch the disk. Call [`Self::ensure_loaded`] before using the store.
    pub(super) fn new(env: Arc<Env>, dir: PathBuf, owner: Identity) -> Self {
        Self {
            fragments: FileSet::new(env.disk.clone(), dir.clone()),
            records: FileSet::new(env.disk.clone(), dir.clone()),
            env,
            dir,
            owner,
            writer: None,
            fence: None,
            scanned_at: None,
            newest_record: None,
        }
    }

    /// Makes the next [`Self::ensure_loaded`] read the directory again.
    pub(super) fn invalidate(&mut self) {
        self.scanned_at = None;
    }

    /// Reads the writer and builds the index, unless that has been done.
    pub(super) fn ensure_loaded(&mut self) -> io::Result<()> {
        if self.scanned_at.is_some() {
            return Ok(());
        }
        self.writer = self.read_writer()?;
        self.scan(Scan::First)
    }

    /// Notices files that were removed or added behind our back. Only if the names on the disk
    /// differ from the index is that rebuilt.
    pub fn rescan(&mut self) -> io::Result<()> {
        let (mut fragments, mut records) = (Census::default(), Census::default());
        for subdirectory in self.subdirectories()? {
            self.env.disk.each_name(&self.dir.join(&subdirectory), &mut |name| {
                self.fragments.count(&mut fragments, &subdirectory, name);
                self.records.count(&mut records, &subdirectory, name);
            })?;
        }
        if self.fragments.agrees_with(&fragments) && self.records.agrees_with(&records) {
            return Ok(());
        }
        self.scan(Scan::Repeat)
    }

    fn subdirectories(&self) -> io::Result<Vec<String>> {
        let entries = optional(self.env.disk.list(&self.dir))?.unwrap_or_default();
        let names = entries.into_iter().map(|(name, _)| name);
        Ok(names.filter(|name| is_indexed_directory(name)).collect())
    }

    /// The same for live files, at little cost however many there are. It goes by the times of the
    /// directories. What those do not show, as on FAT, is found by the next routine rescan.
    pub fn rescan_quickly(&mut self) -> io::Result<()> {
        if self.file_count() < MANY_FILES || self.is_rescan_due() {
            return self.rescan();
        }
        if self.fragments.is_undisturbed()? && self.records.is_undisturbed()? {
            return Ok(());
        }
        self.scan(Scan::Repeat)
    }

    fn file_count(&self) -> usize {
        self.fragments.live.len() + self.fragments.deleted.len() + self.records.deleted.len()
    }

    fn is_rescan_due(&self) -> bool {
        let interval = RESCAN_INTERVAL_PER_FILE * self.file_count() as u32;
        self.scanned_at.is_none_or(|at| at.elapsed() >= interval)
    }

    /// Rebuilds the index if the last scan was long enough ago for another to cost little.
    pub fn rescan_if_due(&mut self) -> io::Result<()> {
        if self.is_rescan_due() {
            self.scan(Scan::Repeat)?;
        }
        Ok(())
    }

    fn scan(&mut self, scan: Scan) -> io::Result<()> {
        let disk = &self.env.disk;
        let is_first = scan == Scan::First;
        let mut fragments = FileSet::new(disk.clone(), self.dir.clone());
        let mut records = FileSet::new(disk.clone(), self.dir.clone());
        let subdirectories = self.subdirectories()?;
        for subdirectory in &subdirectories {
            let path = self.dir.join(subdirectory);
            // Of a file with two names, one is removed below. The other must be durable by then.
            if is_first {
                disk.sync_dir(&path)?;
            }
            let modified = disk.modified(&path);
            for (name, length) in disk.list(&path)? {
                fragments.add_scanned_file(subdirectory, &name, length)?;
                records.add_scanned_file(subdirectory, &name, length)?;
            }
            fragments.note_read(subdirectory, modified);
        }
        // A kill or an error between a rename and its sync leaves a file that is visible but not
        // durable. So whatever the index did not already have is synced before it is listed.
        let has_changed =
            fragments.digest != self.fragments.digest || records.digest != self.records.digest;
        if has_changed && !is_first {
            for subdirectory in &subdirectories {
                disk.sync_dir(&self.dir.join(subdirectory))?;
            }
        }
        if (is_first || has_changed) && !subdirectories.is_empty() {
            disk.sync_dir(&self.dir)?;
            disk.sync_dir(self.dir.parent().unwrap_or(&self.dir))?;
        }
        self.fragments = fragments;
        self.records = records;
        self.scanned_at = Some(Instant::now());
        Ok(())
    }

    /// Returns `None` if the file is missing or damaged.
    fn read_writer(&self) -> io::Result<Option<Writer>> {
        let path = self.dir.join(WRITER_FILE);
        let bytes = optional(self.env.disk.read_at(&path, 0, MAX_WRITER_LENGTH))?;
        let Ok(signed) = pb::Signed::decode(&bytes.unwrap_or_default()[..]) else {
            return Ok(None);
        };
        Ok(Certificate::read(&signed).ok().map(|certificate| Writer { certificate, signed }))
    }

    pub fn set_writer(&mut self, certificate: Certificate, signed: &pb::Signed) -> io::Result<()> {
        self.env.disk.ensure_dir(&self.dir)?;
        self.env.disk.write_durably(&self.dir.join(WRITER_FILE), &[&signed.encode_to_vec()])?;
        self.writer = Some(Writer { certificate, signed: signed.clone() });
        Ok(())
    }

    pub fn set_brief(&self, bytes: &[u8], sequence: u64) -> io::Result<()> {
        self.env.disk.write_durably(&self.dir.join(BRIEF_FILE), &[&sequence.to_be_bytes(), bytes])
    }

    /// The stored brief's sequence number, or 0 if there is no brief.
    pub fn brief_sequence(&self) -> io::Result<u64> {
        let path = self.dir.join(BRIEF_FILE);
        let bytes = optional(self.env.disk.read_at(&path, 0, BRIEF_SEQUENCE_LENGTH))?;
        Ok(bytes.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_be_bytes))
    }

    /// The stored brief, if it is intact and the owner made it for `guardian`.
    pub fn brief(&self, guardian: Identity) -> io::Result<Option<pb::Brief>> {
        let limit = BRIEF_SEQUENCE_LENGTH + brief::MAX_LENGTH;
        let bytes = optional(self.env.disk.read(&self.dir.join(BRIEF_FILE), limit))?;
        let signed = bytes.as_ref().and_then(|bytes| bytes.get(BRIEF_SEQUENCE_LENGTH..));
        Ok(signed.and_then(|signed| pb::Brief::open(signed, self.owner, guardian).ok()))
    }

    /// The holder's date, in seconds since 1970.
    pub fn now(&self) -> i64 {
        self.env.now()
    }

    /// The bytes that count against the owner's quota: fragments and records, live and deleted.
    pub fn used_bytes(&self) -> u64 {
        self.fragments.total_bytes() + self.records.total_bytes()
    }

    pub fn deleted_bytes(&self) -> u64 {
        self.fragments.deleted_bytes + self.records.deleted_bytes
    }

    /// The earliest deletion time among the deleted fragments, on the steady clock.
    pub fn oldest_deletion(&self) -> Option<u64> {
        self.fragments.deleted.values().map(|file| file.deleted_at).min()
    }

    /// The stored fragment, live or deleted, that has the same pack and k as `key`.
    pub fn stored_row_of_coding(&self, key: FragmentKey) -> Option<FragmentKey> {
        let coding = FragmentKey::coding(key.pack, key.k);
        let live = self.fragments.live.range(coding.clone()).map(|(key, _)| *key);
        let deleted = self.fragments.deleted.range(coding).map(|(key, _)| *key);
        live.chain(deleted).next()
    }

    /// The directory for fragments whose upload has not finished.
    pub fn incoming_dir(&self) -> PathBuf {
        self.dir.join(INCOMING_DIR)
    }

    /// Stores a record durably. If an intact copy is here already, it is only made live.
    pub fn put_record(&mut self, record: &Record) -> io::Result<()> {
        if self.record(record.key)?.is_some() {
            return self.records.undelete(record.key);
        }
        self.records.write(record.key, &record.signed.encode_to_vec())
    }

    /// Reads a record, live or deleted. A damaged one is erased, so that its owner sends it again.
    pub fn record(&mut self, key: RecordKey) -> io::Result<Option<Record>> {
        let Some(path) = self.records.path(key) else { return Ok(None) };
        let file_length = optional(self.env.disk.length(&path))?.unwrap_or(0);
        let length = file_length.min(record::MAX_LENGTH as u64);
        let bytes = optional(self.env.disk.read_at(&path, 0, length as usize))?;
        match bytes.map(|bytes| Record::from_file(&bytes, self.owner)) {
            Some(Ok(record)) if record.key == key => Ok(Some(record)),
            Some(Err(newer @ FormatError::Newer { .. })) => Err(unreadable(&path, &newer)),
            _ => {
                self.records.erase(key)?;
                Ok(None)
            }
        }
    }

    /// The owner's newest live record. The disk is read only when the answer may have changed.
    pub fn newest_record(&mut self) -> io::Result<Option<Arc<Record>>> {
        // Keys sort by writer and then by sequence, so the map keeps each writer's last record.
        let last_by_writer: BTreeMap<u64, RecordKey> =
            self.records.live.keys().map(|key| (key.writer, *key)).collect();
        let candidates: BTreeSet<RecordKey> = last_by_writer.into_values().collect();
        if let Some(cached) = &self.newest_record
            && cached.candidates == candidates
        {
            return Ok(cached.record.clone());
        }
        let mut newest: Option<Record> = None;
        for key in &candidates {
            if let Some(record) = self.record(*key)?
                && newest.as_ref().is_none_or(|newest| record.order() >= newest.order())
            {
                newest = Some(record);
            }
        }
        let record = newest.map(Arc::new);
        self.newest_record = Some(CachedRecord { candidates, record: record.clone() });
        Ok(record)
    }

    /// Removes the temporary files that interrupted writes left among the records.
    pub fn remove_temporary_records(&self) -> io::Result<()> {
        let dir = self.dir.join(RECORDS_DIR);
        for (name, _) in optional(self.env.disk.list(&dir))?.unwrap_or_default() {
            if name.ends_with(TEMPORARY_SUFFIX) {
                self.env.disk.discard(&dir.join(name))?;
            }
        }
        Ok(())
    }
}

/// Whether a subdirectory holds fragments or records. Those for fragments are named by one digit.
fn is_indexed_directory(name: &str) -> bool {
    name.len() == 1 || name == DELETED_DIR || name == RECORDS_DIR
}

/// Reads the header of a fragment file, and returns it with the offset at which the row starts.
/// Returns `None` if the file is missing, has a bad header or has the wrong length.
pub fn read_header(
    disk: &dyn Disk,
    path: &Path,
    owner: Identity,
    key: FragmentKey,
) -> io::Result<Option<(Header, u64)>> {
    let Some(prefix) = optional(disk.read_at(path, 0, fragment::MAX_PREFIX))? else {
        return Ok(None);
    };
    match Header::from_prefix(&prefix, owner) {
        Ok((header, row_offset)) if header.key == key => {
            let is_whole = disk.length(path)? == (row_offset + header.length()) as u64;
            Ok(is_whole.then_some((header, row_offset as u64)))
        }
        Err(newer @ FormatError::Newer { .. }) => Err(unreadable(path, &newer)),
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::format::{PackId, seeded_bytes};

    fn key(seed: u64) -> FragmentKey {
        FragmentKey { pack: PackId(seeded_bytes(seed, 32).try_into().unwrap()), k: 1, row: 0 }
    }

    fn add(store: &mut OwnerStore, seed: u64) {
        let incoming = store.dir.join("new");
        fs::write(&incoming, "x").unwrap();
        store.fragments.commit(key(seed), &incoming, 1).unwrap();
    }

    /// The clock stands still, so no routine rescan comes to its help.
    #[tokio::test(start_paused = true)]
    async fn a_quick_rescan_of_a_large_store_notices_what_others_have_removed() {
        let dir = tempfile::tempdir().unwrap();
        let mut store = OwnerStore::new(Env::real(), dir.path().into(), Identity::default());
        (0..300).for_each(|seed| add(&mut store, seed));
        store.ensure_loaded().unwrap();
        let remove = |store: &OwnerStore, seed| {
            let path = store.fragments.path(key(seed)).unwrap();
            let modified = || store.env.disk.modified(path.parent().unwrap());
            let before = modified();
            // The file system's clock may not have ticked since the last change.
            while modified() == before {
                fs::write(&path, "x").unwrap();
                fs::remove_file(&path).unwrap();
            }
        };
        let count = |store: &mut OwnerStore| {
            store.rescan_quickly().unwrap();
            store.fragments.live.len()
        };
        remove(&store, 0);
        assert_eq!(count(&mut store), 299);

        // Our own changes in the same directories must not cover it up.
        remove(&store, 1);
        (300..400).for_each(|seed| add(&mut store, seed));
        assert_eq!(count(&mut store), 398);

        fs::remove_dir_all(dir.path().join("a")).unwrap();
        let left = (2..400).filter(|seed| key(*seed).pack.0[0] >> 4 != 0xa).count();
        assert_eq!(count(&mut store), left);
    }
}
