//! Which holders are online, and the links to them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, RwLock};
use tokio::time::Instant;

use super::{Owner, State};
use crate::format::Installation;
use crate::holder::{RequestHandler, disk::DiskHolder};
use crate::net::{Transport, limit::Limits, link::Link};
use crate::policy::Slot;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::Friend;
use crate::store::settings::Settings;

#[derive(Default)]
pub struct Presence {
    pub online_since: Option<Instant>,
    /// When the last visit ended, on the steady clock. `None` before the first.
    pub observed: Option<f64>,
    /// A visit is asked for, and whether the holder must look at its disk afresh.
    pub asked: Option<bool>,
    /// A visit that was asked for is under way.
    pub visiting: bool,
    /// Why it is offline, or what it last did wrong.
    pub problem: Option<String>,
    /// It was busy or failed, and is sent nothing until then.
    pub rest_until: Option<Instant>,
    pub failures: u32,
    /// Counts the starts and ends of uploads, which make its digest a moving target.
    pub put_events: u64,
    /// Fragments found missing or damaged there since this process started.
    pub lost: u64,
    /// Copies that a disk lists and cannot read. No listing makes them count until it is plugged in anew.
    pub unreadable: super::ledger::PackSet,
    /// Seconds by which its date is ahead of ours.
    pub clock_ahead: Option<i64>,
    /// It would not take this record.
    pub refused_record: u64,
    pub bell: Arc<Notify>,
    /// Uploads share it and a listing has it alone, so that a listing is never out of date.
    pub quiet: Arc<RwLock<()>>,
    disk: Option<Arc<DiskHolder>>,
}

impl Presence {
    pub fn ask(&mut self, fresh: bool) {
        self.asked = Some(fresh || self.asked == Some(true));
        self.bell.notify_one();
    }

    pub fn is_resting(&self) -> bool {
        self.rest_until.is_some_and(|until| until > Instant::now())
    }

    pub fn rest(&mut self) {
        self.rest_until =
            Some(Instant::now() + Duration::from_millis(250 << self.failures.min(11)));
        self.failures += 1;
    }
}

impl State {
    /// One short rest is waited out; a holder that keeps failing is like one that is away.
    pub fn has_short_rest(&self) -> bool {
        self.presence
            .values()
            .any(|presence| presence.rest_until.is_some() && presence.failures <= 3)
    }

    pub(super) fn is_online(&self, slot: Slot) -> bool {
        self.presence.get(&slot).is_some_and(|presence| presence.online_since.is_some())
    }

    pub(super) fn ask_all(&mut self, fresh: bool) {
        self.active = true;
        self.presence.values_mut().for_each(|presence| presence.ask(fresh));
    }

    pub(super) fn ask_online(&mut self) {
        self.presence
            .values_mut()
            .filter(|presence| presence.online_since.is_some())
            .for_each(|presence| presence.ask(false));
    }

    /// Every holder has been tried at least once, and no visit is under way or asked for.
    pub(super) fn visits_done(&self) -> bool {
        self.presence.values().all(|presence| {
            presence.observed.is_some() && !presence.visiting && presence.asked.is_none()
        })
    }

    /// The same, but not waiting on another try at those that were offline at the last.
    pub(super) fn online_visits_done(&self) -> bool {
        let waited_on =
            |presence: &&Presence| presence.online_since.is_some() || presence.observed.is_none();
        self.presence.values().filter(waited_on).all(|presence| {
            presence.observed.is_some() && !presence.visiting && presence.asked.is_none()
        })
    }
}

impl Owner {
    /// Call after any change to the book of friends.
    pub fn friends_changed(&self) {
        self.edit(|state| {
            let book = self.home.friends.get();
            let is_active = |slot: Slot| book.at(slot).is_some_and(|friend| !friend.dormant);
            let former: Vec<Slot> =
                state.ledger.peers.keys().copied().filter(|slot| !is_active(*slot)).collect();
            for slot in former {
                state.ledger.peers.remove(&slot);
                state.ledger.packs.values_mut().for_each(|pack| pack.drop_holder(slot));
                state.unsaved = true;
            }
            state
                .presence
                .retain(|slot, presence| is_active(*slot) || (presence.bell.notify_one(), false).1);
            for friend in book.active() {
                let presence = state.presence.entry(friend.slot).or_default();
                let Some(place) = &friend.disk else { continue };
                if presence.disk.as_ref().is_none_or(|disk| {
                    (&disk.handler.store.root, disk.quota()) != (&place.path, friend.offered)
                }) {
                    let store = FragmentStore::expected(
                        self.home.env.clone(),
                        place.path.clone(),
                        friend.identity,
                    );
                    let handler = RequestHandler::new(
                        self.home.env.clone(),
                        store,
                        Limits::none(),
                        Some(self.home.clone()),
                    );
                    presence.disk = Some(DiskHolder::new(handler, friend.offered));
                    presence.ask(true);
                }
            }
            (state.record_due, state.uploads.stale) = (true, true);
        });
    }

    /// Sleeps, but no longer than `settings` are in force.
    pub async fn nap(&self, settings: &Arc<Settings>, time: Duration) {
        let changed =
            self.wait_until(|_| (!Arc::ptr_eq(settings, &self.home.settings())).then_some(()));
        let _ = tokio::time::timeout(time, changed).await;
    }

    /// Visits start a new interval, and the plan is made again.
    pub fn settings_changed(&self) {
        self.edit(|state| {
            state.presence.values_mut().for_each(|presence| presence.ask(false));
            (state.record_due, state.uploads.stale) = (true, true);
        });
    }

    /// Returns once every holder has been tried afresh.
    pub async fn call_all(&self) {
        self.edit(|state| state.ask_all(true));
        self.wait_until(|state| state.visits_done().then_some(())).await;
    }

    /// This node has new addresses, which friends should hear of, and perhaps a way to more of them.
    pub fn moved(&self) {
        self.edit(|state| state.presence.values_mut().for_each(|presence| presence.ask(false)));
    }

    /// A friend has just called, so it is worth a visit if it was thought to be away.
    pub fn heard_from(&self, slot: Slot) {
        if !self.state.lock().presence.contains_key(&slot)
            && self.home.friends.get().at(slot).is_some_and(|friend| !friend.dormant)
        {
            self.friends_changed();
        }
        self.edit(|state| {
            if let Some(presence) =
                state.presence.get_mut(&slot).filter(|presence| presence.online_since.is_none())
            {
                presence.ask(false);
            }
        });
    }

    /// The network has news of a peer: it has appeared, or its connection has failed.
    pub fn check_on(&self, peer: Installation) {
        if let Some(friend) = self.home.friends.get().with_installation(peer) {
            self.edit(|state| {
                state.presence.get_mut(&friend.slot).map(|presence| presence.ask(false))
            });
        }
    }

    pub fn disk_handler(&self, slot: Slot) -> Option<Arc<RequestHandler>> {
        Some(self.state.lock().presence.get(&slot)?.disk.as_ref()?.handler.clone())
    }

    pub(super) fn link_in(&self, state: &State, friend: &Friend) -> Link {
        let (transport, limits) =
            match state.presence.get(&friend.slot).and_then(|presence| presence.disk.clone()) {
                Some(disk) => (disk as Arc<dyn Transport>, Limits::none()),
                None => (self.transport.clone(), self.limits.clone()),
            };
        let (certificate, owner) = (self.home.me.certificate.clone(), self.home.me.keys.identity());
        Link { transport, limits, contact: friend.contact.clone(), certificate, owner }
    }

    pub(super) fn link(&self, friend: &Friend) -> Link {
        self.link_in(&self.state.lock(), friend)
    }
}
