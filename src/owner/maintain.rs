//! The small steps that keep a backup in order, and the timers that take them unasked.

use std::sync::Arc;
use std::time::Duration;

use super::ledger::{PackSet, RowState, Snap};
use super::view::View;
use super::{CheckOptions, Owner, Result, State, local};
use crate::policy::{health, placement};
use crate::store::disk::optional;

/// Retention is applied once in this many audit intervals: daily by default.
const PRUNE_EVERY: f64 = 4.0;
/// Each snapshot adds a small catalog pack, and each record lists them all.
const MAX_SMALL_CATALOGS: usize = 48;

impl Owner {
    pub(super) async fn keep_tidy(self: Arc<Self>) {
        let mut seen = None;
        loop {
            let pause = self.home.settings().probe_interval;
            // At once when uploads have come to rest on something new, and otherwise now and then.
            let mark = |state: &State| {
                (
                    state.uploads.sent,
                    state.ledger.peers.values().map(|peer| peer.record).sum::<u64>(),
                )
            };
            let news = self.wait_until(|state| {
                (state.uploads.is_idle() && self.is_published(state) && seen != Some(mark(state)))
                    .then_some(())
            });
            let _ = tokio::time::timeout(pause, news).await;
            tokio::time::sleep(pause.min(Duration::from_millis(300))).await;
            let now = Some(mark(&self.state.lock()));
            // Going through a large ledger for nothing would keep an idle daemon busy.
            let rounds = 1 + self.state.lock().ledger.packs.len() as u64 / 2000;
            if (std::mem::replace(&mut seen, now) != now
                || self.home.env.random_u64().is_multiple_of(rounds))
                && let Err(error) = self.tidy(false).await
            {
                tracing::debug!("{error}");
            }
        }
    }

    pub(super) async fn keep_audited(self: Arc<Self>) {
        let mut small_catalogs = 0;
        loop {
            let settings = self.home.settings();
            tokio::time::sleep(settings.probe_interval.min(settings.audit_interval)).await;
            let (now, interval) = (self.home.steady.now(), settings.audit_interval.as_secs_f64());
            let (audit, prune, suspects) = {
                let state = self.state.lock();
                let ledger = &state.ledger;
                if ledger.superseded || state.is_paused() || ledger.packs.is_empty() {
                    continue;
                }
                let small = ledger
                    .packs
                    .values()
                    .filter(|pack| pack.is_catalog && self.is_small(pack))
                    .count();
                small_catalogs = small.min(small_catalogs);
                let prune = (now - ledger.last_prune).abs() >= PRUNE_EVERY * interval
                    || small > small_catalogs + MAX_SMALL_CATALOGS;
                small_catalogs = if prune { small } else { small_catalogs };
                (
                    (now - ledger.last_audit).abs() >= interval,
                    prune,
                    !state.uploads.suspects.is_empty(),
                )
            };
            if audit || suspects {
                let _ = self
                    .audit(&CheckOptions::default(), &super::progress::Progress::default())
                    .await;
            }
            self.measure_speeds(audit).await;
            if audit {
                self.edit(|state| {
                    (state.ledger.last_audit, state.unsaved) = (now, true);
                    state.uploads.holders_changed();
                    state.rearranging = true;
                });
            }
            if prune && let Err(error) = self.prune_once().await {
                tracing::warn!("cannot prune: {error}");
            }
        }
    }

    /// One round of every step that needs no download. True if any did something.
    pub(super) async fn tidy(self: &Arc<Self>, wait_for_job: bool) -> Result<bool> {
        let mut did = self.edit(|state| {
            if state.ledger.superseded || !state.online_visits_done() {
                return false;
            }
            self.release_leaving(state);
            let is_idle = state.uploads.is_idle();
            let (retired, started) = (
                is_idle && self.retire_codings(state),
                self.start_recoding(state, state.rearranging && is_idle),
            );
            let trimmed = state.rearranging && is_idle && !started && !retired && self.trim(state);
            state.rearranging &= started || retired || !is_idle;
            retired || started || trimmed
        });
        let job = if wait_for_job { Some(self.job.lock().await) } else { self.job.try_lock().ok() };
        if job.is_some() {
            // Which of two packs with one chunk is the live one shows only once all have been heard.
            let is_heard = |state: &State| {
                state.ledger.packs.values().any(|pack| pack.adopted)
                    && self.view(state).unheard.is_empty()
            };
            let is_heard = is_heard(&self.state.lock());
            if is_heard | self.edit(|state| self.finish_replacement(state)) {
                self.recount().await?;
                did = true;
            }
            if is_heard {
                self.edit(|state| self.finish_adoption(state));
            }
            let (collected, released) =
                self.edit(|state| (self.collect(state), self.release_local(state)));
            if collected || released {
                self.sweep_local().await?;
            }
            did |= collected;
            self.clear_spool().await;
        }
        self.edit(|state| {
            let untidy = state
                .ledger
                .peers
                .iter()
                .filter(|(_, peer)| peer.untidy)
                .map(|(slot, _)| *slot)
                .collect::<Vec<_>>();
            let view = self.view(state);
            for friend in untidy
                .into_iter()
                .filter_map(|slot| view.book.at(slot))
                .filter(|friend| super::visit::may_delete(state, &view, friend))
                .collect::<Vec<_>>()
            {
                state
                    .presence
                    .entry(friend.slot)
                    .and_modify(|presence| _ = presence.online_since.map(|_| presence.ask(false)));
            }
        });
        Ok(did)
    }

