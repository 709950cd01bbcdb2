//! Reading any part of any stored file on demand: for `mount`, downloads and drills.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Backup, RestoreOptions, open_remote};
use crate::format::escape::shown;
use crate::format::tree::{Entry, Extent};
use crate::format::{ChunkId, PackId, SnapshotId, chunk, pb};
use crate::owner::catalog::{Catalog, short};
use crate::owner::fetch::{DownloadSource, Patience};
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::progress::Progress;
use crate::owner::remote::{Reader, Remote};
use crate::owner::{Error, Owner, Result, local};
use crate::store::friends::Friend;

/// The packs in memory take no more than this, and one more.
const CACHE_BYTES: usize = 96 << 20;
/// Fragments that cannot be decoded yet take about this much on disk at most.
const SPOOL_BYTES: u64 = 256 << 20;
/// A fetch that has not moved for this long is given up.
const STALL: Duration = Duration::from_secs(20);

pub struct SnapshotReader {
    backup: Backup,
    progress: Progress,
    /// How long to wait for holders that are asleep.
    wait: Duration,
    /// Most recently used first.
    packs: VecDeque<(PackNo, Bytes)>,
    last_chunk: Option<(ChunkId, Bytes)>,
}

/// What another process needs to open a library, beside the catalog packs themselves.
#[derive(Serialize, Deserialize)]
pub struct CatalogExport {
    packs: Vec<PackId>,
    snapshots: Vec<SnapshotId>,
    friends: Vec<Friend>,
}

impl SnapshotReader {
    fn new(mut backup: Backup, progress: Progress, wait: Duration) -> Self {
        backup.fetcher.spool_limit = SPOOL_BYTES;
        Self { backup, progress, wait, packs: VecDeque::new(), last_chunk: None }
    }

    /// From holders alone: their records, their catalog, their fragments.
    pub async fn of_holders(remote: Remote, dir: &Path, wait: Duration) -> Result<Self> {
        let (progress, options) =
            (remote.progress.clone(), RestoreOptions { dry_run: true, ..Default::default() });
        Ok(Self::new(
            open_remote(remote, dir, &options, Patience::of(Some(wait))).await?,
            progress,
            wait,
        ))
    }

    /// `dir` is the one that [`Owner::lend`] was given.
    pub async fn borrow(reader: Reader, loan: CatalogExport, dir: &Path) -> Result<Self> {
        let mut remote = Remote::new(reader, dir.join("spool"), Progress::default());
        loan.friends.iter().for_each(|friend| {
            remote.fetcher.add(DownloadSource::new(friend, remote.reader.link(friend)))
        });
        let catalog = remote.open_catalog(dir, loan.packs).await?;
        let Remote { reader: Reader { env, keys, .. }, fetcher, progress, .. } = remote;
        let (snapshots, avoid, report) = (loan.snapshots, PackSet::new(), Default::default());
        Ok(Self::new(
            Backup { env, keys, catalog, snapshots, avoid, fetcher, is_waiting: false, report },
            progress,
            Duration::ZERO,
        ))
    }

