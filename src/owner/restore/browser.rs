//! The `ls`, `diff` and `find` commands: working out which snapshots are meant. `entries` reads
//! them.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::choose::{none_until, resolve};
use super::entries::{self, EntryRow};
use crate::format::SnapshotId;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::{Ledger, Snapshot, Stage};
use crate::owner::load::CatalogLoader;
use crate::owner::state::SharedState;
use crate::store::env::Env;

/// A snapshot as the user has named it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SnapshotName {
    /// A folder's name, the start of an id, a date, or "latest", which is the default.
    pub typed: Option<String>,
    /// The time that `typed` stands for as a date. The command works it out, in the user's zone.
    pub at: Option<i64>,
    pub folder: Option<String>,
}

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
        name: &SnapshotName,
        path: Vec<u8>,
        recursive: bool,
    ) -> Result<Vec<EntryRow>> {
        let id = pick(&self.state.read().ledger, name, false)?;
        let catalog = self.catalogs.load().await?;
        self.env.work(move || entries::list(&catalog, id, &path, recursive)).await
    }

    /// If `old` is not typed, compares `new` with the snapshot of its folder before it.
    pub async fn diff(&self, old: &SnapshotName, new: &SnapshotName) -> Result<Vec<EntryRow>> {
        let (old, new) = pick_pair(&self.state.read().ledger, old, new)?;
        let catalog = self.catalogs.load().await?;
        self.env.work(move || entries::diff(&catalog, old, new)).await
    }

    /// Every version of every path that matches, each under the newest snapshot that has it.
    pub async fn find(&self, pattern: Vec<u8>, name: &SnapshotName) -> Result<Vec<EntryRow>> {
        let ids: Vec<SnapshotId> = {
            let ledger = &self.state.read().ledger;
            match name.typed {
                Some(_) => pick_of_each(ledger, name)?,
                None => of_folder(ledger, name).map(|snapshot| snapshot.id).collect(),
            }
        };
        let globs = entries::name_globs(pattern)?;
        let flaw = globs.flaw.clone();
        let catalog = self.catalogs.load().await?;
        let rows = self.env.work(move || entries::find(&catalog, &ids, &globs)).await?;
        flaw.filter(|_| rows.is_empty()).map_or(Ok(rows), |flaw| Err(flaw.into()))
    }

    /// Every path below `top` that matches, and that an older snapshot has and the named one has
    /// not.
    pub async fn deleted(
        &self,
        pattern: Vec<u8>,
        name: &SnapshotName,
        top: Vec<u8>,
    ) -> Result<Vec<EntryRow>> {
        let mut histories = Vec::new();
        {
            let ledger = &self.state.read().ledger;
            for newest in pick_of_each(ledger, name)?.iter().filter_map(|id| ledger.snapshot(*id)) {
                let is_older =
                    |it: &&Snapshot| it.folder == newest.folder && it.order < newest.order;
                let older = ledger.published().rev().filter(is_older).map(|snapshot| snapshot.id);
                histories.push((newest.id, older.collect::<Vec<_>>()));
            }
        }
        let globs = entries::name_globs(pattern)?;
        let catalog = self.catalogs.load().await?;
        let search = move || {
            let mut rows = Vec::new();
            for (newest, older) in histories {
                rows.extend(entries::deleted(&catalog, newest, &older, &top, &globs)?);
            }
            Ok(rows)
        };
        self.env.work(search).await
    }
}

/// The published snapshots of the folder that is meant, or of all, newest first.
fn of_folder<'a>(ledger: &'a Ledger, name: &'a SnapshotName) -> impl Iterator<Item = &'a Snapshot> {
    let is_meant = |it: &&Snapshot| name.folder.as_ref().is_none_or(|folder| *folder == it.folder);
    ledger.published().rev().filter(is_meant)
}

/// Like `pick`, but "latest" and a date mean one snapshot of each folder.
fn pick_of_each(ledger: &Ledger, name: &SnapshotName) -> Result<Vec<SnapshotId>> {
    let one = pick(ledger, name, false)?;
    let typed = name.typed.as_deref().unwrap_or("latest");
    let folders: BTreeSet<&String> = of_folder(ledger, name).map(|it| &it.folder).collect();
    let is_a_time = typed == "latest" || name.at.is_some();
    if !is_a_time || ledger.newest(typed).next().is_some() {
        return Ok(vec![one]);
    }
    let in_folder = |folder: &String| SnapshotName { folder: Some(folder.clone()), ..name.clone() };
    Ok(folders.into_iter().filter_map(|it| pick(ledger, &in_folder(it), false).ok()).collect())
}

/// Finds the snapshot that is meant. `with_pending` includes those that are still being sent.
pub fn pick(ledger: &Ledger, name: &SnapshotName, with_pending: bool) -> Result<SnapshotId> {
    let all = |folder: Option<&str>| -> Vec<&Snapshot> {
        let counts =
            |it: &&Snapshot| it.is_published() || (with_pending && it.stage == Stage::Pending);
        let snapshots = ledger.snapshots().iter().rev().filter(counts);
        snapshots.filter(|snapshot| folder.is_none_or(|name| snapshot.folder == name)).collect()
    };
    let newest = |snapshots: Vec<&Snapshot>| {
        snapshots.iter().find(|snapshot| !snapshot.partial).or(snapshots.first()).map(|it| it.id)
    };
    let folder = name.folder.as_deref();
    let Some(typed) = name.typed.as_deref().filter(|typed| *typed != "latest") else {
        return newest(all(folder)).ok_or_else(|| match folder {
            Some(name) => Error::no_folder(name),
            None => Error::NoSnapshots(" or look into; run `p2pbackup backup`"),
        });
    };
    if let Some(id) = newest(all(Some(typed))) {
        return Ok(id);
    }
    let Some(at) = name.at else { return resolve(all(None).iter().map(|it| it.id), typed) };
    let (until, later): (Vec<_>, Vec<_>) = all(folder).into_iter().partition(|it| it.time <= at);
    newest(until).ok_or_else(|| none_until(at, later.iter().map(|it| it.time).min()))
}

/// The old and the new snapshot of a diff.
fn pick_pair(
    ledger: &Ledger,
    old: &SnapshotName,
    new: &SnapshotName,
) -> Result<(SnapshotId, SnapshotId)> {
    let folder_of = |id| ledger.snapshot(id).map(|snapshot| &snapshot.folder[..]);
    let old = old.typed.is_some().then(|| pick(ledger, old, false)).transpose()?;
    let folder = old.and_then(folder_of).map(String::from).or(new.folder.clone());
    let new = pick(ledger, &SnapshotName { folder, ..new.clone() }, false)?;
    let previous = || {
        let mut older =
            ledger.newest(folder_of(new)?).skip_while(|snapshot| snapshot.id != new).skip(1);
        older.find(|snapshot| !snapshot.partial).map(|snapshot| snapshot.id)
    };
    let old =
        old.or_else(previous).ok_or(Error::NoSnapshots(" or compare with before that one"))?;
    Ok((old, new))
}
