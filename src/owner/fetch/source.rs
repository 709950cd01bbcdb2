//! One holder, as a source of fragments.

use std::time::Duration;

use tokio::time::Instant;

use crate::format::fragment::FragmentKey;
use crate::format::record::RecordKey;
use crate::format::{Identity, PackId, pb};
use crate::net::NetError;
use crate::net::link::{Link, Listing};
use crate::store::friends::Friend;

/// A holder that breaks off is tried again at once this many times, whatever the patience.
const SECOND_CHANCES: u32 = 3;

enum Reach {
    Due(Instant),
    Asking,
    Online,
}

pub struct DownloadSource {
    pub identity: Identity,
    pub name: String,
    pub link: Link,
    pub disk: Option<std::path::PathBuf>,
    /// Sorted. `None` if it might have anything.
    has: Option<Vec<FragmentKey>>,
    pub records: Vec<RecordKey>,
    pub deleted_records: Vec<RecordKey>,
    pub writer: Option<pb::Signed>,
    /// Why it is not online.
    pub error: Option<NetError>,
    pub complaint: Option<String>,
    /// Bytes a second, over all its transfers together.
    pub(super) rate: Option<f64>,
    pub(super) faults: u32,
    /// Transfers that it has broken off.
    pub(super) breaks: u32,
    /// The caller has told what it has, and may know of holders that it did not add.
    pub(super) is_hearsay: bool,
    reach: Reach,
    was_tried: bool,
    failures: u32,
}

impl DownloadSource {
    pub fn new(friend: &Friend, link: Link) -> Self {
        Self {
            identity: friend.identity,
            name: friend.name.clone(),
            link,
            disk: friend.disk.as_ref().map(|disk| disk.path.clone()),
            has: None,
            records: Vec::new(),
            deleted_records: Vec::new(),
            writer: None,
            error: None,
            complaint: None,
            rate: None,
            faults: 0,
            breaks: 0,
            is_hearsay: false,
            reach: Reach::Due(Instant::now()),
            was_tried: false,
            failures: 0,
        }
    }

    /// Believed to have these until it says otherwise, so that it is not waited for in vain.
    pub fn expecting(mut self, mut keys: Vec<FragmentKey>) -> Self {
        keys.sort_unstable();
        self.has = Some(keys);
        self
    }

    /// Online, with these, and not to be asked for a listing.
    pub fn known(friend: &Friend, link: Link, keys: Vec<FragmentKey>) -> Self {
        Self {
            reach: Reach::Online,
            was_tried: true,
            is_hearsay: true,
            ..Self::new(friend, link).expecting(keys)
        }
    }

    pub fn is_online(&self) -> bool {
        matches!(self.reach, Reach::Online)
    }

    pub fn was_tried(&self) -> bool {
        self.was_tried
    }

    /// Tries it afresh, as when its address has changed.
    pub fn retry(&mut self) {
        if matches!(self.reach, Reach::Due(_)) {
            (self.reach, self.was_tried) = (Reach::Due(Instant::now()), false);
        }
    }

    pub fn keys(&self) -> &[FragmentKey] {
        self.has.as_deref().unwrap_or_default()
    }

    /// `None` if that is not known.
    pub(super) fn keys_of(&self, pack: PackId) -> Option<&[FragmentKey]> {
        let has = self.has.as_deref()?;
        let rest = &has[has.partition_point(|key| key.pack < pack)..];
        // An honest holder has a row of one coding, or of two while the pack is recoded.
        Some(&rest[..rest.partition_point(|key| key.pack == pack).min(4)])
    }

    pub(super) fn begin_listing(&mut self, patient: bool) -> bool {
        let is_due = matches!(self.reach, Reach::Due(at) if at <= Instant::now())
            && (patient || !self.was_tried);
        if is_due {
            self.reach = Reach::Asking;
        }
        is_due
    }

    pub(super) fn end_listing(&mut self, listing: Result<Listing, NetError>) -> bool {
        self.was_tried = true;
        match listing {
            Ok(mut listing) => {
                listing.fragments.append(&mut listing.deleted_fragments);
                listing.fragments.sort_unstable();
                (self.has, self.records, self.deleted_records) =
                    (Some(listing.fragments), listing.records, listing.deleted_records);
                (self.writer, self.error, self.reach) =
                    (listing.account.writer, None, Reach::Online);
            }
            Err(error) => {
                self.failures += 1;
                self.reach = Reach::Due(
                    Instant::now()
                        + Duration::from_millis(u64::from(500 + 50 * self.failures).min(10_000)),
                );
                self.complain(&error);
                self.error = Some(error);
            }
        }
        self.is_online()
    }

    pub fn complain(&mut self, error: &NetError) {
        if error.is_fault() || *error == NetError::Stalled {
            self.faults += 1;
            self.complaint = Some(error.to_string());
        }
    }

    pub(super) fn delivered(&mut self, rate: f64) {
        crate::store::stats::blend(&mut self.rate, rate);
        self.failures = 0;
    }

    pub(super) fn broke_off(&mut self, error: NetError) {
        if self.is_online() {
            self.failures += 1;
            self.was_tried = self.failures > SECOND_CHANCES || error == NetError::Stalled;
            self.reach = Reach::Due(
                Instant::now()
                    + Duration::from_millis(
                        u64::from(100 * self.failures * self.failures).min(10_000),
                    ),
            );
            self.complain(&error);
            if error.refusal() != Some(pb::RefusalCode::Busy) {
                self.breaks += 1;
                self.complaint.get_or_insert_with(|| error.to_string());
            }
            self.error = Some(error);
        }
    }
}
