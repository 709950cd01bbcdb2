//! The upload queue: what each holder is still to get, what is in flight, and which packs are in
//! memory for that.
//!
//! This file has the type, its queries, and the operations for events. `dispatch` has those that
//! choose the next work. The work itself is done by `crate::owner::upload`.
//!
//! Invariants:
//! - Memory is bounded: a few packs, and a limit on the bytes in flight.
//! - The queue is never idle while its plan is out of date, so "idle" means that nothing more can
//!   be sent to the holders that are online.

mod arrivals;
mod dispatch;
mod meter;
mod plan;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

pub use dispatch::{Pace, StartedUpload};
pub use meter::MIN_MEASURING_TIME;
pub use plan::{Plan, Upload};

use crate::format::fragment::FragmentKey;
use crate::net::link::Listing;
use crate::owner::ledger::rules::transfers::{Transfer, TransferKey, Transfers, UploadActivity};
use crate::owner::ledger::{Ledger, PackNo, PackSet};
use crate::policy::Slot;
use crate::store::env::Sizes;
use arrivals::Arrivals;
use meter::Meter;

/// Why a pack's bytes cannot be had.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stuck {
    /// Its holders are asleep, or its folder is away.
    ForNow,
    ForGood,
}

#[derive(Default)]
pub struct UploadQueue {
    /// Breaks ties between holders the same way for as long as this process runs.
    seed: u64,
    /// The usual length of a pack.
    pack_length: u64,
    max_bytes_in_flight: u64,
    max_in_memory: usize,
    /// When each of the slow holders came to count as that.
    slow_since: BTreeMap<Slot, Instant>,
    /// What is left of the last plan.
    plan: Plan,
    /// The next plan must be made from nothing.
    is_plan_invalid: bool,
    /// The plan is out of date only by new packs and by fragments that have arrived.
    has_advanced: bool,
    /// When a plan was last made from nothing.
    planned_at: Option<Instant>,
    /// Bytes in the plan that have not been acknowledged.
    remaining_bytes: u64,
    /// Bytes acknowledged since the process started.
    sent_bytes: u64,
    transfers: Transfers,
    meter: Meter,
    arrivals: Arrivals,
    in_memory: BTreeMap<PackNo, Bytes>,
    /// Being read, made again, or downloaded.
    loading: BTreeSet<PackNo>,
    /// Being written to the cache.
    caching: BTreeSet<PackNo>,
    /// The size of the cache, unless that has to be counted again.
    cached_bytes: Option<u64>,
    stuck: BTreeMap<PackNo, Stuck>,
    /// Packs that were stuck and are to be loaded again, since other holders are online now.
    retrying: BTreeSet<PackNo>,
}

