//! The lock around the state: reading it, changing it, waiting for it, and saving it.
//!
//! Invariants:
//! - The lock is never held across an `await`.
//! - The state changes only inside an edit, and each edit ends by acting on what its operations
//!   have asked for. So no caller sets a flag to get a save, a new record or a new plan.

use std::collections::BTreeMap;
use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::holders::SyncRequest;
use super::locks::Locks;
use super::parts::State;
use crate::format::Identity;
use crate::owner::ledger::file::LedgerFile;
use crate::owner::local::LocalStore;
use crate::owner::task::Finally;
use crate::store::home::Home;
use crate::store::saved;
use crate::store::settings::Settings;
use crate::store::stats::{PeerStats, StatsDb};

/// The longest time between two looks at whether the ledger needs saving.
const SAVE_INTERVAL: Duration = Duration::from_secs(20);
/// The ledger is saved one interval less often for each so many packs.
const PACKS_PER_SAVE_INTERVAL: u64 = 5000;
/// When holders were last seen is saved only once in this many saves.
const SAVES_PER_FULL_SAVE: u64 = 30;

#[derive(Clone)]
pub struct SharedState(Arc<Inner>);

struct Inner {
    home: Arc<Home>,
    local: LocalStore,
    stats_db: StatsDb,
    locks: Locks,
    /// Keeps writes of the ledger file in order.
    saving: Mutex<()>,
    state: Mutex<Guarded>,
    /// Wakes everything that waits for the state to change.
    changed: Notify,
}

struct Guarded {
    state: State,
    /// The ledger or the records have changes that are not on disk.
    is_unsaved: bool,
}

/// Read access to the state, for as long as it is held.
pub struct StateGuard<'a>(MutexGuard<'a, Guarded>);

impl Deref for StateGuard<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0.state
    }
}

impl SharedState {
    /// Blocks on the disk.
    pub fn open(
        home: Arc<Home>,
        local: LocalStore,
        (stats_db, stats): (StatsDb, BTreeMap<Identity, PeerStats>),
        is_daemon: bool,
    ) -> io::Result<Self> {
        let state = State::new(home.clone(), local.open_ledger()?, stats, is_daemon);
        let shared = Self(Arc::new(Inner {
            home,
            local,
            stats_db,
            locks: Locks::default(),
            saving: Mutex::new(()),
            state: Mutex::new(Guarded { state, is_unsaved: false }),
            changed: Notify::new(),
        }));
        shared.friends_changed();
        Ok(shared)
    }

    pub fn locks(&self) -> &Locks {
        &self.0.locks
    }

    pub fn read(&self) -> StateGuard<'_> {
        StateGuard(self.0.state.lock())
    }

    /// Changes the state, and wakes every task that waits for it.
    pub fn edit<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = self.edit_quietly(change);
        self.wake();
        result
    }

    /// For bookkeeping that no task waits for. It still wakes them if an operation has asked for a
    /// new record or plan.
    pub fn edit_quietly<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut guarded = self.0.state.lock();
        let result = change(&mut guarded.state);
        let changes = guarded.state.finish_edit();
        guarded.is_unsaved |= changes.save;
        drop(guarded);
        if changes.publish || changes.replan {
            self.wake();
        }
        result
    }

    pub fn wake(&self) {
        self.0.changed.notify_waiters();
    }

    /// Ends at the next change. Call it before looking at the state, so that none is missed.
    pub fn changed(&self) -> Notified<'_> {
        self.0.changed.notified()
    }

    /// Waits until `find` has an answer.
    pub async fn wait_for<T>(&self, mut find: impl FnMut(&State) -> Option<T>) -> T {
        loop {
            let changed = self.changed();
            if let Some(value) = find(&self.read()) {
                return value;
            }
            changed.await;
        }
    }

    pub async fn wait_until(&self, mut is_ready: impl FnMut(&State) -> bool) {
        self.wait_for(|state| is_ready(state).then_some(())).await;
    }

    /// Sleeps, but no longer than `settings` are in force.
    pub async fn sleep_under(&self, settings: &Arc<Settings>, time: Duration) {
        let replaced = self.wait_until(|_| !Arc::ptr_eq(settings, &self.0.home.settings()));
        let _ = tokio::time::timeout(time, replaced).await;
    }

    /// Keeps a low battery from holding up the scan that a command waits behind, until the result
    /// is dropped.
    pub fn command_started(&self) -> impl Drop {
        self.edit_quietly(|state| state.activity.command_started());
        if self.0.home.spares_battery() {
            self.wake();
        }
        Finally(|| self.edit_quietly(|state| state.activity.command_ended()))
    }

    /// Call this after any change to the friend list.
    pub fn friends_changed(&self) {
        self.edit(State::match_friend_list);
    }

    /// Returns once every holder has been tried afresh.
    pub async fn sync_all(&self) {
        self.edit(|state| state.holders.contact_all(SyncRequest::Fresh));
        self.wait_until(|state| state.holders.all_synced()).await;
    }

    /// Makes the ledger and the records durable as they are now.
    pub async fn save(&self) -> io::Result<()> {
        let this = self.clone();
        let save = move || {
            let result = this.write_ledger();
            this.note_save_problem(result.as_ref().err().map(io::Error::to_string));
            result
        };
        self.0.home.env.work(save).await
    }

    fn write_ledger(&self) -> io::Result<()> {
        let _in_order = self.0.saving.lock();
        let encoded = {
            let mut guarded = self.0.state.lock();
            if !guarded.is_unsaved {
                return Ok(());
            }
            guarded.is_unsaved = false;
            saved::encode_binary(&LedgerFile::of(&guarded.state.ledger, &guarded.state.records))
        };
        let written = encoded.and_then(|bytes| self.0.local.write_ledger(&bytes));
        // This must happen before `saving` is released, or the next caller would find nothing to
        // do.
        if written.is_err() {
            self.mark_unsaved();
        }
        written
    }

    fn mark_unsaved(&self) {
        self.0.state.lock().is_unsaved = true;
    }

    fn note_save_problem(&self, problem: Option<String>) {
        let is_news = self.edit_quietly(|state| {
            let is_news = state.save_problem() != problem.as_deref();
            state.set_save_problem(problem.clone());
            is_news
        });
        if is_news {
            if let Some(problem) = problem {
                tracing::warn!("{problem}");
            }
            self.wake();
        }
    }

    async fn save_statistics(&self) {
        let this = self.clone();
        let save = move || {
            let _ = this.0.home.steady.save();
            let _ = this.0.home.history.save();
            let stats = this.read().holders.all_stats().clone();
            this.0.stats_db.save(&stats);
        };
        self.0.home.env.work(save).await;
    }

    /// Saves everything, for a clean stop. Nothing depends on its being called.
    pub async fn close(&self) {
        if self.read().is_daemon() {
            self.mark_unsaved();
        }
        let _ = self.save().await;
        self.save_statistics().await;
        self.0.stats_db.close();
    }

    /// The task that saves now and then. Where fragments are can be learnt again from listings, so
    /// there is no hurry, and a large ledger is saved less often.
    pub async fn save_periodically(self) {
        for round in 1u64.. {
            tokio::time::sleep(self.0.home.settings().probe_interval.min(SAVE_INTERVAL)).await;
            let every = 1 + self.read().ledger.pack_count() as u64 / PACKS_PER_SAVE_INTERVAL;
            if round % (SAVES_PER_FULL_SAVE * every) == 0 {
                self.mark_unsaved();
            }
            if round % every == 0 {
                let _ = self.save().await;
                if round % 3 == 0 {
                    self.save_statistics().await;
                }
            }
        }
    }
}
