//! Receiving the upload of a fragment or of a guardian's brief.
//!
//! A fragment is written to the owner's `incoming` directory, checked against its signed header,
//! and then renamed into place. An interrupted upload leaves a partial file that the next attempt
//! resumes.
//!
//! Invariants:
//! - Nothing is acknowledged before its file and its directory are synced.
//! - A stored fragment is never replaced, even once it is marked as deleted. Replacing it would be
//!   a way round the deletion delay.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::caller::Caller;
use super::handler::{RequestHandler, TRANSFER_BUFFER};
use super::reply::{DONE, Failure, refuse, reply};
use super::reservation::Reservation;
use crate::format::brief;
use crate::format::fragment::Header;
use crate::format::pb::{self, RefusalCode, reply::Answer};
use crate::net::{Stream, wire};
use crate::store::disk::DiskFile;
use crate::store::owner_store::OwnerStore;

/// How many partial files are kept for one owner to resume. They do not count against its quota.
const MAX_INTERRUPTED: usize = 6;
/// How often the sender is told how many bytes have arrived.
const REPORT_INTERVAL: Duration = Duration::from_secs(3);
/// The least progress, in bytes, that is worth a report.
const MIN_REPORTED_BYTES: usize = 4096;

/// A fragment file that is being written.
struct PartialFile {
    file: Box<dyn DiskFile>,
    path: PathBuf,
    /// Has hashed all of the row that is in the file.
    hasher: blake3::Hasher,
    /// Holds received bytes on their way to the file.
    buffer: Vec<u8>,
    /// Moves with the file to the blocking thread. If the request is cancelled during a write, no
    /// other upload can open the file until that write has ended.
    reservation: Reservation,
}

impl PartialFile {
    /// Appends the first `length` bytes of the buffer.
    fn write_buffered(&mut self, length: usize) -> io::Result<()> {
        self.hasher.update(&self.buffer[..length]);
        self.file.append(&self.buffer[..length])
    }
}

/// How many bytes of an upload have arrived, and what the sender was last told.
struct UploadProgress {
    received: usize,
    reported: usize,
    reported_at: Instant,
}

impl UploadProgress {
    fn starting_at(received: usize) -> Self {
        Self { received, reported: received, reported_at: Instant::now() }
    }

    fn unreported(&self) -> usize {
        self.received - self.reported
    }

    fn is_report_due(&self) -> bool {
        self.reported_at.elapsed() >= REPORT_INTERVAL && self.unreported() >= MIN_REPORTED_BYTES
    }
}

impl RequestHandler {
    /// Receives the fragment that `signed_header` announces, unless it is already stored.
    pub(super) async fn put_fragment(
        self: &Arc<Self>,
        caller: Caller,
        signed_header: pb::Signed,
        stream: &mut Stream,
    ) -> Result<Answer, Failure> {
        let Some(_ticket) = self.uploads.admit(caller.owner) else {
            return refuse(RefusalCode::Busy, "it is busy");
        };
        let header = Header::open(signed_header, caller.owner)?;
        let sending_guardian = caller.is_guardian().then_some(caller.certificate.identity);
        if header.guardian != sending_guardian {
            return refuse(RefusalCode::Forbidden, "a fragment must come from its maker");
        }
        let Some(partial) = self.start_upload(&caller, &header).await? else { return Ok(DONE) };
        let partial = self.receive_row(partial, header.length(), stream).await?;
        let handler = self.clone();
        self.env.work(move || handler.finish_upload(&caller, &header, partial)).await?;
        Ok(DONE)
    }

    /// Returns the file to write to, or `None` if an intact copy of this fragment is stored.
    async fn start_upload(
        self: &Arc<Self>,
        caller: &Caller,
        header: &Header,
    ) -> Result<Option<PartialFile>, Failure> {
        let key = header.key;
        let has_key = move |owner_store: &mut OwnerStore| {
            io::Result::Ok(owner_store.fragments.path(key).is_some())
        };
        let is_stored = self.with_owner_store(caller.owner, has_key).await?;
        let _permit = if is_stored { self.whole_reads.acquire().await.ok() } else { None };

        let handler = self.clone();
        let caller = caller.clone();
        let header = header.clone();
        let start = move || {
            let stored_root = if is_stored {
                handler.read_verified(caller.owner, key)?.map(|fragment| fragment.header.root)
            } else {
                None
            };
            handler.count_owners();
            let admitted = handler.store.with_owner(caller.owner, |owner_store| {
                let reservation =
                    handler.admit_upload(owner_store, &caller, &header, stored_root)?;
                Ok::<_, Failure>(reservation.map(|held| (held, owner_store.incoming_dir())))
            })?;
            let Some((reservation, incoming_dir)) = admitted else { return Ok(None) };
            Ok(Some(handler.open_partial_file(&incoming_dir, &header, reservation)?))
        };
        self.env.work(start).await
    }

