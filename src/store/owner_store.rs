//! One owner's fragments and recovery records, as plain files. The files are the truth; what is
//! kept in memory is read from them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::disk::{Disk, TEMPORARY, optional};
use super::env::Env;
use crate::format::fragment::{self, FragmentKey, Header, Key};
use crate::format::record::{self, Record, RecordKey};
use crate::format::{FormatError, Identity, brief, pb, signed::Certificate};

/// Reading a directory entry takes about a thousandth of this.
const RESCAN_PER_FILE: Duration = Duration::from_millis(3);
const DELETED: &str = "deleted";
/// The brief's sequence, 8 bytes, and then the brief as it was signed.
pub const BRIEF: &str = "brief";
const WRITER: &str = "writer";
const INCOMING: &str = "incoming";

/// A key that names a file on a shelf.
pub trait Shelved: Key {
    fn folder(self) -> String;
}

impl Shelved for FragmentKey {
    /// Sixteen folders, since some file systems allow few files in one.
    fn folder(self) -> String {
        format!("{:x}", self.pack.0[0] >> 4)
    }
}

impl Shelved for RecordKey {
    fn folder(self) -> String {
        "records".into()
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Deleted {
    pub length: u32,
    /// On the holder's steady clock.
    pub at: u64,
}

/// All the files of one kind.
pub struct Section<K> {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    pub live: BTreeMap<K, u32>,
    pub deleted: BTreeMap<K, Deleted>,
    pub live_bytes: u64,
    pub deleted_bytes: u64,
    pub digest: u128,
}

impl<K: Shelved> Section<K> {
    fn new(disk: Arc<dyn Disk>, dir: PathBuf) -> Self {
        Self {
            disk,
            dir,
            live: BTreeMap::new(),
            deleted: BTreeMap::new(),
            live_bytes: 0,
            deleted_bytes: 0,
            digest: 0,
        }
    }

    fn live_path(&self, key: K) -> PathBuf {
        self.dir.join(key.folder()).join(key.to_string())
    }

    fn deleted_path(&self, key: K, at: u64) -> PathBuf {
        self.dir.join(DELETED).join(format!("{key}.{at}"))
    }

    /// Where the file is, deleted or not.
    pub fn path(&self, key: K) -> Option<PathBuf> {
        match self.live.contains_key(&key) {
            true => Some(self.live_path(key)),
            false => self.deleted.get(&key).map(|deleted| self.deleted_path(key, deleted.at)),
        }
    }

    fn note_live(&mut self, key: K, length: u32) {
        self.forget(key);
        self.live.insert(key, length);
        self.live_bytes += u64::from(length);
        self.digest ^= key.digest();
    }

    fn note_deleted(&mut self, key: K, deleted: Deleted) {
        self.forget(key);
        self.deleted.insert(key, deleted);
        self.deleted_bytes += u64::from(deleted.length);
    }

    fn forget(&mut self, key: K) {
        if let Some(length) = self.live.remove(&key) {
            self.live_bytes -= u64::from(length);
            self.digest ^= key.digest();
        }
        self.deleted_bytes -=
            self.deleted.remove(&key).map_or(0, |deleted| u64::from(deleted.length));
    }

    fn notice(&mut self, folder: &str, name: &str, length: u64) -> io::Result<()> {
        let length = length.try_into().unwrap_or(u32::MAX);
        if let Some(key) = K::from_name(name).filter(|key| key.folder() == folder) {
            // A crash in the middle of a move can leave both names.
            if let Some(twin) = self.path(key) {
                self.disk.discard(&twin)?;
            }
            self.note_live(key, length);
        } else if folder == DELETED
            && let Some((key, at)) = name.split_once('.')
            && let (Some(key), Ok(at)) = (K::from_name(key), at.parse())
        {
            match self.path(key) {
                Some(_) => self.disk.discard(&self.deleted_path(key, at))?,
                None => self.note_deleted(key, Deleted { length, at }),
            }
        }
        Ok(())
    }

    /// Puts a synced file in its place, durably.
    pub fn commit(&mut self, key: K, synced: &Path, length: u32) -> io::Result<()> {
        self.disk.ensure_dir(&self.dir.join(key.folder()))?;
        self.disk.publish(synced, &self.live_path(key))?;
        self.note_live(key, length);
        Ok(())
    }

    /// Starts the deletion delay. Not synced: a crash may bring the file back, which is harmless.
    pub fn delete(&mut self, key: K, now: u64) -> io::Result<()> {
        let Some(&length) = self.live.get(&key) else { return Ok(()) };
        self.disk.ensure_dir(&self.dir.join(DELETED))?;
        match optional(self.disk.rename(&self.live_path(key), &self.deleted_path(key, now)))? {
            Some(()) => self.note_deleted(key, Deleted { length, at: now }),
            None => self.forget(key),
        }
        Ok(())
    }

    pub fn revive(&mut self, key: K) -> io::Result<()> {
        let Some(&Deleted { length, at }) = self.deleted.get(&key) else { return Ok(()) };
        self.commit(key, &self.deleted_path(key, at), length)
    }

    /// Removes a file at once: for what is damaged, evicted or past the delay.
    pub fn erase(&mut self, key: K) -> io::Result<()> {
        self.path(key).map_or(Ok(()), |path| self.disk.discard(&path))?;
        self.forget(key);
        Ok(())
    }

    /// A store can outlive its home, whose steady clock then starts again. The delay does too.
    pub fn redate(&mut self, now: u64) -> io::Result<()> {
        let ahead: Vec<_> = self
            .deleted
            .iter()
            .filter(|(_, deleted)| deleted.at > now)
            .map(|(k, d)| (*k, *d))
            .collect();
        for (key, deleted) in ahead {
            optional(
                self.disk.rename(&self.deleted_path(key, deleted.at), &self.deleted_path(key, now)),
            )?;
            self.note_deleted(key, Deleted { at: now, ..deleted });
        }
        Ok(())
    }

    /// Erases what was deleted at or before `until`.
    pub fn purge(&mut self, until: u64) -> io::Result<()> {
        let due: Vec<K> = self
            .deleted
            .iter()
            .filter(|(_, deleted)| deleted.at <= until)
            .map(|(key, _)| *key)
            .collect();
        due.into_iter().try_for_each(|key| self.erase(key))
    }
}

pub struct OwnerStore {
    env: Arc<Env>,
    pub dir: PathBuf,
    pub owner: Identity,
    pub fragments: Section<FragmentKey>,
    pub records: Section<RecordKey>,
    /// The newest installation of the owner that has been here.
    pub writer: Option<(Certificate, pb::Signed)>,
    /// Issued with the latest listing, and void after any put.
    pub fence: Option<u64>,
    scanned: Option<Instant>,
    newest_record: Option<(BTreeSet<RecordKey>, Option<Arc<Record>>)>,
}

impl OwnerStore {
    pub(super) fn new(env: Arc<Env>, dir: PathBuf, owner: Identity) -> Self {
        let (fragments, records) = (
            Section::new(env.disk.clone(), dir.clone()),
            Section::new(env.disk.clone(), dir.clone()),
        );
        Self {
            env,
            dir,
            owner,
            fragments,
            records,
            writer: None,
            fence: None,
            scanned: None,
            newest_record: None,
        }
    }

    pub(super) fn invalidate(&mut self) {
        self.scanned = None;
    }

    pub(super) fn load(&mut self) -> io::Result<()> {
        if self.scanned.is_some() {
            return Ok(());
        }
        let bytes =
            optional(self.env.disk.read_at(&self.dir.join(WRITER), 0, 1024))?.unwrap_or_default();
        let signed: Option<pb::Signed> = prost::Message::decode(&bytes[..]).ok();
        self.writer = signed.and_then(|signed| Some((Certificate::read(&signed).ok()?, signed)));
        self.scan(true)
    }

    /// Looks at the disk again if asked to, or if it has been long enough for that to cost little.
    pub fn refresh(&mut self, now: bool) -> io::Result<()> {
        let patience = RESCAN_PER_FILE * self.fragments.live.len() as u32;
        if now || self.scanned.is_none_or(|at| at.elapsed() >= patience) {
            self.scan(false)
        } else {
            Ok(())
        }
    }

    fn scan(&mut self, first: bool) -> io::Result<()> {
        let disk = self.env.disk.clone();
        let mut fresh = Self::new(self.env.clone(), self.dir.clone(), self.owner);
        let mut folders = optional(disk.list(&self.dir))?.unwrap_or_default();
        folders
            .retain(|(name, _)| name.len() == 1 || [DELETED, "records"].contains(&name.as_str()));
        for (folder, _) in &folders {
            // Before a twin is removed on the strength of its other name.
            if first {
                disk.sync_dir(&self.dir.join(folder))?;
            }
            for (name, length) in disk.list(&self.dir.join(folder))? {
                fresh.fragments.notice(folder, &name, length)?;
                fresh.records.notice(folder, &name, length)?;
            }
        }
        // A kill or an error between a rename and its sync leaves a file that is seen but not safe.
        let is_news = (fresh.fragments.digest, fresh.records.digest)
            != (self.fragments.digest, self.records.digest);
        if is_news && !first {
            folders.iter().try_for_each(|(folder, _)| disk.sync_dir(&self.dir.join(folder)))?;
        }
        if (first || is_news) && !folders.is_empty() {
            disk.sync_dir(&self.dir)?;
            disk.sync_dir(self.dir.parent().unwrap_or(&self.dir))?;
        }
        (self.fragments, self.records, self.scanned) =
            (fresh.fragments, fresh.records, Some(Instant::now()));
        Ok(())
    }

    pub fn set_writer(&mut self, writer: Certificate, signed: &pb::Signed) -> io::Result<()> {
        self.env.disk.ensure_dir(&self.dir)?;
        self.env
            .disk
            .write_durably(&self.dir.join(WRITER), &[&prost::Message::encode_to_vec(signed)])?;
        self.writer = Some((writer, signed.clone()));
        Ok(())
    }

    pub fn set_brief(&self, bytes: &[u8], sequence: u64) -> io::Result<()> {
        self.env.disk.write_durably(&self.dir.join(BRIEF), &[&sequence.to_be_bytes(), bytes])
    }

    /// 0 if there is no brief.
    pub fn brief_sequence(&self) -> io::Result<u64> {
        let bytes = optional(self.env.disk.read_at(&self.dir.join(BRIEF), 0, 8))?;
        Ok(bytes.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_be_bytes))
    }

    pub fn brief(&self, guardian: Identity) -> io::Result<Option<pb::Brief>> {
        let bytes = optional(self.env.disk.read(&self.dir.join(BRIEF), brief::MAX_LENGTH + 8))?;
        Ok(bytes.and_then(|bytes| pb::Brief::open(bytes.get(8..)?, self.owner, guardian).ok()))
    }

    pub fn now(&self) -> i64 {
        self.env.now()
    }

    pub fn used(&self) -> u64 {
        self.fragments.live_bytes + self.records.live_bytes + self.deleted_bytes()
    }

    pub fn deleted_bytes(&self) -> u64 {
        self.fragments.deleted_bytes + self.records.deleted_bytes
    }

    pub fn oldest_deletion(&self) -> Option<u64> {
        self.fragments.deleted.values().map(|deleted| deleted.at).min()
    }

    /// The row of a coding that is here, deleted or not.
    pub fn row_of(&self, key: FragmentKey) -> Option<FragmentKey> {
        let coding = FragmentKey::coding(key.pack, key.k);
        let live = self.fragments.live.range(coding.clone()).map(|(key, _)| *key);
        live.chain(self.fragments.deleted.range(coding).map(|(key, _)| *key)).next()
    }

    pub fn incoming_dir(&self) -> PathBuf {
        self.dir.join(INCOMING)
    }

    pub fn put_record(&mut self, record: &Record) -> io::Result<()> {
        if self.record(record.key)?.is_some() {
            return self.records.revive(record.key);
        }
        let bytes = prost::Message::encode_to_vec(&record.signed);
        let (disk, path) = (&self.env.disk, self.records.live_path(record.key));
        disk.ensure_dir(&self.dir.join(record.key.folder()))?;
        disk.write_durably(&path, &[&bytes])?;
        self.records.note_live(record.key, bytes.len() as u32);
        Ok(())
    }

    /// A record that is found damaged is erased, so that its owner sends it again.
    pub fn record(&mut self, key: RecordKey) -> io::Result<Option<Record>> {
        let Some(path) = self.records.path(key) else { return Ok(None) };
        let length =
            optional(self.env.disk.length(&path))?.unwrap_or(0).min(record::MAX_LENGTH as u64);
        let bytes = optional(self.env.disk.read_at(&path, 0, length as usize))?;
        match bytes.map(|bytes| Record::from_file(&bytes, self.owner)) {
            Some(Ok(record)) if record.key == key => Ok(Some(record)),
            Some(Err(newer @ FormatError::Newer { .. })) => {
                Err(super::disk::unreadable(&path, &newer))
            }
            _ => self.records.erase(key).map(|()| None),
        }
    }

    pub fn newest_record(&mut self) -> io::Result<Option<Arc<Record>>> {
        // Keys sort by writer and then sequence, so this keeps each writer's last.
        let last: BTreeMap<u64, RecordKey> =
            self.records.live.keys().map(|key| (key.writer, *key)).collect();
        let last: BTreeSet<RecordKey> = last.into_values().collect();
        if self.newest_record.as_ref().is_none_or(|(known, _)| *known != last) {
            let mut newest: Option<Record> = None;
            for key in &last {
                newest = newest.into_iter().chain(self.record(*key)?).max_by_key(Record::order);
            }
            self.newest_record = Some((last, newest.map(Arc::new)));
        }
        Ok(self.newest_record.as_ref().and_then(|(_, record)| record.clone()))
    }

    /// Removes what interrupted writes left among the records.
    pub fn sweep(&self) -> io::Result<()> {
        let dir = self.dir.join("records");
        let names = optional(self.env.disk.list(&dir))?.unwrap_or_default();
        names
            .iter()
            .filter(|(name, _)| name.ends_with(TEMPORARY))
            .try_for_each(|(name, _)| self.env.disk.discard(&dir.join(name)))
    }
}

/// The header of a fragment file and the offset of its row, or `None` if the file is damaged.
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
        Ok((header, start)) if header.key == key => Ok((disk.length(path)?
            == (start + header.length()) as u64)
            .then_some((header, start as u64))),
        Err(newer @ FormatError::Newer { .. }) => Err(super::disk::unreadable(path, &newer)),
        _ => Ok(None),
    }
}
