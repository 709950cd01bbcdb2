//! The ledger's entry for one holder: what we know of it that must outlast a restart.
//!
//! It is stored by position, so its fields must keep their order.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Why a holder's rows must not be counted on. Stored by the names of its variants.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lapse {
    /// It knew us once, and now refuses us as a stranger.
    Disowned,
    /// It answers, but cannot read its store.
    StoreMissing,
    /// Its deadline for taking space back has passed, and it cannot be asked what it has dropped.
    Evicted,
}

impl Lapse {
    /// Whether repair starts at once. A missing store is usually a disk that is not mounted, so it
    /// is given as long as a sleeping friend.
    pub fn calls_for_repair(self) -> bool {
        match self {
            Self::Disowned | Self::Evicted => true,
            Self::StoreMissing => false,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HolderEntry {
    /// It has given a whole listing since the ledger began or last merged.
    pub listed: bool,
    /// The digest of what it should have. If it reports another, it is asked for a listing.
    pub digest: [u8; 16],
    /// The sequence of the newest of our records that it has.
    pub record: u64,
    /// It may have fragments or records that should be deleted.
    pub may_have_garbage: bool,
    /// When it last answered: the date, and the steady clock.
    pub last_seen: Option<(i64, f64)>,
    /// Seconds since then in which we tried it and our own network was up.
    pub silent_seconds: f64,
    /// Its own account of our space there, in bytes. `deleted` is part of `used`.
    pub quota: u64,
    pub used: u64,
    pub deleted: u64,
    pub room: u64,
    /// When it drops what we keep beyond our quota, on our steady clock.
    pub evicts_at: Option<f64>,
    /// When its deletion delay next frees space, on our steady clock.
    pub purges_at: Option<f64>,
    /// It has lost data or given a false proof since it last passed a full audit, so each of its
    /// acknowledgements is checked.
    pub distrusted: bool,
    // The rest came with version 2.
    /// Why it has refused to serve us since its last listing, if it has.
    #[serde(default)]
    pub(super) refusal: Option<Lapse>,
    /// The packs that it has and the ledger lacks, by the start of their ids. Each has the inquiry
    /// that must end before it is deleted.
    #[serde(default)]
    pub(super) leftovers: BTreeMap<u64, u64>,
    /// The last inquiry in which it has shown all its records.
    #[serde(default)]
    pub(super) answered_inquiry: u64,
}

impl HolderEntry {
    /// The part of its room that is kept for catalog packs.
    pub fn reserved(&self) -> u64 {
        (self.quota.min(self.used + self.room) / 50).min(64 << 20)
    }

    /// Whether its disk or its cap leaves less than the quota. Our own count of the room drifts a
    /// little between two of its accounts.
    pub fn is_short_of_quota(&self) -> bool {
        self.used + self.room < self.quota - self.quota / 50
    }

    /// Adds one stored fragment or record to the expected digest.
    pub(super) fn add_to_digest(&mut self, item: u128) {
        self.digest = (u128::from_be_bytes(self.digest) ^ item).to_be_bytes();
    }
}
