//! Finding a backup from its phrase: recovery records first, then the catalog that they lead to.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, select_ok};

use super::catalog::Catalog;
use super::fetch::{DownloadSource, Fetcher, Patience};
use super::progress::Progress;
use super::{Error, Owner, Result};
use crate::format::code::Contact;
use crate::format::escape::shown_path;
use crate::format::keys::Keys;
use crate::format::pb::{self, RefusalCode};
use crate::format::record::{self, Record, RecordKey};
use crate::format::signed::{Certificate, is_plausible_generation};
use crate::format::{Installation, PackId};
use crate::holder::{RequestHandler, disk::DiskHolder};
use crate::net::{NetError, Transport, limit::Limits, link::Link};
use crate::store::env::Env;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::{DiskPlace, Friend};

/// How much longer than the first friend the others have to show a newer record.
const GRACE: Duration = Duration::from_secs(5);
/// From each holder and writer, the newest so many records and the oldest.
const RECENT_RECORDS: usize = 4;
const MAX_RECORD_BYTES: usize = 64 << 20;

/// Where a machine with no state begins.
#[derive(Debug, Clone)]
pub enum Start {
    Friend(Contact),
    Disk(PathBuf),
}

/// A reader of one identity's backup.
#[derive(Clone)]
pub struct Reader {
    pub env: Arc<Env>,
    pub keys: Arc<Keys>,
    pub transport: Arc<dyn Transport>,
    pub limits: Arc<Limits>,
    pub certificate: pb::Signed,
}

impl Reader {
    /// Its certificate lets it read and nothing else, so a drill harms nothing.
    pub fn new(
        env: Arc<Env>,
        keys: Arc<Keys>,
        transport: Arc<dyn Transport>,
        installation: Installation,
    ) -> Self {
        Self {
            certificate: Certificate::issue(&keys, installation, 0),
            env,
            keys,
            transport,
            limits: Limits::none(),
        }
    }

    pub(super) fn link(&self, friend: &Friend) -> Link {
        let on_disk = |place: &DiskPlace| {
            let store =
                FragmentStore::expected(self.env.clone(), place.path.clone(), friend.identity);
            DiskHolder::new(RequestHandler::new(self.env.clone(), store, Limits::none(), None), 0)
                as Arc<dyn Transport>
        };
        let transport = friend.disk.as_ref().map_or_else(|| self.transport.clone(), on_disk);
        Link {
            transport,
            limits: self.limits.clone(),
            contact: friend.contact.clone(),
            certificate: self.certificate.clone(),
            owner: self.keys.identity(),
        }
    }
}

/// The directory that a disk's store gets inside the path that the user named.
pub const DISK_FOLDER: &str = "p2pbackup";

pub struct Remote {
    pub(super) reader: Reader,
    pub(super) fetcher: Fetcher,
    pub records: BTreeMap<RecordKey, Record>,
    /// Holders that listed a record and did not deliver it.
    withheld: BTreeSet<(usize, RecordKey)>,
    /// Take the records under the deletion delay too, all of them.
    pub(super) with_deleted: bool,
    /// Holders that are not worth waiting for.
    pub(super) given_up: BTreeSet<crate::format::Identity>,
    pub(super) progress: Progress,
}

/// The catalog as far as it could be had.
pub(super) struct Found {
    /// The records that it is for.
    pub records: Vec<Record>,
    /// The catalog packs now in the directory, oldest first.
    pub packs: Vec<PackId>,
    /// Holders that are away have more of it.
    pub is_waiting: bool,
    /// The newest record's part is not whole, so older records were used as well.
    pub fell_back: bool,
}

impl Remote {
    pub(super) fn new(reader: Reader, spool: PathBuf, progress: Progress) -> Self {
        let fetcher =
            Fetcher::new(reader.env.clone(), reader.keys.identity(), spool, progress.clone());
        Self {
            reader,
            fetcher,
            records: BTreeMap::new(),
            withheld: BTreeSet::new(),
            with_deleted: false,
            given_up: BTreeSet::new(),
            progress,
        }
    }