    /// Decides whether the fragment may be uploaded, and reserves space for it. Returns `None` if
    /// it is already stored. `stored_root` is the hash of any intact fragment with the same key.
    fn admit_upload(
        self: &Arc<Self>,
        owner_store: &mut OwnerStore,
        caller: &Caller,
        header: &Header,
        stored_root: Option<[u8; 32]>,
    ) -> Result<Option<Reservation>, Failure> {
        caller.check_writer(owner_store)?;
        owner_store.fence = None;
        let Some(stored_key) = owner_store.stored_row_of_coding(header.key) else {
            let length = file_length(header) as u64;
            return self.reserve_for_fragment(owner_store, caller, header.key, length).map(Some);
        };
        if stored_root == Some(header.root) {
            owner_store.fragments.undelete(header.key)?;
            Ok(None)
        } else if stored_root.is_none() && stored_key == header.key {
            // Another upload of it finished after this request looked for it.
            refuse(RefusalCode::Busy, "it has just received that")
        } else {
            refuse(RefusalCode::Conflict, "it has another fragment of that pack")
        }
    }

    /// Opens the fragment's file in `dir`. It keeps what an interrupted upload of the same fragment
    /// left there, and otherwise starts again with the header.
    fn open_partial_file(
        &self,
        dir: &Path,
        header: &Header,
        reservation: Reservation,
    ) -> io::Result<PartialFile> {
        let disk = &self.env.disk;
        let prefix = header.prefix();
        let name = header.key.to_string();
        let path = dir.join(&name);
        disk.ensure_dir(dir)?;
        let entries = disk.list(dir)?;
        let earlier_attempt = entries.iter().find(|(other, _)| *other == name);
        let length = earlier_attempt.map_or(0, |(_, length)| *length as usize);
        let has_part_of_row = length > prefix.len() && length <= prefix.len() + header.length();
        let can_resume = has_part_of_row && disk.read_at(&path, 0, prefix.len())? == prefix;

        let mut hasher = blake3::Hasher::new();
        if can_resume {
            for offset in (prefix.len()..length).step_by(TRANSFER_BUFFER) {
                hasher.update(&disk.read_at(&path, offset as u64, TRANSFER_BUFFER)?);
            }
        }
        self.discard_excess_partial_files(dir, &entries)?;
        let mut file = disk.open_append(&path, can_resume)?;
        if !can_resume {
            file.append(&prefix)?;
        }
        Ok(PartialFile { file, path, hasher, buffer: Vec::new(), reservation })
    }

    /// Of the `entries` of `dir` that no upload is using, removes all but `MAX_INTERRUPTED`.
    fn discard_excess_partial_files(
        &self,
        dir: &Path,
        entries: &[(String, u64)],
    ) -> io::Result<()> {
        let active_packs: Vec<String> =
            self.in_progress.lock().keys().map(|upload| upload.pack.hex()).collect();
        let is_active = |name: &str| active_packs.iter().any(|pack| name.starts_with(pack));
        for (name, _) in entries.iter().filter(|(name, _)| !is_active(name)).skip(MAX_INTERRUPTED) {
            self.env.disk.discard(&dir.join(name))?;
        }
        Ok(())
    }

