//! The client side of the holder protocol, with one method for each request.
//!
//! A holder is not trusted. Every reply is bounded in size, and is checked before it is returned.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::{AsyncRead, AsyncReadExt};

use super::{NetError, Stream, Transport, limit::Limits, wire};
use crate::format::code::Contact;
use crate::format::fragment::{Fragment, FragmentKey, Header, Key};
use crate::format::household::MAX_COMPUTERS;
use crate::format::pb::{self, reply::Answer, request::Ask};
use crate::format::record::{Record, RecordKey};
use crate::format::{Identity, escape, pack, proof};

/// The most keys that are accepted in one listing. That is about 16 TB of fragments.
const MAX_LISTED: usize = 1 << 20;
/// The most pages that are accepted in one listing.
const MAX_PAGES: usize = 256;
/// How many keys go in one request. It is few enough for a slow disk to answer in time.
const KEYS_PER_REQUEST: usize = 256;
/// Each report during an upload must confirm this many more bytes, or the end. Otherwise a holder
/// could keep an upload open for ever.
const MIN_REPORTED_PROGRESS: usize = 4096;
/// A holder's reason for a refusal is cut to this many characters.
const MAX_REFUSAL_CHARACTERS: usize = 300;
/// The most friends that one `locate` request asks about.
pub const MAX_SOUGHT: usize = 32;
const WRONG_REPLY: NetError = NetError::Unexpected("a reply to something else");

type Result<T> = std::result::Result<T, NetError>;

/// All that a holder says it stores for one owner.
#[derive(Debug, Default)]
pub struct Listing {
    /// These are sorted.
    pub fragments: Vec<FragmentKey>,
    pub records: Vec<RecordKey>,
    /// Fragments that were deleted, but that the holder has not yet erased. These are sorted.
    pub deleted_fragments: Vec<FragmentKey>,
    pub deleted_records: Vec<RecordKey>,
    pub account: pb::Account,
    /// A delete must quote this. The holder refuses it if there has been a put or a listing since.
    pub fence: u64,
}

impl Listing {
    fn add_page(&mut self, page: &pb::Listing) -> Result<()> {
        self.fragments.extend(FragmentKey::split(&page.fragments)?);
        self.records.extend(RecordKey::split(&page.records)?);
        self.deleted_fragments.extend(FragmentKey::split(&page.deleted_fragments)?);
        self.deleted_records.extend(RecordKey::split(&page.deleted_records)?);
        Ok(())
    }

    fn key_count(&self) -> usize {
        let live = self.fragments.len() + self.records.len();
        live + self.deleted_fragments.len() + self.deleted_records.len()
    }
}

/// A client for one holder. It keeps no connection: each request opens a stream of its own.
#[derive(Clone)]
pub struct Link {
    pub transport: Arc<dyn Transport>,
    pub limits: Arc<Limits>,
    /// The holder.
    pub contact: Contact,
    /// Proves which identity this installation acts for.
    pub certificate: pb::Signed,
    /// Whose fragments the requests are about: the caller's own, unless it is a guardian.
    pub owner: Identity,
    /// Somebody waits for what is fetched, so the holder is to put other work aside.
    pub is_restoring: bool,
}

/// Stands for `sought` in a `locate` request. It tells nothing to a holder that does not know that
/// identity, and differs for each caller.
pub fn locate_tag(caller: Identity, sought: Identity) -> Vec<u8> {
    blake3::derive_key("p2pbackup v1 locate", &[caller.0, sought.0].concat()).to_vec()
}

/// Reads the next reply, and turns a refusal into an error.
async fn read_answer(stream: &mut (impl AsyncRead + Unpin)) -> Result<Answer> {
    let reply: pb::Reply = wire::receive(stream, wire::MAX_FRAME).await?;
    match reply.answer.ok_or(WRONG_REPLY)? {
        Answer::Refusal(refusal) => {
            let printable = refusal.detail.chars().filter(|c| !escape::is_unsafe_to_print(*c));
            let detail = printable.take(MAX_REFUSAL_CHARACTERS).collect();
            Err(NetError::Refused { code: refusal.code(), detail })
        }
        answer => Ok(answer),
    }
}

