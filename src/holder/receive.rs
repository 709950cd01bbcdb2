//! Taking in a fragment or a brief. Nothing is acknowledged before it and its directory are synced.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::handler::{DONE, PIECE, RequestHandler, check_writer, reply};
use super::{Caller, Failure, refuse};
use crate::format::fragment::Header;
use crate::format::pb::{self, RefusalCode, reply::Answer};
use crate::format::{Identity, PackId, brief};
use crate::net::{Stream, wire};
use crate::store::disk::DiskFile;
use crate::store::owner_store::OwnerStore;

/// Interrupted fragments kept for one owner to resume. They do not count against its quota.
const MAX_INTERRUPTED: usize = 6;
/// How often the sender hears that its bytes are arriving.
const REPORT: Duration = Duration::from_secs(3);

/// Space and a name, held for one arriving fragment.
struct Reservation(Arc<RequestHandler>, (Identity, PackId, u8));

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.arriving.lock().remove(&self.1);
    }
}

/// A fragment file being written. The reservation goes wherever the file does, so that no second
/// transfer can open it while a write of this one is still under way.
struct Arrival {
    file: Box<dyn DiskFile>,
    path: PathBuf,
    hasher: blake3::Hasher,
    _reservation: Reservation,
}

impl RequestHandler {
    pub(super) async fn put(
        self: &Arc<Self>,
        caller: Caller,
        signed: pb::Signed,
        stream: &mut Stream,
    ) -> Result<Answer, Failure> {
        let Some(_ticket) = self.puts.admit(caller.owner) else {
            return refuse(RefusalCode::Busy, "it is busy");
        };
        let header = Header::open(signed, caller.owner)?;
        if header.guardian != Some(caller.certificate.identity).filter(|_| caller.is_guardian()) {
            return refuse(RefusalCode::Forbidden, "a fragment must come from its maker");
        }
        let key = header.key;
        let here = self
            .on_shelf(caller.owner, move |shelf| Ok(shelf.fragments.path(key).is_some()))
            .await?;
        let turn = if here { self.reading.acquire().await.ok() } else { None };
        let (handler, who, what) = (self.clone(), caller.clone(), header.clone());
        let Some(mut arrival) = self.env.work(move || handler.begin(&who, &what, here)).await?
        else {
            return Ok(DONE);
        };
        drop(turn);

        let mut received = arrival.hasher.count() as usize;
        reply(stream, Answer::Proceed(received as u32)).await?;
        let mut buffer = vec![0; PIECE.min(header.length())];
        let mut reported = (Instant::now(), received);
        while received < header.length() {
            let (mut filled, wanted) = (0, buffer.len().min(header.length() - received));
            let outcome = self
                .fill(stream, &mut buffer[..wanted], &mut filled, received, &mut reported)
                .await;
            // What came before an interruption is kept too.
            let write = move || {
                arrival.hasher.update(&buffer[..filled]);
                (arrival.file.append(&buffer[..filled]), arrival, buffer)
            };
            let written;
            (written, arrival, buffer) = self.env.work(write).await;
            written.inspect_err(|_| _ = self.env.disk.remove(&arrival.path))?;
            outcome?;
            received += filled;
        }
        let handler = self.clone();
        self.env.work(move || handler.finish(&caller, &header, arrival)).await.map(|()| DONE)
    }

    async fn fill(
        &self,
        stream: &mut Stream,
        buffer: &mut [u8],
        filled: &mut usize,
        before: usize,
        reported: &mut (Instant, usize),
    ) -> Result<(), Failure> {
        while *filled < buffer.len() {
            // Small reads until the pace is known, so that a slow sender hears from us in time.
            let step =
                (before + *filled - reported.1).clamp(4096, PIECE).min(buffer.len() - *filled);
            *filled += self.limits.down.read(stream, &mut buffer[*filled..*filled + step]).await?;
            if reported.0.elapsed() >= REPORT && before + *filled >= reported.1 + 4096 {
                *reported = (Instant::now(), before + *filled);
                reply(stream, Answer::Proceed(reported.1 as u32)).await?;
            }
        }
        Ok(())
    }

    /// `None` if the very same fragment is here already.
    fn begin(
        self: &Arc<Self>,
        caller: &Caller,
        header: &Header,
        here: bool,
    ) -> Result<Option<Arrival>, Failure> {
        let existing = if here {
            self.read_checked(caller.owner, header.key)?.map(|fragment| fragment.header)
        } else {
            None
        };
        let admitted = self.store.with(caller.owner, |shelf| {
            check_writer(shelf, caller)?;
            shelf.fence = None;
            match (shelf.row_of(header.key), existing) {
                (None, _) => {}
                (Some(_), Some(old)) if old.root == header.root => {
                    return Ok(shelf.fragments.revive(header.key).map(|()| None)?);
                }
                // Nothing is ever replaced, even once deleted: that would be a way round the deletion delay.
                (Some(row), None) if row == header.key => {
                    return refuse(RefusalCode::Busy, "it has just received that");
                }
                (Some(_), _) => {
                    return refuse(RefusalCode::Conflict, "it has another fragment of that pack");
                }
            }
            self.reserve(shelf, caller, header)
                .map(|reservation| Some((reservation, shelf.incoming_dir())))
        })?;
        admitted.map(|(reservation, dir)| self.open(&dir, header, reservation)).transpose()
    }