    /// Tells the sender where to start, and writes the rest of the row to the file.
    async fn receive_row(
        &self,
        mut partial: PartialFile,
        row_length: usize,
        stream: &mut Stream,
    ) -> Result<PartialFile, Failure> {
        let resume_at = partial.hasher.count() as usize;
        reply(stream, Answer::Proceed(resume_at as u32)).await?;
        partial.buffer = vec![0; TRANSFER_BUFFER.min(row_length)];
        let mut progress = UploadProgress::starting_at(resume_at);
        while progress.received < row_length {
            let before = progress.received;
            let wanted = partial.buffer.len().min(row_length - before);
            let buffer = &mut partial.buffer[..wanted];
            let read = self.fill_buffer(stream, buffer, &mut progress, &partial.reservation).await;
            // Write what arrived even if the read failed, so that the next attempt can resume.
            let length = progress.received - before;
            let write = move || {
                let written = partial.write_buffered(length);
                (partial, written)
            };
            let written;
            (partial, written) = self.env.work(write).await;
            if written.is_err() {
                let _ = self.env.disk.remove(&partial.path);
            }
            written?;
            read?;
        }
        Ok(partial)
    }

    /// Fills `buffer` from the stream, and reports progress to the sender at intervals. After a
    /// failure, `progress` still counts the bytes that were read.
    async fn fill_buffer(
        &self,
        stream: &mut Stream,
        buffer: &mut [u8],
        progress: &mut UploadProgress,
        reservation: &Reservation,
    ) -> Result<(), Failure> {
        let mut filled = 0;
        while filled < buffer.len() {
            // Reads start small and grow with what has arrived since the last report. A large read
            // from a slow sender would hold up the next report until the sender gave up.
            let step = progress.unreported().clamp(MIN_REPORTED_BYTES, TRANSFER_BUFFER);
            let end = buffer.len().min(filled + step);
            let read = self.limits.down.read(stream, &mut buffer[filled..end]);
            let length = reservation.while_alive(read).await??;
            filled += length;
            progress.received += length;
            if progress.is_report_due() {
                *progress = UploadProgress::starting_at(progress.received);
                reply(stream, Answer::Proceed(progress.received as u32)).await?;
            }
        }
        Ok(())
    }

    /// Stores a fully received fragment, or removes its file if that fails. Blocks on the disk.
    fn finish_upload(
        &self,
        caller: &Caller,
        header: &Header,
        mut partial: PartialFile,
    ) -> Result<(), Failure> {
        let committed = self.verify_and_commit(caller, header, &mut partial);
        if committed.is_err() {
            let _ = self.env.disk.discard(&partial.path);
        }
        committed
    }

    fn verify_and_commit(
        &self,
        caller: &Caller,
        header: &Header,
        partial: &mut PartialFile,
    ) -> Result<(), Failure> {
        if partial.hasher.finalize() != header.root {
            return refuse(RefusalCode::Invalid, "the fragment arrived damaged");
        }
        partial.file.sync()?;
        // A friend's backup must not push this computer's own programs out of the page cache.
        partial.file.leave_cache();
        self.store.with_owner(caller.owner, |owner_store| {
            // Another installation may have taken over, or listed the store, during the upload.
            caller.check_writer(owner_store)?;
            owner_store.fence = None;
            let length = file_length(header) as u32;
            Ok(owner_store.fragments.commit(header.key, &partial.path, length)?)
        })
    }

    /// Receives the brief that lets this node act as the owner's guardian.
    pub(super) async fn put_brief(
        self: &Arc<Self>,
        caller: Caller,
        length: usize,
        stream: &mut Stream,
    ) -> Result<Answer, Failure> {
        let guardian = match &self.home {
            Some(home) if length <= brief::MAX_LENGTH => home.me.keys.identity(),
            _ => return refuse(RefusalCode::Invalid, "it cannot take that brief"),
        };
        let reservation = self.reserve_for_brief(&caller, length as u64)?;

        reply(stream, Answer::Proceed(0)).await?;
        let mut bytes = vec![0; length];
        let mut progress = UploadProgress::starting_at(0);
        let read = self.fill_buffer(stream, &mut bytes, &mut progress, &reservation);
        tokio::time::timeout(100 * wire::STALL, read).await.map_err(|_| Failure::Stream)??;
        self.with_owner_store(caller.owner, move |owner_store| {
            caller.check_writer(owner_store)?;
            let sequence = pb::Brief::open(&bytes, caller.owner, guardian)?.sequence;
            owner_store.set_brief(&bytes, sequence)?;
            Ok(DONE)
        })
        .await
    }
}

/// The length of the fragment's file: the header and then the row.
fn file_length(header: &Header) -> usize {
    header.prefix().len() + header.length()
}
