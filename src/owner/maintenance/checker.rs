//! The `check` command: audit every holder now, and repair what can be repaired if asked to.

use serde::{Deserialize, Serialize};

use super::auditor::{Auditor, Depth, HolderAudit};
use super::maintainer::Maintainer;
use crate::owner::error::Result;
use crate::owner::ledger::rules::safety::is_restorable;
use crate::owner::load::CatalogLoader;
use crate::owner::progress::Progress;
use crate::owner::state::{SharedState, State};
use crate::owner::status::{FolderStatus, folder_statuses};

/// The risk may grow by this factor during a check, as estimates drift, without counting as worse.
const RISK_TOLERANCE: f64 = 1.01;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CheckOptions {
    pub read_data: bool,
    pub repair: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CheckReport {
    pub holders: Vec<HolderAudit>,
    /// Fragments found missing or damaged.
    pub damaged: u64,
    pub sent_bytes: u64,
    /// Damage is still there: no repair was asked for, or it was not possible.
    pub unrepaired: bool,
    /// Snapshots that cannot be restored in full.
    pub lost_snapshots: Vec<String>,
    pub folders: Vec<FolderStatus>,
}

pub struct Checker {
    state: SharedState,
    catalogs: CatalogLoader,
    auditor: Auditor,
    maintainer: Maintainer,
}

impl Checker {
    pub fn new(
        state: SharedState,
        catalogs: CatalogLoader,
        auditor: Auditor,
        maintainer: Maintainer,
    ) -> Self {
        Self { state, catalogs, auditor, maintainer }
    }

    pub async fn check(&self, options: &CheckOptions, progress: &Progress) -> Result<CheckReport> {
        let sent_before = self.state.read().uploads.sent_bytes();
        let risk_before = risk(&self.state.read());
        let depth = if options.read_data { Depth::ReadData } else { Depth::Sample };
        let holders = self.auditor.audit(depth, progress).await;
        // Loading the catalog checks our own copy of it, and downloads what is damaged.
        self.catalogs.load().await?;
        if options.repair {
            self.state.read().check_may_write()?;
            progress.begin("Repairing", 0);
            self.state.edit(|state| {
                state.uploads.retry_stuck();
                state.activity.start_rebalancing();
            });
            self.maintainer.run_until_done().await?;
        }
        self.state.save().await?;

        let state = self.state.read();
        let lost_snapshots = lost_snapshots(&state);
        let damaged = holders.iter().map(|holder| holder.damaged).sum();
        let is_worse = risk(&state) > state.view().max_loss().max(RISK_TOLERANCE * risk_before);
        Ok(CheckReport {
            unrepaired: !lost_snapshots.is_empty()
                || (damaged > 0 && (!options.repair || is_worse)),
            folders: folder_statuses(&state, &state.pessimistic_view()),
            sent_bytes: state.uploads.sent_bytes() - sent_before,
            holders,
            damaged,
            lost_snapshots,
        })
    }
}

/// The chance of losing any published snapshot.
fn risk(state: &State) -> f64 {
    state.view().total_loss(&state.ledger, &state.ledger.published_packs())
}

/// Nothing is called lost while a holder that has not been listed may have it.
fn lost_snapshots(state: &State) -> Vec<String> {
    let view = state.view();
    if !view.unlisted.is_empty() {
        return Vec::new();
    }
    let out_of_reach = view.out_of_reach(&state.ledger);
    (state.ledger.published())
        .filter(|snapshot| !is_restorable(&state.ledger, &view, snapshot, &out_of_reach))
        .map(|snapshot| snapshot.id.to_string())
        .collect()
}
