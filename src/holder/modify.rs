//! Requests that change an owner's store with a single message: adding a recovery record, deleting
//! and undeleting.
//!
//! A deletion must quote the fence of the latest listing, and whatever adds a live file voids that
//! fence. So an owner never deletes on the basis of a listing that is out of date.

use std::sync::Arc;

use super::caller::Caller;
use super::handler::RequestHandler;
use super::reply::{DONE, Failure, refuse};
use crate::format::fragment::{FragmentKey, Key};
use crate::format::pb::{self, RefusalCode, reply::Answer};
use crate::format::record::{Record, RecordKey};
use crate::format::signed::is_plausible_generation;
use crate::store::owner_store::OwnerStore;

/// Records may take this many bytes even when the quota is used up. Pruning starts by writing a
/// record, so without this a full account could never be pruned.
const RECORD_ALLOWANCE: u64 = 8 << 20;
/// The most records kept for one owner, deleted ones included.
const MAX_RECORDS: usize = 50_000;

impl RequestHandler {
    pub(super) async fn put_record(
        self: &Arc<Self>,
        caller: Caller,
        signed: pb::Signed,
    ) -> Result<Answer, Failure> {
        self.with_owner_store(caller.owner, move |owner_store| {
            caller.check_writer(owner_store)?;
            let record = Record::open(signed, caller.owner)?;
            if !is_plausible_generation(record.head.generation, owner_store.now()) {
                return refuse(RefusalCode::Forbidden, "this record's generation is out of range");
            }
            let is_full = !has_room_for_record(owner_store, caller.quota);
            if is_full && owner_store.records.path(record.key).is_none() {
                return refuse(RefusalCode::Full, "the space it offers you is full");
            }
            owner_store.fence = None;
            owner_store.put_record(&record)?;
            Ok(DONE)
        })
        .await
    }

    /// Marks records and fragments as deleted. They are erased once the deletion delay has passed.
    pub(super) async fn delete(
        self: &Arc<Self>,
        caller: Caller,
        delete: pb::Delete,
    ) -> Result<Answer, Failure> {
        let handler = self.clone();
        self.with_owner_store(caller.owner, move |owner_store| {
            caller.check_writer(owner_store)?;
            let is_fence_current = owner_store.fence == Some(delete.fence);
            let Some(home) = handler.home.as_ref().filter(|_| is_fence_current) else {
                let detail = "its store has changed since it was listed";
                return refuse(RefusalCode::StaleFence, detail);
            };
            let now = home.steady.now().ceil() as u64;
            for key in RecordKey::split(&delete.records)? {
                owner_store.records.mark_deleted(key, now)?;
            }
            for key in FragmentKey::split(&delete.fragments)? {
                owner_store.fragments.mark_deleted(key, now)?;
            }
            if home.settings().delete_delay.is_zero() {
                owner_store.fragments.purge_all()?;
                owner_store.records.purge_all()?;
            }
            Ok(DONE)
        })
        .await
    }

    /// Makes deleted fragments live again, if they have not been purged.
    pub(super) async fn undelete(
        self: &Arc<Self>,
        caller: Caller,
        encoded_keys: Vec<u8>,
    ) -> Result<Answer, Failure> {
        self.with_owner_store(caller.owner, move |owner_store| {
            caller.check_writer(owner_store)?;
            owner_store.fence = None;
            for key in FragmentKey::split(&encoded_keys)? {
                owner_store.fragments.undelete(key)?;
            }
            Ok(DONE)
        })
        .await
    }
}

fn has_room_for_record(owner_store: &OwnerStore, quota: u64) -> bool {
    let records = &owner_store.records;
    let has_space = records.total_bytes() <= RECORD_ALLOWANCE || owner_store.used_bytes() <= quota;
    has_space && records.live.len() + records.deleted.len() < MAX_RECORDS
}
