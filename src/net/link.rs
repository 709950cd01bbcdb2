//! The asking side of the protocol. Every reply is bounded and checked before it is returned.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::{AsyncRead, AsyncReadExt};

use super::{NetError, Stream, Transport, limit::Limits, wire};
use crate::format::code::Contact;
use crate::format::fragment::{Fragment, FragmentKey, Header, Key};
use crate::format::pb::{self, reply::Answer, request::Ask};
use crate::format::record::{Record, RecordKey};
use crate::format::{Identity, escape, proof};

/// About 16 TB of fragments.
const MAX_LISTED: usize = 1 << 20;
const MAX_PAGES: usize = 256;
const WRONG_REPLY: NetError = NetError::Unexpected("a reply to something else");

type Result<T> = std::result::Result<T, NetError>;

#[derive(Debug, Default)]
pub struct Listing {
    pub fragments: Vec<FragmentKey>,
    pub records: Vec<RecordKey>,
    pub deleted_fragments: Vec<FragmentKey>,
    pub deleted_records: Vec<RecordKey>,
    pub account: pb::Account,
    pub fence: u64,
}

/// One holder, as one caller sees it.
#[derive(Clone)]
pub struct Link {
    pub transport: Arc<dyn Transport>,
    pub limits: Arc<Limits>,
    pub contact: Contact,
    pub certificate: pb::Signed,
    /// Whose fragments: the caller's own, unless it is a guardian.
    pub owner: Identity,
}

async fn answer(stream: &mut (impl AsyncRead + Unpin)) -> Result<Answer> {
    match wire::receive::<pb::Reply>(stream, wire::MAX_FRAME).await?.answer.ok_or(WRONG_REPLY)? {
        Answer::Refusal(refusal) => {
            let detail: String =
                refusal.detail.chars().filter(|c| !escape::is_steering(*c)).take(300).collect();
            Err(NetError::Refused { code: refusal.code(), detail })
        }
        answer => Ok(answer),
    }
}

impl Link {
    fn watch<T>(&self, result: Result<T>) -> Result<T> {
        if matches!(result, Err(NetError::Stalled)) {
            self.transport.reset(self.contact.installation);
        }
        result
    }

    pub async fn ask(&self, ask: Ask) -> Result<(Answer, Stream)> {
        let request = pb::Request {
            certificate: Some(self.certificate.clone()),
            owner: self.owner.to_vec(),
            ask: Some(ask),
        };
        let exchange = async {
            let mut stream = self.transport.open(&self.contact).await?;
            wire::send(&mut stream, &request).await?;
            Ok((answer(&mut stream).await?, stream))
        };
        self.watch(exchange.await)
    }

    async fn tell(&self, ask: Ask) -> Result<()> {
        matches!(self.ask(ask).await?.0, Answer::Done(_)).then_some(()).ok_or(WRONG_REPLY)
    }

    async fn account(&self, ask: Ask) -> Result<pb::Account> {
        match self.ask(ask).await?.0 {
            Answer::Account(account) => Ok(account),
            _ => Err(WRONG_REPLY),
        }
    }

    pub async fn hello(&self, own: Option<&Contact>, fresh: bool) -> Result<pb::Account> {
        self.account(Ask::Hello(pb::Hello { contact: own.map(Contact::to_pb), fresh })).await
    }

    pub async fn join(&self, secret: Vec<u8>, name: String, own: &Contact) -> Result<pb::Account> {
        self.account(Ask::Join(pb::Join { secret, name, contact: Some(own.to_pb()) })).await
    }

    pub async fn roster(&self, roster: pb::Roster) -> Result<pb::Roster> {
        let (Answer::Roster(theirs), _) = self.ask(Ask::Roster(roster)).await? else {
            return Err(WRONG_REPLY);
        };
        Ok(theirs)
    }

    /// A whole listing or an error. One that is cut short never passes for a shorter one.
    pub async fn list(&self, with_deleted: bool) -> Result<Listing> {
        let (mut reply, mut stream) = self.ask(Ask::List(pb::List { with_deleted })).await?;
        let mut all = Listing::default();
        for _ in 0..MAX_PAGES {
            let Answer::Listing(page) = reply else { return Err(WRONG_REPLY) };
            all.fragments.extend(FragmentKey::split(&page.fragments)?);
            all.records.extend(RecordKey::split(&page.records)?);
            all.deleted_fragments.extend(FragmentKey::split(&page.deleted_fragments)?);
            all.deleted_records.extend(RecordKey::split(&page.deleted_records)?);
            if all.fragments.len()
                + all.records.len()
                + all.deleted_fragments.len()
                + all.deleted_records.len()
                > MAX_LISTED
            {
                break;
            }
            if let Some(account) = page.account {
                all.fragments.sort_unstable();
                all.deleted_fragments.sort_unstable();
                return Ok(Listing { account, fence: page.fence, ..all });
            }
            reply = self.watch(answer(&mut stream).await)?;
        }
        Err(NetError::Unexpected("an endless listing"))
    }

    /// Returns once the holder has synced the fragment, with the number of bytes that took.
    pub async fn put(&self, fragment: &Fragment) -> Result<usize> {
        self.upload(Ask::Put(fragment.header.signed.clone()), &fragment.row).await
    }

