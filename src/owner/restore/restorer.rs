//! Opening this home's own backup: from the local catalog if that is current, or else from the
//! holders, as a machine with only the phrase would.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::holds;
use super::open_backup::{OpenBackup, open_remote};
use super::options::{RestoreOptions, RestoreReport};
use super::reader::{CatalogExport, SnapshotReader};
use super::staging::Staging;
use crate::owner::download::{DownloadSource, Fetcher, Patience};
use crate::owner::error::Result;
use crate::owner::load::CatalogLoader;
use crate::owner::local::LocalStore;
use crate::owner::local::catalog::Catalog;
use crate::owner::progress::Progress;
use crate::owner::state::{Links, SharedState};
use crate::store::home::Home;

pub struct Restorer {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    links: Links,
    catalogs: CatalogLoader,
}

impl Restorer {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        links: Links,
        catalogs: CatalogLoader,
    ) -> Self {
        Self { home, state, local, links, catalogs }
    }

    pub async fn restore(
        &self,
        options: &RestoreOptions,
        progress: &Progress,
    ) -> Result<RestoreReport> {
        let held = holds::before(&self.home, &self.state, options).await?;
        let report = self.write(options, progress).await;
        let warnings = holds::after_some_paths(&self.home, held).await?;
        let mut report = report?;
        report.warnings.extend(warnings);
        if !options.dry_run && !options.is_partial() {
            holds::after_whole_folders(&self.home, &self.state, options, &mut report).await?;
        }
        Ok(report)
    }

    async fn write(&self, options: &RestoreOptions, progress: &Progress) -> Result<RestoreReport> {
        let staging = Staging::open(options, self.home.me.keys.identity())?;
        let patience = Patience::of(options.wait);
        let restore = async {
            let backup = self.open(&staging.path, options, patience, progress).await?;
            backup.restore(&staging.path, options, patience, progress).await
        };
        restore.await.inspect_err(|_| staging.abandon())
    }

    /// A reader of single files. `dir` is scratch space.
    pub async fn snapshot_reader(&self, dir: &Path) -> Result<SnapshotReader> {
        let progress = Progress::default();
        let options = RestoreOptions { dry_run: true, ..Default::default() };
        let backup = self.open(dir, &options, Patience::NONE, &progress).await?;
        let mut reader = SnapshotReader::new(backup, progress, Duration::ZERO);
        reader.folders = self.home.folders.get().folders.clone();
        Ok(reader)
    }

    /// Puts into `dir` what another process needs to read snapshots by itself.
    pub async fn export_catalog(&self, dir: PathBuf) -> Result<CatalogExport> {
        self.catalogs.load().await?;
        let snapshots = self.state.read().ledger.published().map(|snapshot| snapshot.id).collect();
        let state = self.state.clone();
        let local = self.local.clone();
        let export = move || {
            let ids = state
                .read()
                .ledger
                .packs()
                .filter(|(_, pack)| pack.is_catalog)
                .map(|(_, pack)| pack.id)
                .collect();
            local.export_catalog(ids, &dir)
        };
        let packs = self.home.env.work(export).await?;
        let state = self.state.read();
        let is_unsent =
            |name: &&String| state.ledger.newest(name).next().is_some_and(|it| !it.is_published());
        Ok(CatalogExport {
            unsent: state.ledger.folders().keys().filter(is_unsent).cloned().collect(),
            packs,
            snapshots,
            folders: self.home.folders.get().folders.clone(),
            may_be_stale: state.records.has_unmerged(),
            friends: self.home.friends.get().active().cloned().collect(),
        })
    }

    async fn open(
        &self,
        staging: &Path,
        options: &RestoreOptions,
        patience: Patience,
        progress: &Progress,
    ) -> Result<OpenBackup> {
        let remote = self.links.restoring().remote(staging.join("spool"), progress.clone());
        if self.is_ledger_current() {
            let (catalog, missing) = self.catalogs.read_local().await?;
            if missing.is_empty() {
                return Ok(self.open_local(catalog, remote.fetcher));
            }
        }
        open_remote(remote, staging, options, patience).await
    }

    fn is_ledger_current(&self) -> bool {
        let state = self.state.read();
        state.records.may_write()
            && !state.records.has_unmerged()
            && state.ledger.published().next().is_some()
    }

    /// The fetcher is told what the ledger says of each holder, so that it waits for none in vain.
    fn open_local(&self, catalog: Arc<Catalog>, mut fetcher: Fetcher) -> OpenBackup {
        let state = self.state.read();
        let ledger = &state.ledger;
        let view = state.view();
        fetcher.sources.clear();
        for friend in &view.holders.friends {
            let mut source =
                DownloadSource::new(friend, self.links.to_while_locked(&state, friend));
            if ledger.is_listed(friend.slot) {
                source = source.expecting(
                    ledger.packs().flat_map(|(_, pack)| pack.keys_on(friend.slot)).collect(),
                );
            }
            fetcher.add(source);
        }
        let divergent = ledger.published().filter(|snapshot| snapshot.is_divergent());
        OpenBackup {
            env: self.home.env.clone(),
            keys: self.home.me.keys.clone(),
            catalog,
            snapshots: ledger.published().map(|snapshot| snapshot.id).collect(),
            divergent: divergent.map(|snapshot| snapshot.id).collect(),
            avoid: view.out_of_reach(ledger),
            fetcher,
            is_waiting: false,
            report: RestoreReport::default(),
        }
    }
}
