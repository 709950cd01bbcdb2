//! Holding space for the uploads in progress, and keeping two of the same thing apart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::caller::Caller;
use super::handler::{RequestHandler, Upload, UploadKey};
use super::reply::{Failure, refuse};
use super::room::Limit;
use crate::format::PackId;
use crate::format::fragment::FragmentKey;
use crate::format::pb::RefusalCode;
use crate::store::owner_store::OwnerStore;

/// While someone restores from this holder, it takes only this many uploads at once.
const MAX_UPLOADS_DURING_RESTORE: usize = 2;
/// An upload that keeps another out is given up if it brings nothing for this long. One that is
/// alive must go on, or two copies of a home would end each other's uploads for ever.
const CONTESTED_STALL: Duration = Duration::from_secs(5);

type Uploads = BTreeMap<UploadKey, Upload>;

/// Holds space for one upload, and keeps out a second upload with the same key, until dropped.
pub(super) struct Reservation {
    handler: Arc<RequestHandler>,
    key: UploadKey,
    contested: CancellationToken,
}

impl Reservation {
    /// Waits for one read of the upload, but not for long if another is waiting to get in. After a
    /// crash or a change of address at the other end, the stream hangs, and the sender tries again.
    pub async fn while_alive<T>(&self, read: impl Future<Output = T>) -> Result<T, Failure> {
        let is_dead = async {
            self.contested.cancelled().await;
            tokio::time::sleep(CONTESTED_STALL).await;
        };
        tokio::select! {
            biased;
            outcome = read => Ok(outcome),
            () = is_dead => Err(Failure::Stream),
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.handler.in_progress.lock().remove(&self.key);
    }
}

/// Returns true if an upload with this key is in progress, and tells it that it is in the way.
fn contest(uploads: &Uploads, key: UploadKey) -> bool {
    let Some(upload) = uploads.get(&key) else { return false };
    upload.contested.cancel();
    true
}

impl RequestHandler {
    /// `length` is that of the fragment's file.
    pub(super) fn reserve_for_fragment(
        self: &Arc<Self>,
        owner_store: &OwnerStore,
        caller: &Caller,
        fragment: FragmentKey,
        length: u64,
    ) -> Result<Reservation, Failure> {
        let key = UploadKey { owner: caller.owner, pack: fragment.pack, k: fragment.k };
        // An upload that ends gives up its reservation under this lock, so none goes uncounted.
        let mut uploads = self.in_progress.lock();
        let room = self.room_beside(Some(caller.owner), owner_store.used_bytes())?;
        let reserved_in_all: u64 = uploads.values().map(|upload| upload.bytes).sum();
        let reserved_for_owner: u64 = uploads
            .iter()
            .filter(|(key, _)| key.owner == caller.owner)
            .map(|(_, upload)| upload.bytes)
            .sum();
        if contest(&uploads, key) {
            refuse(RefusalCode::Busy, "it is still receiving that")
        } else if self.limits.is_serving_restore() && uploads.len() >= MAX_UPLOADS_DURING_RESTORE {
            refuse(RefusalCode::Busy, "it is serving a restore")
        } else if owner_store.used_bytes() + reserved_for_owner + length > caller.quota {
            refuse(RefusalCode::Full, "the space it offers you is full")
        } else if reserved_in_all + length > room.bytes {
            let reason = match room.limit {
                Limit::Floor(_) => "its disk is full",
                Limit::Cap(_) => "the space that it keeps for all its friends is full",
            };
            refuse(RefusalCode::Full, reason)
        } else {
            Ok(self.reserve(&mut uploads, key, length))
        }
    }

    pub(super) fn reserve_for_brief(
        self: &Arc<Self>,
        caller: &Caller,
        length: u64,
    ) -> Result<Reservation, Failure> {
        // No fragment has k = 0, so this key stands for the owner's brief.
        let key = UploadKey { owner: caller.owner, pack: PackId::default(), k: 0 };
        let mut uploads = self.in_progress.lock();
        if contest(&uploads, key) {
            return refuse(RefusalCode::Busy, "it is still receiving a brief");
        }
        Ok(self.reserve(&mut uploads, key, length))
    }

    fn reserve(self: &Arc<Self>, uploads: &mut Uploads, key: UploadKey, bytes: u64) -> Reservation {
        let contested = CancellationToken::new();
        uploads.insert(key, Upload { bytes, contested: contested.clone() });
        Reservation { handler: self.clone(), key, contested }
    }
}