    /// Returns once some recovery record is in hand.
    pub async fn find(
        reader: Reader,
        starts: &[Start],
        spool: PathBuf,
        wait: Option<Duration>,
        progress: Progress,
    ) -> Result<Self> {
        let (mut remote, patience) = (Self::new(reader, spool, progress), Patience::of(wait));
        for start in starts {
            let friend = remote.first_holder(start)?;
            remote.fetcher.add(DownloadSource::new(&friend, remote.reader.link(&friend)));
        }
        loop {
            remote.gather().await;
            let Some(first) = remote.fetcher.sources.first().filter(|_| remote.records.is_empty())
            else {
                return Ok(remote);
            };
            let fail = |error: &NetError, next| {
                Err(Error::Peer { who: first.name.clone(), error: error.clone(), next })
            };
            match &first.error {
                _ if !first.deleted_records.is_empty() && !remote.with_deleted => {
                    remote.with_deleted = true
                }
                None => {
                    return Err(Error::NoSnapshots(
                        ": no recovery record for this phrase is there; check the phrase, or try another friend's contact",
                    ));
                }
                Some(error) if error.refusal() == Some(RefusalCode::Stranger) => {
                    return Err(Error::UnknownPhrase);
                }
                Some(error) if patience.is_over() || error.is_fault() => {
                    return fail(error, "try again later, or with another friend's contact");
                }
                Some(error) => {
                    let note = format!("Waiting for {} to come online: it {error}.", first.name);
                    remote.fetcher.tell(note);
                    remote.fetcher.listen(Duration::from_millis(200)).await;
                }
            }
        }
    }

    fn first_holder(&self, start: &Start) -> Result<Friend> {
        let path = match start {
            Start::Friend(contact) => {
                return Ok(Friend {
                    name: "your friend".into(),
                    contact: contact.clone(),
                    ..Friend::default()
                });
            }
            Start::Disk(path) => path,
        };
        for path in [path.join(DISK_FOLDER), path.clone()] {
            if let Some(identity) = FragmentStore::id_at(&self.reader.env, &path)? {
                return Ok(Friend {
                    identity,
                    name: "the disk".into(),
                    disk: Some(DiskPlace { path, off_site: false }),
                    ..Friend::default()
                });
            }
        }
        Err(Error::NoDisk(shown_path(path)))
    }

    /// Lists every holder that is known, and those that their records tell of, and so on.
    pub(super) async fn gather(&mut self) {
        loop {
            self.fetcher.survey(GRACE).await;
            self.fetcher.has_new_records = false;
            let keys = self.records_to_fetch();
            let mut is_news = !keys.is_empty();
            for batch in keys.chunks(4) {
                for (key, tried, record) in
                    join_all(batch.iter().map(|key| self.fetch_record(*key))).await
                {
                    match record {
                        Ok(record) => _ = self.records.insert(key, record),
                        Err(error) => tried.into_iter().for_each(|index| {
                            self.withheld.insert((index, key));
                            self.fetcher.sources[index].complain(&error);
                        }),
                    }
                }
            }
            is_news &= self.records.values().map(|record| record.signed.body.len()).sum::<usize>()
                < MAX_RECORD_BYTES;
            if !(self.add_friends() || is_news) {
                return;
            }
        }
    }

    fn records_to_fetch(&self) -> Vec<RecordKey> {
        let mut wanted = BTreeSet::new();
        let is_reliable =
            |index: usize| self.withheld.iter().filter(|(holder, _)| *holder == index).count() < 4;
        for (index, source) in self
            .fetcher
            .sources
            .iter()
            .enumerate()
            .filter(|(index, source)| source.is_online() && is_reliable(*index))
        {
            let mut keys: Vec<RecordKey> = source
                .records
                .iter()
                .chain(source.deleted_records.iter().filter(|_| self.with_deleted))
                .copied()
                .collect();
            keys.sort_unstable();
            let chosen = keys.chunk_by(|a, b| a.writer == b.writer).flat_map(|run| {
                run.iter()
                    .rev()
                    .take(if self.with_deleted { usize::MAX } else { RECENT_RECORDS })
                    .chain(run.first())
            });
            wanted.extend(
                chosen
                    .filter(|key| {
                        !self.records.contains_key(key) && !self.withheld.contains(&(index, **key))
                    })
                    .take(32),
            );
        }
        wanted.into_iter().collect()
    }

