//! What an authorised caller may do with a shelf. Serves friends and disks alike.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::admission::Admission;
use super::{Caller, Failure, refuse};
use crate::format::fragment::{Fragment, FragmentKey, Key, MAX_PREFIX};
use crate::format::pb::{self, RefusalCode, reply::Answer, request::Ask};
use crate::format::record::{Record, RecordKey};
use crate::format::signed::is_plausible_generation;
use crate::format::{FormatError, Identity, PackId, pack, proof};
use crate::net::{Stream, limit::Limits, wire};
use crate::store::disk::optional;
use crate::store::env::Env;
use crate::store::fragment_store::FragmentStore;
use crate::store::home::Home;
use crate::store::owner_store::{self, OwnerStore};

/// Records may go this far over quota, so that a full account can still be pruned.
const RECORD_ALLOWANCE: u64 = 8 << 20;
const MAX_RECORDS: usize = 50_000;
/// Keys in one page of a listing.
const PAGE: usize = 8192;
/// What one transfer holds in memory.
pub(super) const PIECE: usize = 512 << 10;

pub struct RequestHandler {
    pub(super) env: Arc<Env>,
    pub store: FragmentStore,
    pub(super) limits: Arc<Limits>,
    /// The clock and the delay for deletions. Without it, as when reading a disk, none are taken.
    pub(super) home: Option<Arc<Home>>,
    /// Space promised to fragments on their way.
    pub(super) arriving: Mutex<BTreeMap<(Identity, PackId, u8), u64>>,
    pub(super) puts: Arc<Admission<Identity>>,
    gets: Arc<Admission<Identity>>,
    /// Whole fragments are read one at a time, which bounds memory.
    pub(super) reading: tokio::sync::Semaphore,
}

pub(super) async fn reply(stream: &mut Stream, answer: Answer) -> Result<(), Failure> {
    Ok(wire::send(stream, &pb::Reply { answer: Some(answer) }).await?)
}

pub(super) async fn conclude(stream: &mut Stream, outcome: Result<(), Failure>) {
    match outcome {
        Ok(()) => {}
        Err(Failure::Refuse(code, detail)) => {
            _ = reply(stream, Answer::Refusal(pb::Refusal { code: code.into(), detail })).await
        }
        Err(Failure::Stream) => return,
    }
    wire::close(stream).await;
}

pub(super) const DONE: Answer = Answer::Done(pb::Nothing {});

fn missing<T>() -> Result<T, Failure> {
    refuse(RefusalCode::Missing, "it does not have that, or not whole")
}

/// Lets only the owner's newest installation write, and remembers which that is.
pub(super) fn check_writer(shelf: &mut OwnerStore, caller: &Caller) -> Result<(), Failure> {
    let (own, known) = (
        caller.certificate.rank(),
        shelf.writer.as_ref().map(|(writer, _)| writer.rank()).unwrap_or_default(),
    );
    if own.0 == 0 {
        refuse(RefusalCode::Forbidden, "this installation may only read")
    } else if caller.is_guardian() || own == known {
        Ok(())
    } else if own < known {
        refuse(RefusalCode::Superseded, "another machine has taken over this backup")
    } else if !is_plausible_generation(own.0, shelf.now()) {
        refuse(RefusalCode::Forbidden, "this installation's generation is out of range")
    } else {
        Ok(shelf.set_writer(caller.certificate, &caller.signed)?)
    }
}

impl RequestHandler {
    pub fn new(
        env: Arc<Env>,
        store: FragmentStore,
        limits: Arc<Limits>,
        home: Option<Arc<Home>>,
    ) -> Arc<Self> {
        let (puts, gets) = (Admission::new(6, 24), Admission::new(8, 32));
        Arc::new(Self {
            env,
            store,
            limits,
            home,
            arriving: Mutex::default(),
            puts,
            gets,
            reading: tokio::sync::Semaphore::new(1),
        })
    }

