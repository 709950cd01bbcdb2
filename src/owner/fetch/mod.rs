//! Fetching packs from whichever holders are online, all at once.
//!
//! Fragments that are too few to decode wait in a spool on disk, so the k holders of a pack never
//! need to be online together.

mod choose;
mod round;
mod source;
mod spool;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::Instant;

pub use source::DownloadSource;

use super::progress::Progress;
use super::rethrow;
use crate::format::{Identity, PackId};
use crate::net::{NetError, link::Listing};
use crate::store::env::Env;

const NO_PACK: PackId = PackId([0; 32]);

/// How long to wait for holders that are asleep. It never cuts a transfer short.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    until: Until,
}

#[derive(Debug, Clone, Copy)]
enum Until {
    Now,
    Then(Instant),
    Never,
}

impl Patience {
    pub const NONE: Self = Self { until: Until::Now };

    /// `None` waits without end.
    pub fn of(wait: Option<Duration>) -> Self {
        Self {
            until: wait
                .and_then(|wait| Instant::now().checked_add(wait))
                .map_or(Until::Never, Until::Then),
        }
    }

    pub fn is_over(self) -> bool {
        match self.until {
            Until::Now => true,
            Until::Then(deadline) => Instant::now() >= deadline,
            Until::Never => false,
        }
    }
}

/// Positions in the list of packs that was asked for.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Too few fragments exist, counting those of every holder that has not answered.
    pub lost: Vec<usize>,
    /// Holders that have enough did not come in time.
    pub unreached: Vec<usize>,
}

pub struct Fetcher {
    env: Arc<Env>,
    owner: Identity,
    spool: PathBuf,
    progress: Progress,
    pub sources: Vec<DownloadSource>,
    listings: JoinSet<(usize, Result<Listing, NetError>)>,
    /// No new pack is begun in the spool once it holds this much.
    pub spool_limit: u64,
    /// While waiting, take everything from those who are here: they may not come twice.
    pub hoards: bool,
    /// Return early when a holder lists a record that was not seen before.
    pub stops_for_records: bool,
    pub has_new_records: bool,
    /// The last thing that the user was told to wait for.
    told: String,
}

impl Fetcher {
    pub fn new(env: Arc<Env>, owner: Identity, spool: PathBuf, progress: Progress) -> Self {
        let (sources, listings, told) = Default::default();
        Self {
            env,
            owner,
            spool,
            progress,
            sources,
            listings,
            spool_limit: u64::MAX,
            hoards: false,
            stops_for_records: false,
            has_new_records: false,
            told,
        }
    }

    pub fn add(&mut self, source: DownloadSource) {
        self.sources.push(source);
    }

    /// Holders that were wrong or very slow, each with a sentence that names it.
    pub fn complaints(&self) -> impl Iterator<Item = (Identity, String)> + '_ {
        self.sources.iter().filter_map(|source| {
            Some((source.identity, format!("{} {}", source.name, source.complaint.as_ref()?)))
        })
    }

    /// The holders that are not online, as a list for a sentence.
    pub fn absent(&self) -> String {
        let names: Vec<String> = self
            .sources
            .iter()
            .filter(|source| !source.is_online())
            .map(|source| source.name.clone())
            .collect();
        crate::words::list(&names)
    }

    pub fn tell(&mut self, note: String) {
        if self.told != note {
            self.progress.note(note.clone());
            self.told = note;
        }
    }

    fn start_listings(&mut self, patient: bool) {
        for (index, source) in self.sources.iter_mut().enumerate() {
            if source.begin_listing(patient) {
                let link = source.link.clone();
                self.listings.spawn(async move { (index, link.list(true).await) });
            }
        }
    }

    /// True if the holder is online.
    fn take_listing(&mut self, index: usize, listing: Result<Listing, NetError>) -> bool {
        let is_known = |key| self.sources.iter().any(|source| source.records.contains(key));
        self.has_new_records |= listing
            .as_ref()
            .is_ok_and(|listing| !listing.records.iter().rev().take(64).all(is_known));
        self.sources[index].end_listing(listing)
    }

    /// Asks every holder that is due, and waits for those not tried before: up to `grace` longer
    /// than the first that has a record.
    pub async fn survey(&mut self, grace: Duration) {
        let mut deadline = None;
        loop {
            self.start_listings(true);
            if self.sources.iter().all(DownloadSource::was_tried) {
                return;
            }
            if self.sources.iter().any(|source| !source.records.is_empty()) {
                deadline.get_or_insert_with(|| Instant::now() + grace);
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return;
            }
            self.listen(Duration::from_millis(100)).await;
        }
    }

    /// Takes the next answer, if one comes within `most`.
    pub async fn listen(&mut self, most: Duration) {
        self.start_listings(true);
        tokio::select! {
            biased;
            joined = self.listings.join_next(), if !self.listings.is_empty() => {
                if let Some((index, listing)) = rethrow(joined) {
                    self.take_listing(index, listing);
                }
            }
            () = tokio::time::sleep(most) => {}
        }
    }

    pub fn has_unheard(&self) -> bool {
        self.sources.iter().any(|source| source.keys_of(NO_PACK).is_none())
    }

    /// Returns when a holder turns up with a new record, or all have been heard. Hoards meanwhile.
    pub async fn wait_for_records(&mut self, patience: Patience) -> io::Result<()> {
        self.stops_for_records = true;
        // Only those who have not answered might have this, so the fetch waits for just them.
        let waited = self.fetch(&[NO_PACK], patience, |_, _| Ok(())).await;
        self.stops_for_records = false;
        waited.map(drop)
    }

    /// One pack, from the holders that are online.
    pub async fn fetch_one(&mut self, pack: PackId) -> io::Result<Option<Bytes>> {
        let fetched = Arc::new(parking_lot::Mutex::new(None));
        let slot = fetched.clone();
        let keep = move |_, bytes: Vec<u8>| {
            *slot.lock() = Some(bytes.into());
            Ok(())
        };
        self.fetch(&[pack], Patience::NONE, keep).await?;
        Ok(fetched.lock().take())
    }

    /// Hands each pack, checked against its id, to `sink` with its position. `sink` may block, runs
    /// for several packs at once, and ends the fetch if it fails.
    pub async fn fetch(
        &mut self,
        packs: &[PackId],
        patience: Patience,
        sink: impl Fn(usize, Vec<u8>) -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<Outcome> {
        round::Round::new(self, packs, Arc::new(sink)).await?.run(patience).await
    }
}
