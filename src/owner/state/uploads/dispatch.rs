//! Choosing the upload queue's next work: which fragments to send, which packs to let go of, and
//! which to load. Each operation marks its choices as under way, and the caller starts them.

use bytes::Bytes;
use tokio::time::Instant;

use super::UploadQueue;
use super::plan::Upload;
use crate::format::fragment::FragmentKey;
use crate::owner::ledger::rules::coding::row_for;
use crate::owner::ledger::rules::transfers::{Transfer, TransferKey};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Ledger, Pack, PackNo};
use crate::policy::Slot;
use crate::store::friends::{Friend, FriendList};

/// Two transfers at a time hide a holder's round trip and its disk's sync.
const TRANSFERS_PER_HOLDER: usize = 2;
/// Packs that are likely to be made again from their files may fill one part in so many of the
/// cache.
const STABLE_CACHE_SHARE: u64 = 4;
/// However small the cache is set, so many packs can be on their way from one friend to another.
const MIN_RELAYED_PACKS: u64 = 4;

/// How our uplink limits the uploads.
#[derive(Clone, Copy)]
pub struct Pace {
    /// The uplink is the bottleneck, so redundancy waits until every pack has k fragments.
    pub is_uplink_bound: bool,
    /// The most transfers over the network at once.
    pub max_transfers: usize,
}

#[derive(Clone, Copy)]
pub struct StartedUpload {
    pub transfer: TransferKey,
    pub fragment: FragmentKey,
}

/// A pack that has been taken out of memory.
pub struct Released {
    pub no: PackNo,
    pub bytes: Bytes,
    /// Some holder is still to get it, though not soon.
    is_queued: bool,
}

impl UploadQueue {
    /// Whether extra rows have to wait for packs that do not have k yet.
    fn defers_extras(&self, pace: Pace) -> bool {
        let is_queued = || {
            self.plan.queues.iter().any(|(slot, queue)| {
                !self.transfers.is_slow(*slot) && queue.iter().any(|upload| !upload.is_extra)
            })
        };
        let is_in_flight = || {
            (self.transfers.in_flight.iter())
                .any(|(key, transfer)| !self.transfers.is_slow(key.slot) && !transfer.is_extra)
        };
        pace.is_uplink_bound && (is_queued() || is_in_flight())
    }

    /// Starts every transfer that there is room for and whose pack is in memory.
    pub fn start_transfers(
        &mut self,
        ledger: &Ledger,
        holders: &FriendList,
        pace: Pace,
    ) -> Vec<StartedUpload> {
        let defers_extras = self.defers_extras(pace);
        let mut started = Vec::new();
        // Every holder gets its first transfer before any gets a second.
        for round in 1..=TRANSFERS_PER_HOLDER {
            for slot in self.plan.order.clone() {
                if self.has_room_for_transfer(slot, round, holders, pace) {
                    started.extend(self.start_transfer(
                        slot,
                        ledger,
                        holders.at(slot),
                        defers_extras,
                    ));
                }
            }
        }
        started
    }

    /// A slow holder gets one transfer at a time, which does not count against the limits.
    fn has_room_for_transfer(
        &self,
        slot: Slot,
        round: usize,
        holders: &FriendList,
        pace: Pace,
    ) -> bool {
        let transfers = &self.transfers;
        if transfers.is_slow(slot) {
            return !transfers.is_sending_to(slot);
        }
        let uses_uplink =
            |slot| holders.at(slot).is_none_or(|holder| holder.kind().is_on_network());
        let counted = || transfers.in_flight.iter().filter(|(key, _)| !transfers.is_slow(key.slot));
        let bytes: u64 = counted().map(|(_, transfer)| transfer.length).sum();
        let on_uplink = || counted().filter(|(key, _)| uses_uplink(key.slot)).count();
        transfers.to(slot).count() < round
            && bytes < self.max_bytes_in_flight
            && (!uses_uplink(slot) || on_uplink() < pace.max_transfers)
    }

    fn start_transfer(
        &mut self,
        slot: Slot,
        ledger: &Ledger,
        holder: Option<&Friend>,
        defers_extras: bool,
    ) -> Option<StartedUpload> {
        let queue = self.plan.queues.get_mut(&slot)?;
        let is_ready = |upload: &Upload| {
            self.in_memory.contains_key(&upload.pack) && !(defers_extras && upload.is_extra)
        };
        let upload = queue.remove(queue.iter().position(is_ready)?)?;
        let pack = ledger.pack(upload.pack)?;
        let row = if holder.is_some_and(|holder| holder.kind().stores_whole_packs()) {
            pack.copy_key().row
        } else {
            row_for(pack, upload.k, slot, &self.rows_in_flight(upload))
        };
        if self.transfers.in_flight.is_empty() {
            self.meter.restart();
        }
        let key = TransferKey { slot, pack: upload.pack, k: upload.k };
        let length = pack.fragment_length(upload.k);
        let transfer = Transfer { row, length, started: Instant::now(), is_extra: upload.is_extra };
        self.transfers.in_flight.insert(key, transfer);
        self.arrivals.transfer_started(key);
        Some(StartedUpload {
            transfer: key,
            fragment: FragmentKey { pack: pack.id, k: upload.k, row },
        })
    }

    fn rows_in_flight(&self, upload: Upload) -> Vec<u8> {
        (self.transfers.in_flight.iter())
            .filter(|(key, _)| key.pack == upload.pack && key.k == upload.k)
            .map(|(_, transfer)| transfer.row)
            .collect()
    }

