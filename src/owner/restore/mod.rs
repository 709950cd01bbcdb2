//! Restoring: the exact bytes, or the names of what could not be had.

mod choose;
mod compare;
pub mod entries;
pub mod library;
mod open_backup;
mod options;
mod piece;
mod plan;
mod reader;
mod staging;
mod write;

use std::path::Path;
use std::sync::Arc;

pub use choose::resolve;
pub use open_backup::from_phrase;
pub use options::{RestoreOptions, RestoreReport};
pub use staging::staging_name;

use super::download::{DownloadSource, Patience};
use super::progress::Progress;
use super::{Owner, Result, supply};
use crate::{sys, words};
use open_backup::{OpenBackup, open_remote};
use staging::Staging;

impl Owner {
    pub async fn restore(
        self: &Arc<Self>,
        options: &RestoreOptions,
        progress: &Progress,
    ) -> Result<RestoreReport> {
        let (staging, patience) =
            (Staging::open(options, self.home.me.keys.identity())?, Patience::of(options.wait));
        let restore = async {
            self.open_backup(&staging.path, options, patience, progress)
                .await?
                .restore(&staging.path, options, patience, progress)
                .await
        };
        let mut report = restore.await.inspect_err(|_| staging.abandon())?;
        if report.is_whole() && !options.dry_run && options.include.is_empty() {
            for restored in &report.folders {
                let Some(folder) = self
                    .home
                    .folders
                    .get()
                    .named(&restored.name)
                    .filter(|folder| folder.held)
                    .cloned()
                else {
                    continue;
                };
                let place = if options.folder.is_some() {
                    options.target.clone()
                } else {
                    options.target.join(&folder.name)
                };
                if sys::file_id(&place) == sys::file_id(&folder.path) {
                    self.release_folder(folder.name).await?;
                } else {
                    let (name, place) =
                        (words::quoted(&folder.name), words::quoted(&place.to_string_lossy()));
                    report.warnings.push(format!(
                        "to back {} up from its new place, run `p2pbackup folder add {place} --name {name}`",
                        folder.name
                    ));
                }
            }
        }
        Ok(report)
    }

    async fn open_backup(
        self: &Arc<Self>,
        staging: &Path,
        options: &RestoreOptions,
        patience: Patience,
        progress: &Progress,
    ) -> Result<OpenBackup> {
        let mut remote = self.remote(staging.join("spool"), progress.clone());
        let is_current = {
            let state = self.state.lock();
            state.foreign.is_empty()
                && !state.ledger.superseded
                && state.ledger.published().next().is_some()
        };
        let local = if is_current {
            Some(self.work(|owner| owner.read_catalog(false)).await?)
        } else {
            None
        };
        let Some((catalog, _)) = local.filter(|(_, missing)| missing.is_empty()) else {
            return open_remote(remote, staging, options, patience).await;
        };
        let state = self.state.lock();
        let (view, ledger) = (self.view(&state), &state.ledger);
        remote.fetcher.sources.clear();
        for friend in &view.book.friends {
            let source = DownloadSource::new(friend, self.link_in(&state, friend));
            let expected = || {
                ledger.packs.values().flat_map(|pack| supply::keys_on(pack, friend.slot)).collect()
            };
            remote.fetcher.add(if ledger.peers.get(&friend.slot).is_some_and(|peer| peer.listed) {
                source.expecting(expected())
            } else {
                source
            });
        }
        let (env, keys, snapshots) = (
            self.home.env.clone(),
            self.home.me.keys.clone(),
            ledger.published().map(|snap| snap.id).collect(),
        );
        Ok(OpenBackup {
            env,
            keys,
            catalog,
            snapshots,
            avoid: view.out_of_reach(ledger),
            fetcher: remote.fetcher,
            is_waiting: false,
            report: RestoreReport::default(),
        })
    }
}
