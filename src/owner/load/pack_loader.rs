//! Getting a pack's bytes: from our disk, or else from the user's files, or else from k holders.
//!
//! Invariant: bytes are returned only after they have been checked against the pack's id.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::local_catalog::LocalCatalog;
use crate::format::PackId;
use crate::owner::download::{DownloadSource, Fetcher};
use crate::owner::ledger::{Pack, PackNo, PackSet};
use crate::owner::local::LocalStore;
use crate::owner::local::recipe::RebuildError;
use crate::owner::progress::Progress;
use crate::owner::state::{Links, SharedState};
use crate::store::home::Home;

pub enum LoadError {
    /// Not now: its holders are asleep, or its folder is away.
    Later,
    /// Not from this machine, and not from the holders that count.
    Never,
    Io(io::Error),
}

/// Why the user's files did not give a pack.
#[derive(Default)]
struct Obstacles {
    /// Paths that no longer have the bytes.
    changed: BTreeSet<Vec<u8>>,
    /// A folder cannot be opened, and may be back later.
    folder_is_away: bool,
}

#[derive(Clone)]
pub struct PackLoader {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    links: Links,
    catalog: LocalCatalog,
}

impl PackLoader {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        links: Links,
        catalog: LocalCatalog,
    ) -> Self {
        Self { home, state, local, links, catalog }
    }

    fn entry(&self, no: PackNo) -> Result<Pack, LoadError> {
        self.state.read().ledger.pack(no).cloned().ok_or(LoadError::Never)
    }

    /// If the pack turns out to be lost, the snapshots that were waiting for it are abandoned.
    pub async fn load_pack(&self, no: PackNo) -> Result<Bytes, LoadError> {
        self.load_pack_before(no, &PackSet::new()).await
    }

    /// The same when the packs in `next` will follow, so that one search for files serves them all.
    pub async fn load_pack_before(&self, no: PackNo, next: &PackSet) -> Result<Bytes, LoadError> {
        let Pack { id, is_catalog, is_local, .. } = self.entry(no)?;
        if is_local && let Some(bytes) = self.read_local(no, id, is_catalog).await {
            return Ok(bytes);
        }
        let mut obstacles = Obstacles::default();
        if !is_catalog {
            if let Some(bytes) = self.make_from_recipe(no, &mut obstacles).await? {
                return Ok(bytes);
            }
            if self.search_for_files(no, next).await
                && let Some(bytes) = self.make_from_recipe(no, &mut obstacles).await?
            {
                return Ok(bytes);
            }
        }
        let pack = self.entry(no)?;
        if !obstacles.folder_is_away && !self.may_be_with_holders(no, &pack) {
            self.state.edit(|state| {
                for folder in state.ledger.pack_lost(no, &obstacles.changed) {
                    state.activity.request_rescan(&folder);
                }
            });
            return Err(LoadError::Never);
        }
        if !is_catalog && !obstacles.folder_is_away {
            self.state.edit_quietly(|state| state.pack_cannot_be_made(no));
        }
        let bytes = self.download(&pack).await?;
        if is_catalog {
            let local = self.local.clone();
            let copy = bytes.clone();
            self.home
                .env
                .work(move || local.write_pack(id, true, &copy))
                .await
                .map_err(LoadError::Io)?;
            self.state.edit(|state| state.ledger.set_local(no, true));
        }
        Ok(bytes)
    }

    async fn read_local(&self, no: PackNo, id: PackId, is_catalog: bool) -> Option<Bytes> {
        let local = self.local.clone();
        match self.home.env.work(move || local.read_pack(id, is_catalog)).await {
            Ok(bytes) => Some(bytes.into()),
            Err(error) => {
                tracing::warn!("{error}");
                self.state.edit(|state| state.ledger.set_local(no, false));
                None
            }
        }
    }

    /// A recipe that fails is dropped, unless its folder may be back later.
    async fn make_from_recipe(
        &self,
        no: PackNo,
        obstacles: &mut Obstacles,
    ) -> Result<Option<Bytes>, LoadError> {
        let Pack { id, has_recipe, .. } = self.entry(no)?;
        if !has_recipe {
            return Ok(None);
        }
        let local = self.local.clone();
        let home = self.home.clone();
        let folders = home.folders.get();
        let make =
            move || Some(local.read_recipe(id)?.make(&home.env, &home.me.keys, &folders, id));
        match self.home.env.work(make).await {
            Some(Ok(bytes)) => return Ok(Some(bytes.into())),
            Some(Err(RebuildError::FolderUnavailable)) => obstacles.folder_is_away = true,
            Some(Err(RebuildError::FilesChanged(paths))) => obstacles.changed.extend(paths),
            None => {}
        }
        self.state.edit(|state| state.ledger.set_has_recipe(no, obstacles.folder_is_away));
        Ok(None)
    }

    /// Looks through the newest snapshots for a pack's files, and for those of the packs in line
    /// behind it. Returns false if that had already been tried since the last backup.
    async fn search_for_files(&self, no: PackNo, next: &PackSet) -> bool {
        let was_searched = self.state.read().activity.searched().contains(no);
        let _one_at_a_time = self.state.locks().recipe_search.lock().await;
        let packs = {
            let state = self.state.read();
            if state.activity.searched().contains(no) {
                return !was_searched;
            }
            let ledger = &state.ledger;
            let queued = ledger.packs_among(&state.uploads.queued_packs(), |it| !it.has_recipe);
            let unsearched = (queued | next) - state.activity.searched();
            let mut packs = ledger.packs_among(&unsearched, |it| !it.is_local && !it.is_catalog);
            packs.insert(no);
            packs
        };
        let this = self.clone();
        let search = move || {
            this.catalog.find_recipes(&packs);
            this.state.edit_quietly(|state| state.activity.mark_searched(&packs));
        };
        self.home.env.work(search).await;
        true
    }

    fn may_be_with_holders(&self, no: PackNo, pack: &Pack) -> bool {
        let state = self.state.read();
        let view = state.view();
        view.downloadable(pack).is_restorable()
            || view.awaits_listing(pack)
            || state.uploads.transfers().is_sending(no)
    }

    /// Downloads from the holders that are online. If they are too few, their fragments wait in the
    /// spool for the rest.
    async fn download(&self, pack: &Pack) -> Result<Bytes, LoadError> {
        let env = self.home.env.clone();
        let owner = self.home.me.keys.identity();
        let mut fetcher = Fetcher::new(env, owner, self.local.spool_dir(), Progress::default());
        fetcher.spool_limit = self.home.settings().cache_size.max(2 * u64::from(pack.length));
        for friend in &self.home.friends.get().friends {
            let keys = pack.keys_on(friend.slot);
            if !keys.is_empty() && self.state.read().holders.is_online(friend.slot) {
                fetcher.add(DownloadSource::known(friend, self.links.to(friend), keys));
            }
        }
        let fetched = fetcher.fetch_one(pack.id).await;
        let friends = self.home.friends.get();
        self.state.edit(|state| {
            // A holder that failed us is audited, which finds out what it really has.
            for friend in
                fetcher.complaints().filter_map(|(identity, _)| friends.with_identity(identity))
            {
                state.holders.suspect(friend.slot);
            }
        });
        fetched.map_err(LoadError::Io)?.ok_or(LoadError::Later)
    }
}
