//! Taking other histories into ours: after `recover`, when an old machine has written on, when the
//! ledger was lost, and for `undelete`.
//!
//! Invariant: a merge only adds. A history counts as merged only once no holder that is away could
//! have more of its catalog. If every friend has been asked, it is set aside meanwhile: what can be
//! read of it is taken in, and the rest is kept for when its disk is plugged in.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::divergence::{Head, divergent_snapshots};
use super::recovered_settings;
use crate::format::record::Record;
use crate::format::{FormatError, SnapshotId, pb};
use crate::owner::download::{Found, Patience, Remote};
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::deletion::Scope;
use crate::owner::ledger::{LocalFile, Pin, Snapshot};
use crate::owner::load::{LocalCatalog, UnknownPacks};
use crate::owner::local::LocalStore;
use crate::owner::progress::Progress;
use crate::owner::state::{Links, SharedState, State, SyncRequest};
use crate::policy::DAY;
use crate::store::home::Home;

/// Retention leaves an undeleted snapshot alone for this long, so that there is time to restore it.
const PINNED: f64 = 30.0 * DAY;
/// A merge that has to wait is tried again after this many probe intervals at the latest.
const PROBES_PER_RETRY: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Take in the records that our history lacks.
    Merge,
    /// The same, but only the snapshots whose catalog is whole without the holders that are away.
    SetAside,
    /// Take the snapshots of every record, also of those under holders' deletion delay.
    Undelete,
}

#[derive(Clone)]
pub struct Merger {
    home: Arc<Home>,
    pub(super) state: SharedState,
    pub(super) local: LocalStore,
    links: Links,
    catalog: LocalCatalog,
}

