//! Sending fragments. `plan` says which each online holder should get; this keeps a few packs in
//! memory and the holders busy with them.

mod batch;
mod groups;
mod plan;
mod send;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::Instant;

pub use groups::Groups;
pub use send::free_row;

use super::ledger::{Ledger, Pack, PackNo, PackSet};
use super::supply::Lack;
use super::{Owner, State, local, rethrow};
use crate::format::fragment::FragmentKey;
use crate::policy::{Slot, Slots, schedule};
use crate::store::friends::FriendList;
use batch::Batch;

/// Packs in memory. The scan waits for a place, so it runs at the pace of the uplink.
const RESIDENT: usize = 3;
/// Two at a time hide a holder's round trip and sync.
const PER_HOLDER: usize = 2;
/// Bounds the memory that fragments in flight take.
const BYTES_IN_FLIGHT: u64 = 48 << 20;
/// This many transfers fill a thin uplink, and more would only slow the first in line.
const THIN_WINDOW: usize = 4;
/// How long the first plan waits for every friend's first answer, so that it picks among all.
const FIRST_ROUND: Duration = Duration::from_secs(3);

/// One fragment that a holder should get. A disk's is the whole pack, with k = 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Want {
    pack: PackNo,
    k: u8,
    /// Beyond the first k of its coding.
    is_extra: bool,
}

struct Transfer {
    row: u8,
    length: u64,
    started: Instant,
    is_extra: bool,
}

#[derive(Default)]
pub struct Uploads {
    seed: u64,
    /// The plan is out of date.
    pub stale: bool,
    /// It is out of date only by new packs and fragments that have landed.
    has_advanced: bool,
    parked: plan::Parked,
    /// When it was last made from nothing.
    pub planned: Option<Instant>,
    /// Online holders in the order of service.
    order: Vec<Slot>,
    queues: BTreeMap<Slot, VecDeque<Want>>,
    /// Every pack in the plan, of which the queues have only the first.
    planned_packs: PackSet,
    /// Bytes in the plan that have not been acknowledged.
    pub remaining: u64,
    /// Bytes acknowledged since the process started.
    pub sent: u64,
    sending: BTreeMap<(Slot, PackNo, u8), Transfer>,
    resident: BTreeMap<PackNo, Bytes>,
    /// Being read or fetched, or being written to the cache.
    loading: BTreeSet<PackNo>,
    caching: BTreeSet<PackNo>,
    /// What the cache holds, if that has been counted since it last changed in any other way.
    pub cached_bytes: Option<u64>,
    /// Packs that cannot be had, and whether that is for good.
    stuck: BTreeMap<PackNo, bool>,
    /// Stuck packs to try again, since other holders are online now.
    gathering: BTreeSet<PackNo>,
    /// Holders that refused a coding because they have another row of it.
    barred: BTreeMap<(PackNo, u8), Slots>,
    /// Holders so much slower than the rest that nobody waits for them.
    slow: BTreeSet<Slot>,
    /// Packs whose files have been looked for since the last backup.
    pub searched: PackSet,
    /// Holders that failed to give what they should have.
    pub suspects: BTreeSet<Slot>,
    meter: send::Meter,
    book: Option<Arc<FriendList>>,
}

enum Job {
    Send(Slot, Want, FragmentKey, Arc<Batch>),
    Load(PackNo),
    Cache(PackNo, Bytes),
}

impl Uploads {
    pub fn new(seed: u64) -> Self {
        Self { seed, stale: true, ..Self::default() }
    }

    pub fn has_room(&self) -> bool {
        self.resident.len() + self.loading.len() + self.caching.len() < RESIDENT
    }

    pub fn hold(&mut self, no: PackNo, bytes: Bytes) {
        self.resident.insert(no, bytes);
        self.stuck.remove(&no);
        self.has_advanced = true;
        self.stale |= self.parked.packs.contains(no);
    }

    fn needs_plan(&self) -> bool {
        self.stale || self.has_advanced
    }

    pub fn is_handling(&self, no: PackNo) -> bool {
        self.resident.contains_key(&no)
            || self.loading.contains(&no)
            || self.caching.contains(&no)
            || self.is_sending(no)
    }

    pub fn is_sending(&self, no: PackNo) -> bool {
        self.sending.keys().any(|(_, pack, _)| *pack == no)
    }

    pub fn is_sending_to(&self, slot: Slot) -> bool {
        self.to(slot).next().is_some()
    }

    pub fn has_work_for(&self, slot: Slot) -> bool {
        self.needs_plan()
            || self.is_sending_to(slot)
            || self.queues.get(&slot).is_some_and(|queue| !queue.is_empty())
    }