fn account_in(answer: Answer) -> Result<pb::Account> {
    if let Answer::Account(account) = answer { Ok(account) } else { Err(WRONG_REPLY) }
}

fn roster_in(answer: Answer) -> Result<pb::Roster> {
    if let Answer::Roster(roster) = answer { Ok(roster) } else { Err(WRONG_REPLY) }
}

/// Reads a holder's progress reports until it says that an upload of `total` bytes is stored.
/// Buffers accept writes long before they are sent, so only these reports show that bytes move.
async fn wait_until_stored(
    stream: &mut (impl AsyncRead + Unpin),
    mut confirmed: usize,
    total: usize,
    arrived: &AtomicU64,
) -> Result<()> {
    loop {
        let reported = match read_answer(stream).await? {
            Answer::Done(_) => return Ok(()),
            Answer::Proceed(reported) => reported as usize,
            _ => return Err(WRONG_REPLY),
        };
        let least = (confirmed + MIN_REPORTED_PROGRESS).min(total);
        if reported <= confirmed || !(least..=total).contains(&reported) {
            return Err(WRONG_REPLY);
        }
        arrived.fetch_add((reported - confirmed) as u64, Ordering::Relaxed);
        confirmed = reported;
    }
}

impl Link {
    /// Passes a result on. If it is a stall, drops the connection so that the next request redials.
    fn reset_if_stalled<T>(&self, result: Result<T>) -> Result<T> {
        if matches!(result, Err(NetError::Stalled)) {
            self.transport.reset(self.contact.installation);
        }
        result
    }

    /// Sends a request. Returns the first reply, and the stream for whatever follows it.
    pub async fn ask(&self, ask: Ask) -> Result<(Answer, Stream)> {
        self.ask_on(self.transport.open(&self.contact), ask).await
    }

    async fn ask_on(
        &self,
        opening: impl Future<Output = Result<Stream>>,
        ask: Ask,
    ) -> Result<(Answer, Stream)> {
        let request = pb::Request {
            certificate: Some(self.certificate.clone()),
            owner: self.owner.to_vec(),
            ask: Some(ask),
        };
        let exchange = async {
            let mut stream = opening.await?;
            wire::send(&mut stream, &request).await?;
            Ok((read_answer(&mut stream).await?, stream))
        };
        self.reset_if_stalled(exchange.await)
    }

    /// Makes a request whose only reply is that it is done.
    async fn ask_for_done(&self, ask: Ask) -> Result<()> {
        match self.ask(ask).await?.0 {
            Answer::Done(_) => Ok(()),
            _ => Err(WRONG_REPLY),
        }
    }

    /// Makes a request that pairs two nodes.
    async fn ask_to_pair(&self, ask: Ask) -> Result<Answer> {
        Ok(self.ask_on(self.transport.open_to_pair(&self.contact), ask).await?.0)
    }

    /// Checks that the holder answers, and fetches the owner's account. `own` tells the holder
    /// where we can be reached. With `fresh`, it looks at its disk now instead of its cache.
    pub async fn hello(&self, own: Option<&Contact>, fresh: bool) -> Result<pb::Account> {
        let hello = pb::Hello { contact: own.map(Contact::to_pb), fresh };
        account_in(self.ask(Ask::Hello(hello)).await?.0)
    }

    /// Accepts the holder's invitation, by showing the secret in it.
    pub async fn join(&self, secret: Vec<u8>, name: String, own: &Contact) -> Result<pb::Account> {
        let join = pb::Join { secret, name, contact: Some(own.to_pb()) };
        account_in(self.ask_to_pair(Ask::Join(join)).await?)
    }

    /// Becomes the holder's friend on the word of another computer of our household.
    pub async fn enrol(&self, enrol: pb::Enrol) -> Result<()> {
        self.ask_for_done(Ask::Enrol(enrol)).await
    }

    /// The other computers of our household that are the holder's friends.
    pub async fn household(&self) -> Result<Vec<Identity>> {
        let (Answer::Household(run), _) = self.ask(Ask::Household(pb::Nothing {})).await? else {
            return Err(WRONG_REPLY);
        };
        Ok(Identity::each(&run).take(MAX_COMPUTERS.into()).collect())
    }

