//! Finding the recovery records of a backup, and through them all its holders.
//!
//! The methods that download the catalog that the records list are in `remote_catalog.rs`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::future::{join_all, select_ok};

use super::fetcher::Fetcher;
use super::patience::Patience;
use super::reader::Reader;
use super::source::{DownloadSource, MAX_GRACE};
use super::start::Start;
use crate::format::Identity;
use crate::format::PackId;
use crate::format::code::Contact;
use crate::format::fragment::FragmentKey;
use crate::format::history;
use crate::format::pb::{self, RefusalCode};
use crate::format::record::{Record, RecordKey};
use crate::format::signed::{Certificate, is_plausible_generation};
use crate::net::NetError;
use crate::owner::error::{Error, Result};
use crate::owner::progress::Progress;
use crate::store::friends::Friend;

/// A friend gets this long to say whether the phrase has other computers.
const HOUSEHOLD_TIMEOUT: Duration = Duration::from_secs(5);
/// Of each writer's records on each holder, this many of the newest are fetched, and the oldest.
const RECENT_RECORDS: usize = 4;
/// The most records that one holder's listing adds to one pass of fetching.
const RECORDS_PER_PASS: usize = 32;
/// How many records are fetched at the same time.
const PARALLEL_RECORDS: usize = 4;
/// How many holders are asked for the same record at once, so that one that stalls costs no time.
const HOLDERS_PER_RECORD: usize = 3;
const RECORD_TIMEOUT: Duration = Duration::from_secs(120);
/// A holder's listing of records is ignored once it has failed to deliver this many of them.
const MAX_WITHHELD: usize = 4;
/// Once the records take this much memory, only a new holder is a reason to fetch more.
const MAX_RECORD_BYTES: usize = 64 << 20;
/// How far in seconds another machine's clock may be ahead when a generation is judged.
const CLOCK_TOLERANCE: i64 = 86_400;

/// A backup as its holders have it.
pub struct Remote {
    pub reader: Reader,
    pub fetcher: Fetcher,
    /// The recovery records fetched so far.
    pub records: BTreeMap<RecordKey, Record>,
    /// The records that a holder listed and did not deliver, each with that holder's index.
    withheld: BTreeSet<(usize, RecordKey)>,
    /// Use every record, including old ones and those under the deletion delay.
    pub with_deleted: bool,
    /// Holders that are not added even if a record names them, so that nothing waits for them.
    pub given_up: BTreeSet<Identity>,
    /// Once one holder has listed a record, the others get at most this long to list a newer one.
    pub grace: Duration,
    pub progress: Progress,
}

/// The result of asking for one record.
struct RecordFetch {
    key: RecordKey,
    /// The indexes of the holders that were asked.
    asked: Vec<usize>,
    result: std::result::Result<Record, NetError>,
}

impl Remote {
    /// Starts with no holders. The caller adds them to `fetcher`.
    pub fn new(reader: Reader, spool: PathBuf, progress: Progress) -> Self {
        let fetcher =
            Fetcher::new(reader.env.clone(), reader.keys.identity(), spool, progress.clone());
        Self {
            reader,
            fetcher,
            records: BTreeMap::new(),
            withheld: BTreeSet::new(),
            with_deleted: false,
            given_up: BTreeSet::new(),
            grace: MAX_GRACE,
            progress,
        }
    }

    /// Finds a backup from the holders that the user named, and returns once it has a recovery
    /// record. If none can be had, the error describes the first of those holders.
    pub async fn find(
        reader: Reader,
        starts: &[Start],
        spool: PathBuf,
        wait: Option<Duration>,
        progress: Progress,
    ) -> Result<Self> {
        Self::new(reader, spool, progress).find_from(starts, wait).await
    }

    /// The same for one that has been set up already.
    pub async fn find_from(self, starts: &[Start], wait: Option<Duration>) -> Result<Self> {
        let mut remote = self;
        let patience = Patience::of(wait);
        for start in starts {
            let holder = start.holder(&remote.reader.env)?;
            remote.add_holder(&holder);
        }
        loop {
            remote.fetch_records().await;
            if !remote.records.is_empty() {
                return Ok(remote);
            }
            let Some(first) = remote.fetcher.sources.first() else { return Ok(remote) };
            if !first.deleted_records.is_empty() && !remote.with_deleted {
                remote.with_deleted = true;
                continue;
            }
            let Some(error) = &first.error else {
                return Err(Error::NoSnapshots(
                    ": no recovery record for this phrase is there; check the phrase, or try \
                     another friend's contact",
                ));
            };
            if error.refusal() == Some(RefusalCode::Stranger) {
                return Err(Error::UnknownPhrase);
            }
            if patience.is_over() || error.is_fault() {
                let next = "try again later, or with another friend's contact";
                return Err(Error::Peer { who: first.name.clone(), error: error.clone(), next });
            }
            let note = format!("Waiting for {} to come online: it {error}.", first.name);
            remote.fetcher.tell(note);
            remote.fetcher.wait_for_listing(Duration::from_millis(200)).await;
        }
    }

