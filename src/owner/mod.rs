//! The owner: this node in its role of backing its own folders up.
//!
//! It is made of parts, and each uses only those listed before it:
//!
//! | part | its job |
//! | --- | --- |
//! | `ledger` | what is stored where; `ledger::rules` has the decisions, deletion among them |
//! | `local` | our own files: the ledger file, the catalog, recipes and the cache |
//! | `download` | reading from holders, with or without a ledger |
//! | `state` | the lock over the ledger, records, holders and upload queue |
//! | `load` | getting a pack or the catalog in the cheapest way |
//! | `status` | saying whether the data is safe |
//! | `membership` | choosing holders: friends, disks and groups |
//! | `sync` | exchanging listings and recovery records with holders |
//! | `upload` | sending fragments |
//! | `restore` | reading snapshots |
//! | `backup` | making snapshots |
//! | `maintenance` | auditing holders and freeing space |
//! | `guardian` | repairing an absent friend's backup |
//!
//! This file only wires them together. Their long-running tasks are listed in `daemon::tasks`. Each
//! task waits for the shared state to change, takes its next step, and so wakes the others.

pub mod backup;
pub mod download;
mod error;
pub mod filter;
mod guardian;
mod ledger;
mod load;
pub mod local;
pub mod maintenance;
pub mod membership;
pub mod progress;
pub mod restore;
mod search;
mod state;
pub mod status;
pub mod sync;
mod task;
mod upload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use error::{Error, Result};
pub use guardian::Guardian;

use crate::format::Identity;
use crate::format::code::Invite;
use crate::net::Transport;
use crate::net::limit::Limits;
use crate::store::friends::Friend;
use crate::store::home::Home;
use crate::store::stats::{PeerStats, StatsDb};
use backup::{BackupCommand, BackupRunner, DryRun, FolderSettings, Pause, ScanRunner, Schedule};
use load::{CatalogLoader, LocalCatalog, PackLoader};
use local::LocalStore;
use maintenance::{
    Auditor, Checker, Expunger, Maintainer, MaintenanceTimer, Pins, Pruner, Repacker,
};
use membership::{Finder, GroupRow, Groups, Membership, Rosters};
use restore::{Browser, Drills, Restorer};
use state::{Links, SharedState, SyncRequest};
use status::Reporter;
use sync::{Merger, Prober, SpeedTest, Syncer};
use upload::{Sender, Uploader};

/// How long joining a group waits for the first syncs with its members.
const GROUP_SYNC_TIMEOUT: Duration = Duration::from_secs(15);

/// The parts that commands and background tasks start from.
pub struct Owner {
    pub state: SharedState,
    pub links: Links,
    pub reporter: Reporter,
    pub rosters: Rosters,
    pub membership: Membership,
    pub finder: Finder,
    pub groups: Groups,
    pub prober: Prober,
    pub merger: Merger,
    pub uploader: Uploader,
    pub restorer: Restorer,
    pub browser: Browser,
    pub drills: Drills,
    pub folders: FolderSettings,
    pub backup: BackupCommand,
    pub dry_run: DryRun,
    pub schedule: Schedule,
    pub pause: Pause,
    pub maintainer: Maintainer,
    pub checker: Checker,
    pub pruner: Pruner,
    pub pins: Pins,
    pub expunger: Expunger,
    pub timer: MaintenanceTimer,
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
        // Parts are cheap handles, and nearly all of them need some of these four.
        let local = LocalStore::new(home.clone());
        let state = SharedState::open(home.clone(), local.clone(), stats, is_daemon)?;
        let links = Links::new(home.clone(), state.clone(), transport, limits);
        let env = || home.env.clone();
        let home = || home.clone();
        let local = || local.clone();
        let state = || state.clone();
        let links = || links.clone();