    /// The newest record that one of those has stored there.
    pub async fn sibling_record(&self, sibling: Identity) -> Result<Record> {
        let (Answer::Record(signed), _) = self.ask(Ask::SiblingRecord(sibling.to_vec())).await?
        else {
            return Err(WRONG_REPLY);
        };
        Ok(Record::open(signed, sibling)?)
    }

    /// Sends our roster of a group, and returns the holder's.
    pub async fn roster(&self, roster: pb::Roster) -> Result<pb::Roster> {
        roster_in(self.ask(Ask::Roster(roster)).await?.0)
    }

    /// The same for a newcomer's first roster, which has its card.
    pub async fn join_group(&self, roster: pb::Roster) -> Result<pb::Roster> {
        roster_in(self.ask_to_pair(Ask::Roster(roster)).await?)
    }

    /// Asks where the `sought` are now. The caller must check each certificate.
    pub async fn locate(&self, sought: &[Identity]) -> Result<Vec<pb::Whereabouts>> {
        let tags = sought.iter().map(|identity| locate_tag(self.owner, *identity)).collect();
        match self.ask(Ask::Locate(pb::Locate { tags })).await?.0 {
            Answer::Located(located) if located.friends.len() <= sought.len() => {
                Ok(located.friends)
            }
            _ => Err(WRONG_REPLY),
        }
    }

    /// Lists what the holder stores. A listing that is cut short is an error, so that it is never
    /// mistaken for a shorter one.
    pub async fn list(&self, with_deleted: bool) -> Result<Listing> {
        let (mut answer, mut stream) = self.ask(Ask::List(pb::List { with_deleted })).await?;
        let mut listing = Listing::default();
        for _ in 0..MAX_PAGES {
            let Answer::Listing(page) = answer else { return Err(WRONG_REPLY) };
            listing.add_page(&page)?;
            if listing.key_count() > MAX_LISTED {
                break;
            }
            // Only the last page carries the account.
            if let Some(account) = page.account {
                listing.fragments.sort_unstable();
                listing.deleted_fragments.sort_unstable();
                return Ok(Listing { account, fence: page.fence, ..listing });
            }
            answer = self.reset_if_stalled(read_answer(&mut stream).await)?;
        }
        Err(NetError::Unexpected("an endless listing"))
    }

    /// Stores a fragment. Returns the number of bytes sent, once the holder has synced it to disk.
    pub async fn put(&self, fragment: &Fragment) -> Result<usize> {
        self.put_counting(fragment, &AtomicU64::default()).await
    }

    /// The same, while `arrived` counts the bytes that the holder reports on the way.
    pub async fn put_counting(&self, fragment: &Fragment, arrived: &AtomicU64) -> Result<usize> {
        self.upload(Ask::Put(fragment.header.signed.clone()), &fragment.row, arrived).await
    }

    /// Gives a guardian the brief that it needs to repair this owner's backup.
    pub async fn put_brief(&self, brief: &[u8]) -> Result<()> {
        self.upload(Ask::Brief(brief.len() as u32), brief, &AtomicU64::default()).await?;
        Ok(())
    }

    /// Sends the part of `bytes` that the holder does not have yet. Returns that part's length.
    async fn upload(&self, ask: Ask, bytes: &[u8], arrived: &AtomicU64) -> Result<usize> {
        let (offset, stream) = match self.ask(ask).await? {
            (Answer::Done(_), _) => return Ok(0),
            (Answer::Proceed(offset), stream) => (offset as usize, stream),
            _ => return Err(WRONG_REPLY),
        };
        let rest = bytes.get(offset..).ok_or(WRONG_REPLY)?;
        let (mut reader, mut writer) = stream.split();
        let stored = wait_until_stored(&mut reader, offset, bytes.len(), arrived);
        tokio::pin!(stored);
        let outcome = tokio::select! {
            biased;
            outcome = &mut stored => outcome,
            // A write error is ignored, because the holder's refusal explains it better.
            _ = self.limits.up.write(&mut writer, rest) => stored.await,
        };
        self.reset_if_stalled(outcome)?;
        Ok(rest.len())
    }