impl UploadQueue {
    pub fn new(seed: u64, sizes: &Sizes) -> Self {
        Self {
            seed,
            pack_length: sizes.pack as u64,
            max_bytes_in_flight: sizes.bytes_in_flight,
            max_in_memory: sizes.packs_waiting,
            is_plan_invalid: true,
            ..Self::default()
        }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    pub fn transfers(&self) -> &Transfers {
        &self.transfers
    }

    /// The online holders, in the order of service.
    pub fn order(&self) -> &[Slot] {
        &self.plan.order
    }

    pub fn remaining_bytes(&self) -> u64 {
        self.remaining_bytes
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    /// The speed of our uplink in bytes a second, once it has been measured.
    pub fn uplink(&self) -> Option<f64> {
        self.meter.rate()
    }

    pub fn arrivals(&self) -> &Arrivals {
        &self.arrivals
    }

    pub fn sample_arrivals(&mut self) {
        self.arrivals.sample(self.sent_bytes);
    }

    pub fn is_plan_invalid(&self) -> bool {
        self.is_plan_invalid
    }

    fn is_plan_outdated(&self) -> bool {
        self.is_plan_invalid || self.has_advanced
    }

    /// Whether to plan now. The queues hold only the start of a long plan, so they can run out.
    pub fn needs_plan(&self) -> bool {
        let queues_ran_out = || self.plan.queues.values().all(VecDeque::is_empty);
        self.is_plan_outdated() || (!self.plan.packs.is_empty() && queues_ran_out())
    }

    pub fn invalidate_plan(&mut self) {
        self.is_plan_invalid = true;
    }

    /// Availability drifts, and with it the estimates that the plan rests on.
    pub fn invalidate_plan_older_than(&mut self, age: Duration) {
        self.is_plan_invalid |= self.planned_at.is_none_or(|at| at.elapsed() >= age);
    }

    /// Starts on a new plan. `wanted` are all the packs that should be with holders.
    pub fn set_plan(&mut self, plan: Plan, wanted: &PackSet) {
        self.retrying.retain(|no| wanted.contains(*no));
        self.remaining_bytes = plan.bytes + self.transfers.bytes();
        self.plan = plan;
        if self.is_plan_invalid {
            self.planned_at = Some(Instant::now());
            self.cached_bytes = None;
        }
        self.is_plan_invalid = false;
        self.has_advanced = false;
    }

    /// Whether the scan may hand over another pack. While memory is tight one fewer may wait, but
    /// never fewer than two: one that is being sent, and the next.
    pub fn has_room(&self, is_memory_tight: bool) -> bool {
        let most = (self.max_in_memory - usize::from(is_memory_tight)).max(2);
        self.in_memory.len() + self.loading.len() + self.caching.len() < most
    }

    /// Takes the bytes of a pack that a scan has just made.
    pub fn add_pack(&mut self, no: PackNo, bytes: Bytes) {
        self.in_memory.insert(no, bytes);
        self.stuck.remove(&no);
        self.has_advanced = true;
        self.is_plan_invalid |= self.plan.parked.contains(no);
    }

    pub fn bytes_of(&self, no: PackNo) -> Option<&Bytes> {
        self.in_memory.get(&no)
    }

    pub fn load_finished(&mut self, no: PackNo, outcome: Result<Bytes, Stuck>) {
        self.loading.remove(&no);
        match outcome {
            Ok(bytes) => {
                self.in_memory.insert(no, bytes);
            }
            Err(stuck) => {
                self.stuck.insert(no, stuck);
                self.invalidate_plan();
            }
        }
    }

    pub fn caching_finished(&mut self, no: PackNo) {
        self.caching.remove(&no);
    }

    /// The disk did not take a relayed pack, so downloading it again at once would be in vain.
    pub fn relay_failed(&mut self, no: PackNo) {
        self.stuck.insert(no, Stuck::ForNow);
        self.invalidate_plan();
    }

    /// Has a pack loaded for a holder that is not online, unless that has just been tried.
    pub fn load_for_later(&mut self, no: PackNo) {
        if !self.is_stuck(no) {
            self.retrying.insert(no);
        }
    }

    /// Packs have left the cache, so its size has to be counted again.
    pub fn cache_changed(&mut self) {
        self.cached_bytes = None;
    }

    /// Returns the transfer, unless it was not in flight.
    pub fn end_transfer(&mut self, key: TransferKey) -> Option<Transfer> {
        self.arrivals.transfer_ended(key);
        self.transfers.in_flight.remove(&key)
    }

    /// A transfer has ended with an acknowledgement. A resumed one sends less than its length.
    pub fn transfer_succeeded(&mut self, slot: Slot, transfer: &Transfer, sent_bytes: u64) {
        self.remaining_bytes = self.remaining_bytes.saturating_sub(transfer.length);
        self.sent_bytes += sent_bytes;
        // More may be planned for a holder whose queue has run out, and the plan did not count on
        // what went to a slow one.
        let is_out_of_work = !self.has_queue(slot) && !self.transfers.is_sending_to(slot);
        self.has_advanced |= is_out_of_work || self.transfers.is_slow(slot);
    }

    /// Counts bytes that went over our uplink. No speed is taken from fewer than `min_bytes`.
    pub fn measure_uplink(&mut self, bytes: u64, min_bytes: u64) {
        self.meter.count(bytes, self.transfers.bytes().max(min_bytes));
    }

    pub fn set_slow_holders(&mut self, slow: BTreeSet<Slot>) {
        if slow != self.transfers.slow {
            let since =
                |slot: &Slot| self.slow_since.get(slot).copied().unwrap_or_else(Instant::now);
            self.slow_since = slow.iter().map(|slot| (*slot, since(slot))).collect();
            self.transfers.slow = slow;
            self.invalidate_plan();
        }
    }

    /// The holders that have counted as slow for at least this long.
    pub fn slow_for(&self, time: Duration) -> impl Iterator<Item = Slot> {
        let long = self.slow_since.iter().filter(move |(_, since)| since.elapsed() >= time);
        long.map(|(slot, _)| *slot)
    }

    /// The holder has another row of this coding, so it is not offered one again.
    pub fn bar(&mut self, key: TransferKey) {
        self.transfers.barred.entry((key.pack, key.k)).or_default().push(key.slot);
    }

    /// Lifts the bars on a holder for the codings that its listing shows no row of.
    pub fn lift_bars(&mut self, slot: Slot, listing: &Listing, ledger: &Ledger) {
        self.transfers.barred.retain(|(no, k), slots| {
            let Some(pack) = ledger.pack(*no) else { return false };
            let has_row = |keys: &[FragmentKey]| {
                let first = keys.partition_point(|key| (key.pack, key.k) < (pack.id, *k));
                keys.get(first).is_some_and(|key| key.pack == pack.id && key.k == *k)
            };
            if !has_row(&listing.fragments) && !has_row(&listing.deleted_fragments) {
                slots.retain(|barred| *barred != slot);
            }
            !slots.is_empty()
        });
    }

    /// Tries the stuck packs again, since what could not be had may be within reach now.
    pub fn retry_stuck(&mut self) {
        let for_now = self.stuck.iter().filter(|(_, stuck)| **stuck == Stuck::ForNow);
        self.retrying.extend(for_now.map(|(no, _)| *no));
        self.stuck.clear();
        self.invalidate_plan();
    }

    pub fn has_retries(&self) -> bool {
        !self.retrying.is_empty()
    }

    pub fn is_stuck(&self, no: PackNo) -> bool {
        self.stuck.contains_key(&no)
    }

    /// Whether the pack can neither be made again nor downloaded.
    pub fn is_lost(&self, no: PackNo) -> bool {
        self.stuck.get(&no) == Some(&Stuck::ForGood)
    }

    /// Whether some pack is waiting for sleeping holders, so that its spooled fragments must stay.
    pub fn awaits_fragments(&self) -> bool {
        self.stuck.values().any(|stuck| *stuck == Stuck::ForNow) || self.has_retries()
    }

    fn has_queue(&self, slot: Slot) -> bool {
        self.plan.queues.get(&slot).is_some_and(|queue| !queue.is_empty())
    }

    pub fn has_work_for(&self, slot: Slot) -> bool {
        self.is_plan_outdated() || self.transfers.is_sending_to(slot) || self.has_queue(slot)
    }

    pub fn queued_packs(&self) -> PackSet {
        self.plan.queues.values().flatten().map(|upload| upload.pack).collect()
    }

    /// The packs that are being loaded, sent or cached. One may come more than once.
    pub fn packs_in_use(&self) -> impl Iterator<Item = PackNo> {
        let sending = self.transfers.in_flight.keys().map(|key| &key.pack);
        self.in_memory.keys().chain(&self.loading).chain(&self.caching).chain(sending).copied()
    }

    /// Whether any of these packs is on its way, or could be, to a holder that is online.
    pub fn is_busy_with(&self, packs: &PackSet) -> bool {
        self.is_plan_outdated()
            || !self.plan.packs.is_disjoint(packs)
            || self.packs_in_use().chain(self.retrying.iter().copied()).any(|no| packs.contains(no))
    }

    pub fn is_idle(&self) -> bool {
        !self.is_plan_outdated()
            && self.plan.packs.is_empty()
            && self.packs_in_use().next().is_none()
    }

    pub(super) fn activity(&self) -> UploadActivity<'_> {
        UploadActivity {
            transfers: &self.transfers,
            is_idle: self.is_idle(),
            needs_plan: self.is_plan_outdated(),
            in_use: self.packs_in_use().collect(),
            waiting: self.retrying.iter().collect::<PackSet>() | &self.plan.packs,
            lost: self.stuck.keys().copied().filter(|no| self.is_lost(*no)).collect(),
        }
    }
}