    /// Asks a few holders at once, so that one that stalls costs nothing.
    async fn fetch_record(
        &self,
        key: RecordKey,
    ) -> (RecordKey, Vec<usize>, std::result::Result<Record, NetError>) {
        let sources = &self.fetcher.sources;
        let has = |index: &usize| {
            let source = &sources[*index];
            source.is_online()
                && !self.withheld.contains(&(*index, key))
                && source.records.iter().chain(&source.deleted_records).any(|other| *other == key)
        };
        let asked: Vec<usize> = (0..sources.len()).filter(has).take(3).collect();
        if asked.is_empty() {
            return (key, asked, Err(NetError::Stalled));
        }
        let race =
            select_ok(asked.iter().map(|index| Box::pin(sources[*index].link.get_record(key))));
        let record = tokio::time::timeout(Duration::from_secs(120), race)
            .await
            .unwrap_or(Err(NetError::Stalled));
        (key, asked, record.map(|(record, _)| record))
    }

    /// What each record says, newest first.
    pub fn bodies(&self) -> Vec<(&Record, pb::RecordBody)> {
        let mut all: Vec<_> = self
            .records
            .values()
            .filter_map(|record| Some((record, record.body(&self.reader.keys).ok()?)))
            .collect();
        all.sort_by_key(|(record, _)| std::cmp::Reverse(record.order()));
        all
    }

    /// True if there is anyone new to ask.
    fn add_friends(&mut self) -> bool {
        let (heads, _) = record::heads(self.records.values().cloned().collect());
        let bodies = heads.iter().filter_map(|record| record.body(&self.reader.keys).ok());
        let (mut is_news, mut seen) = (false, self.given_up.clone());
        for friend in bodies
            .flat_map(|body| body.friends)
            .filter_map(|entry| Friend::from_pb(&entry))
            .filter(|friend| seen.insert(friend.identity))
        {
            let is_it = |source: &&mut DownloadSource| {
                source.identity == friend.identity
                    || (friend.disk.is_none()
                        && source.link.contact.installation == friend.contact.installation)
            };
            match self.fetcher.sources.iter_mut().find(is_it) {
                None => {
                    self.fetcher.add(DownloadSource::new(&friend, self.reader.link(&friend)));
                    is_news = true;
                }
                Some(known) => {
                    (known.identity, known.name) = (friend.identity, friend.name);
                    let contact = &mut known.link.contact;
                    let new: Vec<_> = friend
                        .contact
                        .addresses
                        .into_iter()
                        .filter(|address| !contact.addresses.contains(address))
                        .collect();
                    if contact.installation == friend.contact.installation && !new.is_empty() {
                        contact.addresses.extend(new);
                        known.retry();
                        is_news = true;
                    }
                }
            }
        }
        is_news
    }

    /// The highest generation that any record or holder proves to exist.
    pub fn generation(&self) -> u64 {
        let writers = self
            .fetcher
            .sources
            .iter()
            .filter_map(|source| Certificate::read(source.writer.as_ref()?).ok());
        let ours = writers
            .filter(|writer| writer.identity == self.reader.keys.identity())
            .map(|writer| writer.generation);
        let is_plausible =
            |generation: &u64| is_plausible_generation(*generation, self.reader.env.now() + 86_400);
        ours.chain(self.records.values().map(|record| record.head.generation))
            .filter(is_plausible)
            .max()
            .unwrap_or(0)
    }

    /// The holders as they were reached, which may be more current than any record.
    pub fn reached(
        &self,
    ) -> impl Iterator<Item = (crate::format::Identity, &Contact, Option<&Path>)> {
        self.fetcher
            .sources
            .iter()
            .filter(|source| source.is_online())
            .map(|source| (source.identity, &source.link.contact, source.disk.as_deref()))
    }

