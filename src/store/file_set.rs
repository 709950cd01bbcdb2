//! One owner's stored files of one kind, either fragments or recovery records, with an index of
//! them in memory.
//!
//! A file is live, or it is deleted and waiting out the deletion delay. Deleting renames it to
//! `deleted/<key>.<time>`, so the state survives a restart. Only erasing removes it from the disk.
//!
//! Invariants:
//! - A key is in at most one of `live` and `deleted`, and the totals and the digest match them.
//! - A file enters `live` through `commit` only once it is durable.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::disk::{Disk, optional};
use crate::format::fragment::{FragmentKey, Key};
use crate::format::record::RecordKey;

/// The subdirectory for deleted files of both kinds.
pub(super) const DELETED_DIR: &str = "deleted";
/// The subdirectory for live recovery records.
pub(super) const RECORDS_DIR: &str = "records";

/// A key that names a file in an owner's directory.
pub trait FileKey: Key {
    /// The subdirectory that the file is in while it is live.
    fn subdirectory(self) -> String;
}

impl FileKey for FragmentKey {
    /// The first hex digit of the pack id. Fragments are spread over sixteen directories because
    /// some file systems allow few files in one.
    fn subdirectory(self) -> String {
        format!("{:x}", self.pack.0[0] >> 4)
    }
}

impl FileKey for RecordKey {
    fn subdirectory(self) -> String {
        RECORDS_DIR.into()
    }
}

#[derive(Debug, Clone, Copy)]
pub struct DeletedFile {
    pub length: u32,
    /// When it was deleted, in seconds on the holder's steady clock.
    pub deleted_at: u64,
}

/// Sums up the names on the disk, to compare them with an index.
#[derive(Default)]
pub(super) struct Census {
    digest: u128,
    deleted: usize,
    has_stranger: bool,
}

/// What is known of one subdirectory of live files.
#[derive(Default)]
struct Subdirectory {
    /// The part of the set's digest that comes from it.
    digest: u128,
    /// Its time of modification, if the index is known to have matched it then.
    modified: Option<SystemTime>,
}

pub struct FileSet<K> {
    disk: Arc<dyn Disk>,
    /// The owner's directory.
    dir: PathBuf,
    /// The length of each live file.
    pub live: BTreeMap<K, u32>,
    pub deleted: BTreeMap<K, DeletedFile>,
    pub live_bytes: u64,
    pub deleted_bytes: u64,
    /// The XOR of the live keys' digests. The owner compares it with its own, to learn without a
    /// listing whether anything has changed.
    pub digest: u128,
    subdirectories: BTreeMap<String, Subdirectory>,
}

impl<K: FileKey> FileSet<K> {
    /// An empty index. [`Self::add_scanned_file`] fills it.
    pub(super) fn new(disk: Arc<dyn Disk>, dir: PathBuf) -> Self {
        Self {
            disk,
            dir,
            live: BTreeMap::new(),
            deleted: BTreeMap::new(),
            live_bytes: 0,
            deleted_bytes: 0,
            digest: 0,
            subdirectories: BTreeMap::new(),
        }
    }

    /// The bytes on the disk, live and deleted.
    pub fn total_bytes(&self) -> u64 {
        self.live_bytes + self.deleted_bytes
    }

    /// Where the file is, whether live or deleted.
    pub fn path(&self, key: K) -> Option<PathBuf> {
        if self.live.contains_key(&key) {
            Some(self.live_path(key))
        } else {
            self.deleted.get(&key).map(|file| self.deleted_path(key, file.deleted_at))
        }
    }

    fn live_dir(&self, key: K) -> PathBuf {
        self.dir.join(key.subdirectory())
    }

    fn live_path(&self, key: K) -> PathBuf {
        self.live_dir(key).join(key.to_string())
    }

    fn deleted_path(&self, key: K, deleted_at: u64) -> PathBuf {
        self.dir.join(DELETED_DIR).join(format!("{key}.{deleted_at}"))
    }

    fn index_as_live(&mut self, key: K, length: u32) {
        self.remove_from_index(key);
        self.live.insert(key, length);
        self.live_bytes += u64::from(length);
        self.toggle_in_digests(key);
    }