    /// Downloads up to `limit` more bytes of a fragment's row, and appends them to `row`. What has
    /// come stays in `row` after an error, and `arrived` counts bytes as they come.
    ///
    /// The header is checked here. The caller must check the row against it.
    pub async fn get(
        &self,
        key: FragmentKey,
        limit: Option<u32>,
        row: &mut Vec<u8>,
        arrived: &AtomicU64,
    ) -> Result<Header> {
        // A holder takes a request without a length for a restore, and lets that go first.
        let limit = limit.or((!self.is_restoring).then_some(pack::MAX_LENGTH as u32));
        let get =
            pb::Get { key: key.to_bytes(), offset: row.len() as u32, length: limit.unwrap_or(0) };
        let (Answer::Fragment(signed), mut stream) = self.ask(Ask::Get(get)).await? else {
            return Err(WRONG_REPLY);
        };
        let header = self.check_header(signed, key)?;
        let wanted_end = limit.map_or(usize::MAX, |limit| row.len() + limit as usize);
        let end = wanted_end.min(header.length());
        row.reserve_exact(end.saturating_sub(row.len()));
        while row.len() < end {
            let outcome = self.limits.down.read_onto(&mut stream, row, end - row.len()).await;
            arrived.fetch_add(self.reset_if_stalled(outcome)? as u64, Ordering::Relaxed);
        }
        Ok(header)
    }

    /// Checks that a header was signed for this owner, and is that of the fragment `key`.
    fn check_header(&self, signed: pb::Signed, key: FragmentKey) -> Result<Header> {
        let header = Header::open(signed, self.owner)?;
        if header.key != key {
            return Err(NetError::Unexpected("another fragment than the one asked for"));
        }
        Ok(header)
    }

    /// Has the holder prove that it has one leaf of a fragment, picked by the caller at random.
    pub async fn challenge(&self, key: FragmentKey, leaf: u32) -> Result<Header> {
        let prove = pb::Prove { key: key.to_bytes(), leaf };
        let (Answer::Proof(reply), _) = self.ask(Ask::Prove(prove)).await? else {
            return Err(WRONG_REPLY);
        };
        let header = self.check_header(reply.header.ok_or(WRONG_REPLY)?, key)?;
        if !proof::verify(&header.root, header.length(), leaf, &reply.leaf, &reply.siblings) {
            return Err(NetError::Unexpected("a false proof"));
        }
        Ok(header)
    }

    /// Stores a recovery record.
    pub async fn put_record(&self, record: &Record) -> Result<()> {
        self.ask_for_done(Ask::PutRecord(record.signed.clone())).await
    }

    /// Downloads a recovery record, and checks its signature and key.
    pub async fn get_record(&self, key: RecordKey) -> Result<Record> {
        let (Answer::Record(signed), _) = self.ask(Ask::GetRecord(key.to_bytes())).await? else {
            return Err(WRONG_REPLY);
        };
        let record = Record::open(signed, self.owner)?;
        if record.key != key {
            return Err(NetError::Unexpected("another record than the one asked for"));
        }
        Ok(record)
    }

    /// Deletes fragments and then records. `fence` comes from the listing that showed them.
    pub async fn delete(
        &self,
        fence: u64,
        fragments: &[FragmentKey],
        records: &[RecordKey],
    ) -> Result<()> {
        for batch in fragments.chunks(KEYS_PER_REQUEST) {
            let fragments = Key::join(batch.iter().copied());
            let delete = pb::Delete { fence, fragments, records: Vec::new() };
            self.ask_for_done(Ask::Delete(delete)).await?;
        }
        for batch in records.chunks(KEYS_PER_REQUEST) {
            let records = Key::join(batch.iter().copied());
            let delete = pb::Delete { fence, fragments: Vec::new(), records };
            self.ask_for_done(Ask::Delete(delete)).await?;
        }
        Ok(())
    }

    /// Brings back fragments that were deleted, if the holder has not yet erased them.
    pub async fn undelete(&self, fragments: &[FragmentKey]) -> Result<()> {
        for batch in fragments.chunks(KEYS_PER_REQUEST) {
            self.ask_for_done(Ask::Undelete(Key::join(batch.iter().copied()))).await?;
        }
        Ok(())
    }
}