    /// Fetches into `dir` the catalog of the newest records that pass `is_wanted`, starting again
    /// whenever a holder turns up with a newer one.
    pub(super) async fn catalog(
        &mut self,
        dir: &Path,
        patience: Patience,
        is_wanted: impl Fn(&Record) -> bool,
    ) -> Result<Found> {
        self.progress.begin("Fetching the list of files", 0);
        loop {
            self.gather().await;
            let (mut records, older) = record::heads(self.records.values().cloned().collect());
            if self.with_deleted {
                records.extend(older.iter().cloned());
            }
            records.retain(&is_wanted);
            self.fetcher.stops_for_records = true;
            let fetched = self.fetch_catalog(&records, dir, patience).await;
            self.fetcher.stops_for_records = false;
            let (packs, outcome) = fetched?;
            if self.fetcher.has_new_records {
                continue;
            }
            let is_waiting = !outcome.unreached.is_empty();
            if (outcome.lost.is_empty() && !is_waiting) || self.with_deleted {
                return Ok(Found { records, packs, is_waiting, fell_back: false });
            }
            records.extend(older.into_iter().filter(&is_wanted));
            let (packs, outcome) = self.fetch_catalog(&records, dir, patience).await?;
            return Ok(Found {
                records,
                packs,
                is_waiting: !outcome.unreached.is_empty(),
                fell_back: true,
            });
        }
    }

    async fn fetch_catalog(
        &mut self,
        records: &[Record],
        dir: &Path,
        patience: Patience,
    ) -> Result<(Vec<PackId>, super::fetch::Outcome)> {
        let (mut packs, mut seen) = (Vec::new(), BTreeSet::new());
        for record in records.iter().rev() {
            packs.extend(
                PackId::each(&record.body(&self.reader.keys)?.catalog)
                    .filter(|id| seen.insert(*id)),
            );
        }
        let (env, dir) = (self.reader.env.clone(), dir.to_owned());
        let absent = |packs: Vec<PackId>| {
            let (env, dir) = (env.clone(), dir.clone());
            let is_absent = move |env: &Env, id: &PackId| {
                super::catalog::read_pack(env, &dir.join(id.hex()), *id).is_err()
            };
            async move {
                env.clone()
                    .work(move || {
                        packs.into_iter().filter(|id| is_absent(&env, id)).collect::<Vec<_>>()
                    })
                    .await
            }
        };
        let wanted = absent(packs.clone()).await;
        let (disk, into, ids) = (env.disk.clone(), dir.clone(), wanted.clone());
        let sink = move |index: usize, bytes: Vec<u8>| {
            disk.ensure_dir(&into)
                .and_then(|()| disk.write_durably(&into.join(ids[index].hex()), &[&bytes]))
        };
        let outcome = self.fetcher.fetch(&wanted, patience, sink).await?;
        let missing: BTreeSet<PackId> =
            outcome.lost.iter().chain(&outcome.unreached).map(|index| wanted[*index]).collect();
        packs.retain(|id| !missing.contains(id));
        Ok((packs, outcome))
    }

    /// Opens catalog packs that belong to no ledger.
    pub(super) async fn open_catalog(
        &self,
        dir: &Path,
        packs: Vec<PackId>,
    ) -> Result<Arc<Catalog>> {
        let (mut catalog, dir) =
            (Catalog::new(self.reader.env.clone(), self.reader.keys.clone()), dir.to_owned());
        let read = move || {
            let mut numbers: BTreeMap<PackId, u32> = BTreeMap::new();
            let mut number = |id: PackId| {
                let next = numbers.len() as u32;
                *numbers.entry(id).or_insert(next)
            };
            for id in packs {
                catalog.add_pack(number(id), id, dir.join(id.hex()), |id, _| Some(number(id)))?;
            }
            Ok(catalog.finish())
        };
        self.reader.env.work(read).await
    }
}

impl Owner {
    /// Our own backup as its holders have it, whatever the ledger says.
    pub(super) fn remote(&self, spool: PathBuf, progress: Progress) -> Remote {
        let (env, me) = (self.home.env.clone(), &self.home.me);
        let reader = Reader {
            env,
            keys: me.keys.clone(),
            transport: self.transport.clone(),
            limits: self.limits.clone(),
            certificate: me.certificate.clone(),
        };
        let mut remote = Remote::new(reader, spool, progress);
        self.home
            .friends
            .get()
            .active()
            .for_each(|friend| remote.fetcher.add(DownloadSource::new(friend, self.link(friend))));
        remote
    }
}
