//! Backing up: scanning, uploading, publishing, restoring, and keeping it all safe for years.
//!
//! A few long tasks share one `State` under a lock that is never held across a wait. Each looks
//! at the state, does the next step, and rings the others.

mod advice;
mod audit;
pub mod backup;
mod briefing;
pub mod browse;
mod commit;
pub mod download;
pub mod drill;
mod error;
pub mod filter;
pub mod folders;
pub mod friends;
mod groups;
pub mod guardian;
pub mod hooks;
mod ledger;
mod local;
mod maintain;
mod merge;
mod needs;
mod pause;
mod peers;
pub mod progress;
pub mod prune;
mod recipe;
mod recode;
pub mod remote;
mod repack;
pub mod restore;
mod runs;
mod search;
mod speeds;
pub mod status;
mod supply;
mod task;
mod upload;
mod view;
mod visit;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;

pub use audit::{CheckOptions, CheckReport};
pub use error::{Error, Result};
pub use groups::GroupRow;
pub use local::catalog;

use crate::format::Identity;
use crate::format::record::{Record, RecordKey};
use crate::net::{Transport, limit::Limits};
use crate::policy::Slot;
use crate::store::home::Home;
use crate::store::stats::{PeerStats, StatsDb};
use ledger::Ledger;
use task::{Finally, rethrow};

pub struct Owner {
    pub home: Arc<Home>,
    transport: Arc<dyn Transport>,
    limits: Arc<Limits>,
    stats_db: StatsDb,
    /// A daemon keeps watch and works unasked. A lone command does only what it was told.
    is_daemon: bool,
    /// Of the backup that the interval started.
    pub progress: progress::Progress,
    state: Mutex<State>,
    /// Wakes everything that waits for the state to change.
    changed: Notify,
    /// Held by whatever decides which chunks exist: a scan, a merge, a prune.
    job: tokio::sync::Mutex<()>,
    /// Held from before one folder's first hook until after its last, so that none runs during a scan.
    backing_up: tokio::sync::Mutex<()>,
    /// Keeps writes of the ledger in order.
    saving: Mutex<()>,
    /// One search of the folders for lost recipes at a time.
    searching: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    ledger: Ledger,
    /// The ledger has changes that are not on disk.
    unsaved: bool,
    /// Friends may be contacted.
    active: bool,
    presence: BTreeMap<Slot, peers::Presence>,
    stats: BTreeMap<Identity, PeerStats>,
    uploads: upload::Uploads,
    /// The newest record that is on our own disk, and so may be sent.
    record: Option<Arc<Record>>,
    /// Something has happened that may call for a new record.
    record_due: bool,
    /// Records found on holders that our history does not include yet.
    foreign: BTreeMap<RecordKey, Record>,
    /// They cannot be merged until another holder is online.
    merge_waits: bool,
    /// An audit has just vouched for the holders, so packs may be recoded and surplus trimmed.
    rearranging: bool,
    /// Folders being read now.
    scanning: BTreeSet<String>,
    /// The date at which a hook of a backup last ended.
    hook_ended: i64,
    /// Folders to read again without waiting for the interval.
    rescan: BTreeSet<String>,
    /// Why the home cannot be written, if it cannot.
    local_problem: Option<String>,
}

impl Owner {
    /// Blocks on the disk.
    pub fn open(
        home: Arc<Home>,
        transport: Arc<dyn Transport>,
        limits: Arc<Limits>,
        stats: (StatsDb, BTreeMap<Identity, PeerStats>),
        is_daemon: bool,
    ) -> Result<Arc<Self>> {
        let ledger = local::open_ledger(&home)?;
        let read = |bytes: &[u8]| Record::from_file(bytes, home.me.keys.identity()).ok();
        let record = read(&ledger.record).map(Arc::new);
        let foreign = ledger
            .foreign
            .iter()
            .filter_map(|bytes| read(bytes))
            .map(|record| (record.key, record))
            .collect();
        let uploads = upload::Uploads::new(home.env.random_u64());
        let state = State {
            ledger,
            record,
            foreign,
            uploads,
            stats: stats.1,
            active: is_daemon,
            record_due: true,
            ..State::default()
        };
        let owner = Arc::new(Self {
            home,
            transport,
            limits,
            stats_db: stats.0,
            is_daemon,
            progress: progress::Progress::default(),
            state: Mutex::new(state),
            changed: Notify::new(),
            job: tokio::sync::Mutex::new(()),
            backing_up: tokio::sync::Mutex::new(()),
            saving: Mutex::new(()),
            searching: tokio::sync::Mutex::new(()),
        });
        owner.friends_changed();
        Ok(owner)
    }

    /// Runs until dropped. A panic in any part ends the whole, so that it cannot fail unseen.
    pub async fn run(self: Arc<Self>) {
        self.wait_until(|state| state.active.then_some(())).await;
        let mut tasks = JoinSet::new();
        tasks.spawn(self.clone().visit_friends());
        tasks.spawn(self.clone().upload());
        tasks.spawn(self.clone().publish());
        tasks.spawn(self.clone().keep_saved());
        tasks.spawn(self.clone().keep_merged());
        if self.is_daemon {
            tasks.spawn(self.clone().keep_schedule());
            tasks.spawn(self.clone().keep_tidy());
            tasks.spawn(self.clone().keep_groups());
            tasks.spawn(self.clone().end_pauses());
            tasks.spawn(self.clone().keep_audited());
        }
        rethrow(tasks.join_next().await);
    }

    /// Nothing is being read or sent.
    pub fn is_at_rest(&self) -> bool {
        let state = self.state.lock();
        state.scanning.is_empty() && state.uploads.is_idle()
    }

    /// Changes the state and tells everyone.
    fn edit<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    async fn wait_until<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(value) = ready(&mut self.state.lock()) {
                return value;
            }
            changed.await;
        }
    }

    /// Runs blocking work that needs the owner.
    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let owner = self.clone();
        self.home.env.work(move || job(&owner)).await
    }
}

impl State {
    /// The ledger has changed in a way that bears on what to send and what to publish.
    fn touch(&mut self) {
        (self.unsaved, self.record_due, self.uploads.stale) = (true, true, true);
    }
}

/// What is inside the owner's own files, behind their checksums.
#[cfg(any(test, fuzzing))]
pub fn parse_for_fuzzing(bytes: &[u8]) {
    let _ = rmp_serde::from_slice::<Ledger>(bytes).map(|ledger| ledger.loaded().kept());
    let _ = rmp_serde::from_slice::<local::recipe::Recipe>(bytes).map(|recipe| recipe.manifest());
}
