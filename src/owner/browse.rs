//! Looking inside snapshots: `ls`, `diff` and `find`.

use std::sync::Arc;

use super::restore::entries;
pub use super::restore::entries::EntryRow;
use super::{Error, Owner, Result, restore};
use crate::format::SnapshotId;

impl Owner {
    /// A snapshot by the start of its id, or the newest of a folder, or with "latest" of any.
    fn pick(&self, typed: Option<&str>, folder: Option<&str>) -> Result<SnapshotId> {
        let ledger = &self.state.lock().ledger;
        let newest = |folder: Option<&str>| {
            let own = || {
                ledger
                    .published()
                    .rev()
                    .filter(|snap| folder.is_none_or(|name| snap.folder == name))
            };
            own().find(|snap| !snap.partial).or(own().next()).map(|snap| snap.id)
        };
        match typed.filter(|typed| *typed != "latest") {
            Some(typed) => newest(Some(typed)).map_or_else(
                || restore::resolve(ledger.published().map(|snap| snap.id), typed),
                Ok,
            ),
            None => newest(folder).ok_or_else(|| {
                folder.map_or(
                    Error::NoSnapshots(" or look into; run `p2pbackup backup`"),
                    Error::no_folder,
                )
            }),
        }
    }

    pub async fn ls(
        self: &Arc<Self>,
        snapshot: Option<&str>,
        folder: Option<&str>,
        path: Vec<u8>,
        recursive: bool,
    ) -> Result<Vec<EntryRow>> {
        let (id, catalog) = (self.pick(snapshot, folder)?, self.catalog().await?);
        self.work(move |_| entries::list(&catalog, id, &path, recursive)).await
    }

    /// With no `old`, compares `new` with the snapshot of its folder before it.
    pub async fn diff(
        self: &Arc<Self>,
        old: Option<&str>,
        new: Option<&str>,
        folder: Option<&str>,
    ) -> Result<Vec<EntryRow>> {
        let folder_of = |id| self.state.lock().ledger.snapshot(id).map(|snap| snap.folder.clone());
        let old = old.map(|old| self.pick(Some(old), folder)).transpose()?;
        let new = self.pick(new, old.and_then(folder_of).as_deref().or(folder))?;
        let name = folder_of(new).unwrap_or_default();
        let before = || {
            self.state
                .lock()
                .ledger
                .newest(&name)
                .skip_while(|snap| snap.id != new)
                .skip(1)
                .find(|snap| !snap.partial)
                .map(|snap| snap.id)
        };
        let old =
            old.or_else(before).ok_or(Error::NoSnapshots(" or compare with before that one"))?;
        let catalog = self.catalog().await?;
        self.work(move |_| entries::diff(&catalog, old, new)).await
    }

    /// Every version of every path that matches, each under the newest snapshot that has it.
    pub async fn find(
        self: &Arc<Self>,
        pattern: Vec<u8>,
        snapshot: Option<&str>,
        folder: Option<&str>,
    ) -> Result<Vec<EntryRow>> {
        let only = snapshot.map(|typed| self.pick(Some(typed), folder)).transpose()?;
        let is_chosen = |snap: &&super::ledger::Snap| {
            only.is_none_or(|id| id == snap.id) && folder.is_none_or(|name| name == snap.folder)
        };
        let ids: Vec<SnapshotId> = self
            .state
            .lock()
            .ledger
            .published()
            .rev()
            .filter(is_chosen)
            .map(|snap| snap.id)
            .collect();
        let globs = entries::name_globs(pattern)?;
        let catalog = self.catalog().await?;
        self.work(move |_| entries::find(&catalog, &ids, &globs)).await
    }
}
