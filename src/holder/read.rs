//! Requests that read: the account, listings, fragments, recovery records and proofs of storage.
//!
//! Files that are deleted but not yet purged are served like any other. That is what lets an owner
//! recover from a deletion within the delay.

use std::path::PathBuf;
use std::sync::Arc;

use super::caller::Caller;
use super::handler::{RequestHandler, TRANSFER_BUFFER, erase_damaged};
use super::reply::{Failure, refuse, reply};
use crate::format::fragment::{FragmentKey, Header, Key};
use crate::format::pb::{self, RefusalCode, reply::Answer};
use crate::format::record::RecordKey;
use crate::format::{Identity, proof};
use crate::net::Stream;
use crate::store::owner_store::{OwnerStore, read_header};

/// Keeps one page of a listing within a frame.
const KEYS_PER_PAGE: usize = 8192;

/// A stored fragment whose header has been verified.
struct FragmentFile {
    path: PathBuf,
    header: Header,
    /// Where in the file the row starts.
    row_offset: u64,
}

impl RequestHandler {
    /// Answers with the owner's account.
    pub(super) async fn hello(
        self: &Arc<Self>,
        caller: Caller,
        hello: pb::Hello,
    ) -> Result<Answer, Failure> {
        let handler = self.clone();
        let owner = caller.owner;
        let answer = move |handler: &Self, owner_store: &mut OwnerStore| {
            // A newer installation becomes the writer by saying hello. Callers that may not write
            // still get an answer, so a refusal is ignored.
            let _ = caller.check_writer(owner_store);
            if hello.fresh {
                owner_store.rescan_quickly()?;
            } else {
                owner_store.rescan_if_due()?;
            }
            handler.account(owner_store, &caller).map(Answer::Account)
        };
        let count_and_answer = move || {
            handler.count_owners();
            handler.store.with_owner(owner, |owner_store| answer(&handler, owner_store))
        };
        self.env.work(count_and_answer).await
    }

    fn account(&self, owner_store: &OwnerStore, caller: &Caller) -> Result<pb::Account, Failure> {
        let used = owner_store.used_bytes();
        let room = self.room_beside(Some(caller.owner), used)?;
        let digest = owner_store.fragments.digest ^ owner_store.records.digest;
        Ok(pb::Account {
            quota: caller.quota,
            used,
            deleted: owner_store.deleted_bytes(),
            room: caller.quota.saturating_sub(used).min(room.bytes),
            digest: digest.to_be_bytes().to_vec(),
            writer: owner_store.writer.as_ref().map(|writer| writer.signed.clone()),
            purge_in: self.seconds_until_purge(owner_store),
            brief: owner_store.brief_sequence()?,
            ..caller.account.clone()
        })
    }

    /// How long until the oldest deleted fragment is purged, or 0 if there is none.
    fn seconds_until_purge(&self, owner_store: &OwnerStore) -> u64 {
        let Some(home) = &self.home else { return 0 };
        let Some(deleted_at) = owner_store.oldest_deletion() else { return 0 };
        let purge_at = deleted_at + home.settings().delete_delay.as_secs();
        purge_at.saturating_sub(home.steady.now() as u64)
    }

    /// Sends the keys of all that the owner stores here, in pages. The last page carries the
    /// account, and the fence that a deletion based on this listing must quote.
    pub(super) async fn list(
        self: &Arc<Self>,
        caller: Caller,
        list: pb::List,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        let handler = self.clone();
        let owner = caller.owner;
        let make_pages = move |owner_store: &mut OwnerStore| -> Result<_, Failure> {
            owner_store.rescan()?;
            let mut pages = key_pages(owner_store, &list);
            let fence = handler.env.random_u64();
            // A listing by someone who cannot delete must not void the writer's fence.
            let may_delete = !caller.is_guardian() && caller.certificate.generation > 0;
            if may_delete {
                owner_store.fence = Some(fence);
            }
            let account = Some(handler.account(owner_store, &caller)?);
            pages.push(pb::Listing { account, fence, ..Default::default() });
            Ok(pages)
        };
        for page in self.with_owner_store(owner, make_pages).await? {
            reply(stream, Answer::Listing(page)).await?;
        }
        Ok(())
    }