    /// Adds a holder to download from, reached with this backup's reader.
    pub fn add_holder(&mut self, friend: &Friend) {
        self.fetcher.add(DownloadSource::new(friend, self.reader.link(friend)));
    }

    /// Fetches the records of every known holder, then those of the holders that the records name,
    /// and so on until nothing new turns up.
    pub(super) async fn fetch_records(&mut self) {
        loop {
            self.fetcher.list_all(self.grace).await;
            self.fetcher.has_new_records = false;
            let keys = self.records_to_fetch();
            for batch in keys.chunks(PARALLEL_RECORDS) {
                let fetches = join_all(batch.iter().map(|key| self.fetch_record(*key))).await;
                for fetch in fetches {
                    self.record_fetched(fetch);
                }
            }
            let bytes: usize = self.records.values().map(|record| record.signed.body.len()).sum();
            let may_have_more_records = !keys.is_empty() && bytes < MAX_RECORD_BYTES;
            let has_new_holders = self.add_holders_from_records();
            if !has_new_holders && !may_have_more_records {
                return;
            }
        }
    }

    fn records_to_fetch(&self) -> Vec<RecordKey> {
        let newest = if self.with_deleted { usize::MAX } else { RECENT_RECORDS };
        let mut wanted = BTreeSet::new();
        for (index, source) in self.fetcher.sources.iter().enumerate() {
            let withheld = self.withheld.iter().filter(|(holder, _)| *holder == index).count();
            if !source.is_online() || withheld >= MAX_WITHHELD {
                continue;
            }
            let mut keys = source.records.clone();
            if self.with_deleted {
                keys.extend(&source.deleted_records);
            }
            keys.sort_unstable();
            let chosen = keys
                .chunk_by(|a, b| a.writer == b.writer)
                .flat_map(|by_writer| by_writer.iter().rev().take(newest).chain(by_writer.first()));
            let untried = chosen.filter(|key| {
                !self.records.contains_key(key) && !self.withheld.contains(&(index, **key))
            });
            wanted.extend(untried.take(RECORDS_PER_PASS));
        }
        wanted.into_iter().collect()
    }

    /// Asks a few holders for a record at once, and takes the first good answer.
    async fn fetch_record(&self, key: RecordKey) -> RecordFetch {
        let sources = &self.fetcher.sources;
        let offers_it = |index: &usize| {
            let source = &sources[*index];
            source.is_online()
                && !self.withheld.contains(&(*index, key))
                && (source.records.contains(&key) || source.deleted_records.contains(&key))
        };
        let asked: Vec<usize> =
            (0..sources.len()).filter(offers_it).take(HOLDERS_PER_RECORD).collect();
        if asked.is_empty() {
            return RecordFetch { key, asked, result: Err(NetError::Stalled) };
        }
        let requests = asked.iter().map(|index| Box::pin(sources[*index].link.get_record(key)));
        let result = match tokio::time::timeout(RECORD_TIMEOUT, select_ok(requests)).await {
            Ok(Ok((record, _slower_requests))) => Ok(record),
            Ok(Err(error)) => Err(error),
            Err(_elapsed) => Err(NetError::Stalled),
        };
        RecordFetch { key, asked, result }
    }

    fn record_fetched(&mut self, fetch: RecordFetch) {
        match fetch.result {
            Ok(record) => {
                let copied = record.body(&self.reader.keys).map(|body| body.copied);
                self.fetcher.copied.extend(copied.unwrap_or_default());
                self.records.insert(fetch.key, record);
            }
            Err(error) => {
                for index in fetch.asked {
                    self.withheld.insert((index, fetch.key));
                    self.fetcher.sources[index].note_fault(&error);
                }
            }
        }
    }

    /// Adds the holders that the latest records name. Returns true if there is a new holder or a
    /// new address to try.
    fn add_holders_from_records(&mut self) -> bool {
        let (heads, _) = history::heads(self.records.values().cloned().collect());
        let mut seen = self.given_up.clone();
        let mut has_news = false;
        for record in &heads {
            let Ok(body) = record.body(&self.reader.keys) else { continue };
            for friend in body.friends.iter().filter_map(Friend::from_pb) {
                if seen.insert(friend.identity) {
                    has_news |= self.add_or_update_holder(friend);
                }
            }
        }
        has_news
    }