    fn index_as_deleted(&mut self, key: K, file: DeletedFile) {
        self.remove_from_index(key);
        self.deleted.insert(key, file);
        self.deleted_bytes += u64::from(file.length);
    }

    fn remove_from_index(&mut self, key: K) {
        if let Some(length) = self.live.remove(&key) {
            self.live_bytes -= u64::from(length);
            self.toggle_in_digests(key);
        }
        if let Some(file) = self.deleted.remove(&key) {
            self.deleted_bytes -= u64::from(file.length);
        }
    }

    fn toggle_in_digests(&mut self, key: K) {
        let digest = key.digest();
        self.digest ^= digest;
        self.subdirectories.entry(key.subdirectory()).or_default().digest ^= digest;
    }

    /// Notes the time that a subdirectory had just before its files were indexed.
    pub(super) fn note_read(&mut self, subdirectory: &str, modified: Option<SystemTime>) {
        if let Some(known) = self.subdirectories.get_mut(subdirectory) {
            known.modified = modified;
        }
    }

    /// Whether the subdirectories that have had live files still have just those. It reads only the
    /// ones that somebody else has modified.
    pub(super) fn is_undisturbed(&mut self) -> io::Result<bool> {
        for (subdirectory, known) in &mut self.subdirectories {
            let path = self.dir.join(subdirectory);
            let modified = self.disk.modified(&path);
            if modified.is_some() && modified == known.modified {
                continue;
            }
            let mut digest = 0;
            optional(self.disk.each_name(&path, &mut |name| {
                digest ^= Self::live_key(subdirectory, name).map_or(0, |key| key.digest());
            }))?;
            if digest != known.digest {
                return Ok(false);
            }
            known.modified = modified;
        }
        Ok(true)
    }

    /// Makes a change of our own in a key's subdirectory, so that it is not taken for another's.
    fn change_beside<T>(
        &mut self,
        key: K,
        change: impl FnOnce(&Self) -> io::Result<T>,
    ) -> io::Result<T> {
        let subdirectory = key.subdirectory();
        let path = self.live_dir(key);
        let known = self.subdirectories.get_mut(&subdirectory).and_then(|it| it.modified.take());
        let was_undisturbed = known.is_some() && known == self.disk.modified(&path);
        let outcome = change(self)?;
        if was_undisturbed {
            self.note_read(&subdirectory, self.disk.modified(&path));
        }
        Ok(outcome)
    }

    fn live_key(subdirectory: &str, name: &str) -> Option<K> {
        K::from_name(name).filter(|key| key.subdirectory() == subdirectory)
    }

    fn deleted_key(subdirectory: &str, name: &str) -> Option<(K, u64)> {
        let (key, deleted_at) = name.split_once('.').filter(|_| subdirectory == DELETED_DIR)?;
        Some((K::from_name(key)?, deleted_at.parse().ok()?))
    }

    /// Counts a name from the disk, and ignores it if it is not of this set's kind.
    pub(super) fn count(&self, census: &mut Census, subdirectory: &str, name: &str) {
        if let Some(key) = Self::live_key(subdirectory, name) {
            census.digest ^= key.digest();
        } else if let Some((key, deleted_at)) = Self::deleted_key(subdirectory, name) {
            census.deleted += 1;
            census.has_stranger |=
                self.deleted.get(&key).is_none_or(|it| it.deleted_at != deleted_at);
        }
    }

    pub(super) fn agrees_with(&self, census: &Census) -> bool {
        census.digest == self.digest && census.deleted == self.deleted.len() && !census.has_stranger
    }

