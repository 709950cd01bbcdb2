//! One call to `Fetcher::fetch`: the order in which packs are downloaded, and when to stop.
//!
//! A pack moves from the queue into the window, where its rows are downloaded. It leaves the window
//! decoded and passed to the sink, or with its rows in the spool. An unfinished pack is queued
//! again whenever a holder comes or goes.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::availability::{Availability, WantedPack};
use super::fetcher::Fetcher;
use super::patience::Patience;
use super::prospect::{self, Prospect};
use super::source::DownloadSource;
use super::spool::{Spool, Stored};
use super::window::{Download, Event, TransferEnd, Window};
use crate::format::fragment::{FragmentKey, Key};
use crate::format::{FormatError, PackId};
use crate::owner::task::rethrow;
use crate::store::disk::optional;
use crate::words;

/// An id that no real pack has.
pub const NO_PACK: PackId = PackId([0; 32]);
/// How often progress is updated and slow transfers are looked for when nothing else happens.
const TICK: Duration = Duration::from_millis(200);

/// Receives each decoded pack, with its position among the requested packs.
type Sink = Arc<dyn Fn(usize, Vec<u8>) -> io::Result<()> + Send + Sync>;

/// The packs that a fetch could not deliver, as positions in the list that was requested.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Too few fragments of any known coding exist, even if every absent holder has one.
    pub lost: Vec<usize>,
    /// Enough fragments may exist, but their holders did not come online in time.
    pub unreached: Vec<usize>,
    /// Who might yet complete a pack of either kind. One that is not here is lost for certain.
    pub prospects: BTreeMap<usize, Prospect>,
}

pub struct Round<'a> {
    fetcher: &'a mut Fetcher,
    sink: Sink,
    /// The requested packs, followed by the prefetched ones. Packs are named by their index here.
    wanted: Vec<WantedPack>,
    /// How many of `wanted` the caller requested.
    requested: usize,
    /// The fragments in the spool, with their lengths.
    spooled: BTreeMap<FragmentKey, u64>,
    /// The packs that wait for a place in the window.
    queue: VecDeque<usize>,
    /// Holders have come or gone since the queue was built.
    is_queue_stale: bool,
    window: Window,
}

impl<'a> Round<'a> {
    pub async fn new(fetcher: &'a mut Fetcher, packs: &[PackId], sink: Sink) -> io::Result<Self> {
        let disk = fetcher.env.disk.clone();
        let dir = fetcher.spool_dir.clone();
        let files = fetcher.env.work(move || optional(disk.list(&dir))).await?.unwrap_or_default();
        let spooled = files
            .iter()
            .filter_map(|(name, length)| Some((FragmentKey::from_name(name)?, *length)))
            .collect();
        let wanted = packs.iter().map(|id| WantedPack { id: *id, ..WantedPack::default() });
        let window = Window::new(fetcher.env.sizes.packs_downloading);
        Ok(Self {
            fetcher,
            sink,
            wanted: wanted.collect(),
            requested: packs.len(),
            spooled,
            queue: VecDeque::new(),
            is_queue_stale: true,
            window,
        })
    }

    pub async fn run(mut self, patience: Patience) -> io::Result<Outcome> {
        // Working out the outcome looks at every pack, so it is done once for each wait.
        let mut is_waiting = false;
        loop {
            let is_patient = !patience.is_over();
            self.fetcher.start_listings(|source| is_patient || !source.was_tried());
            if std::mem::take(&mut self.is_queue_stale) {
                self.rebuild_queue();
                is_waiting = false;
            }
            if !self.fetcher.is_outdated() {
                self.advance_window();
            }
            self.fetcher.progress.set_done(self.window.downloaded_bytes());
            if self.is_finished() {
                return Ok(self.outcome());
            }
            if self.is_blocked() && (!is_waiting || patience.is_over()) {
                let outcome = self.outcome();
                let is_in_vain =
                    !patience.waits_for_disks() && self.needs_disks(&outcome.unreached);
                let gives_up = is_in_vain || (patience.is_over() && self.window.is_empty());
                if !self.is_worth_waiting(&outcome) || gives_up {
                    return Ok(outcome);
                }
                if self.wanted[0].id != NO_PACK {
                    self.explain_wait(&outcome).await;
                }
                if self.fetcher.prefetches && !patience.is_over() {
                    self.queue_prefetches();
                }
                is_waiting = true;
            }
            self.handle_next_event().await?;
        }
    }

