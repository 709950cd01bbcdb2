//! Taking other histories into ours: after `recover`, when an old machine has written on, when
//! the ledger was lost, and for `undelete`. A merge only ever adds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::download::Patience;
use super::ledger::{PackSet, Snap, Stage};
use super::progress::Progress;
use super::remote::Found;
use super::status::SnapshotRow;
use super::{Error, Owner, Result, State, local};
use crate::format::record::Record;
use crate::format::{SnapshotId, pb};
use crate::policy::DAY;

/// Retention leaves what was brought back alone for this long, so that there is time to restore it.
const PINNED: f64 = 30.0 * DAY;

impl State {
    /// Another history is known, and nothing is known to keep it from being taken in.
    pub(super) fn can_merge(&self) -> bool {
        !self.foreign.is_empty() && !self.merge_waits && !self.ledger.superseded
    }
}

impl Owner {
    pub(super) async fn keep_merged(self: Arc<Self>) {
        loop {
            self.wait_until(|state| state.can_merge().then_some(())).await;
            let known: Vec<Record> = self.state.lock().foreign.values().cloned().collect();
            let online = |state: &State| {
                state
                    .presence
                    .keys()
                    .copied()
                    .filter(|slot| state.is_online(*slot))
                    .collect::<BTreeSet<_>>()
            };
            let before = online(&self.state.lock());
            let merged = self.merge(known, false, Patience::NONE, Progress::default()).await;
            if let Err(error) = &merged {
                tracing::warn!("an earlier history of this backup cannot be taken in yet: {error}");
            }
            self.edit(|state| {
                state.merge_waits =
                    !merged.as_ref().is_ok_and(Option::is_some) && online(state).is_subset(&before)
            });
            if self.state.lock().merge_waits {
                let woken = self.wait_until(|state| (!state.merge_waits).then_some(()));
                let _ = tokio::time::timeout(10 * self.home.settings().probe_interval, woken).await;
                self.edit(|state| state.merge_waits = false);
            }
        }
    }

    /// The snapshots that were added, or `None` if the catalog is with holders that are away.
    async fn merge(
        self: &Arc<Self>,
        known: Vec<Record>,
        undeleting: bool,
        patience: Patience,
        progress: Progress,
    ) -> Result<Option<Vec<SnapshotId>>> {
        // Held from the first fetched file on, or a sweep would take them for litter.
        let _job = self.job.lock().await;
        let mut remote = self.remote(local::spool_dir(&self.home), progress);
        remote.records.extend(known.into_iter().map(|record| (record.key, record)));
        remote.with_deleted = undeleting;
        // A silent friend is waited for until the user removes it: to merge without its part of the
        // catalog would forget snapshots, and have every holder delete them.
        remote.given_up = self.home.friends.get().removed.iter().copied().collect();
        if undeleting {
            let view = self.view(&self.state.lock());
            let gone = view.book.friends.iter().filter(|friend| !view.is_present(friend.slot));
            remote.given_up.extend(gone.map(|friend| friend.identity));
        }
        remote.fetcher.sources.retain(|source| !remote.given_up.contains(&source.identity));
        let history = self.state.lock().ledger.history.clone();
        let found = remote
            .catalog(&local::catalog_dir(&self.home), patience, |record| {
                undeleting || !history.covers(record.key)
            })
            .await?;
        let bodies = found
            .records
            .iter()
            .map(|record| record.body(&self.home.me.keys))
            .collect::<std::result::Result<Vec<_>, _>>()?;
        self.adopt_settings(bodies.clone(), undeleting).await?;
        if found.is_waiting && !undeleting {
            return Ok(None);
        }
        let seen: Vec<Record> = remote.records.into_values().collect();
        let added =
            self.work(move |owner| owner.take_in(&found, &bodies, &seen, undeleting)).await?;
        self.save().await?;
        Ok(Some(added))
    }

    /// Takes on the friends and folders that records name.
    async fn adopt_settings(
        self: &Arc<Self>,
        bodies: Vec<pb::RecordBody>,
        undeleting: bool,
    ) -> Result<()> {
        let (home, groups): (_, Vec<_>) =
            (self.home.clone(), bodies.iter().flat_map(|body| body.groups.clone()).collect());
        let (friends, folders): (Vec<_>, Vec<_>) =
            bodies.into_iter().map(|body| (body.friends, body.folders)).unzip();
        if !undeleting {
            let deadline = self.home.grace_deadline();
            self.home
                .env
                .work(move || {
                    home.groups
                        .update(|all| groups.iter().for_each(|membership| all.adopt(membership)))
                })
                .await?;
            self.home
                .edit_friends(move |book| {
                    friends.iter().flatten().for_each(|entry| book.adopt(entry, deadline))
                })
                .await?;
            self.home
                .edit_folders(move |all| {
                    folders.iter().flatten().for_each(|entry| all.adopt(entry))
                })
                .await?;
        }
        self.friends_changed();
        Ok(())
    }