    /// Once every holder has been heard, adopted packs are like any other.
    fn finish_adoption(&self, state: &mut State) {
        let view = self.view(state);
        for pack in state.ledger.packs.values_mut().filter(|pack| pack.adopted) {
            let best = view.spread(pack).k;
            pack.codings.sort_by_key(|coding| coding.k == best);
            pack.adopted = false;
        }
        state.touch();
    }

    /// Whether the newest record makes all before it unnecessary: any k holders include one that
    /// has it, and what it needs is safe, or as safe as the friends at hand can make it.
    fn is_settled(&self, state: &State, view: &View) -> bool {
        let (ledger, Some(record)) = (&state.ledger, &state.record) else { return false };
        let (needs, sequence) = (ledger.published_needs(), record.key.sequence);
        let has_record = |slot| view.has_record(ledger, slot, sequence);
        let layout = view.layout(ledger, &needs, |pack| view.spread(pack));
        let is_safe = || {
            health::total_loss(layout.keys(), view.world.thresholds.restore_delay, &view.world)
                <= view.world.thresholds.max_loss
        };
        // What an older record still leads to may be all that is left of a folder.
        let each_folder_has_one = || {
            let out_of_reach = view.out_of_reach(ledger);
            let is_whole = |snap: &Snap| {
                snap.since().is_some() && !snap.partial && snap.is_intact(&out_of_reach)
            };
            ledger
                .published()
                .filter(|snap| !snap.partial)
                .all(|snap| is_whole(snap) || ledger.newest(&snap.folder).any(is_whole))
        };
        let is_all_there_is = || {
            let friends = view
                .book
                .friends
                .iter()
                .filter(|friend| friend.disk.is_none())
                .map(|friend| friend.slot);
            let groups = state.groups(view, &(&needs - state.uploads.hopeless())).groups;
            placement::plan(
                &groups,
                &state.candidates(view, friends, &ledger.holdings()),
                &view.world,
            )
            .iter()
            .zip(&groups)
            .all(|(target, group)| *target == group.spread)
        };
        state.record_is_current()
            && state.foreign.is_empty()
            && view.unheard.is_empty()
            && ledger.peers.keys().any(|slot| has_record(*slot))
            && health::record_is_spread(layout.keys(), has_record)
            && (is_safe()
                || (state.uploads.is_idle() && each_folder_has_one() && is_all_there_is()))
    }

    /// Forgets the packs that nothing needs. Holders delete them at their next visit, whenever
    /// that is, since their listings then show fragments that the ledger does not know.
    fn collect(&self, state: &mut State) -> bool {
        let sequence = state.record.as_ref().map_or(0, |record| record.key.sequence);
        let unneeded = state
            .ledger
            .packs
            .keys()
            .copied()
            .filter(|no| !state.uploads.is_handling(*no))
            .collect::<PackSet>()
            - state.ledger.kept();
        if (unneeded.is_empty() && state.ledger.settled == sequence)
            || state.ledger.superseded
            || !self.is_settled(state, &self.view(state))
        {
            return false;
        }
        unneeded.iter().for_each(|no| state.ledger.remove_pack(no));
        state.ledger.settled = sequence;
        state.ledger.peers.values_mut().for_each(|peer| peer.untidy = true);
        (state.unsaved, state.uploads.stale) = (true, true);
        true
    }

    /// Lets go of recipes and cached packs that have done their work. A later repair finds the
    /// files again through the catalog.
    fn release_local(&self, state: &mut State) -> bool {
        let (view, published) = (self.view(state), state.ledger.published_needs());
        let loose = state.ledger.loose();
        let everyone_is_here = view.book.friends.iter().all(|friend| {
            friend.disk.is_some() || state.is_online(friend.slot) || !view.is_present(friend.slot)
        });
        let mut released = false;
        for no in published - loose {
            let Some(pack) = state
                .ledger
                .packs
                .get_mut(&no)
                .filter(|pack| !pack.is_catalog && (pack.has_recipe || pack.is_local))
            else {
                continue;
            };
            let spread = view.spread(pack);
            let is_done = spread.is_restorable()
                && (everyone_is_here || view.loss(&spread) <= view.world.thresholds.max_loss);
            if is_done
                && pack.manifest_in.is_some()
                && pack.rows().all(|(_, row)| row.state != RowState::Leaving)
                && !state.uploads.is_busy_with(&PackSet::from([no]))
            {
                (pack.has_recipe, pack.is_local, released) = (false, false, true);
                state.uploads.searched.remove(no);
                state.uploads.cached_bytes = None;
            }
        }
        released
    }

    /// Fragments gathered for a repair that is no longer wanted.
    async fn clear_spool(self: &Arc<Self>) {
        let is_unused = |state: &State| {
            state.foreign.is_empty() && state.uploads.is_idle() && !state.uploads.has_stuck()
        };
        if is_unused(&self.state.lock()) {
            let _ = self
                .work(|owner| {
                    optional(owner.home.env.disk.remove_tree(&local::spool_dir(&owner.home)))
                })
                .await;
        }
    }

    /// Tidies until nothing more can be done with the holders that are online.
    pub(super) async fn settle(self: &Arc<Self>) -> Result<()> {
        loop {
            self.wait_at_rest().await;
            let did = self.tidy(true).await?;
            self.wait_at_rest().await;
            if !did {
                return Ok(self.save().await?);
            }
        }
    }

    async fn wait_at_rest(&self) {
        self.wait_until(|state| {
            (state.uploads.is_idle()
                && state.online_visits_done()
                && self.is_published(state)
                && !state.has_short_rest())
            .then_some(())
        })
        .await;
    }
}
