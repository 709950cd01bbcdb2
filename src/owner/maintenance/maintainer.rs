//! The small steps that keep a backup in order and need no download: recoding, trimming, finishing
//! repacks and merges, and collecting garbage. Each round takes whichever are possible now.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::owner::error::Result;
use crate::owner::ledger::LocalFile;
use crate::owner::ledger::rules::coding::{recodings, short_of_plan};
use crate::owner::ledger::rules::deletion::{
    Scope, Target, awaiting_rows, holders_with_replaced_rows,
};
use crate::owner::load::CatalogLoader;
use crate::owner::local::LocalStore;
use crate::owner::state::{SharedState, State, SyncRequest};
use crate::store::home::Home;

/// A round waits this long after news, since more tends to follow.
const DEBOUNCE: Duration = Duration::from_millis(300);
/// Without news, a round is skipped once more for each so many packs, to keep an idle daemon idle.
const PACKS_PER_SKIPPED_ROUND: u64 = 2000;
/// The most groups of packs that lose a spare row in one round.
const MAX_TRIMS: usize = 64;
/// A command stops after so many rounds in a row that send nothing, so that it cannot hang.
const MAX_IDLE_ROUNDS: usize = 100;
/// How many local files are judged and removed under one hold of the state's lock.
const FILES_PER_LOCK: usize = 16;

/// What to do if a scan, merge or repack is running.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfJobRuns {
    Wait,
    SkipGarbage,
}

#[derive(Clone)]
pub struct Maintainer {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    catalogs: CatalogLoader,
}

/// Changes whenever a fragment or a record has reached a holder.
fn upload_mark(state: &State) -> (u64, u64) {
    let records = state.ledger.holders().map(|(_, holder)| holder.record).sum();
    (state.uploads.sent_bytes(), records)
}

impl Maintainer {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        catalogs: CatalogLoader,
    ) -> Self {
        Self { home, state, local, catalogs }
    }

    /// The task that runs a round as soon as uploads have finished, and otherwise now and then.
    pub async fn run(self) {
        let mut last_mark = None;
        loop {
            let interval = self.home.settings().probe_interval;
            let news = self.state.wait_until(|state| {
                state.uploads.is_idle()
                    && state.is_published()
                    && last_mark != Some(upload_mark(state))
            });
            let _ = timeout(interval, news).await;
            sleep(interval.min(DEBOUNCE)).await;
            self.catalogs.release_old();
            let mark = Some(upload_mark(&self.state.read()));
            let one_in = 1 + self.state.read().ledger.pack_count() as u64 / PACKS_PER_SKIPPED_ROUND;
            let is_due = mark != last_mark || self.home.env.random_u64().is_multiple_of(one_in);
            last_mark = mark;
            if is_due && let Err(error) = self.run_maintenance(IfJobRuns::SkipGarbage).await {
                tracing::debug!("{error}");
            }
        }
    }

    /// Runs rounds until nothing more can be done with the holders that are online.
    pub async fn run_until_done(&self) -> Result<()> {
        let mut idle_rounds = 0;
        while idle_rounds < MAX_IDLE_ROUNDS {
            self.wait_for_uploads().await;
            let before = upload_mark(&self.state.read());
            let has_changed = self.run_maintenance(IfJobRuns::Wait).await?;
            self.wait_for_uploads().await;
            if !has_changed {
                break;
            }
            let has_sent = before != upload_mark(&self.state.read());
            idle_rounds = if has_sent { 0 } else { idle_rounds + 1 };
        }
        debug_assert!(idle_rounds < MAX_IDLE_ROUNDS, "two rules undo each other's work");
        Ok(self.state.save().await?)
    }

    async fn wait_for_uploads(&self) {
        let is_done = |state: &State| {
            state.uploads.is_idle()
                && state.holders.online_synced()
                && state.is_published()
                && !state.holders.has_short_backoff()
        };
        self.state.wait_until(is_done).await;
    }

    /// One round. Returns true if it changed what holders should have.
    async fn run_maintenance(&self, if_job_runs: IfJobRuns) -> Result<bool> {
        let mut has_changed = self.state.edit(rebalance);
        let job = match if_job_runs {
            IfJobRuns::Wait => Some(self.state.locks().job.lock().await),
            IfJobRuns::SkipGarbage => self.state.locks().job.try_lock().ok(),
        };
        if job.is_some() {
            has_changed |= self.finish_merge_and_repack().await?;
            has_changed |= self.collect_garbage().await?;
            self.clear_unused_spool().await;
        }
        self.state.edit(sync_holders_with_garbage);
        self.state.edit(State::start_relays);
        Ok(has_changed)
    }

    /// Both can leave a chunk in two packs, so the snapshots' packs are counted again afterwards.
    async fn finish_merge_and_repack(&self) -> Result<bool> {
        // Which of two packs is the better one shows only once every holder has been listed.
        let is_adopting = self.state.read().ledger.has_adopted_packs();
        let can_adopt = is_adopting && self.state.read().view().unlisted.is_empty();
        let has_published = self.state.edit(publish_repack);
        let repack = self.state.edit(|state| state.decide_and_apply(Scope::Repack));
        let has_repacked = repack.targets().any(|target| *target == Target::OldPacksOfRepack);
        if can_adopt || (has_repacked && !is_adopting) {
            self.catalogs.recount().await?;
        }
        if can_adopt {
            self.state.edit(|state| {
                let view = state.view();
                state.ledger.finish_adoption(|pack| view.spread(pack).k);
            });
        }
        Ok(can_adopt || has_published || has_repacked)
    }

    /// Returns true if anything has been given up. The caller holds the `job` lock.
    async fn collect_garbage(&self) -> io::Result<bool> {
        let folders = self.home.folders.get();
        self.state
            .edit(|state| state.ledger.drop_scans_of_removed(|name| folders.named(name).is_none()));
        // A removed folder's pending snapshot is abandoned only once its packs are called for.
        let orphans = self.state.edit(|state| state.decide_and_apply(Scope::RemovedFolders));
        let oversized = self.state.edit(|state| state.decide_and_apply(Scope::OversizedSnapshots));
        let expunged = self.state.edit(|state| state.decide_and_apply(Scope::Expunged));
        let (packs, copies) = self.state.edit(|state| {
            let packs = state.decide_and_apply(Scope::UnreferencedPacks);
            (packs, state.decide_and_apply(Scope::LocalCopies))
        });
        if !packs.is_empty() || !copies.is_empty() {
            self.state.save().await?;
            let this = self.clone();
            self.home.env.work(move || this.remove_unwanted_files()).await?;
        }
        Ok([packs, oversized, orphans, expunged].iter().any(|plan| !plan.is_empty()))
    }

    fn is_undeleting(&self) -> bool {
        self.state.locks().undelete.try_write().is_err()
    }

    fn remove_unwanted_files(&self) -> io::Result<()> {
        for kind in [LocalFile::Catalog, LocalFile::Recipe, LocalFile::Cache] {
            if kind == LocalFile::Catalog && self.is_undeleting() {
                continue;
            }
            for names in self.local.list(kind)?.chunks(FILES_PER_LOCK) {
                // Under the lock, so that no file is wanted again between decision and removal.
                let state = self.state.read();
                self.local.remove_files(&state.plan_deletions(Scope::LocalFiles(kind, names)))?;
            }
        }
        Ok(())
    }

    /// The spool has only copies of fragments, downloaded for a repair, a repack or a merge.
    async fn clear_unused_spool(&self) {
        let is_unused = {
            let state = self.state.read();
            state.records.unmerged().is_empty()
                && state.uploads.is_idle()
                && !state.uploads.awaits_fragments()
                && state.packs_to_relay().is_empty()
                && state.ledger.gathering().is_empty()
        };
        if is_unused && !self.is_undeleting() {
            let local = self.local.clone();
            let _ = self.home.env.work(move || local.clear_spool()).await;
        }
    }
}

