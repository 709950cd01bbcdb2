//! The `undelete` command: merging the records that holders keep under their deletion delay.
//!
//! It may wait for days, so it tries once for each friend who comes, and backups go on in between.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::merger::{Merger, Purpose};
use crate::format::SnapshotId;
use crate::format::record::{Record, RecordKey};
use crate::owner::download::Patience;
use crate::owner::error::Result;
use crate::owner::ledger::LocalFile;
use crate::owner::progress::Progress;
use crate::owner::state::State;
use crate::owner::status::{SnapshotRow, snapshot_rows};
use crate::policy::Slot;

/// What the tries so far have found.
#[derive(Default)]
struct Findings {
    records: BTreeMap<RecordKey, Record>,
    added: BTreeSet<SnapshotId>,
    /// Some of the records' catalog may be with holders that did not answer.
    lacks_catalog: bool,
}

fn damaged_snapshots(state: &State) -> BTreeSet<SnapshotId> {
    let out_of_reach = state.view().out_of_reach(&state.ledger);
    let damaged = state.ledger.published().filter(|snapshot| !snapshot.is_intact(&out_of_reach));
    damaged.map(|snapshot| snapshot.id).collect()
}

fn has_asked_every_friend(state: &State, asked: &BTreeSet<Slot>) -> bool {
    let view = state.view();
    let mut friends = view.holders.friends.iter().filter(|friend| friend.kind().is_waited_for());
    friends.all(|friend| asked.contains(&friend.slot) || !view.is_present(friend.slot))
}

impl Merger {
    /// Returns the snapshots that were gone or damaged, and are back.
    pub async fn undelete(
        &self,
        wait: Option<Duration>,
        progress: &Progress,
    ) -> Result<Vec<SnapshotRow>> {
        let _keeps_downloads = self.state.locks().undelete.read().await;
        self.catch_up().await;
        let began = Instant::now();
        let damaged = damaged_snapshots(&self.state.read());
        let mut findings = Findings::default();
        let mut asked = BTreeSet::new();
        loop {
            let online = self.state.read().holders.online();
            self.try_undelete(&mut findings, progress).await?;
            self.catch_up().await;
            asked.extend(&online);
            let is_done =
                !findings.lacks_catalog && has_asked_every_friend(&self.state.read(), &asked);
            let left = wait.unwrap_or_default().saturating_sub(began.elapsed());
            if is_done || left.is_zero() {
                break;
            }
            progress.begin("Waiting for friends who are offline", 0);
            if timeout(left, self.wait_for_newcomer(online)).await.is_err() {
                break;
            }
        }
        self.state.save().await?;
        let state = self.state.read();
        let mended = &damaged - &damaged_snapshots(&state);
        let back: BTreeSet<String> =
            findings.added.union(&mended).map(ToString::to_string).collect();
        Ok(snapshot_rows(&state).into_iter().filter(|row| back.contains(&row.id)).collect())
    }

    async fn try_undelete(&self, findings: &mut Findings, progress: &Progress) -> Result<()> {
        self.state.read().check_may_write()?;
        let _job = self.state.locks().job.lock().await;
        let mut remote = self.open_remote(Purpose::Undelete, progress.clone());
        remote.records.append(&mut findings.records);
        let dir = self.local.dir(LocalFile::Catalog);
        let found = remote.catalog(&dir, Patience::NONE, |_| true).await?;
        findings.records.append(&mut remote.records);
        findings.lacks_catalog = !found.awaited.is_empty();
        findings.added.extend(self.take_in(found, Purpose::Undelete).await?);
        Ok(())
    }

    /// Returns once a holder is online that has not been so ever since `online` was noted.
    async fn wait_for_newcomer(&self, mut online: BTreeSet<Slot>) {
        loop {
            let changed = |state: &State| Some(state.holders.online()).filter(|now| *now != online);
            let now = self.state.wait_for(changed).await;
            if !now.is_subset(&online) {
                return;
            }
            online = now;
        }
    }
}
