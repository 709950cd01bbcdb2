//! One task for each holder, which syncs with it at every probe interval and on request, and notes
//! whether it was online.
//!
//! Invariant: time counts toward a holder's uptime or silence only if we were running and had a
//! network all through it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};

use super::syncer::Syncer;
use crate::format::Installation;
use crate::net::NetError;
use crate::owner::state::{Links, Presence, SharedState, State, SyncRequest};
use crate::owner::task::rethrow;
use crate::policy::Slot;
use crate::policy::absences::{Gap, Memory};
use crate::policy::uptime::Span;
use crate::store::friends::Friend;
use crate::store::home::Home;
use crate::words;

/// Requests cannot make a failing holder be tried more often than this.
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(50);
/// The upload plan is made afresh once in this many probe intervals.
const PROBES_PER_PLAN: u32 = 10;
/// Friends are sleepy enough for a spare holder if the mean wait for one is this share of the usual
/// sleep. Friends who are off every night come to about a fifth.
const WAIT_FOR_A_SPARE: f64 = 0.25;

#[derive(Clone)]
pub struct Prober {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
    syncer: Syncer,
}

impl Prober {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links, syncer: Syncer) -> Self {
        Self { home, state, links, syncer }
    }

    /// The task that starts a task for each holder.
    pub async fn run(self) {
        let mut tasks = JoinSet::new();
        let mut running = BTreeSet::new();
        loop {
            let newcomer = self
                .state
                .wait_for(|state| state.holders.slots().find(|slot| !running.contains(slot)));
            tokio::select! {
                biased;
                slot = newcomer => {
                    running.insert(slot);
                    tasks.spawn(self.clone().probe_holder(slot).map(move |()| slot));
                }
                ended = tasks.join_next(), if !tasks.is_empty() => {
                    if let Some(slot) = rethrow(ended) {
                        running.remove(&slot);
                    }
                }
            }
        }
    }

    /// Runs until the holder is removed.
    async fn probe_holder(self, slot: Slot) {
        let mut failures = 0u32;
        while let Some(friend) = self.home.friends.get().at(slot).cloned() {
            let Some(request) = self.state.edit(|state| state.holders.begin_sync(slot)) else {
                return;
            };
            let error = self.syncer.sync_holder(&friend, request).await.err();
            failures = if error.is_none() { 0 } else { failures + 1 };
            // An old connection may have died without its holder, so one failure gets a second try.
            let was_online = self.state.read().holders.is_online(slot);
            if was_online && failures == 1 && matches!(error, Some(NetError::Broken(_))) {
                self.state.edit(|state| state.holders.request_sync(slot, request));
                continue;
            }
            let could_reach = error.is_none()
                || !friend.kind().is_on_network()
                || self.links.transport().could_reach(&friend.contact);
            self.state.edit(|state| observe(state, &friend, error, could_reach));
            self.wait_for_next_sync(slot, failures).await;
        }
    }

    /// A failure may be a hiccup, so the first retries come sooner than the probe interval.
    async fn wait_for_next_sync(&self, slot: Slot, failures: u32) {
        let mut pause = self.home.settings().probe_interval;
        if failures > 0 {
            pause = pause.min(Duration::from_millis(500 << failures.min(16)));
        }
        let until = Instant::now() + pause;
        if failures > 1 {
            sleep(MIN_RETRY_PAUSE).await;
        }
        let wake_if_not_requested = || {
            let state = self.state.read();
            let presence = state.holders.get(slot).filter(|presence| !presence.is_sync_requested());
            presence.map(|presence| presence.wake.clone())
        };
        while let Some(wake) = wake_if_not_requested() {
            if timeout_at(until, wake.notified()).await.is_err() {
                break;
            }
        }
    }

    /// This node has new addresses, which friends should hear of.
    pub fn addresses_changed(&self) {
        self.state.edit(|state| state.holders.request_sync_of_all(SyncRequest::Normal));
    }

    /// A friend has just called us, so it is worth a sync if it was thought to be away.
    pub fn heard_from(&self, slot: Slot) {
        let is_active = self.home.friends.get().at(slot).is_some_and(|friend| !friend.dormant);
        if is_active && self.state.read().holders.get(slot).is_none() {
            self.state.friends_changed();
        }
        self.state.edit(|state| {
            if !state.holders.is_online(slot) {
                state.holders.request_sync(slot, SyncRequest::Normal);
            }
        });
    }

    /// The network has news of a peer: it has appeared, or its connection has failed.
    pub fn connection_changed(&self, peer: Installation) {
        if let Some(friend) = self.home.friends.get().with_installation(peer) {
            self.state.edit(|state| state.holders.request_sync(friend.slot, SyncRequest::Normal));
        }
    }
}

