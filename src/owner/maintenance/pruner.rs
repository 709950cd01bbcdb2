//! The `forget` and `prune` commands: dropping snapshots, and freeing the space that they took.
//!
//! A dry run and a real one make the same deletion plan and report it the same way. Only the real
//! one applies it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use roaring::MultiOps;
use serde::{Deserialize, Serialize};

use super::maintainer::Maintainer;
use super::repacker::Repacker;
use crate::format::SnapshotId;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::deletion::{Deletions, Reason, Scope, Target};
use crate::owner::ledger::{Ledger, Pack, PackNo, PackSet};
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
    /// Fragment bytes that holders no longer need to keep for us. A dry run counts only whole
    /// packs.
    pub freed_bytes: u64,
    /// Those that cannot go until holders that are away have been reached.
    pub waiting_bytes: u64,
    /// Seconds until holders' deletion delays give the first of the space back.
    pub space_returns_in: Option<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RemovedSnapshot {
    #[serde(flatten)]
    pub snapshot: SnapshotRow,
    /// A daemon of format version 1 gives none.
    #[serde(default)]
    pub reason: Option<Reason>,
}

/// The bytes that holders have of each pack.
type HeldBytes = BTreeMap<PackNo, u64>;

#[derive(Clone)]
pub struct Pruner {
    home: Arc<Home>,
    state: SharedState,
    merger: Merger,
    maintainer: Maintainer,
    repacker: Repacker,
}

impl Pruner {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        merger: Merger,
        maintainer: Maintainer,
        repacker: Repacker,
    ) -> Self {
        Self { home, state, merger, maintainer, repacker }
    }

    /// `typed` are snapshot ids, or their beginnings.
    pub async fn forget(&self, typed: &[String], dry_run: bool) -> Result<PruneReport> {
        let ids = {
            let state = self.state.read();
            let known = || state.ledger.snapshots().iter().map(|snapshot| snapshot.id);
            typed.iter().map(|typed| resolve(known(), typed)).collect::<Result<BTreeSet<_>>>()?
        };
        if dry_run {
            return Ok(self.dry_run(Scope::Forget(&ids)));
        }
        let before = self.catch_up().await?;
        let report = self.drop_snapshots(Scope::Forget(&ids)).await?;
        self.maintainer.run_until_done().await?;
        Ok(self.with_freed_space(report, &before))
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
            return Ok(self.dry_run(Scope::Prune(rules, &zone)));
        }
        let before = self.catch_up().await?;
        // Catching up may have merged a record whose rules keep more.
        let rules = options.rules.unwrap_or(self.home.settings().retention);
        progress.begin("Pruning", 0);
        let report = self.drop_snapshots(Scope::Prune(rules, &zone)).await?;
        for _ in 0..MAX_REPACK_ROUNDS {
            self.maintainer.run_until_done().await?;
            if !self.repacker.start_repack().await? {
                break;
            }
        }
        self.state.edit(State::ripen_fresh_packs);
        self.maintainer.run_until_done().await?;
        Ok(self.with_freed_space(report, &before))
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

    fn dry_run(&self, scope: Scope) -> PruneReport {
        let state = self.state.read();
        PruneReport { dry_run: true, ..describe(&state, &state.plan_deletions(scope)) }
    }

    async fn drop_snapshots(&self, scope: Scope<'_>) -> Result<PruneReport> {
        let report = self.state.edit_quietly(|state| {
            let deletions = state.plan_deletions(scope);
            let report = describe(state, &deletions);
            state.apply_deletions(&deletions);
            report
        });
        self.state.save().await?;
        Ok(report)
    }

    /// Syncs with every holder before anything is dropped, and returns what they have.
    async fn catch_up(&self) -> Result<HeldBytes> {
        self.merger.catch_up().await;
        let state = self.state.read();
        state.check_may_write()?;
        Ok(state.ledger.packs().map(|(no, pack)| (no, held_bytes_of(pack))).collect())
    }

    fn with_freed_space(&self, report: PruneReport, before: &HeldBytes) -> PruneReport {
        let state = self.state.read();
        let ledger = &state.ledger;
        let gone: u64 = before
            .iter()
            .filter(|(no, _)| ledger.pack(**no).is_none())
            .map(|(_, bytes)| bytes)
            .sum();
        let repacked = ledger.pack_numbers() - before.keys().collect::<PackSet>();
        PruneReport {
            freed_bytes: gone.saturating_sub(held_bytes(ledger, &repacked)),
            waiting_bytes: held_bytes(ledger, &(ledger.pack_numbers() - ledger.referenced_packs())),
            space_returns_in: ledger.next_purge().map(|at| (at - self.home.steady.now()).max(0.0)),
            ..report
        }
    }
}

/// A plan as the user sees it, before it is applied.
fn describe(state: &State, deletions: &Deletions) -> PruneReport {
    let mut reasons: BTreeMap<SnapshotId, Reason> = BTreeMap::new();
    for deletion in deletions.iter() {
        if let Target::Snapshot(id) = deletion.target {
            reasons.insert(id, deletion.reason);
        }
    }
    let packs_of = |dropped: bool| {
        let snapshots = state.ledger.snapshots().iter();
        snapshots
            .filter(|snapshot| reasons.contains_key(&snapshot.id) == dropped)
            .map(|snapshot| &snapshot.packs)
            .union()
    };
    let freed_bytes = held_bytes(&state.ledger, &(packs_of(true) - packs_of(false)));
    let mut report = PruneReport { freed_bytes, ..PruneReport::default() };
    let by_text: BTreeMap<String, Reason> =
        reasons.iter().map(|(id, reason)| (id.to_string(), *reason)).collect();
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

fn held_bytes_of(pack: &Pack) -> u64 {
    pack.holdings().map(|(_, bytes)| bytes).sum()
}

fn held_bytes(ledger: &Ledger, packs: &PackSet) -> u64 {
    ledger.packs_in(packs).map(|(_, pack)| held_bytes_of(pack)).sum()
}
