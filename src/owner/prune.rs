//! Dropping snapshots, by name or by the retention rules, and freeing the space that they took.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ledger::{Ledger, PackNo, PackSet, Snap};
use super::progress::Progress;
use super::status::SnapshotRow;
use super::{Error, Owner, Result, State, restore};
use crate::format::SnapshotId;
use crate::policy::retention::{self, Rules, Taken};

/// Each round repacks as much as the cache holds. What is left after so many waits for the next prune.
const MAX_ROUNDS: usize = 1000;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PruneOptions {
    /// In place of the settings' rules.
    pub rules: Option<Rules>,
    pub dry_run: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PruneReport {
    pub dry_run: bool,
    pub removed: Vec<SnapshotRow>,
    pub kept: usize,
    /// Fragment bytes that holders no longer need to keep for us. A dry run counts only whole packs.
    pub freed_bytes: u64,
    /// Those that cannot go until holders that are away have been reached.
    pub waiting_bytes: u64,
    /// Seconds until holders' deletion delays give the first of the space back.
    pub space_returns_in: Option<f64>,
}

/// The bytes that holders have of each pack.
type Held = BTreeMap<PackNo, u64>;

fn held_bytes(ledger: &Ledger, packs: &PackSet) -> u64 {
    ledger.packs_in(packs).flat_map(|(_, pack)| pack.holdings()).map(|(_, bytes)| bytes).sum()
}

fn all_packs(ledger: &Ledger) -> PackSet {
    ledger.packs.keys().copied().collect()
}

impl Owner {
    /// The snapshots that the rules do not keep.
    fn expired(&self, state: &State, rules: Rules) -> BTreeSet<SnapshotId> {
        let (view, ledger, zone) = (self.view(state), &state.ledger, jiff::tz::TimeZone::system());
        let (mut expired, out_of_reach) = (BTreeSet::new(), view.out_of_reach(ledger));
        for folder in ledger.published().map(|snap| &snap.folder).collect::<BTreeSet<_>>() {
            let snaps: Vec<&Snap> =
                ledger.published().filter(|snap| snap.folder == *folder).collect();
            // A damaged snapshot must not push out the last that can be restored, nor an unsafe one the last safe one.
            let last_whole = snaps
                .iter()
                .rfind(|snap| !snap.partial && snap.is_intact(&out_of_reach))
                .map(|snap| snap.id);
            let last_safe = snaps
                .iter()
                .rev()
                .take(100)
                .find(|snap| !snap.partial && view.judge(ledger, snap).safe)
                .map(|snap| snap.id);
            let taken = |snap: &&Snap| Taken {
                time: snap.time,
                partial: snap.partial,
                pinned: snap.pinned_until > view.now
                    || [last_whole, last_safe].contains(&Some(snap.id)),
            };
            let keep = retention::keep(&snaps.iter().map(taken).collect::<Vec<_>>(), rules, &zone);
            expired
                .extend(snaps.iter().zip(keep).filter(|(_, keep)| !keep).map(|(snap, _)| snap.id));
        }
        expired
    }

    /// What dropping these would do, if only whole packs were freed.
    fn preview(&self, ids: &BTreeSet<SnapshotId>, dry_run: bool) -> PruneReport {
        let names: BTreeSet<String> = ids.iter().map(SnapshotId::to_string).collect();
        let (removed, kept): (Vec<_>, Vec<_>) =
            self.snapshots(true).into_iter().partition(|row| names.contains(&row.id));
        let ledger = &self.state.lock().ledger;
        let needs = |gone: bool| {
            roaring::MultiOps::union(
                ledger
                    .snapshots
                    .iter()
                    .filter(|snap| ids.contains(&snap.id) == gone)
                    .map(|snap| &snap.needs),
            )
        };
        PruneReport {
            dry_run,
            removed,
            kept: kept.len(),
            freed_bytes: held_bytes(ledger, &(needs(true) - needs(false))),
            ..PruneReport::default()
        }
    }

    async fn drop_snapshots(self: &Arc<Self>, ids: &BTreeSet<SnapshotId>) -> Result<()> {
        if !ids.is_empty() {
            self.edit(|state| {
                state.ledger.snapshots.retain(|snap| !ids.contains(&snap.id));
                state.touch();
            });
        }
        Ok(self.save().await?)
    }

    pub async fn forget(self: &Arc<Self>, typed: &[String], dry_run: bool) -> Result<PruneReport> {
        let known: Vec<SnapshotId> =
            self.state.lock().ledger.snapshots.iter().map(|snap| snap.id).collect();
        let ids = typed
            .iter()
            .map(|typed| restore::resolve(known.iter().copied(), typed))
            .collect::<Result<BTreeSet<_>>>()?;
        let report = self.preview(&ids, dry_run);
        if dry_run {
            return Ok(report);
        }
        let before = self.begin_freeing().await?;
        self.drop_snapshots(&ids).await?;
        self.settle().await?;
        Ok(self.account_for(report, before))
    }

    pub async fn prune(
        self: &Arc<Self>,
        options: &PruneOptions,
        progress: &Progress,
    ) -> Result<PruneReport> {
        let rules = options.rules.unwrap_or(self.home.settings().retention);
        if rules == Rules::NONE {
            return Err(Error::Usage("these rules would keep no snapshot at all; keep at least the last one, or name snapshots to `p2pbackup forget`".into()));
        }
        let before = if options.dry_run { Held::new() } else { self.begin_freeing().await? };
        let ids = self.expired(&self.state.lock(), rules);
        let report = self.preview(&ids, options.dry_run);
        if options.dry_run {
            return Ok(report);
        }
        progress.begin("Pruning", 0);
        self.drop_snapshots(&ids).await?;
        for _ in 0..MAX_ROUNDS {
            self.settle().await?;
            if !self.repack().await? {
                break;
            }
        }
        self.settle().await?;
        Ok(self.account_for(report, before))
    }

    /// The daemon's own prune: one round, with the rest left to its other steps.
    pub(super) async fn prune_once(self: &Arc<Self>) -> Result<()> {
        let rules = self.home.settings().retention;
        let ids = self.edit(|state| {
            (state.ledger.last_prune, state.unsaved) = (self.home.steady.now(), true);
            // With a history still to merge, it is not known which snapshots are the newest.
            if rules == Rules::NONE || !state.foreign.is_empty() {
                BTreeSet::new()
            } else {
                self.expired(state, rules)
            }
        });
        self.drop_snapshots(&ids).await?;
        self.repack().await.map(drop)
    }

    /// Hears from every holder first, and gives what they have.
    async fn begin_freeing(self: &Arc<Self>) -> Result<Held> {
        self.catch_up().await;
        self.check_live()?;
        let ledger = &self.state.lock().ledger;
        Ok(ledger.packs.keys().map(|no| (*no, held_bytes(ledger, &PackSet::from([*no])))).collect())
    }

    fn account_for(&self, report: PruneReport, before: Held) -> PruneReport {
        let ledger = &self.state.lock().ledger;
        let gone: u64 = before
            .iter()
            .filter(|(no, _)| !ledger.packs.contains_key(no))
            .map(|(_, bytes)| bytes)
            .sum();
        let repacked = all_packs(ledger) - before.keys().collect::<PackSet>();
        let returns = ledger.peers.values().filter_map(|peer| peer.purges_at).reduce(f64::min);
        PruneReport {
            freed_bytes: gone.saturating_sub(held_bytes(ledger, &repacked)),
            waiting_bytes: held_bytes(ledger, &(all_packs(ledger) - ledger.kept())),
            space_returns_in: returns.map(|at| (at - self.home.steady.now()).max(0.0)),
            ..report
        }
    }
}
