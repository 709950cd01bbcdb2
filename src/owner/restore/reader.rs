//! Reading any part of any stored file on demand, for `mount`, dashboard downloads and drills.
//!
//! Whole packs are downloaded, and the most recently used ones are cached in memory. Every chunk is
//! checked against its id and length before any of it is returned.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::choose::resolve;
use super::history::History;
use super::open_backup::{OpenBackup, open_remote};
use super::options::{RestoreOptions, RestoreReport};
use crate::format::escape::shown;
use crate::format::tree::{Entry, Extent};
use crate::format::{ChunkId, PackId, SnapshotId, chunk, pb};
use crate::owner::download::{Patience, Reader, Remote};
use crate::owner::error::{Error, Result};
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::local::catalog::{Catalog, Place, short};
use crate::owner::progress::Progress;
use crate::store::folders::Folder;
use crate::store::friends::Friend;
use crate::words;

/// The cached packs take at most this much memory, not counting the one used last.
const CACHE_BYTES: usize = 96 << 20;
/// Fragments that cannot be decoded yet take about this much disk space at most.
const SPOOL_BYTES: u64 = 256 << 20;
/// A download is given up if it makes no progress for this long, beyond the wait for holders.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);

pub struct SnapshotReader {
    backup: OpenBackup,
    /// The progress that the backup's fetcher reports to. It shows whether a download has stalled.
    progress: Progress,
    /// How long each download waits for offline holders.
    wait: Duration,
    /// The cached packs, most recently used first.
    packs: VecDeque<(PackNo, Bytes)>,
    /// The chunk that was decrypted last. Consecutive small reads usually fall in the same one.
    last_chunk: Option<(ChunkId, Bytes)>,
    /// Where this computer has its folders, if it has a home.
    pub(super) folders: Vec<Folder>,
    /// Why there may be newer snapshots than those that it has.
    pub doubt: Option<String>,
}

/// What another process needs to open a [`SnapshotReader`], besides the catalog packs themselves.
#[derive(Serialize, Deserialize)]
pub struct CatalogExport {
    /// The catalog packs, which are files in a directory that both processes know.
    pub packs: Vec<PackId>,
    pub snapshots: Vec<SnapshotId>,
    /// The holders to download from.
    pub friends: Vec<Friend>,
    #[serde(default)]
    pub folders: Vec<Folder>,
    /// Holders have told of snapshots that this home has not been able to read yet.
    #[serde(default)]
    pub may_be_stale: bool,
    /// The folders whose newest snapshots cannot be restored yet.
    #[serde(default)]
    pub unsent: Vec<String>,
}

impl SnapshotReader {
    /// `progress` must be the one that the backup's fetcher reports to. Each download waits up to
    /// `wait` for offline holders.
    pub fn new(mut backup: OpenBackup, progress: Progress, wait: Duration) -> Self {
        backup.fetcher.spool_limit = SPOOL_BYTES;
        let packs = VecDeque::new();
        Self { backup, progress, wait, packs, last_chunk: None, folders: Vec::new(), doubt: None }
    }

    /// Opens a backup with nothing but what its holders have. `dir` is scratch space.
    pub async fn from_holders(remote: Remote, dir: &Path, wait: Duration) -> Result<Self> {
        let progress = remote.progress.clone();
        // Opening as for a dry run turns prefetching off.
        let options = RestoreOptions { dry_run: true, ..RestoreOptions::default() };
        let backup = open_remote(remote, dir, &options, Patience::of(Some(wait))).await?;
        let doubt = backup.report.warnings.first().cloned().or_else(|| backup.unheard_warning());
        Ok(Self { doubt, ..Self::new(backup, progress, wait) })
    }

    /// Opens a backup with the catalog that another process has exported into `dir`.
    pub async fn from_export(
        reader: Reader,
        export: CatalogExport,
        dir: &Path,
        wait: Duration,
    ) -> Result<Self> {
        let mut remote = Remote::new(reader, dir.join("spool"), Progress::default());
        for friend in &export.friends {
            remote.add_holder(friend);
        }
        let catalog = remote.open_catalog(dir, export.packs, false).await?;
        let backup = OpenBackup {
            env: remote.reader.env,
            keys: remote.reader.keys,
            catalog,
            snapshots: export.snapshots,
            divergent: Vec::new(),
            avoid: PackSet::new(),
            fetcher: remote.fetcher,
            is_waiting: false,
            report: RestoreReport::default(),
        };
        let doubt = "some snapshots, perhaps the newest, are with holders who are offline";
        let unsent = (!export.unsent.is_empty()).then(|| {
            format!(
                "the latest backup of {} has not reached your holders yet, so only earlier ones \
                 are looked in; try again once `p2pbackup status` calls it restorable",
                words::list(&export.unsent)
            )
        });
        let doubt = export.may_be_stale.then(|| doubt.into()).or(unsent);
        Ok(Self { folders: export.folders, doubt, ..Self::new(backup, remote.progress, wait) })
    }

    /// The snapshots, for looking up paths as users know them. `only` is the name of a folder.
    pub fn history(&self, only: Option<&str>) -> Result<History> {
        History::new(self.catalog(), &self.backup.snapshots, &self.folders, only)
    }

