//! Getting a pack's bytes by the cheapest way: our disk, the user's files, or k fragments.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::download::{DownloadSource, Fetcher};
use super::ledger::{Pack, PackNo, RowState, Stage};
use super::local::recipe::Unmade;
use super::progress::Progress;
use super::{Owner, State, catalog, local};
use crate::format::fragment::FragmentKey;

pub enum Lack {
    /// Not now: holders are asleep, or the folder is away.
    Later,
    /// Not from this machine, and not from the holders that count.
    Never,
    Failed(io::Error),
}

impl Owner {
    pub(super) async fn supply(self: &Arc<Self>, no: PackNo) -> Result<Bytes, Lack> {
        let look = || self.state.lock().ledger.packs.get(&no).cloned().ok_or(Lack::Never);
        let Pack { id, is_catalog, is_local, .. } = look()?;
        if is_local {
            match self
                .work(move |owner| {
                    catalog::read_pack(
                        &owner.home.env,
                        &local::pack_path(&owner.home, id, is_catalog),
                        id,
                    )
                })
                .await
            {
                Ok(bytes) => return Ok(bytes.into()),
                Err(error) => tracing::warn!("{error}"),
            }
            self.edit(|state| {
                _ = state.ledger.packs.entry(no).and_modify(|pack| pack.is_local = false)
            });
        }
        let (mut changed, mut away) = (BTreeSet::new(), false);
        for searched in [false, true].into_iter().filter(|_| !is_catalog) {
            if searched && !self.search_for(no).await {
                break;
            }
            if !look()?.has_recipe {
                continue;
            }
            let make = move |owner: &Self| {
                Some(local::read_recipe(&owner.home, id)?.make(
                    &owner.home.env,
                    &owner.home.me.keys,
                    id,
                ))
            };
            match self.work(make).await {
                Some(Ok(bytes)) => return Ok(bytes.into()),
                Some(Err(Unmade::Away)) => away = true,
                Some(Err(Unmade::Changed(paths))) => changed.extend(paths),
                None => {}
            }
            self.edit(|state| {
                _ = state.ledger.packs.entry(no).and_modify(|pack| pack.has_recipe = away)
            });
        }
        let pack = look()?;
        let (restorable, unheard) = {
            let state = self.state.lock();
            let view = self.view(&state);
            (
                view.reach(&pack).is_restorable(),
                view.is_unheard_of(&pack) || state.uploads.is_sending(no),
            )
        };
        if !restorable && !unheard && !away {
            self.edit(|state| state.give_up_on(no, changed));
            return Err(Lack::Never);
        }
        let bytes = self.download(&pack).await?;
        if is_catalog {
            let copy = bytes.clone();
            self.work(move |owner| local::write_pack(&owner.home, id, true, &copy))
                .await
                .map_err(Lack::Failed)?;
            self.edit(|state| {
                _ = state.ledger.packs.entry(no).and_modify(|pack| pack.is_local = true)
            });
        }
        Ok(bytes)
    }

    /// Looks through the newest snapshots for a pack's files, and for those of the packs in line
    /// behind it. False if that has been tried since the last backup.
    async fn search_for(self: &Arc<Self>, no: PackNo) -> bool {
        let was_searched = self.state.lock().uploads.searched.contains(no);
        let _alone = self.searching.lock().await;
        let packs = {
            let state = self.state.lock();
            if state.uploads.searched.contains(no) {
                return !was_searched;
            }
            let queued = state.uploads.queued() - &state.uploads.searched;
            let mut packs: super::ledger::PackSet = state
                .ledger
                .packs_in(&queued)
                .filter(|(_, pack)| !pack.has_recipe && !pack.is_local)
                .map(|(no, _)| no)
                .collect();
            packs.insert(no);
            packs
        };
        let search = move |owner: &Self| {
            if let Ok((catalog, _)) = owner.read_catalog(false) {
                owner.find_recipes(&catalog, &packs);
            }
            owner.state.lock().uploads.searched |= packs;
        };
        self.work(search).await;
        true
    }

    /// Fetches from the holders that are online. What is not enough waits in the spool for the rest.
    async fn download(self: &Arc<Self>, pack: &Pack) -> Result<Bytes, Lack> {
        let mut fetcher = Fetcher::new(
            self.home.env.clone(),
            self.home.me.keys.identity(),
            local::spool_dir(&self.home),
            Progress::default(),
        );
        fetcher.spool_limit = self.home.settings().cache_size.max(2 * u64::from(pack.length));
        {
            let state = self.state.lock();
            for friend in
                self.home.friends.get().friends.iter().filter(|friend| state.is_online(friend.slot))
            {
                let keys = keys_on(pack, friend.slot);
                if !keys.is_empty() {
                    fetcher.add(DownloadSource::known(friend, self.link_in(&state, friend), keys));
                }
            }
        }
        let fetched = fetcher.fetch_one(pack.id).await;
        self.edit(|state| {
            // A holder that failed us is audited, which finds out what it really has.
            for (identity, _) in fetcher.complaints() {
                state.uploads.suspects.extend(
                    self.home.friends.get().with_identity(identity).map(|friend| friend.slot),
                );
            }
        });
        fetched.map_err(Lack::Failed)?.ok_or(Lack::Later)
    }
}

/// What the ledger says that one holder has of a pack.
pub fn keys_on(pack: &Pack, slot: crate::policy::Slot) -> Vec<FragmentKey> {
    let rows = pack
        .rows()
        .filter(|(_, row)| row.slot == slot && row.state != RowState::Bad)
        .map(|(k, row)| (k, row.row));
    rows.chain(pack.copies.contains(&slot).then_some((1, 0)))
        .map(|(k, row)| FragmentKey { pack: pack.id, k, row })
        .collect()
}

impl State {
    /// Snapshots that were waiting for this pack never can be completed. Their folders are read
    /// again, which repacks what is still wanted.
    fn give_up_on(&mut self, no: PackNo, changed: BTreeSet<Vec<u8>>) {
        let mut folders = BTreeSet::new();
        for snap in self
            .ledger
            .snapshots
            .iter_mut()
            .filter(|snap| snap.stage == Stage::Pending && snap.needs.contains(no))
        {
            snap.stage = Stage::Abandoned;
            folders.insert(snap.folder.clone());
        }
        for (name, notes) in &mut self.ledger.folders {
            if notes.loose.remove(no) {
                folders.insert(name.clone());
            }
        }
        for name in &folders {
            let restless = &mut self.ledger.notes(name).restless;
            for path in changed.iter().take(10_000usize.saturating_sub(restless.len())) {
                let times = restless.entry(path.clone().into()).or_default();
                *times = times.saturating_add(1);
            }
        }
        let hurt = self.ledger.folders.keys().filter(|name| {
            self.ledger.newest(name).next().is_some_and(|snap| snap.needs.contains(no))
        });
        folders.extend(hurt.cloned());
        self.rescan.extend(folders);
        self.ledger.replacement.take_if(|replacement| replacement.new.contains(no));
        self.touch();
    }
}