    fn reserve(
        self: &Arc<Self>,
        shelf: &OwnerStore,
        caller: &Caller,
        header: &Header,
    ) -> Result<Reservation, Failure> {
        let (name, length) = (
            (caller.owner, header.key.pack, header.key.k),
            (header.prefix().len() + header.length()) as u64,
        );
        let free = self.store.free_space()?;
        let mut arriving = self.arriving.lock();
        let promised: u64 = arriving
            .iter()
            .filter(|((owner, ..), _)| *owner == caller.owner)
            .map(|(_, bytes)| bytes)
            .sum();
        if self.limits.is_serving_restore() && arriving.len() >= 2 {
            refuse(RefusalCode::Busy, "it is serving a restore")
        } else if arriving.contains_key(&name) {
            refuse(RefusalCode::Busy, "it is still receiving that")
        } else if shelf.used() + promised + length > caller.quota {
            refuse(RefusalCode::Full, "the space it offers you is full")
        } else if arriving.values().sum::<u64>() + length > free {
            refuse(RefusalCode::Full, "its disk is full")
        } else {
            arriving.insert(name, length);
            Ok(Reservation(self.clone(), name))
        }
    }

    /// Opens the file, going on from what an interrupted transfer left.
    fn open(
        &self,
        dir: &Path,
        header: &Header,
        reservation: Reservation,
    ) -> Result<Arrival, Failure> {
        let (disk, prefix, name) = (&self.env.disk, header.prefix(), header.key.to_string());
        disk.ensure_dir(dir)?;
        let (path, mut hasher) = (dir.join(&name), blake3::Hasher::new());
        let present = disk.list(dir)?;
        let length = present
            .iter()
            .find(|(other, _)| *other == name)
            .map_or(0, |(_, length)| *length as usize);
        let resumes = (prefix.len() + 1..=prefix.len() + header.length()).contains(&length)
            && disk.read_at(&path, 0, prefix.len())? == prefix;
        for offset in (prefix.len()..length).step_by(PIECE).filter(|_| resumes) {
            hasher.update(&disk.read_at(&path, offset as u64, PIECE)?);
        }
        let active: Vec<String> =
            self.arriving.lock().keys().map(|(_, pack, _)| pack.hex()).collect();
        let idle =
            present.iter().filter(|(other, _)| !active.iter().any(|pack| other.starts_with(pack)));
        idle.skip(MAX_INTERRUPTED).try_for_each(|(other, _)| disk.discard(&dir.join(other)))?;
        let mut file = disk.open_append(&path, resumes)?;
        if !resumes {
            file.append(&prefix)?;
        }
        Ok(Arrival { file, path, hasher, _reservation: reservation })
    }

    fn finish(
        &self,
        caller: &Caller,
        header: &Header,
        mut arrival: Arrival,
    ) -> Result<(), Failure> {
        let mut commit = || {
            if arrival.hasher.finalize() != header.root {
                return refuse(RefusalCode::Invalid, "the fragment arrived damaged");
            }
            arrival.file.sync()?;
            self.store.with(caller.owner, |shelf| {
                check_writer(shelf, caller)?;
                shelf.fence = None;
                Ok(shelf.fragments.commit(
                    header.key,
                    &arrival.path,
                    (header.prefix().len() + header.length()) as u32,
                )?)
            })
        };
        commit().inspect_err(|_| _ = self.env.disk.discard(&arrival.path))
    }

    pub(super) async fn put_brief(
        self: &Arc<Self>,
        caller: Caller,
        length: usize,
        stream: &mut Stream,
    ) -> Result<Answer, Failure> {
        let Some(me) = self
            .home
            .as_ref()
            .map(|home| home.me.keys.identity())
            .filter(|_| length <= brief::MAX_LENGTH)
        else {
            return refuse(RefusalCode::Invalid, "it cannot take that brief");
        };
        let _reservation = match self
            .arriving
            .lock()
            .insert((caller.owner, PackId::default(), 0), length as u64)
        {
            None => Reservation(self.clone(), (caller.owner, PackId::default(), 0)),
            Some(_) => return refuse(RefusalCode::Busy, "it is still receiving a brief"),
        };
        reply(stream, Answer::Proceed(0)).await?;
        let mut bytes = vec![0; length];
        let filling =
            async { self.fill(stream, &mut bytes, &mut 0, 0, &mut (Instant::now(), 0)).await };
        tokio::time::timeout(100 * wire::STALL, filling).await.map_err(|_| Failure::Stream)??;
        let store = move |shelf: &mut OwnerStore| {
            check_writer(shelf, &caller)?;
            let sequence = pb::Brief::open(&bytes, caller.owner, me)?.sequence;
            Ok(shelf.set_brief(&bytes, sequence)?)
        };
        self.on_shelf(_reservation.1.0, store).await.map(|()| DONE)
    }
}
