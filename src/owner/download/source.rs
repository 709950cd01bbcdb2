//! One holder as a source of downloads: what it has, whether it is online, and how it has behaved.

use std::path::PathBuf;
use std::time::Duration;

use tokio::time::Instant;

use crate::format::fragment::FragmentKey;
use crate::format::record::RecordKey;
use crate::format::signed::Certificate;
use crate::format::{Identity, PackId, pb};
use crate::net::NetError;
use crate::net::addresses::is_relayed;
use crate::net::link::{Link, Listing};
use crate::owner::search;
use crate::store::friends::Friend;
use crate::store::holder_kind::HolderKind;
use crate::store::stats::update_average;

/// A holder that breaks off a transfer is retried this many times, even by a fetch that does not
/// wait for offline holders.
const RETRIES: u32 = 3;
/// The longest pause before a holder that has failed is asked again.
const MAX_BACKOFF_MILLIS: u32 = 10_000;
/// An honest holder has one row of a pack, or two while the pack is recoded. Any that it lists
/// beyond this many are ignored.
const MAX_ROWS_OF_PACK: usize = 4;

/// The least and the most time that a holder gets to show a newer record than the others have.
const MIN_GRACE: Duration = Duration::from_secs(3);
pub const MAX_GRACE: Duration = Duration::from_secs(10);
/// Beyond the least, it gets so many times what the slowest of those that did answer took.
const GRACE_PER_ANSWER: u32 = 4;

enum Status {
    /// It is not known to be online, and is asked for a listing at this time.
    ListingDue(Instant),
    /// It has been asked for a listing and has not answered yet.
    AwaitingListing,
    Online,
}

impl Status {
    fn due_after(millis: u32) -> Self {
        let backoff = Duration::from_millis(millis.min(MAX_BACKOFF_MILLIS).into());
        Self::ListingDue(Instant::now() + backoff)
    }
}

pub struct DownloadSource {
    pub identity: Identity,
    pub name: String,
    pub link: Link,
    pub(super) kind: HolderKind,
    /// The directory of its store, if it is a disk.
    pub(super) disk: Option<PathBuf>,
    /// The fragments that it has, sorted. `None` while that is unknown.
    fragments: Option<Vec<FragmentKey>>,
    /// The recovery records that it has.
    pub(super) records: Vec<RecordKey>,
    /// The recovery records that it still keeps under its deletion delay.
    pub(super) deleted_records: Vec<RecordKey>,
    /// The certificate of the installation that it allows to write to the backup.
    pub(super) writer: Option<pb::Signed>,
    /// The identity that it has proven. A friend's new computer is in no recovery record yet.
    pub(super) certified: Option<Identity>,
    /// Why it is not online.
    pub(super) error: Option<NetError>,
    /// What to tell the user about its behaviour, worded to follow its name.
    pub(super) complaint: Option<String>,
    /// Its speed in bytes a second, over all its transfers together.
    pub(super) rate: Option<f64>,
    /// The caller said what it has, and may know of further holders that it did not add.
    pub(super) is_listed_by_caller: bool,
    status: Status,
    was_tried: bool,
    /// When it was last asked for a listing.
    asked_at: Instant,
    /// How long its last listing took, if it has given one over the network.
    pub(super) answered_in: Option<Duration>,
    /// How often it has stalled or given a wrong answer.
    faults: u32,
    /// How many transfers it has broken off.
    broken_transfers: u32,
    /// Failed listings and transfers since it last delivered a fragment. This sets the backoff.
    recent_failures: u32,
}

impl DownloadSource {
    /// A holder of which nothing is known yet. The fetcher asks it for a listing.
    pub fn new(friend: &Friend, link: Link) -> Self {
        Self {
            identity: friend.identity,
            name: friend.name.clone(),
            link,
            kind: friend.kind(),
            disk: friend.disk.as_ref().map(|disk| disk.path.clone()),
            fragments: None,
            records: Vec::new(),
            deleted_records: Vec::new(),
            writer: None,
            certified: None,
            error: None,
            complaint: None,
            rate: None,
            is_listed_by_caller: false,
            status: Status::ListingDue(Instant::now()),
            was_tried: false,
            asked_at: Instant::now(),
            answered_in: None,
            faults: 0,
            broken_transfers: 0,
            recent_failures: 0,
        }
    }

    /// Assumes that the holder has exactly `keys` until its listing arrives, so that a fetch does
    /// not wait for an offline holder that has nothing useful.
    pub fn expecting(mut self, mut keys: Vec<FragmentKey>) -> Self {
        keys.sort_unstable();
        self.fragments = Some(keys);
        self
    }

    /// A holder that the caller knows to be online and to have `keys`. It needs no listing.
    pub fn known(friend: &Friend, link: Link, keys: Vec<FragmentKey>) -> Self {
        Self {
            status: Status::Online,
            was_tried: true,
            is_listed_by_caller: true,
            ..Self::new(friend, link).expecting(keys)
        }
    }

    pub fn is_online(&self) -> bool {
        matches!(self.status, Status::Online)
    }

    /// The reason that it gave, if it refused the last request.
    pub(super) fn refusal(&self) -> Option<pb::RefusalCode> {
        self.error.as_ref().and_then(NetError::refusal)
    }