        let local_catalog = LocalCatalog::new(home(), state(), local());
        let packs = PackLoader::new(home(), state(), local(), links(), local_catalog.clone());
        let catalogs = CatalogLoader::new(env(), state(), local_catalog.clone(), packs.clone());
        let rosters = Rosters::new(home(), state(), links());
        let syncer = Syncer::new(home(), state(), links(), rosters.clone());
        let merger = Merger::new(home(), state(), local(), links(), local_catalog);
        let speed_test = SpeedTest::new(home(), state(), links());
        let sender = Sender::new(home(), state(), links());
        let scans = ScanRunner::new(home(), state(), local(), catalogs.clone());
        let runner = BackupRunner::new(home(), state(), catalogs.clone(), scans);
        let maintainer = Maintainer::new(home(), state(), local(), catalogs.clone());
        let auditor = Auditor::new(home(), state(), links(), packs.clone());
        let repacker = Repacker::new(home(), state(), local(), packs.clone(), catalogs.clone());
        let pruner = Pruner::new(
            home(),
            state(),
            merger.clone(),
            maintainer.clone(),
            repacker,
            catalogs.clone(),
        );
        Ok(Arc::new(Self {
            state: state(),
            links: links(),
            reporter: Reporter::new(home(), state(), links()),
            membership: Membership::new(home(), state(), links(), rosters.clone()),
            finder: Finder::new(home(), state(), links()),
            groups: Groups::new(home(), state(), links(), rosters.clone()),
            prober: Prober::new(home(), state(), links(), syncer),
            uploader: Uploader::new(home(), state(), local(), packs, sender),
            restorer: Restorer::new(home(), state(), local(), links(), catalogs.clone()),
            browser: Browser::new(env(), state(), catalogs.clone()),
            drills: Drills::new(home(), state(), links()),
            folders: FolderSettings::new(home(), state(), catalogs.clone(), runner.clone()),
            backup: BackupCommand::new(home(), state(), runner.clone()),
            dry_run: DryRun::new(home(), state(), runner.clone()),
            pins: Pins::new(state(), merger.clone()),
            expunger: Expunger::new(home(), state(), local(), catalogs.clone(), pruner.clone()),
            schedule: Schedule::new(home(), state(), runner),
            pause: Pause::new(home(), state()),
            checker: Checker::new(state(), catalogs, auditor.clone(), maintainer.clone()),
            timer: MaintenanceTimer::new(home(), state(), auditor, speed_test, pruner.clone()),
            rosters,
            merger,
            maintainer,
            pruner,
        }))
    }

    /// New settings are in force. Probes start a new interval, and the plan is made again.
    pub fn settings_changed(&self) {
        self.state.edit(|state| {
            state.holders.request_sync_of_all(SyncRequest::Normal);
            state.configuration_changed();
        });
    }

    /// Returns once the holders that are online have the record that says so.
    pub async fn set_guardian(&self, friend: &Friend, guardian: bool) -> Result<Friend> {
        let changed = self.membership.set_guardian(friend, guardian).await?;
        self.merger.catch_up().await;
        Ok(changed)
    }

    /// Returns once the members have been tried, so that a backup can start at once.
    pub async fn join_group(&self, invite: Invite, quota: u64) -> Result<GroupRow> {
        let group = self.groups.join(invite, quota).await?;
        let _ = tokio::time::timeout(GROUP_SYNC_TIMEOUT, self.merger.catch_up()).await;
        Ok(group)
    }
}

/// Parses what is inside the owner's own files, behind their checksums.
#[cfg(any(test, fuzzing))]
pub fn parse_for_fuzzing(bytes: &[u8]) {
    if let Ok(file) = rmp_serde::from_slice::<ledger::file::LedgerFile>(bytes) {
        let (ledger, _) = file.open(Identity::default());
        ledger.referenced_packs();
    }
    if let Ok(recipe) = rmp_serde::from_slice::<local::recipe::Recipe>(bytes) {
        let _ = recipe.manifest();
    }
}