    /// Indexes a file that a scan found, and ignores it if it is not of this set's kind.
    ///
    /// A crash during a rename can leave a file under both names. The live name is then kept, and
    /// the other is removed.
    pub(super) fn add_scanned_file(
        &mut self,
        subdirectory: &str,
        name: &str,
        length: u64,
    ) -> io::Result<()> {
        let length = length.try_into().unwrap_or(u32::MAX);
        if let Some(key) = Self::live_key(subdirectory, name) {
            if let Some(duplicate) = self.path(key) {
                self.disk.discard(&duplicate)?;
            }
            self.index_as_live(key, length);
        } else if let Some((key, deleted_at)) = Self::deleted_key(subdirectory, name) {
            if self.path(key).is_some() {
                self.disk.discard(&self.deleted_path(key, deleted_at))?;
            } else {
                self.index_as_deleted(key, DeletedFile { length, deleted_at });
            }
        }
        Ok(())
    }

    /// Writes a new live file, durably.
    pub(super) fn write(&mut self, key: K, bytes: &[u8]) -> io::Result<()> {
        self.disk.ensure_dir(&self.live_dir(key))?;
        self.disk.write_durably(&self.live_path(key), &[bytes])?;
        self.index_as_live(key, bytes.len() as u32);
        Ok(())
    }

    /// Makes a file that has been synced live, by renaming it into place durably.
    pub fn commit(&mut self, key: K, synced_file: &Path, length: u32) -> io::Result<()> {
        self.disk.ensure_dir(&self.live_dir(key))?;
        self.change_beside(key, |set| set.disk.rename(synced_file, &set.live_path(key)))?;
        // A file that is there and not in the index must be found by the next reading.
        let synced = self.disk.sync_dir(&self.live_dir(key));
        synced.inspect_err(|_| self.note_read(&key.subdirectory(), None))?;
        self.index_as_live(key, length);
        Ok(())
    }

    /// Starts the deletion delay of a live file. The rename is not synced: a crash may make the
    /// file live again, which is harmless.
    pub fn mark_deleted(&mut self, key: K, now: u64) -> io::Result<()> {
        let Some(&length) = self.live.get(&key) else { return Ok(()) };
        self.disk.ensure_dir(&self.dir.join(DELETED_DIR))?;
        let renamed = self.change_beside(key, |set| {
            set.disk.rename(&set.live_path(key), &set.deleted_path(key, now))
        });
        match optional(renamed)? {
            Some(()) => self.index_as_deleted(key, DeletedFile { length, deleted_at: now }),
            None => self.remove_from_index(key),
        }
        Ok(())
    }

    /// Makes a deleted file live again. Does nothing for any other key.
    pub fn undelete(&mut self, key: K) -> io::Result<()> {
        let Some(&file) = self.deleted.get(&key) else { return Ok(()) };
        self.commit(key, &self.deleted_path(key, file.deleted_at), file.length)
    }

    /// Removes a file from the disk at once, because it is damaged, evicted or past the delay.
    pub fn erase(&mut self, key: K) -> io::Result<()> {
        if let Some(path) = self.path(key) {
            self.disk.discard(&path)?;
        }
        self.remove_from_index(key);
        Ok(())
    }

    /// Restarts the deletion delay of files whose deletion time is in the future. That happens when
    /// a store outlives its home, because the new home's steady clock starts again from zero.
    pub fn clamp_deletion_times(&mut self, now: u64) -> io::Result<()> {
        let in_future: Vec<(K, DeletedFile)> = self
            .deleted
            .iter()
            .filter(|(_, file)| file.deleted_at > now)
            .map(|(key, file)| (*key, *file))
            .collect();
        for (key, file) in in_future {
            let old_path = self.deleted_path(key, file.deleted_at);
            optional(self.disk.rename(&old_path, &self.deleted_path(key, now)))?;
            self.index_as_deleted(key, DeletedFile { deleted_at: now, ..file });
        }
        Ok(())
    }

    /// Erases the files that were deleted at or before `cutoff`.
    pub fn purge(&mut self, cutoff: u64) -> io::Result<()> {
        let due: Vec<K> = self
            .deleted
            .iter()
            .filter(|(_, file)| file.deleted_at <= cutoff)
            .map(|(key, _)| *key)
            .collect();
        for key in due {
            self.erase(key)?;
        }
        Ok(())
    }

    /// Erases every deleted file, without waiting for the delay.
    pub fn purge_all(&mut self) -> io::Result<()> {
        self.purge(u64::MAX)
    }
}
