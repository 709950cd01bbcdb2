//! The holders as this process sees them: who is online, who is due for a sync, and how fast and
//! how often each has been there. What must outlast a restart is in the ledger instead.
//!
//! Invariant: there is one [`Presence`] for each active holder in the friend list, and its own task
//! syncs with that holder for as long as the entry exists.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, RwLock};
use tokio::time::Instant;

use crate::format::Identity;
use crate::holder::RequestHandler;
use crate::holder::disk::DiskHolder;
use crate::owner::ledger::{PackNo, PackSet};
use crate::policy::Slot;
use crate::policy::absences::Absences;
use crate::policy::uptime::Span;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::{Friend, Location};
use crate::store::home::Home;
use crate::store::stats::{PeerStats, update_average};

/// A holder that has failed up to this often in a row is waited for. After that it is treated like
/// one that is away.
const FAILURES_WAITED_FOR: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SyncRequest {
    /// The holder may answer from what it remembers.
    Normal,
    /// The holder must look at its disk afresh.
    Fresh,
}

/// Only shared references to this leave [`Holders`].
#[derive(Default)]
pub struct Presence {
    pub online_since: Option<Instant>,
    /// When the last sync ended, on the steady clock. `None` before the first.
    pub last_sync: Option<f64>,
    /// Why it is offline, or what it last did wrong.
    pub problem: Option<String>,
    /// Counts the starts and ends of uploads. While they happen, its digest cannot be compared.
    pub upload_events: u64,
    /// Fragments found missing or damaged there since this process started.
    pub lost_fragments: u64,
    /// Whole copies that it lists and cannot read. They do not count until it is plugged in again.
    pub unreadable: PackSet,
    /// Seconds by which its date is ahead of ours.
    pub clock_ahead: Option<i64>,
    /// The sequence of a record that it would not take.
    pub refused_record: u64,
    /// Wakes its task when a sync is requested, or the holder is removed.
    pub wake: Arc<Notify>,
    /// Uploads share this lock and a listing takes it alone, so a listing is never out of date.
    pub traffic: Arc<RwLock<()>>,
    /// Serves it from inside this process, if it is a disk.
    pub disk: Option<Arc<DiskHolder>>,
    request: Option<SyncRequest>,
    /// When the sync that is under way began, if it was requested.
    syncing_since: Option<Instant>,
    /// It was busy or failed, and is sent nothing until then.
    backoff_until: Option<Instant>,
    failures: u32,
}

impl Presence {
    pub fn is_online(&self) -> bool {
        self.online_since.is_some()
    }

    /// This stays true until the uploader ends the back-off and plans again. If it went by the
    /// clock, the holder would for a moment seem ready with nothing left to be sent.
    pub fn is_backing_off(&self) -> bool {
        self.backoff_until.is_some()
    }

    pub fn is_sync_requested(&self) -> bool {
        self.request.is_some()
    }

    /// Whether every sync that was requested has ended.
    pub fn is_idle(&self) -> bool {
        self.request.is_none() && self.syncing_since.is_none()
    }

    fn is_synced(&self) -> bool {
        self.last_sync.is_some() && self.is_idle()
    }

    /// Whether it is synced, or was offline at the last try.
    pub fn is_synced_or_away(&self) -> bool {
        self.is_synced() || (!self.is_online() && self.last_sync.is_some())
    }

    pub fn has_been_syncing_for(&self, time: Duration) -> bool {
        self.syncing_since.is_some_and(|since| since.elapsed() >= time)
    }

    fn request_sync(&mut self, request: SyncRequest) {
        self.request = self.request.max(Some(request));
        self.wake.notify_one();
    }

    fn reset_backoff(&mut self) {
        self.backoff_until = None;
        self.failures = 0;
    }
}

pub struct Holders {
    presences: BTreeMap<Slot, Presence>,
    /// Uptime and speeds. Our own identity's entry is about our own line.
    stats: BTreeMap<Identity, PeerStats>,
    /// Holders that failed to deliver what they should have, and get a full audit next.
    suspects: BTreeSet<Slot>,
    /// Holders may be contacted. A daemon always may; a lone command only once it needs to.
    may_contact: bool,
}

impl Holders {
    pub fn new(stats: BTreeMap<Identity, PeerStats>, may_contact: bool) -> Self {
        Self { presences: BTreeMap::new(), stats, suspects: BTreeSet::new(), may_contact }
    }

    pub fn get(&self, slot: Slot) -> Option<&Presence> {
        self.presences.get(&slot)
    }