impl Merger {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        links: Links,
        catalog: LocalCatalog,
    ) -> Self {
        Self { home, state, local, links, catalog }
    }

    /// The task that merges every history that a sync has found.
    pub async fn run(self) {
        loop {
            self.state.wait_until(|state| state.records.can_merge()).await;
            let online_before = self.state.read().holders.online();
            let merged = self.merge().await;
            if let Err(error) = &merged {
                tracing::warn!("an earlier history of this backup cannot be taken in yet: {error}");
            }
            let must_wait = self.state.edit(|state| {
                let nobody_came = state.holders.online().is_subset(&online_before);
                let must_wait = !matches!(merged, Ok(true)) && nobody_came;
                state.records.set_merge_waits(must_wait);
                must_wait
            });
            if must_wait {
                let somebody_came = self.state.wait_until(|state| !state.records.merge_waits());
                let retry = PROBES_PER_RETRY * self.home.settings().probe_interval;
                let _ = tokio::time::timeout(retry, somebody_came).await;
                self.state.edit(|state| state.records.set_merge_waits(false));
            }
        }
    }

    /// Waits until the holders that are online have been synced, and what they have is merged and
    /// published. Returns false if more of the history is with holders that are away.
    pub async fn catch_up(&self) -> bool {
        self.state.edit(|state| state.holders.contact_all(SyncRequest::Fresh));
        let outcome = |state: &State| {
            let is_done =
                state.holders.all_synced() && !state.records.can_merge() && state.is_published();
            is_done.then(|| state.records.unmerged().is_empty())
        };
        self.state.wait_for(outcome).await
    }

    /// Returns false if part of the catalog is with holders that are away.
    async fn merge(&self) -> Result<bool> {
        // Without this lock, garbage collection would remove the catalog packs as they arrive.
        let _job = self.state.locks().job.lock().await;
        let mut remote = self.open_remote(Purpose::Merge, Progress::default());
        let mut search = {
            let records = &self.state.read().records;
            remote.records.extend(records.unmerged().clone());
            records.search()
        };
        let remembered = search.records(self.home.me.keys.identity());
        remote.records.extend(remembered.map(|record| (record.key, record)));
        let is_wanted = |record: &Record| !self.state.read().records.knows(record.key);
        let dir = self.local.dir(LocalFile::Catalog);
        let found = remote.catalog(&dir, Patience::NONE, is_wanted).await?;
        self.adopt_configuration(self.bodies(&found)?).await?;
        if search.remember_records(&found.records) {
            recovered_settings::adopt(&self.home, &self.state, &found.records).await?;
        }
        self.state.friends_changed();
        search.asked.extend(remote.reached().map(|(identity, ..)| identity));
        let mut awaited = found.awaited.clone();
        awaited.retain(|pack| !search.shows_lost(*pack, remote.listings_of(*pack)));
        self.state.edit(|state| state.records.keep_search(search.clone()));
        if awaited.is_empty() {
            self.take_in(found, Purpose::Merge).await?;
            return Ok(true);
        }
        let has_asked_every_friend = (self.home.friends.get().active())
            .filter(|holder| holder.kind().is_waited_for())
            .all(|friend| search.asked.contains(&friend.identity));
        if has_asked_every_friend && self.state.read().records.has_unmerged() {
            self.take_in(found, Purpose::SetAside).await?;
            self.state.edit(|state| state.records.set_aside(search.wanted.iter().copied()));
            self.state.save().await?;
        }
        Ok(false)
    }

    fn bodies(&self, found: &Found) -> Result<Vec<pb::RecordBody>> {
        found.records.iter().map(|record| Ok(record.body(&self.home.me.keys)?)).collect()
    }

    /// Adds the snapshots that were found to the ledger, and returns those that are new to it.
    pub(super) async fn take_in(&self, found: Found, purpose: Purpose) -> Result<Vec<SnapshotId>> {
        let ids = self.bodies(&found)?.into_iter().flat_map(|body| body.snapshots);
        let named = ids.map(SnapshotId).collect();
        let heads = Head::all_of(&found.records, &self.home.me.keys)?;
        let this = self.clone();
        let add = move || {
            let snapshots = this.read_snapshots(&found, named, purpose)?;
            let add = |state: &mut State| {
                add_snapshots(state, snapshots, &found.records, &heads, purpose)
            };
            Result::Ok(this.state.edit(add))
        };
        let added = self.home.env.work(add).await?;
        self.state.save().await?;
        Ok(added)
    }

    pub(super) fn open_remote(&self, purpose: Purpose, progress: Progress) -> Remote {
        let mut remote = self.links.remote(self.local.spool_dir(), progress);
        // A merge waits for a silent friend until the user removes it. Without its part of the
        // catalog, snapshots would be forgotten, and every holder would be told to delete them.
        remote.given_up = self.home.friends.get().removed.iter().copied().collect();
        if purpose == Purpose::Undelete {
            let view = self.state.read().view();
            let gone = view.holders.friends.iter().filter(|friend| !view.is_present(friend.slot));
            remote.given_up.extend(gone.map(|friend| friend.identity));
            remote.with_deleted = true;
        }
        remote.fetcher.sources.retain(|source| !remote.given_up.contains(&source.identity));
        remote
    }

    /// Takes on the groups, friends and folders that records name.
    async fn adopt_configuration(&self, bodies: Vec<pb::RecordBody>) -> Result<()> {
        let mut groups = Vec::new();
        let mut friends = Vec::new();
        let mut folders = Vec::new();
        for body in bodies {
            groups.extend(body.groups);
            friends.extend(body.friends);
            folders.extend(body.folders);
        }
        let deadline = self.home.grace_deadline();
        let home = self.home.clone();
        let adopt_groups =
            move || home.groups.update(|all| groups.iter().for_each(|entry| all.adopt(entry)));
        self.home.env.work(adopt_groups).await?;
        self.home
            .edit_friends(move |all| friends.iter().for_each(|entry| all.adopt(entry, deadline)))
            .await?;
        self.adopt_series(&folders).await?;
        self.home
            .edit_folders(move |all| folders.iter().for_each(|entry| all.adopt(entry)))
            .await?;
        Ok(())
    }

    /// Saves the series of the folders that are about to be adopted.
    async fn adopt_series(&self, entries: &[pb::FolderEntry]) -> Result<()> {
        let known = self.home.folders.get();
        // Of several entries with one name, the first is adopted.
        for entry in entries.iter().rev().filter(|entry| known.named(&entry.name).is_none()) {
            self.state.edit(|state| state.ledger.folder_adopted(&entry.name, entry.series));
        }
        Ok(self.state.save().await?)
    }

    /// Adds the downloaded catalog's packs to the ledger, and reads from it those of the `named`
    /// snapshots that the ledger has not published. Blocks on the disk.
    fn read_snapshots(
        &self,
        found: &Found,
        named: BTreeSet<SnapshotId>,
        purpose: Purpose,
    ) -> Result<Vec<Snapshot>> {
        for id in &found.packs {
            let length = self.local.catalog_pack_length(*id)? as u32;
            self.state.edit_quietly(|state| state.ledger.adopt_catalog_pack(*id, length));
        }
        let (catalog, _) = self.catalog.read(UnknownPacks::Adopt)?;
        let mut counter = self.catalog.reference_counter(catalog.clone());
        let is_undelete = purpose == Purpose::Undelete;
        let takes_only_whole = purpose != Purpose::Merge;
        let pinned_until = if is_undelete { self.home.steady.now() + PINNED } else { 0.0 };
        let is_known =
            |id| self.state.read().ledger.snapshot(id).is_some_and(Snapshot::is_published);
        let mut snapshots = Vec::new();
        let is_forgotten = |id| !is_undelete && self.state.read().ledger.is_kept_from_merges(id);
        for id in named.into_iter().filter(|id| !is_known(*id) && !is_forgotten(*id)) {
            let stored = match catalog.snapshot(id) {
                Ok(stored) if is_undelete && stored.partial => continue,
                Ok(stored) => stored,
                Err(Error::Format(newer @ FormatError::Newer { .. })) => return Err(newer.into()),
                Err(_) if takes_only_whole => continue,
                Err(_) => {
                    tracing::warn!(
                        "snapshot {id} is lost: too few holders have its part of the catalog"
                    );
                    continue;
                }
            };
            let mut references = counter.count(id);
            if takes_only_whole && references.has_gaps {
                continue;
            }
            // The unreadable directory may refer to any pack, so none may be deleted.
            if references.has_unreadable_directory {
                references.packs |= self.state.read().ledger.pack_numbers();
            }
            let snapshot = Snapshot::pending(id, &stored, references.packs);
            snapshots.push(Snapshot { has_gaps: references.has_gaps, pinned_until, ..snapshot });
        }
        Ok(snapshots)
    }
}