    /// Whether none of `packs` can be had until someone plugs a disk in.
    fn needs_disks(&self, packs: &[usize]) -> bool {
        let needs_disk = |pack: &usize| {
            self.wanted[*pack].id != NO_PACK && !self.codings(*pack)[0].is_expected()
        };
        self.window.is_empty() && packs.iter().all(needs_disk)
    }

    fn is_prefetch(&self, pack: usize) -> bool {
        pack >= self.requested
    }

    /// Whether the fetch has delivered everything, or should stop for a new recovery record.
    fn is_finished(&self) -> bool {
        // Packs finish roughly in order, so a search from the end finds an unfinished one soonest.
        let all_done = self.wanted[..self.requested].iter().rev().all(|wanted| wanted.is_done);
        let has_news = self.fetcher.stops_for_records && self.fetcher.has_new_records;
        !self.window.is_storing_any() && (all_done || has_news || self.fetcher.is_outdated())
    }

    /// Whether nothing more can be done for the requested packs until another holder is online.
    fn is_blocked(&self) -> bool {
        self.fetcher.has_tried_all()
            && self.window.packs().all(|pack| self.is_prefetch(pack))
            && self.queue.front().is_none_or(|pack| self.is_prefetch(*pack))
    }

    fn spooled_keys(&self, pack: usize) -> impl Iterator<Item = FragmentKey> {
        self.spooled.range(FragmentKey::all_of(self.wanted[pack].id)).map(|(key, _)| *key)
    }

    /// The codings of a pack, best first. There is always at least one.
    fn codings(&self, pack: usize) -> Vec<Availability> {
        let have = self.spooled_keys(pack).chain(self.window.received_keys(pack)).collect();
        let is_copied = self.fetcher.copied.contains(&self.wanted[pack].id.prefix());
        self.wanted[pack].codings(&have, &self.fetcher.sources, is_copied)
    }

    /// Whether to download rows that cannot be decoded yet. That is put off until every holder has
    /// been tried, because one of them may make the spool unnecessary.
    fn is_worth_spooling(&self, pack: usize, coding: &Availability) -> bool {
        if coding.offers.is_empty() || !self.fetcher.has_tried_all() {
            return false;
        }
        let may_be_completed = coding.is_possible()
            || self.fetcher.sources.iter().any(|source| source.is_listed_by_caller);
        may_be_completed && self.spool_has_room_for(pack)
    }

    /// A pack that is partly spooled may always be continued, or a full spool could never empty.
    fn spool_has_room_for(&self, pack: usize) -> bool {
        let limit = self.fetcher.spool_limit;
        limit == u64::MAX
            || self.spooled_keys(pack).next().is_some()
            || self.spooled.values().sum::<u64>() < limit
    }

    /// Queues every unfinished pack that is not in the window. Requested packs come first, and
    /// those that can be decoded now go before those that can only be spooled.
    fn rebuild_queue(&mut self) {
        let mut unfinished: Vec<usize> = (0..self.wanted.len())
            .filter(|pack| !self.wanted[*pack].is_done && !self.window.contains(*pack))
            .collect();
        unfinished.sort_by_cached_key(|pack| {
            (self.is_prefetch(*pack), !self.codings(*pack)[0].is_available_now())
        });
        self.queue = unfinished.into();
    }

    /// Queues every other pack that any holder has.
    fn queue_prefetches(&mut self) {
        let known: BTreeSet<PackId> = self.wanted.iter().map(|wanted| wanted.id).collect();
        let listed = self.fetcher.sources.iter().flat_map(DownloadSource::keys).map(|key| key.pack);
        let new: BTreeSet<PackId> = listed.filter(|id| !known.contains(id)).collect();
        self.queue.extend(self.wanted.len()..self.wanted.len() + new.len());
        self.wanted.extend(new.into_iter().map(|id| WantedPack { id, ..WantedPack::default() }));
    }