    /// Returns true if the holder is new, or has gained an address.
    fn add_or_update_holder(&mut self, friend: Friend) -> bool {
        let is_same_installation = |source: &DownloadSource| {
            source.link.contact.installation == friend.contact.installation
        };
        // A friend whom the user named by a contact is known only by its installation so far.
        let known = self.fetcher.sources.iter_mut().find(|source| {
            source.identity == friend.identity
                || (friend.kind().is_on_network() && is_same_installation(source))
        });
        let Some(known) = known else {
            self.add_holder(&friend);
            return true;
        };
        known.identity = friend.identity;
        known.name = friend.name;
        if !is_same_installation(known) {
            return false;
        }
        let addresses = &mut known.link.contact.addresses;
        let mut new_addresses = friend.contact.addresses;
        new_addresses.retain(|address| !addresses.contains(address));
        if new_addresses.is_empty() {
            return false;
        }
        addresses.extend(new_addresses);
        known.retry();
        true
    }

    /// The records that can be decrypted, each with its contents, newest first.
    pub fn bodies(&self) -> Vec<(&Record, pb::RecordBody)> {
        let mut all: Vec<_> = self
            .records
            .values()
            .filter_map(|record| Some((record, record.body(&self.reader.keys).ok()?)))
            .collect();
        all.sort_by_key(|(record, _)| Reverse(record.order()));
        all
    }

    /// The highest generation that a record, or a certificate on a holder, proves to exist.
    pub fn generation(&self) -> u64 {
        let writers = self.fetcher.sources.iter().filter_map(|source| source.writer.as_ref());
        let from_holders = writers
            .filter_map(|signed| Certificate::read(signed).ok())
            .filter(|writer| writer.identity == self.reader.keys.identity())
            .map(|writer| writer.generation);
        let from_records = self.records.values().map(|record| record.head.generation);
        let is_plausible = |generation: &u64| {
            is_plausible_generation(*generation, self.reader.env.now() + CLOCK_TOLERANCE)
        };
        from_holders.chain(from_records).filter(is_plausible).max().unwrap_or(0)
    }

    /// Every holder, with the fragments that it has of a pack if it is online.
    pub fn listings_of(
        &self,
        pack: PackId,
    ) -> impl Iterator<Item = (Identity, Option<&[FragmentKey]>)> {
        let sources = self.fetcher.sources.iter();
        sources.map(move |it| (it.identity, it.keys_of(pack).filter(|_| it.is_online())))
    }

    /// Records where a holder has just been reached, which is newer than what any record says.
    pub fn update_address(&self, friend: &mut Friend) {
        for (_, contact, disk_path) in self.reached().filter(|it| it.0 == friend.identity) {
            match (&mut friend.disk, disk_path) {
                (Some(place), Some(path)) => path.clone_into(&mut place.path),
                _ => friend.contact = contact.clone(),
            }
        }
    }

    /// The online holders that have a record, as places to start from.
    pub fn starts(&self) -> Vec<Start> {
        let has_record =
            |it: &&DownloadSource| !it.records.is_empty() || !it.deleted_records.is_empty();
        let online = self.fetcher.sources.iter().filter(|source| source.is_online());
        let start = |source: &DownloadSource| match &source.disk {
            Some(path) => Start::Disk(path.clone()),
            None => Start::Friend(source.link.contact.clone()),
        };
        online.filter(has_record).map(start).collect()
    }

    /// Whether the records, or the first friend who is online, know of other computers with the
    /// same phrase.
    pub async fn has_siblings(&self) -> bool {
        if self.bodies().iter().any(|(_, body)| !body.siblings.is_empty()) {
            return true;
        }
        let mut online = self.fetcher.sources.iter().filter(|source| source.is_online());
        let Some(friend) = online.find(|source| source.kind.is_on_network()) else { return false };
        let answer = tokio::time::timeout(HOUSEHOLD_TIMEOUT, friend.link.household()).await;
        answer.is_ok_and(|kin| kin.is_ok_and(|kin| !kin.is_empty()))
    }

    /// The online holders, each with the contact or the disk path at which it was reached. These
    /// may be more current than what any record says.
    pub fn reached(&self) -> impl Iterator<Item = (Identity, &Contact, Option<&Path>)> {
        let online = self.fetcher.sources.iter().filter(|source| source.is_online());
        online.map(|source| {
            let identity = source.certified.unwrap_or(source.identity);
            (identity, &source.link.contact, source.disk.as_deref())
        })
    }
}