/// `records` are those that the snapshots were read from.
fn add_snapshots(
    state: &mut State,
    snapshots: Vec<Snapshot>,
    records: &[Record],
    heads: &[Head],
    purpose: Purpose,
) -> Vec<SnapshotId> {
    let added = snapshots.iter().map(|snapshot| snapshot.id).collect();
    let mut divergent = Vec::new();
    match purpose {
        Purpose::Merge | Purpose::SetAside => {
            divergent = divergent_snapshots(state, heads, &snapshots);
            rescan_overtaken_folders(state, &snapshots);
            state.records.finish_merge(if purpose == Purpose::Merge { records } else { &[] });
            state.ledger.require_new_listings();
        }
        // An undelete does not wait for holders that are gone, so it may have seen only part of a
        // history. Marking records as merged is left to a merge, which does wait.
        Purpose::Undelete => {
            for snapshot in &snapshots {
                state.ledger.request_undelete(&snapshot.packs);
            }
            let view = state.view();
            let damaged = view.out_of_reach(&state.ledger) & state.ledger.published_packs();
            state.ledger.request_undelete(&damaged);
            for record in records {
                state.records.sort_after(record);
            }
            state.records.finish_merge(&[]);
            state.ledger.require_new_listings_of(|slot| view.is_present(slot));
        }
    }
    state.ledger.merge_snapshots(snapshots, state.records.upcoming_sequence());
    if !state.records.has_unmerged() && !state.records.has_set_aside() {
        state.ledger.merges_ended();
    }
    for id in divergent {
        state.ledger.mark_divergent(id);
    }
    for Head { body, .. } in heads.iter().filter(|_| purpose != Purpose::Undelete) {
        for pin in &body.pins {
            let adopted = Pin { note: pin.note.clone(), is_automatic: pin.automatic };
            state.ledger.add_pin(SnapshotId(pin.snapshot), adopted);
        }
        state.ledger.adopt_expunging(body);
    }
    if purpose == Purpose::Merge {
        state.ledger.keep_merged_catalog(|snapshot| heads.iter().any(|head| head.names(snapshot)));
    }
    if purpose == Purpose::SetAside {
        state.decide_and_apply(Scope::UnclaimedPacks);
    }
    state.holders.contact_all(SyncRequest::Fresh);
    added
}

/// A snapshot made before a history was known sorts before it, though its files may be newer. A
/// new scan puts them on top again.
fn rescan_overtaken_folders(state: &mut State, snapshots: &[Snapshot]) {
    for snapshot in snapshots {
        let newest_own = state.ledger.history_of(&snapshot.folder).next();
        if newest_own.is_some_and(|own| own.order <= snapshot.order) {
            state.activity.request_rescan_after_merge(&snapshot.folder);
        }
    }
}