    /// Whether it answers, and does not know us. No waiting changes that.
    pub(super) fn has_disowned_us(&self) -> bool {
        self.refusal() == Some(pb::RefusalCode::Stranger)
    }

    /// Whether it has had its chance to answer. Until it has, even a fetch with no patience waits.
    pub(super) fn was_tried(&self) -> bool {
        self.was_tried
    }

    /// Whether an answer to its first request is still worth waiting for, though for no longer
    /// than `limit`. `slowest` is the longest that another friend has taken to answer.
    pub(super) fn may_yet_answer(&self, slowest: Option<Duration>, limit: Duration) -> bool {
        let Link { transport, contact, .. } = &self.link;
        // A relay, a disk that spins up and a long listing all take time that shows nothing.
        let may_take_long = !self.kind.is_on_network()
            || contact.addresses.iter().any(is_relayed)
            || transport.route(contact.installation).is_some();
        let grace = slowest
            .filter(|_| !may_take_long)
            .map_or(MAX_GRACE, |slowest| MIN_GRACE + GRACE_PER_ANSWER * slowest);
        !self.was_tried && self.asked_at.elapsed() < grace.min(limit)
    }

    /// Has an offline holder asked again at once, for example because its address has changed.
    pub fn retry(&mut self) {
        if matches!(self.status, Status::ListingDue(_)) {
            self.status = Status::ListingDue(Instant::now());
            self.was_tried = false;
        }
    }

    /// Whether it is known which fragments it has.
    pub(super) fn has_known_contents(&self) -> bool {
        self.fragments.is_some()
    }

    /// All the fragments that it is known to have.
    pub(super) fn keys(&self) -> &[FragmentKey] {
        self.fragments.as_deref().unwrap_or_default()
    }

    /// The fragments that it has of one pack, or `None` while that is unknown.
    pub(super) fn keys_of(&self, pack: PackId) -> Option<&[FragmentKey]> {
        let keys = search::keys_of(self.fragments.as_deref()?, pack);
        Some(&keys[..keys.len().min(MAX_ROWS_OF_PACK)])
    }

    /// It lists a fragment that has turned out to be missing or damaged.
    pub(super) fn strike_off(&mut self, key: FragmentKey) {
        if let Some(all) = &mut self.fragments
            && let Ok(position) = all.binary_search(&key)
        {
            all.remove(position);
        }
    }

    /// Estimates how long one more transfer would take while `transfers` are running. The result
    /// is only good for comparing holders.
    pub(super) fn cost(&self, transfers: usize, best_rate: f64) -> f64 {
        let penalty =
            if self.faults > 0 { 1e6 } else { f64::from(self.broken_transfers).mul_add(4.0, 1.0) };
        // A holder that has not been timed is assumed to be fast, so that it gets tried.
        let rate = self.rate.unwrap_or(best_rate).max(1.0);
        penalty * (transfers + 1) as f64 / rate
    }

    pub(super) fn is_listing_due(&self) -> bool {
        matches!(self.status, Status::ListingDue(at) if at <= Instant::now())
    }

    pub(super) fn listing_started(&mut self) {
        self.status = Status::AwaitingListing;
        self.asked_at = Instant::now();
    }

    pub(super) fn listing_finished(&mut self, listing: Result<Listing, NetError>) {
        self.was_tried = true;
        match listing {
            Ok(mut listing) => {
                // Fragments under the deletion delay can still be downloaded.
                listing.fragments.append(&mut listing.deleted_fragments);
                listing.fragments.sort_unstable();
                self.fragments = Some(listing.fragments);
                self.records = listing.records;
                self.deleted_records = listing.deleted_records;
                self.writer = listing.account.writer;
                let signed = listing.account.certificate.unwrap_or_default();
                let certificate = Certificate::open(&signed, self.link.contact.installation);
                self.certified = certificate.ok().map(|certificate| certificate.identity);
                self.error = None;
                self.answered_in = self.kind.is_on_network().then(|| self.asked_at.elapsed());
                self.status = Status::Online;
            }
            Err(error) => {
                self.recent_failures += 1;
                self.status = Status::due_after(500 + 50 * self.recent_failures);
                self.note_fault(&error);
                self.error = Some(error);
            }
        }
    }

    /// Counts `error` against the holder if it is a wrong answer or a stall.
    pub(super) fn note_fault(&mut self, error: &NetError) {
        if error.is_fault() || *error == NetError::Stalled {
            self.faults += 1;
            self.complaint = Some(error.to_string());
        }
    }

    /// Notes that a fragment has arrived at `rate` bytes a second, or 0 if it was not timed.
    pub(super) fn transfer_finished(&mut self, rate: f64) {
        update_average(&mut self.rate, rate);
        self.recent_failures = 0;
    }

    /// Notes a broken transfer. The holder counts as offline until it has been listed again.
    pub(super) fn transfer_broke(&mut self, error: NetError) {
        // Its other transfers usually break at the same time, and count as one failure.
        if !self.is_online() {
            return;
        }
        self.recent_failures += 1;
        self.was_tried = self.recent_failures > RETRIES || error == NetError::Stalled;
        self.status = Status::due_after(100 * self.recent_failures * self.recent_failures);
        self.note_fault(&error);
        if error.refusal() != Some(pb::RefusalCode::Busy) {
            self.broken_transfers += 1;
            self.complaint.get_or_insert_with(|| error.to_string());
        }
        self.error = Some(error);
    }
}