    /// Fails if part of the catalog is missing, so that the newest snapshots may not be listed.
    pub fn check_whole(&self) -> Result<()> {
        if !self.backup.report.fell_back {
            Ok(())
        } else if self.backup.is_waiting {
            Err(Error::DataAway)
        } else {
            Err(Error::DataLost)
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.backup.catalog.clone()
    }

    /// The snapshots that can be read, oldest first.
    pub fn snapshots(&self) -> Vec<(SnapshotId, pb::Snapshot)> {
        let read = |id: &SnapshotId| Some((*id, self.backup.catalog.snapshot(*id).ok()?));
        let mut all: Vec<_> = self.backup.snapshots.iter().filter_map(read).collect();
        all.sort_by_key(|(id, snapshot)| (snapshot.order(), *id));
        all.dedup_by_key(|(id, _)| *id);
        all
    }

    /// Finds the regular file at `path` in the snapshot whose id begins with `typed`.
    pub fn file(&self, typed: &str, path: &[u8]) -> Result<Entry> {
        let catalog = &self.backup.catalog;
        let id = resolve(self.backup.snapshots.iter().copied(), typed)
            .map_err(|error| catalog.explain(error))?;
        let root = catalog.snapshot(id)?.root_entry();
        let file = catalog.lookup(root, path)?.filter(Entry::is_file);
        file.ok_or_else(|| Error::NotFound { kind: "file", name: shown(path), list: "ls" })
    }

    /// Reads `length` bytes of a file from `offset`, or fewer if the file ends first.
    pub async fn read(&mut self, file: &Entry, offset: u64, length: usize) -> Result<Vec<u8>> {
        let end = file.size.min(offset.saturating_add(length as u64));
        // What no extent covers is a hole, and stays zero.
        let mut bytes = vec![0; end.saturating_sub(offset) as usize];
        let overlapping: Vec<Extent> = file
            .extents()
            .skip_while(|extent| extent.offset + u64::from(extent.length) <= offset)
            .take_while(|extent| extent.offset < end)
            .collect();
        for extent in overlapping {
            let chunk = self.chunk(extent).await?;
            let from = offset.max(extent.offset);
            let to = end.min(extent.offset + u64::from(extent.length));
            let in_chunk = (from - extent.offset) as usize..(to - extent.offset) as usize;
            let in_result = (from - offset) as usize..(to - offset) as usize;
            bytes[in_result].copy_from_slice(&chunk[in_chunk]);
        }
        Ok(bytes)
    }

    /// Returns the plain bytes of a chunk, trying each pack that has it.
    async fn chunk(&mut self, extent: Extent) -> Result<Bytes> {
        if let Some((id, bytes)) = &self.last_chunk
            && *id == extent.id
            && bytes.len() == extent.length as usize
        {
            return Ok(bytes.clone());
        }
        let mut places: Vec<Place> =
            self.backup.catalog.data.places(short(extent.id)).map(|(_, place)| place).collect();
        places.sort_by_key(|place| self.backup.avoid.contains(place.pack));
        let mut failure = Error::DataLost;
        for place in places {
            let pack = match self.pack(place.pack).await {
                Ok(pack) => pack,
                Err(error) => {
                    failure = error;
                    continue;
                }
            };
            let keys = self.backup.keys.clone();
            let decrypt = move || {
                let start = place.offset as usize;
                let mut sealed = pack.get(start..start + place.length as usize)?.to_vec();
                let plain = chunk::open_as(&keys, extent.id, &mut sealed).ok()?;
                (plain.len() == extent.length as usize).then(|| plain.into_owned())
            };
            if let Some(plain) = self.backup.env.work(decrypt).await {
                let plain = Bytes::from(plain);
                self.last_chunk = Some((extent.id, plain.clone()));
                return Ok(plain);
            }
        }
        Err(failure)
    }

    /// Returns a pack from the cache, or else downloads it.
    async fn pack(&mut self, no: PackNo) -> Result<Bytes> {
        let position = self.packs.iter().position(|(cached, _)| *cached == no);
        let bytes = match position.and_then(|position| self.packs.remove(position)) {
            Some((_, bytes)) => bytes,
            None => self.download(no).await?,
        };
        while self.packs.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() > CACHE_BYTES {
            self.packs.pop_back();
        }
        self.packs.push_front((no, bytes.clone()));
        Ok(bytes)
    }

    async fn download(&mut self, no: PackNo) -> Result<Bytes> {
        let ids = [self.backup.catalog.packs.get(&no).ok_or(Error::DataLost)?.id];
        let fetched = Arc::new(Mutex::new(None));
        let shared = fetched.clone();
        let sink = move |_, bytes: Vec<u8>| {
            *shared.lock() = Some(Bytes::from(bytes));
            Ok(())
        };
        let fetcher = &mut self.backup.fetcher;
        // Holders that were offline during the last read may be back.
        for source in fetcher.sources.iter_mut().filter(|source| !source.is_online()) {
            source.retry();
        }
        let stalled = wait_until_stalled(&self.progress, STALL_TIMEOUT.saturating_add(self.wait));
        let outcome = tokio::select! {
            outcome = fetcher.fetch(&ids, Patience::of(Some(self.wait)), sink) => outcome?,
            () = stalled => return Err(Error::DataAway),
        };
        let failure = if outcome.lost.is_empty() { Error::DataAway } else { Error::DataLost };
        fetched.lock().take().ok_or(failure)
    }
}

/// Returns once `progress` shows the same number of bytes at both ends of an `interval`.
async fn wait_until_stalled(progress: &Progress, interval: Duration) {
    let mut before = progress.take().done;
    loop {
        tokio::time::sleep(interval).await;
        let after = progress.take().done;
        if after == before {
            return;
        }
        before = after;
    }
}
