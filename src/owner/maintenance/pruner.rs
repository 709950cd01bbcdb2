//! The `forget` and `prune` commands: dropping snapshots, and freeing the space that they took.
//!
//! A dry run and a real one make the same deletion plan and report it the same way. Only the real
//! one applies it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::maintainer::Maintainer;
use super::repacker::Repacker;
use super::room::{FreedRoom, Held};
use crate::format::SnapshotId;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::Snapshot;
use crate::owner::ledger::rules::deletion::{Deletions, Reason, Scope, Target};
use crate::owner::load::CatalogLoader;
use crate::owner::progress::Progress;
use crate::owner::restore::resolve;
use crate::owner::state::{SharedState, State};
use crate::owner::status::{SnapshotRow, snapshot_rows};
use crate::owner::sync::Merger;
use crate::policy::retention::Rules;
use crate::store::home::Home;

/// Each round repacks as much as the cache holds. What is left after so many waits for the next
/// prune.
const MAX_REPACK_ROUNDS: usize = 1000;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PruneOptions {
    /// In place of the settings' rules.
    pub rules: Option<Rules>,
    pub dry_run: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PruneReport {
    pub dry_run: bool,
    pub removed: Vec<RemovedSnapshot>,
    pub kept: usize,
    #[serde(flatten)]
    pub room: FreedRoom,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RemovedSnapshot {
    #[serde(flatten)]
    pub snapshot: SnapshotRow,
    /// A daemon of format version 1 gives none.
    #[serde(default)]
    pub reason: Option<Reason>,
}

#[derive(Clone)]
pub struct Pruner {
    home: Arc<Home>,
    state: SharedState,
    merger: Merger,
    maintainer: Maintainer,
    repacker: Repacker,
    catalogs: CatalogLoader,
}

impl Pruner {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        merger: Merger,
        maintainer: Maintainer,
        repacker: Repacker,
        catalogs: CatalogLoader,
    ) -> Self {
        Self { home, state, merger, maintainer, repacker, catalogs }
    }

    /// `typed` are snapshot ids, or their beginnings.
    pub async fn forget(&self, typed: &[String], dry_run: bool) -> Result<PruneReport> {
        let ids = self.to_forget(typed)?;
        if dry_run {
            let (report, dropped) = self.dry_run(Scope::Forget(&ids));
            let room = FreedRoom::of_forgetting(&self.state.read().ledger, &dropped);
            return Ok(PruneReport { room, ..report });
        }
        let before = self.catch_up().await?;
        let report = self.drop_snapshots(Scope::Forget(&ids)).await?;
        self.maintainer.run_until_done().await?;
        Ok(PruneReport { room: self.freed_since(&before), ..report })
    }

    fn to_forget(&self, typed: &[String]) -> Result<BTreeSet<SnapshotId>> {
        let state = self.state.read();
        let all = state.ledger.snapshots();
        let known = || all.iter().map(|snapshot| snapshot.id);
        let ids = typed.iter().map(|typed| resolve(known(), typed));
        let mut ids = ids.collect::<Result<BTreeSet<_>>>()?;
        // To the user, a snapshot and the one that `expunge` is putting in its place are the same.
        for pair in all.iter().filter_map(|old| Some([old.id, old.successor?])) {
            if pair.iter().any(|id| ids.contains(id)) {
                ids.extend(pair);
            }
        }
        let is_pinned = |it: &&Snapshot| it.pin.as_ref().is_some_and(|pin| !pin.is_automatic);
        match all.iter().filter(is_pinned).find(|snapshot| ids.contains(&snapshot.id)) {
            Some(pinned) => Err(Error::Pinned(pinned.id.to_string())),
            None => Ok(ids),
        }
    }

    pub async fn prune(&self, options: &PruneOptions, progress: &Progress) -> Result<PruneReport> {
        let rules = options.rules.unwrap_or(self.home.settings().retention);
        if rules == Rules::NONE {
            return Err(Error::Usage(
                "these rules would keep no snapshot at all; keep at least the last one, \
                 or name snapshots to `p2pbackup forget`"
                    .into(),
            ));
        }
        let zone = self.home.env.host.time_zone();
        if options.dry_run {
            let (report, dropped) = self.dry_run(Scope::Prune(rules, &zone));
            let counter = self.catalogs.counter().await?;
            let state = self.state.clone();
            let sizes = self.home.env.sizes;
            let count = move || FreedRoom::of_pruning(&state, counter, &dropped, &sizes);
            return Ok(PruneReport { room: self.home.env.work(count).await, ..report });
        }
        let before = self.catch_up().await?;
        // Catching up may have merged a record whose rules keep more.
        let rules = options.rules.unwrap_or(self.home.settings().retention);
        progress.begin("Pruning", 0);
        let report = self.drop_snapshots(Scope::Prune(rules, &zone)).await?;
        self.free_room().await?;
        Ok(PruneReport { room: self.freed_since(&before), ..report })
    }

    /// Repacks and deletes all that the holders who are online allow.
    pub(super) async fn free_room(&self) -> Result<()> {
        for _ in 0..MAX_REPACK_ROUNDS {
            self.maintainer.run_until_done().await?;
            if !self.repacker.start_repack().await? {
                break;
            }
        }
        self.state.edit(State::ripen_fresh_packs);
        self.maintainer.run_until_done().await
    }

    /// The daemon's own prune. It starts one repack, and leaves the rest to the maintenance task.
    pub(super) async fn prune_on_schedule(&self) -> Result<()> {
        let rules = self.home.settings().retention;
        let zone = self.home.env.host.time_zone();
        self.state.edit(|state| {
            state.ledger.prune_started(self.home.steady.now());
            state.decide_and_apply(Scope::ScheduledPrune(rules, &zone));
        });
        self.state.save().await?;
        self.repacker.start_repack().await?;
        self.state.edit(State::ripen_fresh_packs);
        Ok(())
    }

    /// Has a repack that is collecting rows take those of the holders who are online now.
    pub(super) async fn continue_repack(&self) -> Result<()> {
        self.repacker.start_repack().await.map(drop)
    }

    /// Also returns the snapshots that would go.
    fn dry_run(&self, scope: Scope) -> (PruneReport, BTreeSet<SnapshotId>) {
        let state = self.state.read();
        let deletions = state.plan_deletions(scope);
        let report = PruneReport { dry_run: true, ..describe(&state, &deletions) };
        (report, reasons(&deletions).into_keys().collect())
    }

    async fn drop_snapshots(&self, scope: Scope<'_>) -> Result<PruneReport> {
        let report = self.state.edit_quietly(|state| {
            let deletions = state.plan_deletions(scope);
            let report = describe(state, &deletions);
            if state.records.has_unmerged() || state.records.has_set_aside() {
                let dropped = reasons(&deletions).into_iter();
                let forgotten = dropped.filter(|(_, reason)| *reason == Reason::Forgotten);
                state.ledger.keep_from_merges(forgotten.map(|(id, _)| id));
            }
            state.apply_deletions(&deletions);
            report
        });
        self.state.save().await?;
        Ok(report)
    }

    /// Syncs with every holder before anything is dropped, and returns what they have.
    pub(super) async fn catch_up(&self) -> Result<Held> {
        self.merger.catch_up().await;
        let state = self.state.read();
        state.check_may_write()?;
        Ok(Held::of(&state.ledger))
    }

    pub(super) fn freed_since(&self, before: &Held) -> FreedRoom {
        before.freed_since(&self.state.read().ledger, self.home.steady.now())
    }
}

fn reasons(deletions: &Deletions) -> BTreeMap<SnapshotId, Reason> {
    let of_snapshots = deletions.iter().filter_map(|deletion| match deletion.target {
        Target::Snapshot(id) => Some((id, deletion.reason)),
        _ => None,
    });
    of_snapshots.collect()
}

/// A plan as the user sees it, before it is applied.
fn describe(state: &State, deletions: &Deletions) -> PruneReport {
    let mut report = PruneReport::default();
    let by_text: BTreeMap<String, Reason> =
        reasons(deletions).into_iter().map(|(id, reason)| (id.to_string(), reason)).collect();
    for snapshot in snapshot_rows(state) {
        match by_text.get(&snapshot.id) {
            Some(reason) => {
                report.removed.push(RemovedSnapshot { snapshot, reason: Some(*reason) })
            }
            None => report.kept += 1,
        }
    }
    report
}
