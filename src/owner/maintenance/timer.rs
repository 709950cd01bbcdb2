//! The daemon's task that starts audits, speed tests and prunes when they are due.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use tokio::time::timeout;

use super::auditor::{Auditor, Depth};
use super::pruner::Pruner;
use crate::owner::ledger::rules::fresh;
use crate::owner::progress::Progress;
use crate::owner::state::SharedState;
use crate::owner::sync::SpeedTest;
use crate::policy::Slot;
use crate::store::home::Home;

/// Retention is applied once in this many audit intervals: daily by default.
const AUDITS_PER_PRUNE: f64 = 4.0;
/// Each snapshot adds a small catalog pack, and each record lists them all. A prune merges them, so
/// it comes early once there are so many more.
const NEW_SMALL_CATALOGS: RangeInclusive<usize> = 48..=256;
/// A prune reads every snapshot, so within that range it waits for one more for each so many.
const SNAPSHOTS_PER_SMALL_CATALOG: usize = 4;
/// Backups that follow each other closely must not outrun that.
const SNAPSHOTS_PER_LOOK: usize = 16;

struct Due {
    audit: bool,
    /// Some holder is suspect, and is audited ahead of the interval.
    early_audit: bool,
    prune: bool,
    /// A repack is collecting rows, and a holder has come that it has not asked.
    repack: bool,
}

#[derive(Clone)]
pub struct MaintenanceTimer {
    home: Arc<Home>,
    state: SharedState,
    auditor: Auditor,
    speed_test: SpeedTest,
    pruner: Pruner,
    /// How many small catalog packs there were at the last prune, or the fewest since.
    small_catalogs: usize,
    /// The holders that a waiting repack has asked, and that have been online ever since.
    asked: BTreeSet<Slot>,
}

impl MaintenanceTimer {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        auditor: Auditor,
        speed_test: SpeedTest,
        pruner: Pruner,
    ) -> Self {
        Self { home, state, auditor, speed_test, pruner, small_catalogs: 0, asked: BTreeSet::new() }
    }

    pub async fn run(mut self) {
        loop {
            let settings = self.home.settings();
            let next_look = self.state.read().ledger.snapshots().len() + SNAPSHOTS_PER_LOOK;
            let piling_up = self.state.wait_until(|it| it.ledger.snapshots().len() >= next_look);
            let _ = timeout(settings.probe_interval.min(settings.audit_interval), piling_up).await;
            let now = self.home.steady.now();
            let Some(due) = self.due(now, settings.audit_interval.as_secs_f64()) else { continue };
            if due.audit || due.early_audit {
                self.auditor.audit(Depth::Sample, &Progress::default()).await;
            }
            self.speed_test.run(due.audit).await;
            if due.audit {
                self.state.edit(|state| {
                    state.ledger.audit_finished(now);
                    state.uploads.retry_stuck();
                    state.activity.start_rebalancing();
                });
            }
            let pruned = match due {
                Due { prune: true, .. } => self.pruner.prune_on_schedule().await,
                Due { repack: true, .. } => self.pruner.continue_repack().await,
                _ => Ok(()),
            };
            if let Err(error) = pruned {
                tracing::warn!("cannot prune: {error}");
            }
        }
    }

    fn due(&mut self, now: f64, audit_interval: f64) -> Option<Due> {
        let state = self.state.read();
        let ledger = &state.ledger;
        if !state.may_back_up() || !self.home.may_do_upkeep() || ledger.pack_count() == 0 {
            return None;
        }
        let sizes = &self.home.env.sizes;
        let small = ledger
            .packs()
            .filter(|(_, pack)| pack.is_catalog && sizes.is_small_pack(pack.length))
            .count();
        let bearable = (ledger.snapshots().len() / SNAPSHOTS_PER_SMALL_CATALOG)
            .clamp(*NEW_SMALL_CATALOGS.start(), *NEW_SMALL_CATALOGS.end());
        // The steady clock starts again if its file is lost, so a time in the future is due too.
        let audit = (now - ledger.last_audit()).abs() >= audit_interval;
        let prune = (now - ledger.last_prune()).abs() >= AUDITS_PER_PRUNE * audit_interval
            || small > self.small_catalogs + bearable
            || (audit && fresh::has_piled_up(ledger, sizes));
        if prune || small < self.small_catalogs {
            self.small_catalogs = small;
        }
        let is_gathering = !ledger.gathering().is_empty() && ledger.replacement().is_none();
        let online = if is_gathering { state.holders.online() } else { BTreeSet::new() };
        let repack = !online.is_subset(&self.asked);
        self.asked = online;
        Some(Due { audit, early_audit: state.holders.has_suspects(), prune, repack })
    }
}
