//! The state that all requests to one fragment store share, and the operations that several kinds
//! of request need. The same handler serves friends and local disks.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::admission::{Admission, AdmissionLimits};
use super::reply::Failure;
use crate::format::fragment::{Fragment, FragmentKey, MAX_PREFIX};
use crate::format::{FormatError, Identity, PackId, pack};
use crate::net::limit::Limits;
use crate::store::disk::optional;
use crate::store::env::Env;
use crate::store::fragment_store::FragmentStore;
use crate::store::home::Home;
use crate::store::owner_store::OwnerStore;

/// The most bytes that one transfer holds in memory.
pub(super) const TRANSFER_BUFFER: usize = 512 << 10;
/// Each transfer has a buffer, so these limits bound memory.
const UPLOAD_LIMITS: AdmissionLimits = AdmissionLimits { per_peer: 6, total: 24 };
const DOWNLOAD_LIMITS: AdmissionLimits = AdmissionLimits { per_peer: 8, total: 32 };

/// Identifies an upload in progress. It has no row, because a holder takes only one row of each
/// coding of a pack.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct UploadKey {
    pub owner: Identity,
    pub pack: PackId,
    pub k: u8,
}

pub(super) struct Upload {
    /// The space that is held for it.
    pub bytes: u64,
    /// Set once another upload has been refused because of this one.
    pub contested: CancellationToken,
}

/// Serves requests, once they are authorised, from one fragment store.
pub struct RequestHandler {
    pub(super) env: Arc<Env>,
    pub store: FragmentStore,
    pub(super) limits: Arc<Limits>,
    /// Provides the clock and the setting for the deletion delay. Without it, as when a disk is
    /// only being read, deletions are refused.
    pub(super) home: Option<Arc<Home>>,
    /// This is the store for friends, and not one of the user's own disks.
    pub(super) hosts_friends: bool,
    pub(super) in_progress: Mutex<BTreeMap<UploadKey, Upload>>,
    pub(super) uploads: Arc<Admission<Identity>>,
    pub(super) downloads: Arc<Admission<Identity>>,
    /// Has one permit, so that only one whole fragment is in memory at a time.
    pub(super) whole_reads: Semaphore,
}

impl RequestHandler {
    /// Serves the store that `home` keeps for its friends.
    pub(super) fn for_friends(
        home: Arc<Home>,
        store: FragmentStore,
        limits: Arc<Limits>,
    ) -> Arc<Self> {
        let plain = Self::unlimited(home.env.clone(), store, Some(home));
        Arc::new(Self { limits, hosts_friends: true, ..plain })
    }

    /// Serves the store on one of the user's own disks.
    pub fn for_disk(env: Arc<Env>, store: FragmentStore, home: Option<Arc<Home>>) -> Arc<Self> {
        Arc::new(Self::unlimited(env, store, home))
    }

    fn unlimited(env: Arc<Env>, store: FragmentStore, home: Option<Arc<Home>>) -> Self {
        Self {
            env,
            store,
            limits: Limits::unlimited(),
            home,
            hosts_friends: false,
            in_progress: Mutex::default(),
            uploads: Admission::new(UPLOAD_LIMITS),
            downloads: Admission::new(DOWNLOAD_LIMITS),
            whole_reads: Semaphore::new(1),
        }
    }

    /// Returns the bytes stored for an owner, and how many of those are deleted but not yet purged.
    pub async fn usage(self: &Arc<Self>, owner: Identity) -> io::Result<(u64, u64)> {
        self.with_owner_store(owner, |owner_store| {
            Ok((owner_store.used_bytes(), owner_store.deleted_bytes()))
        })
        .await
    }

    /// Like [`Self::usage`], but without recovery records, which are never evicted and do not
    /// delay the removal of a friend.
    pub async fn fragment_usage(self: &Arc<Self>, owner: Identity) -> io::Result<(u64, u64)> {
        self.with_owner_store(owner, |owner_store| {
            Ok((owner_store.fragments.total_bytes(), owner_store.fragments.deleted_bytes))
        })
        .await
    }

    /// Runs `job` on a blocking thread, with the owner's store locked.
    pub(super) async fn with_owner_store<T, E>(
        self: &Arc<Self>,
        owner: Identity,
        job: impl FnOnce(&mut OwnerStore) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<io::Error> + Send + 'static,
    {
        let handler = self.clone();
        self.env.work(move || handler.store.with_owner(owner, job)).await
    }

    /// Reads a whole fragment and verifies it. Returns `None` if it is missing or damaged. A
    /// damaged one is erased, so that its owner sees that it is gone and replaces it.
    ///
    /// Blocks on the disk. The caller must hold the `whole_reads` permit.
    pub(super) fn read_verified(
        &self,
        owner: Identity,
        key: FragmentKey,
    ) -> Result<Option<Fragment>, Failure> {
        let locate = |owner_store: &mut OwnerStore| io::Result::Ok(owner_store.fragments.path(key));
        let Some(path) = self.store.with_owner(owner, locate)? else { return Ok(None) };
        if let Some(fragment) = self.read_fragment_file(&path, owner, key)? {
            return Ok(Some(fragment));
        }
        // That read did not hold the lock, so the file may only have been moved or replaced. Read
        // it again under the lock before concluding that it is damaged.
        self.store.with_owner(owner, |owner_store| {
            let Some(path) = owner_store.fragments.path(key) else { return Ok(None) };
            let fragment = self.read_fragment_file(&path, owner, key)?;
            if fragment.is_none() {
                erase_damaged(owner_store, key)?;
            }
            Ok(fragment)
        })
    }

    /// Returns `None` unless the file holds an intact fragment with this key. A file in a newer
    /// format is an error, so that it is not mistaken for damage.
    fn read_fragment_file(
        &self,
        path: &Path,
        owner: Identity,
        key: FragmentKey,
    ) -> Result<Option<Fragment>, Failure> {
        let disk = &self.env.disk;
        let file_length = optional(disk.length(path))?.unwrap_or(0);
        let length = file_length.min((pack::MAX_LENGTH + MAX_PREFIX) as u64);
        let bytes = optional(disk.read_at(path, 0, length as usize))?.unwrap_or_default();
        match Fragment::from_file(bytes.into(), owner) {
            Ok(fragment) if fragment.header.key == key => Ok(Some(fragment)),
            Err(newer @ FormatError::Newer { .. }) => Err(newer.into()),
            _ => Ok(None),
        }
    }
}

pub(super) fn erase_damaged(owner_store: &mut OwnerStore, key: FragmentKey) -> io::Result<()> {
    tracing::warn!("a stored fragment of pack {} is damaged; its owner will replace it", key.pack);
    owner_store.fragments.erase(key)
}