    fn edit(&mut self, slot: Slot, change: impl FnOnce(&mut Presence)) {
        if let Some(presence) = self.presences.get_mut(&slot) {
            change(presence);
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.presences.keys().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.presences.is_empty()
    }

    pub fn is_online(&self, slot: Slot) -> bool {
        self.get(slot).is_some_and(Presence::is_online)
    }

    pub fn online(&self) -> BTreeSet<Slot> {
        let online = self.presences.iter().filter(|(_, presence)| presence.is_online());
        online.map(|(slot, _)| *slot).collect()
    }

    /// Adds and removes entries so that there is one for each of `active`.
    pub(super) fn match_friend_list(&mut self, home: &Arc<Home>, active: &[&Friend]) {
        self.presences.retain(|slot, presence| {
            let stays = active.iter().any(|friend| friend.slot == *slot);
            if !stays {
                presence.wake.notify_one();
            }
            stays
        });
        for friend in active {
            let presence = self.presences.entry(friend.slot).or_default();
            let place = match friend.location() {
                Location::Network(_) => continue,
                Location::Disk(place) => place,
            };
            let is_current = |disk: &Arc<DiskHolder>| {
                disk.handler.store.root() == place.path && disk.quota() == friend.offered
            };
            if !presence.disk.as_ref().is_some_and(is_current) {
                let env = home.env.clone();
                let store =
                    FragmentStore::expected(env.clone(), place.path.clone(), friend.identity);
                let handler = RequestHandler::for_disk(env, store, Some(home.clone()));
                presence.disk = Some(DiskHolder::new(handler, friend.offered));
                presence.request_sync(SyncRequest::Fresh);
            }
        }
    }

    pub fn may_contact(&self) -> bool {
        self.may_contact
    }

    pub fn allow_contact(&mut self) {
        self.may_contact = true;
    }

    pub fn request_sync(&mut self, slot: Slot, request: SyncRequest) {
        self.edit(slot, |presence| presence.request_sync(request));
    }

    /// Requests a sync with every holder, for when contact is allowed.
    pub fn request_sync_of_all(&mut self, request: SyncRequest) {
        for presence in self.presences.values_mut() {
            presence.request_sync(request);
        }
    }

    /// Syncs with every holder now, even in a lone command.
    pub fn contact_all(&mut self, request: SyncRequest) {
        self.allow_contact();
        self.request_sync_of_all(request);
    }

    pub fn request_sync_of_online(&mut self) {
        for presence in self.presences.values_mut().filter(|presence| presence.is_online()) {
            presence.request_sync(SyncRequest::Normal);
        }
    }

    /// Takes the pending request, if any. Returns `None` if the holder has been removed.
    pub fn begin_sync(&mut self, slot: Slot) -> Option<SyncRequest> {
        let presence = self.presences.get_mut(&slot)?;
        presence.syncing_since = presence.request.map(|_| Instant::now());
        let request = presence.request.take().unwrap_or(SyncRequest::Normal);
        // Anything may have happened to the disk of a holder that was away.
        Some(if presence.is_online() { request } else { SyncRequest::Fresh })
    }

    /// Notes how a sync ended: with no error if the holder is online. A holder that has come or
    /// gone starts with a clean slate.
    pub fn end_sync(&mut self, slot: Slot, now: f64, error: Option<String>) {
        self.edit(slot, |presence| {
            presence.last_sync = Some(now);
            presence.syncing_since = None;
            if presence.is_online() != error.is_none() {
                presence.online_since = error.is_none().then(Instant::now);
                presence.reset_backoff();
                presence.problem = None;
                presence.unreadable.clear();
            }
            presence.problem = error.or(presence.problem.take());
        });
    }

    /// Whether every holder has been tried at least once, and no requested sync is outstanding.
    pub fn all_synced(&self) -> bool {
        self.presences.values().all(Presence::is_synced)
    }

    /// The same, but without waiting for another try at those that were offline at the last.
    pub fn online_synced(&self) -> bool {
        self.presences.values().all(Presence::is_synced_or_away)
    }

    pub fn set_clock_ahead(&mut self, slot: Slot, seconds: Option<i64>) {
        self.edit(slot, |presence| presence.clock_ahead = seconds);
    }

    pub fn record_refused(&mut self, slot: Slot, sequence: u64, problem: String) {
        self.edit(slot, |presence| {
            presence.refused_record = sequence;
            presence.problem = Some(problem);
        });
    }

    pub fn count_upload_event(&mut self, slot: Slot) {
        self.edit(slot, |presence| presence.upload_events += 1);
    }

    pub fn upload_succeeded(&mut self, slot: Slot, no: PackNo) {
        self.edit(slot, |presence| {
            presence.failures = 0;
            presence.problem = None;
            presence.unreadable.remove(no);
        });
    }

    /// Sends the holder nothing for a while, which doubles with each failure in a row. Failures of
    /// transfers that were already in flight do not count again.
    pub fn back_off(&mut self, slot: Slot, problem: Option<String>) {
        self.edit(slot, |presence| {
            if !presence.is_backing_off() {
                let pause = Duration::from_millis(250 << presence.failures.min(11));
                presence.backoff_until = Some(Instant::now() + pause);
                presence.failures += 1;
                presence.problem = problem.or(presence.problem.take());
            }
        });
    }

    /// Ends the back-offs whose time is over. Returns true if there were any.
    pub fn end_due_backoffs(&mut self) -> bool {
        let mut any = false;
        for presence in self.presences.values_mut() {
            any |= presence.backoff_until.take_if(|until| *until <= Instant::now()).is_some();
        }
        any
    }

    pub fn reset_backoffs(&mut self) {
        self.presences.values_mut().for_each(Presence::reset_backoff);
    }

    pub fn has_backoff(&self) -> bool {
        self.presences.values().any(Presence::is_backing_off)
    }

    /// Whether some holder is backing off briefly, so that a command should wait for it.
    pub fn has_short_backoff(&self) -> bool {
        (self.presences.values())
            .any(|presence| presence.is_backing_off() && presence.failures <= FAILURES_WAITED_FOR)
    }

    pub fn count_lost(&mut self, slot: Slot, fragments: u64) {
        self.edit(slot, |presence| presence.lost_fragments += fragments);
    }

    pub fn unreadable(&self, slot: Slot) -> PackSet {
        self.get(slot).map(|presence| presence.unreadable.clone()).unwrap_or_default()
    }

    pub fn set_unreadable(&mut self, slot: Slot, no: PackNo, is_unreadable: bool) {
        self.edit(slot, |presence| {
            if is_unreadable {
                presence.unreadable.insert(no);
            } else {
                presence.unreadable.remove(no);
            }
        });
    }

    pub fn suspect(&mut self, slot: Slot) {
        self.suspects.insert(slot);
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    /// Returns true if the holder was a suspect.
    pub fn clear_suspicion(&mut self, slot: Slot) -> bool {
        self.suspects.remove(&slot)
    }

    pub fn stats(&self, identity: Identity) -> Option<&PeerStats> {
        self.stats.get(&identity)
    }

    pub fn all_stats(&self) -> &BTreeMap<Identity, PeerStats> {
        &self.stats
    }

    /// Bytes a second that it can send, if that has been measured.
    pub fn uplink(&self, identity: Identity) -> Option<f64> {
        self.stats(identity)?.uplink
    }

    /// Bytes a second that it can receive, if that has been measured.
    pub fn downlink(&self, identity: Identity) -> Option<f64> {
        self.stats(identity)?.downlink
    }

    pub fn observe_uptime(&mut self, identity: Identity, span: Span, date: i64, window: Duration) {
        let hour = crate::policy::uptime::hour_of_week(date);
        self.stats.entry(identity).or_default().uptime.observe(span, hour, window.as_secs_f64());
    }

    /// Those of all friends are kept together, under our own identity.
    pub fn absences_mut(&mut self, own: Identity) -> &mut Absences {
        &mut self.stats.entry(own).or_default().absences
    }

    pub fn uplink_measured(&mut self, identity: Identity, rate: f64) {
        update_average(&mut self.stats.entry(identity).or_default().uplink, rate);
    }

    pub fn downlink_measured(&mut self, identity: Identity, rate: f64) {
        update_average(&mut self.stats.entry(identity).or_default().downlink, rate);
    }

    /// The downlink is at least this fast, so a lower measurement is out of date.
    pub fn downlink_is_at_least(&mut self, identity: Identity, rate: f64) {
        self.stats.entry(identity).or_default().downlink.take_if(|known| *known < rate);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In between, a command would see a holder that is ready and has nothing planned, and end.
    #[tokio::test(start_paused = true)]
    async fn a_back_off_lasts_until_the_uploader_ends_it() {
        let mut holders = Holders::new(BTreeMap::new(), true);
        holders.presences.insert(1, Presence::default());
        holders.back_off(1, None);
        assert!(!holders.end_due_backoffs());
        tokio::time::advance(Duration::from_secs(60)).await;
        assert!(holders.presences[&1].is_backing_off());
        assert!(holders.end_due_backoffs());
        assert!(!holders.presences[&1].is_backing_off());
    }
}