    pub(super) async fn on_shelf<T: Send + 'static>(
        self: &Arc<Self>,
        owner: Identity,
        job: impl FnOnce(&mut OwnerStore) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let handler = self.clone();
        self.env.work(move || handler.store.with(owner, job)).await
    }

    pub(super) async fn answer(
        self: &Arc<Self>,
        caller: Caller,
        ask: Ask,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        let (handler, owner) = (self.clone(), caller.owner);
        let answer = match ask {
            Ask::Hello(hello) => {
                self.on_shelf(owner, move |shelf| handler.hello(shelf, &caller, hello.fresh))
                    .await?
            }
            Ask::List(list) => return self.list(caller, list.with_deleted, stream).await,
            Ask::Put(header) => self.put(caller, header, stream).await?,
            Ask::Get(get) => return self.get(owner, get, stream).await,
            Ask::PutRecord(signed) => {
                self.on_shelf(owner, move |shelf| put_record(shelf, &caller, signed)).await?
            }
            Ask::GetRecord(key) => {
                let key = RecordKey::parse(&key)?;
                self.on_shelf(owner, move |shelf| {
                    shelf
                        .record(key)?
                        .map_or_else(missing, |record| Ok(Answer::Record(record.signed)))
                })
                .await?
            }
            Ask::Prove(prove) => self.prove(owner, prove).await?,
            Ask::Delete(_) | Ask::Undelete(_) | Ask::Brief(_) if caller.is_guardian() => {
                return refuse(RefusalCode::Forbidden, "a guardian may only read and add");
            }
            Ask::Delete(delete) => {
                self.on_shelf(owner, move |shelf| handler.delete(shelf, &caller, &delete)).await?
            }
            Ask::Undelete(keys) => {
                self.on_shelf(owner, move |shelf| undelete(shelf, &caller, &keys)).await?
            }
            Ask::Brief(length) => self.put_brief(caller, length as usize, stream).await?,
            _ => return refuse(RefusalCode::Unsupported, "it takes no such request"),
        };
        reply(stream, answer).await
    }

    fn hello(
        &self,
        shelf: &mut OwnerStore,
        caller: &Caller,
        fresh: bool,
    ) -> Result<Answer, Failure> {
        // Anyone may say hello, and a newer installation takes over by doing so.
        let _ = check_writer(shelf, caller);
        shelf.refresh(fresh)?;
        self.account(shelf, caller).map(Answer::Account)
    }

    fn account(&self, shelf: &OwnerStore, caller: &Caller) -> Result<pb::Account, Failure> {
        let purge_in = |(home, at): (&Arc<Home>, u64)| {
            (at + home.settings().delete_delay.as_secs()).saturating_sub(home.steady.now() as u64)
        };
        Ok(pb::Account {
            quota: caller.quota,
            used: shelf.used(),
            deleted: shelf.deleted_bytes(),
            room: caller.quota.saturating_sub(shelf.used()).min(self.store.free_space()?),
            digest: (shelf.fragments.digest ^ shelf.records.digest).to_be_bytes().to_vec(),
            writer: shelf.writer.as_ref().map(|(_, signed)| signed.clone()),
            purge_in: self.home.as_ref().zip(shelf.oldest_deletion()).map_or(0, purge_in),
            brief: shelf.brief_sequence()?,
            ..caller.account.clone()
        })
    }

    async fn list(
        self: &Arc<Self>,
        caller: Caller,
        with_deleted: bool,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        fn pages<'a, K: Key>(
            keys: impl Iterator<Item = &'a K>,
            page: fn(Vec<u8>) -> pb::Listing,
        ) -> Vec<pb::Listing> {
            Key::join(keys.copied())
                .chunks(PAGE * K::LENGTH)
                .map(|run| page(run.to_vec()))
                .collect()
        }
        let (handler, owner) = (self.clone(), caller.owner);
        let collect = move |shelf: &mut OwnerStore| {
            shelf.refresh(true)?;
            let mut all = pages(shelf.fragments.live.keys(), |fragments| pb::Listing {
                fragments,
                ..Default::default()
            });
            all.extend(pages(shelf.records.live.keys(), |records| pb::Listing {
                records,
                ..Default::default()
            }));
            if with_deleted {
                all.extend(pages(shelf.fragments.deleted.keys(), |deleted_fragments| {
                    pb::Listing { deleted_fragments, ..Default::default() }
                }));
                all.extend(pages(shelf.records.deleted.keys(), |deleted_records| pb::Listing {
                    deleted_records,
                    ..Default::default()
                }));
            }
            let fence = handler.env.random_u64();
            if !caller.is_guardian() && caller.certificate.generation > 0 {
                shelf.fence = Some(fence);
            }
            all.push(pb::Listing {
                account: Some(handler.account(shelf, &caller)?),
                fence,
                ..Default::default()
            });
            Ok(all)
        };
        for page in self.on_shelf(owner, collect).await? {
            reply(stream, Answer::Listing(page)).await?;
        }
        Ok(())
    }

    /// Deleted fragments are served too: that is what the delay is for.
    async fn get(
        self: &Arc<Self>,
        owner: Identity,
        get: pb::Get,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        let Some(_ticket) = self.gets.admit(owner) else {
            return refuse(RefusalCode::Busy, "it is busy");
        };
        let (key, disk) = (FragmentKey::parse(&get.key)?, self.env.disk.clone());
        let locate = move |shelf: &mut OwnerStore| {
            let Some(path) = shelf.fragments.path(key) else { return missing() };
            match owner_store::read_header(&*disk, &path, owner, key)? {
                Some((header, start)) => Ok((path, header, start)),
                None => discard_damaged(shelf, key).and_then(|()| missing()),
            }
        };
        let (path, header, start) = self.on_shelf(owner, locate).await?;
        let mut offset = get.offset as usize;
        let end = if get.length == 0 {
            header.length()
        } else {
            header.length().min(offset + get.length as usize)
        };
        reply(stream, Answer::Fragment(header.signed)).await?;
        while offset < end {
            let (disk, path, length) =
                (self.env.disk.clone(), path.clone(), PIECE.min(end - offset));
            let read =
                self.env.work(move || disk.read_at(&path, start + offset as u64, length)).await;
            // A refusal now would be taken for the row's bytes.
            let piece = read.ok().filter(|piece| piece.len() == length).ok_or(Failure::Stream)?;
            if get.length == 0 {
                self.limits.note_restore();
            }
            self.limits.up.write(stream, &piece).await?;
            offset += length;
        }
        Ok(())
    }

    /// Reads a whole fragment and checks it. One that is damaged is erased, so that its owner
    /// sees that it is gone. Blocks on the disk; hold `reading`.
    pub(super) fn read_checked(
        &self,
        owner: Identity,
        key: FragmentKey,
    ) -> Result<Option<Fragment>, Failure> {
        let place =
            |shelf: &mut OwnerStore| Ok::<Option<PathBuf>, Failure>(shelf.fragments.path(key));
        let read = |path: &PathBuf| -> Result<_, Failure> {
            let length = optional(self.env.disk.length(path))?
                .unwrap_or(0)
                .min((pack::MAX_LENGTH + MAX_PREFIX) as u64);
            let bytes =
                optional(self.env.disk.read_at(path, 0, length as usize))?.unwrap_or_default();
            match Fragment::from_file(bytes.into(), owner) {
                Err(newer @ FormatError::Newer { .. }) => Err(newer.into()),
                read => Ok(read.ok().filter(|fragment| fragment.header.key == key)),
            }
        };
        let Some(path) = self.store.with(owner, place)? else { return Ok(None) };
        if let Some(fragment) = read(&path)? {
            return Ok(Some(fragment));
        }
        // It may only have been moved or replaced meanwhile, so look again with the shelf held.
        self.store.with(owner, |shelf| match place(shelf)?.as_ref().map(read).transpose()? {
            Some(None) => discard_damaged(shelf, key).map(|()| None),
            found => Ok(found.flatten()),
        })
    }

    async fn prove(self: &Arc<Self>, owner: Identity, prove: pb::Prove) -> Result<Answer, Failure> {
        let (key, handler) = (FragmentKey::parse(&prove.key)?, self.clone());
        let _turn = self.reading.acquire().await;
        let work = move || {
            let Some(fragment) = handler.read_checked(owner, key)? else { return missing() };
            let (leaf, siblings) = proof::prove(&fragment.row, prove.leaf);
            Ok(Answer::Proof(pb::Proof { header: Some(fragment.header.signed), leaf, siblings }))
        };
        self.env.work(work).await
    }

    fn delete(
        &self,
        shelf: &mut OwnerStore,
        caller: &Caller,
        delete: &pb::Delete,
    ) -> Result<Answer, Failure> {
        check_writer(shelf, caller)?;
        let Some(home) = self.home.as_ref().filter(|_| shelf.fence == Some(delete.fence)) else {
            return refuse(RefusalCode::StaleFence, "its store has changed since it was listed");
        };
        let now = home.steady.now().ceil() as u64;
        RecordKey::split(&delete.records)?
            .into_iter()
            .try_for_each(|key| shelf.records.delete(key, now))?;
        FragmentKey::split(&delete.fragments)?
            .into_iter()
            .try_for_each(|key| shelf.fragments.delete(key, now))?;
        if home.settings().delete_delay.is_zero() {
            shelf.fragments.purge(u64::MAX)?;
            shelf.records.purge(u64::MAX)?;
        }
        Ok(DONE)
    }
}