/// Has records name a repack's new packs once they are safe, or as safe as they will get. Any
/// sooner, a restore would wait for their first few holders. Returns true if that is now.
fn publish_repack(state: &mut State) -> bool {
    let is_ready = state.ledger.replacement().is_some_and(|repack| {
        let view = state.view();
        let is_spread = || {
            view.total_loss(&state.ledger, &repack.new) <= view.max_loss()
                || awaiting_rows(&state.facts(&view), &repack.new).is_empty()
        };
        repack.first_record.is_none()
            && repack.new.is_disjoint(&view.out_of_reach(&state.ledger))
            && is_spread()
    });
    if is_ready {
        state.ledger.publish_replacement(state.records.upcoming_sequence());
    }
    is_ready
}

/// Moves packs to a better k, and trims rows that safety does not need. Returns true if it changed
/// anything.
fn rebalance(state: &mut State) -> bool {
    if !state.records.may_write() || !state.holders.online_synced() {
        return false;
    }
    let view = state.view();
    for slot in holders_with_replaced_rows(&state.ledger, &view) {
        state.ledger.expect_garbage(slot);
    }
    if state.ledger.has_old_plans()
        && view.unlisted.is_empty()
        && short_of_plan(&state.ledger, &view).is_empty()
    {
        state.ledger.old_plans_replaced();
    }
    let is_idle = state.uploads.is_idle();
    let has_retired = is_idle && !state.decide_and_apply(Scope::OldCodings).is_empty();
    let may_save_room = is_idle && state.activity.may_rebalance();
    let recodings =
        recodings(&state.ledger, &view, &state.uploads.packs_in_use().collect(), may_save_room);
    if let Some((_, k)) = recodings.first() {
        tracing::debug!("recoding {} packs, the first to k = {k}", recodings.len());
    }
    for (no, k) in &recodings {
        state.ledger.start_recoding(*no, *k);
    }
    if has_retired || !recodings.is_empty() {
        return true;
    }
    // Trimming is the last step of rebalancing.
    if !may_save_room {
        return false;
    }
    state.activity.stop_rebalancing();
    (0..MAX_TRIMS).take_while(|_| !state.decide_and_apply(Scope::SpareRows).is_empty()).count() > 0
}

fn sync_holders_with_garbage(state: &mut State) {
    let view = state.view();
    for friend in &view.holders.friends {
        if view.is_online(friend.slot) && state.can_delete_garbage_on(&view, friend) {
            state.holders.request_sync(friend.slot, SyncRequest::Normal);
        }
    }
}
