//! The `ls`, `diff` and `find` commands: working out which snapshots are meant. `entries` reads
//! them.

use std::sync::Arc;

use super::choose::resolve;
use super::entries::{self, EntryRow};
use crate::format::SnapshotId;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::Ledger;
use crate::owner::load::CatalogLoader;
use crate::owner::state::SharedState;
use crate::store::env::Env;

pub struct Browser {
    env: Arc<Env>,
    state: SharedState,
    catalogs: CatalogLoader,
}

impl Browser {
    pub fn new(env: Arc<Env>, state: SharedState, catalogs: CatalogLoader) -> Self {
        Self { env, state, catalogs }
    }

    pub async fn ls(
        &self,
        snapshot: Option<&str>,
        folder: Option<&str>,
        path: Vec<u8>,
        recursive: bool,
    ) -> Result<Vec<EntryRow>> {
        let id = pick(&self.state.read().ledger, snapshot, folder)?;
        let catalog = self.catalogs.load().await?;
        self.env.work(move || entries::list(&catalog, id, &path, recursive)).await
    }

    /// Without `old`, compares `new` with the snapshot of its folder before it.
    pub async fn diff(
        &self,
        old: Option<&str>,
        new: Option<&str>,
        folder: Option<&str>,
    ) -> Result<Vec<EntryRow>> {
        let (old, new) = pick_pair(&self.state.read().ledger, old, new, folder)?;
        let catalog = self.catalogs.load().await?;
        self.env.work(move || entries::diff(&catalog, old, new)).await
    }

    /// Every version of every path that matches, each under the newest snapshot that has it.
    pub async fn find(
        &self,
        pattern: Vec<u8>,
        snapshot: Option<&str>,
        folder: Option<&str>,
    ) -> Result<Vec<EntryRow>> {
        let ids: Vec<SnapshotId> = {
            let state = self.state.read();
            let only =
                snapshot.map(|typed| pick(&state.ledger, Some(typed), folder)).transpose()?;
            (state.ledger.published().rev())
                .filter(|snapshot| only.is_none_or(|id| id == snapshot.id))
                .filter(|snapshot| folder.is_none_or(|name| name == snapshot.folder))
                .map(|snapshot| snapshot.id)
                .collect()
        };
        let globs = entries::name_globs(pattern)?;
        let catalog = self.catalogs.load().await?;
        self.env.work(move || entries::find(&catalog, &ids, &globs)).await
    }
}

/// `typed` is a folder's name, the start of a snapshot's id, or "latest", which is the default.
fn pick(ledger: &Ledger, typed: Option<&str>, folder: Option<&str>) -> Result<SnapshotId> {
    let newest = |folder: Option<&str>| {
        let all = || {
            ledger
                .published()
                .rev()
                .filter(|snapshot| folder.is_none_or(|name| snapshot.folder == name))
        };
        all()
            .find(|snapshot| !snapshot.partial)
            .or_else(|| all().next())
            .map(|snapshot| snapshot.id)
    };
    match typed.filter(|typed| *typed != "latest") {
        Some(typed) => match newest(Some(typed)) {
            Some(id) => Ok(id),
            None => resolve(ledger.published().map(|snapshot| snapshot.id), typed),
        },
        None => newest(folder).ok_or_else(|| match folder {
            Some(name) => Error::no_folder(name),
            None => Error::NoSnapshots(" or look into; run `p2pbackup backup`"),
        }),
    }
}

/// The old and the new snapshot of a diff.
fn pick_pair(
    ledger: &Ledger,
    old: Option<&str>,
    new: Option<&str>,
    folder: Option<&str>,
) -> Result<(SnapshotId, SnapshotId)> {
    let folder_of = |id| ledger.snapshot(id).map(|snapshot| &snapshot.folder[..]);
    let old = old.map(|old| pick(ledger, Some(old), folder)).transpose()?;
    let new = pick(ledger, new, old.and_then(folder_of).or(folder))?;
    let previous = || {
        let mut older =
            ledger.newest(folder_of(new)?).skip_while(|snapshot| snapshot.id != new).skip(1);
        older.find(|snapshot| !snapshot.partial).map(|snapshot| snapshot.id)
    };
    let old =
        old.or_else(previous).ok_or(Error::NoSnapshots(" or compare with before that one"))?;
    Ok((old, new))
}