    /// Fails if the newest snapshots cannot even be listed.
    pub fn check_whole(&self) -> Result<()> {
        match (self.backup.report.fell_back, self.backup.is_waiting) {
            (false, _) => Ok(()),
            (true, true) => Err(Error::DataAway),
            (true, false) => Err(Error::DataLost),
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.backup.catalog.clone()
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Vec<(SnapshotId, pb::Snapshot)> {
        let read = |id: &SnapshotId| Some((*id, self.backup.catalog.snapshot(*id).ok()?));
        let mut all: Vec<_> = self.backup.snapshots.iter().filter_map(read).collect();
        all.sort_by_key(|(id, snapshot)| (snapshot.order(), *id));
        all.dedup_by_key(|(id, _)| *id);
        all
    }

    /// The file at a path in the snapshot whose id begins with `typed`.
    pub fn file(&self, typed: &str, path: &[u8]) -> Result<Entry> {
        let (catalog, id) =
            (&self.backup.catalog, super::resolve(self.backup.snapshots.iter().copied(), typed)?);
        let entry =
            catalog.lookup(catalog.snapshot(id)?.root_entry(), path)?.filter(Entry::is_file);
        entry.ok_or_else(|| Error::NotFound { kind: "file", name: shown(path), list: "ls" })
    }

    /// Fewer than `length` bytes only at the end of the file.
    pub async fn read(&mut self, file: &Entry, offset: u64, length: usize) -> Result<Vec<u8>> {
        let end = file.size.min(offset.saturating_add(length as u64));
        let mut bytes = vec![0; end.saturating_sub(offset) as usize];
        let overlapping =
            file.extents().skip_while(|extent| extent.offset + u64::from(extent.length) <= offset);
        for extent in overlapping.take_while(|extent| extent.offset < end).collect::<Vec<_>>() {
            let chunk = self.chunk(extent).await?;
            let (from, to) =
                (offset.max(extent.offset), end.min(extent.offset + u64::from(extent.length)));
            bytes[(from - offset) as usize..(to - offset) as usize].copy_from_slice(
                &chunk[(from - extent.offset) as usize..(to - extent.offset) as usize],
            );
        }
        Ok(bytes)
    }

    /// Checked against its id and length.
    async fn chunk(&mut self, extent: Extent) -> Result<Bytes> {
        let is_it = |(id, bytes): &&(ChunkId, Bytes)| {
            *id == extent.id && bytes.len() == extent.length as usize
        };
        if let Some((_, bytes)) = self.last_chunk.as_ref().filter(is_it) {
            return Ok(bytes.clone());
        }
        let mut places: Vec<_> =
            self.backup.catalog.data.places(short(extent.id)).map(|(_, place)| place).collect();
        places.sort_by_key(|place| self.backup.avoid.contains(place.pack));
        let mut failure = Error::DataLost;
        for place in places {
            let Ok(pack) = self.pack(place.pack).await.map_err(|error| failure = error) else {
                continue;
            };
            let (keys, range) = (
                self.backup.keys.clone(),
                place.offset as usize..place.offset as usize + place.length as usize,
            );
            let open = move || {
                Some(
                    chunk::open_as(&keys, extent.id, &mut pack.get(range)?.to_vec())
                        .ok()?
                        .into_owned(),
                )
            };
            if let Some(plain) = self
                .backup
                .env
                .work(open)
                .await
                .filter(|plain| plain.len() == extent.length as usize)
            {
                return Ok(self.last_chunk.insert((extent.id, plain.into())).1.clone());
            }
        }
        Err(failure)
    }

    async fn pack(&mut self, no: PackNo) -> Result<Bytes> {
        let cached = self
            .packs
            .iter()
            .position(|(other, _)| *other == no)
            .and_then(|place| self.packs.remove(place));
        let bytes = match cached {
            Some((_, bytes)) => bytes,
            None => self.fetch(no).await?,
        };
        while self.packs.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() > CACHE_BYTES {
            self.packs.pop_back();
        }
        self.packs.push_front((no, bytes.clone()));
        Ok(bytes)
    }

    async fn fetch(&mut self, no: PackNo) -> Result<Bytes> {
        let ids = [self.backup.catalog.packs.get(&no).ok_or(Error::DataLost)?.id];
        let fetched = Arc::new(parking_lot::Mutex::new(None));
        let slot = fetched.clone();
        let keep = move |_, bytes: Vec<u8>| {
            *slot.lock() = Some(Bytes::from(bytes));
            Ok(())
        };
        // Those who were away for the last read may be back.
        self.backup
            .fetcher
            .sources
            .iter_mut()
            .filter(|source| !source.is_online())
            .for_each(DownloadSource::retry);
        let (progress, limit) = (&self.progress, STALL + self.wait);
        let stalled = async {
            let mut done = None;
            while done.replace(progress.take().done) != done {
                tokio::time::sleep(limit).await;
            }
        };
        let outcome = tokio::select! {
            outcome = self.backup.fetcher.fetch(&ids, Patience::of(Some(self.wait)), keep) => outcome?,
            () = stalled => return Err(Error::DataAway),
        };
        fetched.lock().take().ok_or(if outcome.lost.is_empty() {
            Error::DataAway
        } else {
            Error::DataLost
        })
    }
}

impl Owner {
    /// With this node's own catalog. `dir` is scratch space.
    pub async fn library(self: &Arc<Self>, dir: &Path) -> Result<SnapshotReader> {
        let (progress, options) =
            (Progress::default(), RestoreOptions { dry_run: true, ..Default::default() });
        Ok(SnapshotReader::new(
            self.open_backup(dir, &options, Patience::NONE, &progress).await?,
            progress,
            Duration::ZERO,
        ))
    }

    /// Links the catalog into `dir`, where a prune cannot take it from its reader.
    pub async fn lend(self: &Arc<Self>, dir: PathBuf) -> Result<CatalogExport> {
        self.catalog().await?;
        let snapshots = self.state.lock().ledger.published().map(|snap| snap.id).collect();
        let link = move |owner: &Self| {
            let mut packs: Vec<PackId> = owner
                .state
                .lock()
                .ledger
                .packs
                .values()
                .filter(|pack| pack.is_catalog)
                .map(|pack| pack.id)
                .collect();
            packs.retain(|id| local::pack_path(&owner.home, *id, true).exists());
            for id in &packs {
                let (from, to) = (local::pack_path(&owner.home, *id, true), dir.join(id.hex()));
                std::fs::hard_link(&from, &to).or_else(|_| std::fs::copy(&from, &to).map(drop))?;
            }
            io::Result::Ok(packs)
        };
        let packs = self.work(link).await?;
        Ok(CatalogExport {
            packs,
            snapshots,
            friends: self.home.friends.get().active().cloned().collect(),
        })
    }
}
