//! The ledger's entry for one holder: what we know of it that must outlast a restart.
//!
//! It is stored by position, so its fields must keep their order.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HolderEntry {
    /// It has given a whole listing since the ledger began or last merged.
    pub listed: bool,
    /// The digest of what it should have. If it reports another, it is asked for a listing.
    /// While it refuses to serve us, this is one of the marks in `lapse.rs` instead.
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
}

impl HolderEntry {
    /// The part of its room that is kept for catalog packs.
    pub fn reserved(&self) -> u64 {
        (self.quota.min(self.used + self.room) / 50).min(64 << 20)
    }

    /// Adds one stored fragment or record to the expected digest.
    pub(super) fn add_to_digest(&mut self, item: u128) {
        if !self.has_refused() {
            self.digest = (u128::from_be_bytes(self.digest) ^ item).to_be_bytes();
        }
    }
}
