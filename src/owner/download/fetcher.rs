//! The set of holders to download from, and the listings that say what each of them has.
//!
//! The methods that download packs are in `fetch.rs`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::prospect::{self, Prospect};
use super::record_watch::RecordWatch;
use super::source::{DownloadSource, MAX_GRACE};
use crate::format::fragment::FragmentKey;
use crate::format::{Identity, PackId};
use crate::net::{NetError, link::Listing};
use crate::owner::progress::Progress;
use crate::owner::task::rethrow;
use crate::store::env::Env;
use crate::words;

/// Only the last so many records of a listing are examined for new ones.
const RECORDS_EXAMINED: usize = 64;
/// A disk that takes longer than this to answer, as on a stalled mount, is planned for as absent.
const DISK_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// Says what else the user could do, given the packs that can be had now. It may block.
type Adviser = Arc<dyn Fn(&BTreeSet<PackId>) -> Vec<String> + Send + Sync>;

/// Downloads the packs of one backup from its holders.
pub struct Fetcher {
    pub(super) env: Arc<Env>,
    /// Whose backup it is.
    pub(super) owner: Identity,
    pub(super) spool_dir: PathBuf,
    pub(super) progress: Progress,
    /// The holders. They are referred to by index, so none may be removed once one was asked.
    pub sources: Vec<DownloadSource>,
    /// The requests for listings that are under way. Each gives the index of its holder.
    pub(super) listings: JoinSet<(usize, Result<Listing, NetError>)>,
    /// No new pack is begun in the spool once it holds this many bytes.
    pub spool_limit: u64,
    /// While a fetch waits for offline holders, it spools everything that the online ones have,
    /// because they may be gone by the time it is needed.
    pub prefetches: bool,
    /// It is asked whenever a fetch has to wait.
    pub adviser: Option<Adviser>,
    /// A fetch returns early once `has_new_records` is set.
    pub(super) stops_for_records: bool,
    /// A holder has listed a recovery record that no holder had listed before.
    pub(super) has_new_records: bool,
    watch: Option<RecordWatch>,
    /// The prefixes of the packs that a record says were sent to friends as whole copies.
    pub(super) copied: BTreeSet<u64>,
    /// The last message that `tell` showed.
    last_note: String,
}

impl Fetcher {
    /// A fetcher with no holders yet. `spool` is the directory for fragments that must wait.
    pub fn new(env: Arc<Env>, owner: Identity, spool: PathBuf, progress: Progress) -> Self {
        Self {
            env,
            owner,
            spool_dir: spool,
            progress,
            sources: Vec::new(),
            listings: JoinSet::new(),
            spool_limit: u64::MAX,
            prefetches: false,
            adviser: None,
            stops_for_records: false,
            has_new_records: false,
            watch: None,
            copied: BTreeSet::new(),
            last_note: String::new(),
        }
    }

    pub fn add(&mut self, source: DownloadSource) {
        self.sources.push(source);
    }