    /// Sends a fragment's header, and then the requested range of its row as raw bytes.
    pub(super) async fn get_fragment(
        self: &Arc<Self>,
        caller: &Caller,
        get: pb::Get,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        let owner = caller.owner;
        let Some(_ticket) = self.downloads.admit(owner) else {
            return refuse(RefusalCode::Busy, "it is busy");
        };
        let key = FragmentKey::parse(&get.key)?;
        let FragmentFile { path, header, row_offset } = self.find_fragment(owner, key).await?;
        let wants_all_the_rest = get.length == 0;
        let mut offset = get.offset as usize;
        let end = if wants_all_the_rest {
            header.length()
        } else {
            header.length().min(offset.saturating_add(get.length as usize))
        };
        reply(stream, Answer::Fragment(header.signed)).await?;
        while offset < end {
            let disk = self.env.disk.clone();
            let path = path.clone();
            let length = TRANSFER_BUFFER.min(end - offset);
            let read = move || disk.read_at(&path, row_offset + offset as u64, length);
            let piece = match self.env.work(read).await {
                Ok(piece) if piece.len() == length => piece,
                // The caller now expects raw bytes, and would take a refusal for part of the row.
                _ => return Err(Failure::Stream),
            };
            if wants_all_the_rest && !caller.is_guardian() {
                self.limits.note_restore();
            }
            self.limits.up.write(stream, &piece).await?;
            offset += length;
        }
        Ok(())
    }

    /// Finds a fragment's file and reads its header. Erases the file if the header is damaged.
    async fn find_fragment(
        self: &Arc<Self>,
        owner: Identity,
        key: FragmentKey,
    ) -> Result<FragmentFile, Failure> {
        let disk = self.env.disk.clone();
        self.with_owner_store(owner, move |owner_store| {
            let Some(path) = owner_store.fragments.path(key) else { return refuse_missing() };
            let Some((header, row_offset)) = read_header(&*disk, &path, owner, key)? else {
                erase_damaged(owner_store, key)?;
                return refuse_missing();
            };
            Ok(FragmentFile { path, header, row_offset })
        })
        .await
    }

    pub(super) async fn get_record(
        self: &Arc<Self>,
        owner: Identity,
        key: &[u8],
    ) -> Result<Answer, Failure> {
        let key = RecordKey::parse(key)?;
        self.with_owner_store(owner, move |owner_store| match owner_store.record(key)? {
            Some(record) => Ok(Answer::Record(record.signed)),
            None => refuse_missing(),
        })
        .await
    }

    /// Answers an audit with a proof that the requested leaf of a fragment is stored here.
    pub(super) async fn prove(
        self: &Arc<Self>,
        owner: Identity,
        prove: pb::Prove,
    ) -> Result<Answer, Failure> {
        let key = FragmentKey::parse(&prove.key)?;
        let handler = self.clone();
        let _permit = self.whole_reads.acquire().await;
        let make_proof = move || {
            let Some(fragment) = handler.read_verified(owner, key)? else {
                return refuse_missing();
            };
            let (leaf, siblings) = proof::prove(&fragment.row, prove.leaf);
            Ok(Answer::Proof(pb::Proof { header: Some(fragment.header.signed), leaf, siblings }))
        };
        self.env.work(make_proof).await
    }
}

fn refuse_missing<T>() -> Result<T, Failure> {
    refuse(RefusalCode::Missing, "it does not have that, or not whole")
}

/// The pages of a listing that carry keys. Each page has keys of one kind.
fn key_pages(owner_store: &OwnerStore, list: &pb::List) -> Vec<pb::Listing> {
    let OwnerStore { fragments, records, .. } = owner_store;
    let mut pages = Vec::new();
    add_pages(&mut pages, fragments.live.keys(), |page| &mut page.fragments);
    add_pages(&mut pages, records.live.keys(), |page| &mut page.records);
    if list.with_deleted {
        add_pages(&mut pages, fragments.deleted.keys(), |page| &mut page.deleted_fragments);
        add_pages(&mut pages, records.deleted.keys(), |page| &mut page.deleted_records);
    }
    pages
}

/// Appends as many pages as `keys` need, putting them in the field that `field` selects.
fn add_pages<'a, K: Key>(
    pages: &mut Vec<pb::Listing>,
    keys: impl Iterator<Item = &'a K>,
    field: fn(&mut pb::Listing) -> &mut Vec<u8>,
) {
    for encoded_keys in K::join(keys.copied()).chunks(KEYS_PER_PAGE * K::LENGTH) {
        let mut page = pb::Listing::default();
        *field(&mut page) = encoded_keys.to_vec();
        pages.push(page);
    }
}