fn discard_damaged(shelf: &mut OwnerStore, key: FragmentKey) -> Result<(), Failure> {
    tracing::warn!("a stored fragment of pack {} is damaged; its owner will replace it", key.pack);
    Ok(shelf.fragments.erase(key)?)
}

fn put_record(
    shelf: &mut OwnerStore,
    caller: &Caller,
    signed: pb::Signed,
) -> Result<Answer, Failure> {
    check_writer(shelf, caller)?;
    let record = Record::open(signed, caller.owner)?;
    if !is_plausible_generation(record.head.generation, shelf.now()) {
        return refuse(RefusalCode::Forbidden, "this record's generation is out of range");
    }
    let over = shelf.records.live_bytes + shelf.records.deleted_bytes > RECORD_ALLOWANCE
        && shelf.used() > caller.quota;
    if (over || shelf.records.live.len() + shelf.records.deleted.len() >= MAX_RECORDS)
        && shelf.records.path(record.key).is_none()
    {
        return refuse(RefusalCode::Full, "the space it offers you is full");
    }
    shelf.fence = None;
    shelf.put_record(&record)?;
    Ok(DONE)
}

fn undelete(shelf: &mut OwnerStore, caller: &Caller, keys: &[u8]) -> Result<Answer, Failure> {
    check_writer(shelf, caller)?;
    shelf.fence = None;
    FragmentKey::split(keys)?.into_iter().try_for_each(|key| shelf.fragments.revive(key))?;
    Ok(DONE)
}