    /// The holders that sent wrong data or were very slow, each with a sentence for the user.
    pub fn complaints(&self) -> impl Iterator<Item = (Identity, String)> + '_ {
        self.sources.iter().filter_map(|source| {
            let complaint = source.complaint.as_ref()?;
            Some((source.identity, format!("{} {complaint}", source.name)))
        })
    }

    /// The names of the offline holders, joined for use in a sentence.
    pub fn offline_names(&self) -> String {
        let offline = self.sources.iter().filter(|source| !source.is_online());
        let names: Vec<String> = offline.map(|source| source.name.clone()).collect();
        words::list(&names)
    }

    /// The names of the friends who have never answered, if there are any.
    pub fn unheard_friends(&self) -> Option<String> {
        let is_unheard = |it: &&DownloadSource| {
            it.kind.is_waited_for() && !it.has_known_contents() && it.complaint.is_none()
        };
        let names: Vec<String> =
            self.sources.iter().filter(is_unheard).map(|source| source.name.clone()).collect();
        (!names.is_empty()).then(|| words::list(&names))
    }

    /// The names of the holders that might complete a pack, joined for use in a sentence.
    pub fn names_in(&self, prospect: &Prospect) -> String {
        prospect::names(&prospect.holders, &self.sources)
    }

    /// What the adviser makes of the packs that the online holders have enough of.
    pub async fn advice(&mut self) -> Vec<String> {
        let Some(adviser) = self.adviser.clone() else { return Vec::new() };
        let online = self.sources.iter().filter(|source| source.is_online());
        let mut keys: Vec<FragmentKey> = online.flat_map(DownloadSource::keys).copied().collect();
        let advise = move || {
            keys.sort_unstable();
            keys.dedup();
            let codings = keys.chunk_by(|a, b| (a.pack, a.k) == (b.pack, b.k));
            let whole = codings.filter(|rows| rows.len() >= rows[0].k.into());
            adviser(&whole.map(|rows| rows[0].pack).collect())
        };
        self.env.work(advise).await
    }

    /// Whether there is a holder whose contents are still unknown.
    pub fn has_unlisted_source(&self) -> bool {
        !self.sources.iter().all(DownloadSource::has_known_contents)
    }

    /// If there are disks, finds out which are plugged in.
    pub async fn look_for_disks(&mut self) {
        let is_unknown =
            |source: &DownloadSource| !source.kind.is_waited_for() && !source.was_tried();
        let deadline = Instant::now() + DISK_ANSWER_TIMEOUT;
        while self.sources.iter().any(is_unknown) && Instant::now() < deadline {
            self.wait_for_listing(Duration::from_millis(100)).await;
        }
    }

    /// Whether some disk is absent, and no other holder is known to have any of the pack.
    pub fn may_need_absent_disk(&self, pack: PackId) -> bool {
        let is_absent =
            |source: &DownloadSource| !source.kind.is_waited_for() && !source.is_online();
        let has_some = |source: &DownloadSource| {
            !is_absent(source) && source.keys_of(pack).is_some_and(|keys| !keys.is_empty())
        };
        self.sources.iter().any(is_absent) && !self.sources.iter().any(has_some)
    }

    /// Whether every holder has had its chance to answer.
    pub(super) fn has_tried_all(&self) -> bool {
        self.sources.iter().all(DownloadSource::was_tried)
    }

    /// Shows the user a message, unless it is the same as the last one.
    pub fn tell(&mut self, note: String) {
        if self.last_note != note {
            self.progress.note(note.clone());
            self.last_note = note;
        }
    }

    /// Requests a listing from each holder that is due for one and that `should_ask` accepts.
    pub(super) fn start_listings(&mut self, should_ask: impl Fn(&DownloadSource) -> bool) {
        for (index, source) in self.sources.iter_mut().enumerate() {
            if source.is_listing_due() && should_ask(source) {
                source.listing_started();
                let link = source.link.clone();
                self.listings.spawn(async move { (index, link.list(true).await) });
            }
        }
    }

    pub(super) fn listing_finished(&mut self, index: usize, listing: Result<Listing, NetError>) {
        if let Ok(listing) = &listing {
            let is_known = |key| self.sources.iter().any(|source| source.records.contains(key));
            let all_known = listing.records.iter().rev().take(RECORDS_EXAMINED).all(is_known);
            self.has_new_records |= !all_known;
            if let Some(watch) = &mut self.watch {
                watch.look_at(&listing.records);
            }
        }
        self.sources[index].listing_finished(listing);
    }

    /// Requests listings, and waits until every holder has been tried. Once some holder has listed
    /// a recovery record, a silent one is waited for only briefly, and never beyond `limit`.
    pub(super) async fn list_all(&mut self, limit: Duration) {
        loop {
            self.start_listings(|_| true);
            let has_record = self.sources.iter().any(|source| !source.records.is_empty());
            let slowest = self.sources.iter().filter_map(|source| source.answered_in).max();
            let is_awaited = |source: &DownloadSource| match has_record {
                true => source.may_yet_answer(slowest, limit),
                false => !source.was_tried(),
            };
            if !self.sources.iter().any(is_awaited) {
                return;
            }
            self.wait_for_listing(Duration::from_millis(50)).await;
        }
    }

    /// Has `is_outdated` watch, for as long as a holder may yet answer, for a record that is later
    /// than those listed so far.
    pub fn watch_for_later_records(&mut self) {
        let listed = self.sources.iter().flat_map(|source| &source.records);
        self.watch = Some(RecordWatch::new(listed.copied()));
    }

    /// Whether such a record has turned up. A fetch then returns at once.
    pub fn is_outdated(&self) -> bool {
        self.watch.as_ref().is_some_and(|watch| watch.has_seen_later)
    }

    /// Whether one has turned up too late for that.
    pub fn has_missed_later_record(&self) -> bool {
        self.watch.as_ref().is_some_and(|watch| watch.has_missed_later)
    }

    /// Gives the silent holders what is left of their time.
    pub async fn hear_out(&mut self) {
        let Some(watch) = self.watch.as_ref().filter(|watch| !watch.has_seen_later) else { return };
        let _ = tokio::time::timeout_at(watch.until, self.list_all(MAX_GRACE)).await;
    }

    /// Requests the listings that are due, and waits up to `timeout` for one to finish.
    pub(super) async fn wait_for_listing(&mut self, timeout: Duration) {
        self.start_listings(|_| true);
        tokio::select! {
            biased;
            joined = self.listings.join_next(), if !self.listings.is_empty() => {
                if let Some((index, listing)) = rethrow(joined) {
                    self.listing_finished(index, listing);
                }
            }
            () = tokio::time::sleep(timeout) => {}
        }
    }
}