    pub async fn put_brief(&self, brief: &[u8]) -> Result<()> {
        self.upload(Ask::Brief(brief.len() as u32), brief).await.map(drop)
    }

    async fn upload(&self, ask: Ask, bytes: &[u8]) -> Result<usize> {
        let (mut received, stream) = match self.ask(ask).await? {
            (Answer::Done(_), _) => return Ok(0),
            (Answer::Proceed(offset), stream) => (offset as usize, stream),
            _ => return Err(WRONG_REPLY),
        };
        let rest = bytes.get(received..).ok_or(WRONG_REPLY)?;
        let (mut reader, mut writer) = stream.split();
        // Buffers swallow writes, so only the holder's reports tell whether bytes are moving.
        let listen = async {
            loop {
                match answer(&mut reader).await? {
                    Answer::Done(_) => return Ok(rest.len()),
                    Answer::Proceed(now)
                        if ((received + 4096).min(bytes.len())..=bytes.len())
                            .contains(&(now as usize))
                            && now as usize > received =>
                    {
                        received = now as usize;
                    }
                    _ => return Err(WRONG_REPLY),
                }
            }
        };
        tokio::pin!(listen);
        self.watch(tokio::select! {
            biased;
            early = &mut listen => early,
            // If the write failed, the holder's refusal says why better than a reset does.
            _ = self.limits.up.write(&mut writer, rest) => listen.await,
        })
    }

    /// Up to `limit` bytes of a row, appended to what `row` already has of it. The header is
    /// checked here, and the row is the caller's to check. `arrived` counts bytes as they come.
    pub async fn get(
        &self,
        key: FragmentKey,
        limit: Option<u32>,
        row: &mut Vec<u8>,
        arrived: &AtomicU64,
    ) -> Result<Header> {
        let get =
            pb::Get { key: key.to_bytes(), offset: row.len() as u32, length: limit.unwrap_or(0) };
        let (Answer::Fragment(signed), mut stream) = self.ask(Ask::Get(get)).await? else {
            return Err(WRONG_REPLY);
        };
        let header = self.header(signed, key)?;
        let mut filled = row.len();
        let end = limit
            .map_or(header.length(), |limit| header.length().min(filled + limit as usize))
            .max(filled);
        match filled {
            0 => *row = vec![0; end],
            _ => row.resize(end, 0),
        }
        while filled < end {
            let read = self
                .watch(self.limits.down.read(&mut stream, &mut row[filled..]).await)
                .inspect_err(|_| row.truncate(filled))?;
            arrived.fetch_add(read as u64, Ordering::Relaxed);
            filled += read;
        }
        Ok(header)
    }

    fn header(&self, signed: pb::Signed, key: FragmentKey) -> Result<Header> {
        let header = Header::open(signed, self.owner)?;
        (header.key == key)
            .then_some(header)
            .ok_or(NetError::Unexpected("another fragment than the one asked for"))
    }

    /// Has the holder prove that it has one random range of a fragment.
    pub async fn challenge(&self, key: FragmentKey, leaf: u32) -> Result<Header> {
        let (Answer::Proof(reply), _) =
            self.ask(Ask::Prove(pb::Prove { key: key.to_bytes(), leaf })).await?
        else {
            return Err(WRONG_REPLY);
        };
        let header = self.header(reply.header.ok_or(WRONG_REPLY)?, key)?;
        let proven =
            proof::verify(&header.root, header.length(), leaf, &reply.leaf, &reply.siblings);
        proven.then_some(header).ok_or(NetError::Unexpected("a false proof"))
    }

    pub async fn put_record(&self, record: &Record) -> Result<()> {
        self.tell(Ask::PutRecord(record.signed.clone())).await
    }

    pub async fn get_record(&self, key: RecordKey) -> Result<Record> {
        let (Answer::Record(signed), _) = self.ask(Ask::GetRecord(key.to_bytes())).await? else {
            return Err(WRONG_REPLY);
        };
        let record = Record::open(signed, self.owner)?;
        (record.key == key)
            .then_some(record)
            .ok_or(NetError::Unexpected("another record than the one asked for"))
    }

    pub async fn delete(
        &self,
        fence: u64,
        fragments: &[FragmentKey],
        records: &[RecordKey],
    ) -> Result<()> {
        for batch in fragments.chunks(BATCH) {
            self.tell(Ask::Delete(pb::Delete {
                fence,
                fragments: Key::join(batch.iter().copied()),
                records: Vec::new(),
            }))
            .await?;
        }
        for batch in records.chunks(BATCH) {
            self.tell(Ask::Delete(pb::Delete {
                fence,
                fragments: Vec::new(),
                records: Key::join(batch.iter().copied()),
            }))
            .await?;
        }
        Ok(())
    }

    pub async fn undelete(&self, fragments: &[FragmentKey]) -> Result<()> {
        for batch in fragments.chunks(BATCH) {
            self.tell(Ask::Undelete(Key::join(batch.iter().copied()))).await?;
        }
        Ok(())
    }
}

/// Keys in one request: few enough for a slow disk to answer in time.
const BATCH: usize = 256;