/// Notes how a sync ended. `could_reach` is false if the fault may lie with our own network.
fn observe(state: &mut State, friend: &Friend, error: Option<NetError>, could_reach: bool) {
    let settings = state.home().settings();
    let now = state.home().steady.now();
    let date = state.home().env.now();
    let Some(presence) = state.holders.get(friend.slot) else { return };
    let was_online = presence.is_online();
    let is_online = error.is_none();
    let was_watching =
        |since: &f64| state.is_daemon() && could_reach && now - since < settings.max_probe_gap();
    let watched_since = presence.last_sync.filter(was_watching);

    if is_online != was_online {
        came_or_went(state, friend, error.as_ref());
    }
    state.holders.end_sync(friend.slot, now, error.map(|error| error.to_string()));

    let timeout = settings.peer_timeout.as_secs_f64();
    let was_gone = state.is_gone(friend, timeout);
    if is_online {
        count_absence(state, friend, now, watched_since);
        state.ledger.holder_answered(friend.slot, (date, now));
    } else {
        let silent_since = watched_since.filter(|_| !was_online);
        state.ledger.holder_was_silent(friend.slot, silent_since.map_or(0.0, |since| now - since));
    }
    if was_gone != state.is_gone(friend, timeout) {
        if !was_gone {
            let span = words::span(timeout);
            tracing::warn!("{} has been silent for {span} and no longer counts", friend.name);
            state.note_loss(format!("{} is gone, and no longer counts as a holder.", friend.name));
        }
        state.ledger.holder_left_or_returned();
    }

    state.uploads.invalidate_plan_older_than(PROBES_PER_PLAN * settings.probe_interval);
    if let Some(start) = watched_since {
        let span = Span { start, end: now, online: was_online };
        state.holders.observe_uptime(friend.identity, span, date, settings.window);
    }
}

/// Call this when a holder has answered, before the ledger forgets its silence.
/// `watched_since` is the time of the try before, if we have been watching since.
fn count_absence(state: &mut State, friend: &Friend, now: f64, watched_since: Option<f64>) {
    let Some(entry) = state.ledger.holder(friend.slot) else { return };
    let Some((_, last_seen)) = entry.last_seen else { return };
    if !state.is_daemon() || !friend.kind().expires_when_silent() {
        return;
    }
    let absence = entry.silent_seconds;
    let has_rows = entry.used > 0;
    let settings = state.home().settings();
    let memory =
        Memory { span: settings.thresholds.lifetime, longest_wait: settings.longest_holiday() };
    let own = state.home().me.keys.identity();
    let absences = state.holders.absences_mut(own);
    let observed = absence + watched_since.map_or(0.0, |since| now - since);
    absences.friend_answered(Gap { length: now - last_seen, observed, silence: absence }, memory);
    if absences.mean_wait(memory.longest_wait) > settings.usual_sleep() * WAIT_FOR_A_SPARE {
        state.ledger.keep_spares(1);
    }
    if has_rows && absence > settings.peer_timeout.as_secs_f64() {
        let mut away = state.view().on_holiday;
        away.retain(|slot| state.ledger.holder(*slot).is_some_and(|holder| holder.used > 0));
        away.insert(friend.slot);
        state.ledger.keep_spares(away.len());
    }
}

fn came_or_went(state: &mut State, friend: &Friend, error: Option<&NetError>) {
    // Copies that were unreadable get another chance, which takes a new listing.
    let has_unreadable = |presence: &Presence| !presence.unreadable.is_empty();
    if state.holders.get(friend.slot).is_some_and(has_unreadable) {
        state.ledger.reset_digest(friend.slot);
    }
    state.uploads.retry_stuck();
    match error {
        None => {
            state.records.set_merge_waits(false);
            if can_send_at_once(state) {
                for folder in state.ledger.retry_changing_files() {
                    state.activity.request_rescan(&folder);
                }
            }
            tracing::info!("{} is online", friend.name);
        }
        Some(error) => tracing::info!("{} {error}", friend.name),
    }
}

/// Whether the friends who are online are enough to make a new pack restorable.
fn can_send_at_once(state: &State) -> bool {
    let view = state.view();
    let takers = view.row_taker_slots(&state.ledger, f64::INFINITY);
    takers.filter(|slot| view.is_online(*slot)).count() >= view.k(&state.ledger).into()
}