    /// Takes out of memory the packs that no holder is about to take.
    pub fn release_packs(&mut self, pace: Pace) -> Vec<Released> {
        let defers_extras = self.defers_extras(pace);
        let queued = || {
            self.plan
                .queues
                .iter()
                .flat_map(|(slot, queue)| queue.iter().map(|upload| (*slot, upload)))
        };
        let is_needed_soon = |no: PackNo| {
            queued().any(|(slot, upload)| {
                upload.pack == no
                    && !self.transfers.is_slow(slot)
                    && !(defers_extras && upload.is_extra)
            })
        };
        let unneeded = self.in_memory.extract_if(.., |no, _| !is_needed_soon(*no));
        let release = |(no, bytes)| Released {
            no,
            bytes,
            is_queued: queued().any(|(_, upload)| upload.pack == no),
        };
        unneeded.map(release).collect()
    }

    /// Returns true, and marks the pack as being cached, if it still has far to go and fits.
    pub fn start_caching(&mut self, released: &Released, ledger: &Ledger, view: &View) -> bool {
        let Some(pack) = ledger.pack(released.no) else { return false };
        let is_unfinished = || {
            released.is_queued
                || pack.is_relayed()
                || pack.is_copied()
                || self.awaits_holders(released.no, pack, view)
        };
        if pack.is_local || pack.is_catalog || !is_unfinished() {
            return false;
        }
        let after = self.cached_bytes(ledger) + u64::from(pack.length);
        let fits = after <= self.cache_limit(pack, view.settings.cache_size);
        if fits {
            self.cached_bytes = Some(after);
            self.caching.insert(released.no);
        }
        fits
    }

    /// How full the cache may be with this pack in it.
    fn cache_limit(&self, pack: &Pack, cache_size: u64) -> u64 {
        if pack.is_relayed() {
            cache_size.max(MIN_RELAYED_PACKS * self.pack_length)
        } else if pack.has_recipe && !pack.volatile {
            cache_size / STABLE_CACHE_SHARE
        } else {
            cache_size
        }
    }

    /// A pack is not downloaded for a sleeping friend while the cache could not keep it.
    pub fn drop_retries_that_do_not_fit(&mut self, ledger: &Ledger, cache_size: u64) {
        while let Some(&no) = self.retrying.first() {
            let cached = self.cached_bytes(ledger);
            let fits = |pack: &Pack| {
                !pack.is_relayed()
                    || cached + u64::from(pack.length) <= self.cache_limit(pack, cache_size)
            };
            if ledger.pack(no).is_none_or(fits) {
                return;
            }
            self.retrying.remove(&no);
        }
    }

    /// Whether the pack will need more holders than the transfers in flight give it.
    fn awaits_holders(&self, no: PackNo, pack: &Pack, view: &View) -> bool {
        let spread = self.transfers.expected_spread(no, view.spread(pack));
        let could_help = |slot: &Slot| {
            !view.is_online(*slot)
                && !spread.holders.contains(slot)
                && !spread.copies.contains(slot)
        };
        !spread.is_restorable()
            || (!view.meets_plan(&spread) && view.world.holders.keys().any(could_help))
    }

    fn cached_bytes(&mut self, ledger: &Ledger) -> u64 {
        let is_cached = |no: &PackNo, pack: &Pack| {
            !pack.is_catalog && (pack.is_local || self.caching.contains(no))
        };
        let cached = ledger.packs().filter(|(no, pack)| is_cached(no, pack));
        *self
            .cached_bytes
            .get_or_insert_with(|| cached.map(|(_, pack)| u64::from(pack.length)).sum())
    }

    /// The packs to load now: the next for each holder that has too few ready, and then those that
    /// are being retried.
    pub fn start_loads(&mut self, pace: Pace) -> Vec<PackNo> {
        let defers_extras = self.defers_extras(pace);
        let mut wanted: Vec<PackNo> = self
            .plan
            .order
            .iter()
            .filter_map(|slot| self.next_to_load(*slot, defers_extras))
            .collect();
        wanted.extend(self.retrying.iter().take(self.max_in_memory));
        let mut started = Vec::new();
        for no in wanted {
            // This allows one more than the scan may have, so it cannot starve a holder that is
            // behind.
            let has_room = self.in_memory.len() + self.loading.len() <= self.max_in_memory;
            if has_room && !self.caching.contains(&no) {
                self.retrying.remove(&no);
                if !self.in_memory.contains_key(&no) && self.loading.insert(no) {
                    started.push(no);
                }
            }
        }
        started
    }

    fn next_to_load(&self, slot: Slot, defers_extras: bool) -> Option<PackNo> {
        let is_slow = self.transfers.is_slow(slot);
        if is_slow && self.transfers.is_sending_to(slot) {
            return None;
        }
        let queue = self.plan.queues.get(&slot)?;
        let packs = || {
            queue
                .iter()
                .filter(|upload| !(defers_extras && upload.is_extra))
                .map(|upload| upload.pack)
        };
        let is_coming = |no: &PackNo| self.in_memory.contains_key(no) || self.loading.contains(no);
        let enough = if is_slow { 1 } else { TRANSFERS_PER_HOLDER };
        if packs().filter(is_coming).count() >= enough {
            return None;
        }
        packs().find(|no| !is_coming(no))
    }
}