    fn stop_prefetching(&mut self) {
        self.fetcher.prefetches = false;
        for prefetched in &mut self.wanted[self.requested..] {
            prefetched.is_done = true;
        }
        self.queue.retain(|pack| *pack < self.requested);
    }

    /// Advances the packs in the window, and fills its free places from the queue.
    fn advance_window(&mut self) {
        let active: Vec<usize> = self.window.packs().collect();
        for pack in active {
            self.advance(pack);
        }
        while self.window.has_room()
            && let Some(pack) = self.queue.pop_front()
        {
            self.window.insert(pack);
            self.advance(pack);
        }
    }

    /// Requests the rows that a pack lacks, or stores it if there is nothing more to download.
    fn advance(&mut self, pack: usize) {
        if !self.window.is_downloading(pack) {
            return;
        }
        let codings = self.codings(pack);
        let best = &codings[0];
        let is_requested = !self.is_prefetch(pack);
        if best.needed == 0 {
            // A prefetched pack has no use yet, so it is spooled even if it could be decoded.
            self.store(pack, is_requested.then_some(best.k));
            return;
        }
        if best.is_available_now() && (is_requested || self.is_worth_spooling(pack, best)) {
            self.window.request_rows(pack, best, &mut self.fetcher.sources);
        } else {
            for coding in &codings {
                if self.is_worth_spooling(pack, coding) {
                    self.window.request_rows(pack, coding, &mut self.fetcher.sources);
                }
            }
        }
        if !self.window.has_transfers(pack) {
            self.store(pack, None);
        }
    }

    /// Stops downloading a pack. It is decoded from the coding `decode_k` if that is given, and
    /// otherwise the rows that arrived are spooled.
    fn store(&mut self, pack: usize, decode_k: Option<u8>) {
        let received = self.window.stop_downloading(pack, &mut self.fetcher.sources);
        if decode_k.is_none() && received.is_empty() {
            return;
        }
        let env = self.fetcher.env.clone();
        let disk = env.disk.clone();
        let sink = self.sink.clone();
        let spool = Spool { dir: self.fetcher.spool_dir.clone(), owner: self.fetcher.owner };
        let spooled: Vec<FragmentKey> = self.spooled_keys(pack).collect();
        let is_prefetch = self.is_prefetch(pack);
        let job = move || match decode_k {
            Some(k) => spool.decode(&*disk, k, received, spooled, |bytes| sink(pack, bytes)),
            // Prefetched packs must leave room on the disk for the requested ones.
            None if is_prefetch && !spool.has_room_to_prefetch(&*disk) => {
                Ok(Stored { is_done: true, ..Stored::default() })
            }
            None => spool.keep(&*disk, received),
        };
        self.window.start_storing(pack, async move { env.work(job).await });
    }

    /// Waits up to one tick for a transfer, a disk job or a listing to end, and handles it.
    async fn handle_next_event(&mut self) -> io::Result<()> {
        let tasks = &mut self.window.tasks;
        let listings = &mut self.fetcher.listings;
        tokio::select! {
            biased;
            joined = tasks.join_next(), if !tasks.is_empty() => match rethrow(joined) {
                Some((pack, Event::Downloaded(download))) => self.handle_download(pack, download),
                Some((pack, Event::Stored(stored))) => self.handle_stored(pack, stored?),
                None => {}
            },
            joined = listings.join_next(), if !listings.is_empty() => {
                if let Some((source, listing)) = rethrow(joined) {
                    let is_first_try = !self.fetcher.sources[source].was_tried();
                    let old_refusal = self.fetcher.sources[source].refusal();
                    self.is_queue_stale |= listing.is_ok() || is_first_try;
                    self.fetcher.listing_finished(source, listing);
                    self.is_queue_stale |= self.fetcher.sources[source].refusal() != old_refusal;
                }
            }
            () = tokio::time::sleep(TICK) => {}
        }
        Ok(())
    }