    fn to(&self, slot: Slot) -> impl Iterator<Item = &Transfer> {
        self.sending
            .range((slot, 0, 0)..=(slot, PackNo::MAX, u8::MAX))
            .map(|(_, transfer)| transfer)
    }

    pub fn is_stuck(&self, no: PackNo) -> bool {
        self.stuck.contains_key(&no)
    }

    pub fn is_hopeless(&self, no: PackNo) -> bool {
        self.stuck.get(&no) == Some(&true)
    }

    pub fn has_stuck(&self) -> bool {
        self.stuck.values().any(|for_good| !for_good) || !self.gathering.is_empty()
    }

    pub fn hopeless(&self) -> PackSet {
        self.stuck.keys().copied().filter(|no| self.is_hopeless(*no)).collect()
    }

    pub fn queued(&self) -> PackSet {
        self.queues.values().flatten().map(|want| want.pack).collect()
    }

    /// Whether any of these packs is on its way, or could be, to a holder that is online.
    pub fn is_busy_with(&self, packs: &PackSet) -> bool {
        let handled = self
            .resident
            .keys()
            .chain(&self.loading)
            .chain(&self.caching)
            .chain(&self.gathering)
            .chain(self.sending.keys().map(|(_, no, _)| no));
        self.needs_plan()
            || !self.planned_packs.is_disjoint(packs)
            || handled.into_iter().any(|no| packs.contains(*no))
    }

    pub fn is_idle(&self) -> bool {
        !self.is_busy_with(&PackSet::new())
            && self.planned_packs.is_empty()
            && self.sending.is_empty()
            && self.resident.is_empty()
            && self.loading.is_empty()
            && self.caching.is_empty()
    }

    /// What could not be had may be within reach now.
    pub fn holders_changed(&mut self) {
        self.gathering
            .extend(self.stuck.iter().filter(|(_, for_good)| !**for_good).map(|(no, _)| *no));
        self.stuck.clear();
        self.stale = true;
    }

    /// True the first time that it is shown a new book.
    pub fn book_changed(&mut self, book: &Arc<FriendList>) -> bool {
        self.book.replace(book.clone()).is_none_or(|old| !Arc::ptr_eq(&old, book))
    }

    /// Lifts the bars on a holder for codings that it no longer has any row of.
    pub fn unbar(
        &mut self,
        slot: Slot,
        live: &[FragmentKey],
        deleted: &[FragmentKey],
        ledger: &Ledger,
    ) {
        self.barred.retain(|(no, k), slots| {
            let Some(pack) = ledger.packs.get(no) else { return false };
            let has = |keys: &[FragmentKey]| {
                keys.get(keys.partition_point(|key| (key.pack, key.k) < (pack.id, *k)))
                    .is_some_and(|key| (key.pack, key.k) == (pack.id, *k))
            };
            slots.retain(|barred| *barred != slot || has(live) || has(deleted));
            !slots.is_empty()
        });
    }

    /// On a thin uplink, redundancy waits until every pack is at k.
    fn defers_extras(&self, thin: bool) -> bool {
        let first_k_queued = self.queues.iter().any(|(slot, queue)| {
            !self.slow.contains(slot) && queue.iter().any(|want| !want.is_extra)
        });
        let first_k_flying = self
            .sending
            .iter()
            .any(|((slot, ..), transfer)| !self.slow.contains(slot) && !transfer.is_extra);
        thin && (first_k_queued || first_k_flying)
    }
}

impl Owner {
    pub(super) async fn upload(self: Arc<Self>) {
        let _ = tokio::time::timeout(
            FIRST_ROUND,
            self.wait_until(|state| state.online_visits_done().then_some(())),
        )
        .await;
        let mut tasks = JoinSet::new();
        loop {
            let changed = self.changed.notified();
            let (jobs, replanned, ticks) = self.next_jobs(&mut self.state.lock());
            if replanned {
                self.changed.notify_waiters();
            }
            for job in jobs {
                tasks.spawn(self.clone().perform(job));
            }
            tokio::select! {
                biased;
                ended = tasks.join_next(), if !tasks.is_empty() => drop(rethrow(ended)),
                () = changed => {}
                () = tokio::time::sleep(Duration::from_millis(250)), if ticks => {}
            }
        }
    }

