//! What a guardian knows about one holder of the backup that it looks after.

use crate::format::PackId;
use crate::format::fragment::FragmentKey;
use crate::format::record::Record;
use crate::net::NetError;
use crate::net::link::{Link, Listing};
use crate::store::friends::Friend;

/// A holder that the brief of an absent friend names.
pub struct WatchedHolder {
    pub friend: Friend,
    pub link: Link,
    /// Its latest listing of the absent friend's backup, if it has given one.
    pub listing: Option<Listing>,
    /// The listing is out of date, and is fetched again at the next look.
    pub is_stale: bool,
    /// It answered at the last look.
    pub is_online: bool,
    /// The seconds for which it has not answered, counting only time when we could have reached it.
    pub missed: f64,
}

impl WatchedHolder {
    /// The row that it has of a pack in the coding `k`.
    pub fn row(&self, pack: PackId, k: u8) -> Option<FragmentKey> {
        let keys = &self.listing.as_ref()?.fragments;
        let position = keys.partition_point(|key| (key.pack, key.k) < (pack, k));
        keys.get(position).copied().filter(|key| key.pack == pack && key.k == k)
    }

    /// Contacts the holder and updates what is known of it. `record` is the absent friend's newest
    /// recovery record, and `step` is the number of seconds since the last look.
    pub async fn look(&mut self, record: &Record, step: f64) {
        self.is_online = self.sync(record).await.is_ok();
        if self.is_online {
            self.missed = 0.0;
        } else if self.link.transport.could_reach(&self.link.contact) {
            self.missed += step;
        }
    }

    /// Sends the holder the record if it needs it, and fetches its listing if that has changed.
    async fn sync(&mut self, record: &Record) -> Result<(), NetError> {
        // The record proves to a holder that we are the guardian, and a restore needs it there.
        // A holder accepts a long record only from a caller that it knows, so hello comes first.
        let mut account = self.link.hello(None, false).await;
        let needs_record = match &account {
            Ok(_) => self.is_known_to_lack(record),
            Err(error) => error.refusal().is_some(),
        };
        if needs_record {
            self.link.put_record(record).await?;
            account = self.link.hello(None, false).await;
        }
        let digest = account?.digest;
        let is_unchanged =
            self.listing.as_ref().is_some_and(|listing| listing.account.digest == digest);
        if self.is_stale || !is_unchanged {
            self.listing = Some(self.link.list(false).await?);
            self.is_stale = false;
        }
        Ok(())
    }

    /// Whether its listing has only records that are older than `record`.
    fn is_known_to_lack(&self, record: &Record) -> bool {
        let Some(listing) = &self.listing else { return false };
        listing.records.iter().all(|key| key.sequence < record.key.sequence)
    }
}