    fn handle_download(&mut self, pack: usize, download: Download) {
        let source = download.source;
        let k = download.key.k;
        let min_timed_length = self.fetcher.env.sizes.min_timed_length();
        let holder = &mut self.fetcher.sources[source];
        match self.window.finish_transfer(pack, download, holder, min_timed_length) {
            TransferEnd::Delivered | TransferEnd::Cancelled => {}
            TransferEnd::Failed => self.wanted[pack].failed_sources.push((source, k)),
            TransferEnd::Broken => self.is_queue_stale = true,
        }
    }

    fn handle_stored(&mut self, pack: usize, stored: Stored) {
        self.window.remove(pack);
        let needs_retry = stored.needs_retry();
        for key in &stored.unspooled {
            self.spooled.remove(key);
        }
        self.spooled.extend(stored.spooled);
        let wanted = &mut self.wanted[pack];
        wanted.is_done = stored.is_done;
        if let Some(k) = stored.mismatched_k {
            *wanted.extra_rows.entry(k).or_default() += 1;
        }
        for (source, key) in stored.corrupt {
            wanted.failed_sources.push((source, key.k));
            self.fetcher.sources[source].strike_off(key);
            self.fetcher.sources[source].note_fault(&FormatError::Damaged("a fragment").into());
        }
        if stored.is_done {
            // A prefetched pack is reported done only when the disk has no room for it.
            if self.is_prefetch(pack) {
                self.stop_prefetching();
            }
        } else if needs_retry || (!self.is_prefetch(pack) && self.can_download_more(pack)) {
            // More can be downloaded if a holder came online while the rows were being spooled.
            self.queue.push_front(pack);
        }
    }

    fn can_download_more(&self, pack: usize) -> bool {
        self.codings(pack)
            .iter()
            .any(|coding| coding.is_available_now() || self.is_worth_spooling(pack, coding))
    }

    fn outcome(&self) -> Outcome {
        let sources = &self.fetcher.sources;
        let mut outcome = Outcome::default();
        // This looks at every fragment, so it is skipped if every pack has been delivered.
        let lowest_k = LazyCell::new(|| prospect::lowest_k(sources));
        for pack in (0..self.requested).filter(|pack| !self.wanted[*pack].is_done) {
            let codings = self.codings(pack);
            if codings[0].is_possible() {
                outcome.unreached.push(pack);
            } else {
                outcome.lost.push(pack);
            }
            let prospect = Prospect::of(&self.wanted[pack], &codings, sources, *lowest_k);
            outcome.prospects.extend(prospect.map(|prospect| (pack, prospect)));
        }
        outcome
    }

    fn is_worth_waiting(&self, outcome: &Outcome) -> bool {
        // The wait is then for a recovery record, which any one holder may have.
        if self.wanted[0].id == NO_PACK {
            return !outcome.unreached.is_empty();
        }
        outcome.prospects.values().any(|prospect| prospect.awaited.is_some())
    }

    /// Tells the user which holders are being waited for.
    async fn explain_wait(&mut self, outcome: &Outcome) {
        let mut holders_needed = 1;
        let mut offline = BTreeSet::new();
        let mut pack_count = 0usize;
        for prospect in outcome.prospects.values() {
            let Some(needed) = prospect.awaited else { continue };
            holders_needed = holders_needed.max(needed);
            offline.extend(&prospect.holders);
            pack_count += 1;
        }
        let names = prospect::names(&offline, &self.fetcher.sources);
        let who = if holders_needed >= offline.len() {
            names
        } else {
            format!("any {holders_needed} of {names}")
        };
        let packs = words::count(pack_count, "pack");
        let need = if pack_count == 1 { "needs" } else { "need" };
        let mut note = format!("Waiting for {who} to come online: {packs} {need} more fragments.");
        for advice in self.fetcher.advice().await {
            note += &format!(" If you cannot wait, {advice}.");
        }
        self.fetcher.tell(note);
    }
}