    async fn perform(self: Arc<Self>, job: Job) {
        match job {
            Job::Send(slot, want, key, batch) => self.send(slot, want, key, batch).await,
            Job::Load(no) => {
                let supplied = self.supply(no).await;
                self.edit(|state| {
                    let uploads = &mut state.uploads;
                    uploads.loading.remove(&no);
                    match supplied {
                        Ok(bytes) => _ = uploads.resident.insert(no, bytes),
                        Err(lack) => {
                            if let Lack::Failed(error) = &lack {
                                tracing::warn!("{error}");
                            }
                            uploads.stuck.insert(no, matches!(lack, Lack::Never));
                            uploads.stale = true;
                        }
                    }
                });
            }
            Job::Cache(no, bytes) => {
                let id = self.state.lock().ledger.packs.get(&no).map(|pack| pack.id);
                let written = self
                    .work(move |owner| {
                        id.is_some_and(|id| {
                            local::write_pack(&owner.home, id, false, &bytes).is_ok()
                        })
                    })
                    .await;
                self.edit(|state| {
                    state.uploads.caching.remove(&no);
                    state.ledger.packs.entry(no).and_modify(|pack| pack.is_local |= written);
                });
            }
        }
    }

    /// Also says whether anything changed for others, and whether time alone could change more.
    fn next_jobs(&self, state: &mut State) -> (Vec<Job>, bool, bool) {
        for presence in state.presence.values_mut() {
            state.uploads.stale |=
                presence.rest_until.take_if(|until| *until <= Instant::now()).is_some();
        }
        self.find_slow(state);
        let uploads = &state.uploads;
        let replan = uploads.needs_plan()
            || (!uploads.planned_packs.is_empty()
                && uploads.queues.values().all(VecDeque::is_empty));
        if replan {
            self.replan(state);
        }
        let limit = self.home.settings().upload_limit.at(self.home.env.now());
        let thin = schedule::every_pack_to_k_first(
            limit.into_iter().chain(state.uploads.meter.rate).reduce(f64::min),
        );
        let mut jobs = self.start_sends(state, thin);
        let released = self.release(state, thin, &mut jobs);
        start_loads(&mut state.uploads, thin, &mut jobs);
        let ticks = !state.uploads.sending.is_empty()
            || state.presence.values().any(|presence| presence.rest_until.is_some());
        (jobs, replan || released, ticks)
    }

    fn start_sends(&self, state: &mut State, thin: bool) -> Vec<Job> {
        let (mut sends, book) = (Vec::new(), self.home.friends.get());
        let (deferring, uploads) = (state.uploads.defers_extras(thin), &mut state.uploads);
        // A friend's restore needs this uplink more than we do.
        let window = if self.limits.is_serving_restore() {
            1
        } else if thin {
            THIN_WINDOW
        } else {
            usize::MAX
        };
        // Everyone's first transfer before anyone's second.
        for (round, slot) in (1..=PER_HOLDER)
            .flat_map(|round| uploads.order.clone().into_iter().map(move |slot| (round, slot)))
        {
            let is_disk = |slot: Slot| book.at(slot).is_some_and(|friend| friend.disk.is_some());
            let counted =
                || uploads.sending.iter().filter(|((slot, ..), _)| !uploads.slow.contains(slot));
            let full = counted().map(|(_, transfer)| transfer.length).sum::<u64>()
                >= BYTES_IN_FLIGHT
                || (!is_disk(slot)
                    && counted().filter(|((slot, ..), _)| !is_disk(*slot)).count() >= window);
            let most = if uploads.slow.contains(&slot) { 1 } else { round };
            if (full && !uploads.slow.contains(&slot)) || uploads.to(slot).count() >= most {
                continue;
            }
            let Some(queue) = uploads.queues.get_mut(&slot) else { continue };
            let ready = queue.iter().position(|want| {
                uploads.resident.contains_key(&want.pack) && !(deferring && want.is_extra)
            });
            let Some(want) = ready.and_then(|place| queue.remove(place)) else { continue };
            let Some(pack) = state.ledger.packs.get(&want.pack) else { continue };
            let flying = uploads
                .sending
                .iter()
                .filter(|((_, no, k), _)| (*no, *k) == (want.pack, want.k))
                .map(|(_, transfer)| transfer.row);
            let row = if is_disk(slot) {
                0
            } else {
                send::choose_row(pack, want.k, slot, flying.collect())
            };
            sends.push((slot, want, FragmentKey { pack: pack.id, k: want.k, row }));
            let transfer = Transfer {
                row,
                length: pack.fragment_length(want.k),
                started: Instant::now(),
                is_extra: want.is_extra,
            };
            uploads.meter.start(uploads.sending.is_empty());
            uploads.sending.insert((slot, want.pack, want.k), transfer);
            state.presence.entry(slot).and_modify(|presence| presence.put_events += 1);
        }
        let mut batches = BTreeMap::new();
        let job = |&(slot, want, key): &(Slot, Want, FragmentKey)| {
            let bytes = uploads.resident.get(&want.pack)?;
            let alike =
                sends.iter().filter(|(.., other)| (other.pack, other.k) == (key.pack, key.k));
            let batch =
                || Arc::new(Batch::new(bytes.clone(), alike.map(|(.., key)| key.row).collect()));
            Some(Job::Send(
                slot,
                want,
                key,
                batches.entry((key.pack, key.k)).or_insert_with(batch).clone(),
            ))
        };
        sends.iter().filter_map(job).collect()
    }