    fn take_in(
        &self,
        found: &Found,
        bodies: &[pb::RecordBody],
        seen: &[Record],
        undeleting: bool,
    ) -> Result<Vec<SnapshotId>> {
        for id in &found.packs {
            let length = self.home.env.disk.length(&local::pack_path(&self.home, *id, true))?;
            let ledger = &mut self.state.lock().ledger;
            let is_new = ledger.number(*id).is_none();
            let (_, pack) = ledger.entry(*id, length as u32, true);
            (pack.is_local, pack.adopted) = (true, pack.adopted || is_new);
        }
        let (catalog, _) = self.read_catalog(true)?;
        let mut counter = self.counter(catalog.clone());
        let named: BTreeSet<SnapshotId> =
            bodies.iter().flat_map(|body| &body.snapshots).map(|id| SnapshotId(*id)).collect();
        let (mut snaps, now) = (Vec::new(), self.home.steady.now());
        for id in named.into_iter().filter(|id| {
            self.state.lock().ledger.snapshot(*id).is_none_or(|snap| snap.since().is_none())
        }) {
            match catalog.snapshot(id) {
                Ok(snapshot) if undeleting && snapshot.partial => {}
                Ok(snapshot) => {
                    let mut needs = counter.count(id);
                    if needs.has_unreadable_directory {
                        needs.packs |=
                            self.state.lock().ledger.packs.keys().copied().collect::<PackSet>();
                    }
                    let pinned_until = if undeleting { now + PINNED } else { 0.0 };
                    let snap = Snap {
                        has_gaps: needs.has_gaps,
                        pinned_until,
                        ..Snap::new(id, &snapshot, Stage::Pending, needs.packs)
                    };
                    snaps.extend(Some(snap).filter(|snap| !(undeleting && snap.has_gaps)));
                }
                Err(Error::Format(newer @ crate::format::FormatError::Newer { .. })) => {
                    return Err(newer.into());
                }
                Err(_) if undeleting => {}
                Err(_) => tracing::warn!(
                    "snapshot {id} is lost: too few holders have its part of the catalog"
                ),
            }
        }
        Ok(self.edit(|state| {
            let ledger = &mut state.ledger;
            // What a repack took for dead may be needed now.
            ledger.replacement = None;
            // A merge that could not be finished leaves other histories to the one that can.
            for record in seen.iter().filter(|_| !found.is_waiting) {
                ledger.history.add(record);
                ledger.follow(record);
            }
            ledger.merged = ledger.next_sequence();
            let added: Vec<SnapshotId> = snaps.iter().map(|snap| snap.id).collect();
            let own: BTreeMap<_, _> =
                ledger.snapshots.iter().map(|snap| (snap.folder.clone(), snap.order)).collect();
            for snap in snaps {
                // What it needs may be under the deletion delay, and is asked back at the next listing.
                snap.needs.iter().filter(|_| undeleting).for_each(|no| {
                    _ = ledger.packs.entry(no).and_modify(|pack| pack.adopted = true)
                });
                // One made before the old history was known sorts before it, though its files are newer.
                if !undeleting && own.get(&snap.folder).is_some_and(|order| *order < snap.order) {
                    state.rescan.insert(snap.folder.clone());
                }
                ledger.notes(&snap.folder);
                ledger.add_snapshot(Snap { stage: Stage::Published(ledger.sequence + 1), ..snap });
            }
            ledger.peers.values_mut().for_each(|peer| peer.listed = false);
            state.foreign.retain(|key, _| !state.ledger.history.covers(*key));
            state.touch();
            state.ask_all(true);
            added
        }))
    }

    /// Waits until the holders that are online have been heard, and what they have is merged and
    /// published. False if more of the history is with holders that are away.
    pub async fn catch_up(self: &Arc<Self>) -> bool {
        self.edit(|state| state.ask_all(true));
        let is_settled = |state: &mut State| {
            (state.visits_done() && !state.can_merge() && self.is_published(state))
                .then_some(state.foreign.is_empty())
        };
        self.wait_until(is_settled).await
    }

    /// Brings back the snapshots that holders still keep under their deletion delay.
    pub async fn undelete(
        self: &Arc<Self>,
        wait: Option<Duration>,
        progress: &Progress,
    ) -> Result<Vec<SnapshotRow>> {
        self.catch_up().await;
        self.check_live()?;
        let added = self
            .merge(Vec::new(), true, Patience::of(wait.or(Some(Duration::ZERO))), progress.clone())
            .await?
            .unwrap_or_default();
        self.catch_up().await;
        self.save().await?;
        Ok(self
            .snapshots(true)
            .into_iter()
            .filter(|row| added.iter().any(|id| id.to_string() == row.id))
            .collect())
    }

    pub(super) fn check_live(&self) -> Result<()> {
        if self.state.lock().ledger.superseded { Err(Error::Superseded) } else { Ok(()) }
    }
}