    /// Lets go of the packs that nobody is about to take, keeping in the cache those that still
    /// have far to go and might not be made again.
    fn release(&self, state: &mut State, thin: bool, jobs: &mut Vec<Job>) -> bool {
        let (uploads, deferring) = (&state.uploads, state.uploads.defers_extras(thin));
        let wanted = |no: PackNo, soon: bool| {
            let takes = |slot: &Slot, want: &Want| {
                want.pack == no
                    && !(soon && (uploads.slow.contains(slot) || (deferring && want.is_extra)))
            };
            uploads.queues.iter().any(|(slot, queue)| queue.iter().any(|want| takes(slot, want)))
        };
        let done: Vec<(PackNo, bool)> = uploads
            .resident
            .keys()
            .filter(|no| !wanted(**no, true))
            .map(|no| (*no, wanted(*no, false)))
            .collect();
        if done.is_empty() {
            return false;
        }
        let view = self.view(state);
        for (no, is_queued) in done {
            let (Some(bytes), Some(pack)) =
                (state.uploads.resident.remove(&no), state.ledger.packs.get(&no))
            else {
                continue;
            };
            let spread = state.uploads.with_flying(no, view.spread(pack));
            let sleeper_lacks = || {
                view.world.holders.keys().any(|slot| {
                    !state.is_online(*slot)
                        && !spread.holders.contains(slot)
                        && !spread.copies.contains(slot)
                })
            };
            let unfinished = is_queued
                || !spread.is_restorable()
                || (view.loss(&spread) > view.world.thresholds.max_loss && sleeper_lacks());
            let share = if pack.volatile || !pack.has_recipe { 1 } else { 4 };
            if !unfinished || pack.is_local || pack.is_catalog {
                continue;
            }
            let is_cached = |(no, pack): &(PackNo, &Pack)| {
                !pack.is_catalog && (pack.is_local || state.uploads.caching.contains(no))
            };
            let count = || {
                state
                    .ledger
                    .all_packs()
                    .filter(is_cached)
                    .map(|(_, pack)| u64::from(pack.length))
                    .sum()
            };
            let (before, length) =
                (state.uploads.cached_bytes.unwrap_or_else(count), u64::from(pack.length));
            let fits = before + length <= view.settings.cache_size / share;
            state.uploads.cached_bytes = Some(if fits { before + length } else { before });
            if fits {
                state.uploads.caching.insert(no);
                jobs.push(Job::Cache(no, bytes));
            }
        }
        true
    }
}

/// Loads the next pack for each holder that has none ready, and then those being gathered.
fn start_loads(uploads: &mut Uploads, thin: bool, jobs: &mut Vec<Job>) {
    let deferring = uploads.defers_extras(thin);
    let mut wanted = Vec::new();
    for slot in uploads
        .order
        .iter()
        .filter(|slot| !(uploads.slow.contains(slot) && uploads.is_sending_to(**slot)))
    {
        let queue = || {
            uploads
                .queues
                .get(slot)
                .into_iter()
                .flatten()
                .filter(|want| !(deferring && want.is_extra))
                .map(|want| want.pack)
        };
        let is_coming =
            |no: &PackNo| uploads.resident.contains_key(no) || uploads.loading.contains(no);
        let ahead = if uploads.slow.contains(slot) { 1 } else { 2 };
        if queue().filter(is_coming).count() < ahead {
            wanted.extend(queue().find(|no| !is_coming(no)));
        }
    }
    wanted.extend(uploads.gathering.iter().take(RESIDENT));
    for no in wanted {
        // One more than the scan may have, so that it cannot starve a holder that is behind.
        if uploads.resident.len() + uploads.loading.len() <= RESIDENT
            && !uploads.caching.contains(&no)
        {
            uploads.gathering.remove(&no);
            if !uploads.resident.contains_key(&no) && uploads.loading.insert(no) {
                jobs.push(Job::Load(no));
            }
        }
    }
}
