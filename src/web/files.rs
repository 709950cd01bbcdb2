//! The route for getting files back: browsing, searching, a file's versions, and restoring one.

use std::collections::HashSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::input::{PostedPath, path_from_key};
use super::overview::Dated;
use super::reply::{Reply, reply};
use crate::daemon::api::Request;
use crate::daemon::{Failure, wording};
use crate::format::escape::shown_path;
use crate::format::tree;
use crate::owner::restore::{
    EntryRow, History, RestoreOptions, SnapshotName, TypedPath, VersionRow, resolve, restores_of,
    without_logs,
};
use crate::owner::status::SnapshotRow;
use crate::{owner, words};

/// The page is given at most this many entries of one directory, or of one search.
const MAX_LISTED: usize = 5000;

/// `snapshot` is an id, and `path` is a key.
#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    /// Lists a directory, with what older snapshots had in it too.
    List {
        snapshot: String,
        path: String,
    },
    /// Searches all snapshots. With `deleted`, only for what the newest no longer have.
    Search {
        text: String,
        deleted: bool,
    },
    Versions {
        snapshot: String,
        path: String,
    },
    /// With no target it goes back where it was. With `replace`, what differs is kept beside it.
    Restore {
        snapshot: String,
        path: String,
        target: Option<PostedPath>,
        replace: bool,
    },
    /// With no note, it unpins.
    Pin {
        snapshot: String,
        note: Option<String>,
    },
}

/// A snapshot in the page's menu.
#[derive(Serialize)]
pub struct SnapshotChoice {
    #[serde(flatten)]
    row: SnapshotRow,
    label: Dated,
}

/// One directory of a snapshot, or what a search has found.
#[derive(Serialize)]
pub struct Listing {
    /// A row that is not from the snapshot that was asked for names its own.
    rows: Vec<EntryRow>,
    /// For each row, its path as hex.
    keys: Vec<String>,
    /// For each row, its size if it is a file, or else its type.
    details: Vec<String>,
    /// For each row, whether it has been deleted since its snapshot.
    deleted: Vec<bool>,
    /// How many entries were left out.
    more: usize,
    /// Says so, if any were left out.
    more_note: Option<String>,
}

#[derive(Serialize)]
struct Versions {
    /// Newest first.
    versions: Vec<Version>,
    /// Why there may be newer ones.
    doubt: Option<String>,
}

#[derive(Serialize)]
struct Version {
    #[serde(flatten)]
    row: VersionRow,
    detail: String,
}

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    let _turn = context.turn().await;
    match action {
        Action::List { snapshot, path } => reply(list(&context, &snapshot, &path, true).await?),
        Action::Search { text, deleted } => reply(search(&context, &text, deleted).await?),
        Action::Versions { snapshot, path } => reply(versions(&context, &snapshot, &path).await?),
        Action::Restore { snapshot, path, target, replace } => {
            let options = plan_restore(&context, &snapshot, &path, target).await?;
            let request =
                Request::RestorePaths(RestoreOptions { keep_replaced: replace, ..options });
            reply(context.jobs.start(context.node.clone(), request, wording::restore_outcome)?)
        }
        Action::Pin { snapshot, note } => {
            context.forward(Request::Pin { snapshot: named(&snapshot), note }).await
        }
    }
}

fn named(snapshot: &str) -> SnapshotName {
    SnapshotName { typed: Some(snapshot.into()), ..SnapshotName::default() }
}

fn detail(row: &EntryRow) -> String {
    if row.kind == "file" { words::size(row.size) } else { row.kind.clone() }
}

impl Listing {
    /// Each entry comes with whether it has been deleted.
    fn new(mut entries: Vec<(EntryRow, bool)>, advice: &str) -> Self {
        let more = entries.len().saturating_sub(MAX_LISTED);
        entries.truncate(MAX_LISTED);
        let (rows, deleted): (Vec<_>, _) = entries.into_iter().unzip();
        Self {
            keys: rows.iter().map(|row| HEXLOWER.encode(&row.raw_path)).collect(),
            details: rows.iter().map(detail).collect(),
            rows,
            deleted,
            more,
            more_note: (more > 0).then(|| format!("And {more} more, {advice}.")),
        }
    }
}

pub async fn snapshots(context: &Context) -> Result<Vec<SnapshotChoice>, Failure> {
    let rows: Vec<SnapshotRow> = context.ask(Request::Snapshots { all: false }).await?;
    let choice = |row: SnapshotRow| {
        let label = Dated {
            before: format!("{}, ", row.folder),
            time: Some(row.time.clone()),
            after: wording::snapshot_marks(&row),
        };
        SnapshotChoice { row, label }
    };
    Ok(rows.into_iter().map(choice).collect())
}

/// This asks the owner directly, because the answer to a request lacks the paths as bytes.
pub async fn list(
    context: &Context,
    snapshot: &str,
    key: &str,
    with_deleted: bool,
) -> Result<Listing, Failure> {
    let browser = &context.node.owner.browser;
    let (name, path) = (named(snapshot), path_from_key(key)?);
    let present = browser.ls(&name, path.clone(), false).await?;
    let mut entries: Vec<_> = present.into_iter().map(|row| (row, false)).collect();
    if with_deleted {
        let gone = browser.deleted(b"*".to_vec(), &name, path.clone()).await?;
        let gone = gone.into_iter().filter(|row| tree::split(&row.raw_path).0 == path);
        entries.extend(gone.map(|row| (row, true)));
    }
    Ok(Listing::new(entries, "which a restore includes"))
}

/// Lists each path once, under the newest snapshot that has it.
async fn search(context: &Context, text: &str, only_deleted: bool) -> Result<Listing, Failure> {
    let browser = &context.node.owner.browser;
    let pattern = match text.trim() {
        "" if only_deleted => b"*".to_vec(),
        "" => return Err(Failure::usage("type a part of the file's name")),
        text => text.as_bytes().to_vec(),
    };
    let newest = SnapshotName::default();
    let gone = browser.deleted(pattern.clone(), &newest, Vec::new()).await?;
    let place = |row: &EntryRow| (row.folder.clone(), row.raw_path.clone());
    let gone_places: HashSet<_> = gone.iter().map(place).collect();
    let mut rows = if only_deleted { gone } else { browser.find(pattern, &newest).await? };
    let mut listed = HashSet::new();
    rows.retain(|row| listed.insert(place(row)));
    let marked = |row: EntryRow| {
        let is_gone = gone_places.contains(&place(&row));
        (row, is_gone)
    };
    Ok(Listing::new(rows.into_iter().map(marked).collect(), "so type more of the name"))
}

/// Calls `look` with the history of the snapshot's folder, and with the path in it. Also returns
/// why that history may lack the newest snapshots.
async fn look_up<T: Send + 'static>(
    context: &Context,
    snapshot: &str,
    key: &str,
    look: impl FnOnce(&History, &TypedPath) -> Result<T, owner::Error> + Send + 'static,
) -> Result<(T, Option<String>), Failure> {
    let node = &context.node;
    let path = path_from_key(key)?;
    let scratch = node.home.paths.scratch()?;
    let reader = node.owner.restorer.snapshot_reader(scratch.path()).await?;
    let id = resolve(reader.snapshots().iter().map(|(id, _)| *id), snapshot)?;
    let folder = reader.catalog().snapshot(id)?.folder;
    let history = reader.history(Some(&folder))?;
    let found = node.home.env.work(move || look(&history, &TypedPath::in_folder(&folder, &path)));
    Ok((found.await?, reader.doubt.clone()))
}

async fn versions(context: &Context, snapshot: &str, key: &str) -> Result<Versions, Failure> {
    let (rows, doubt) = look_up(context, snapshot, key, History::versions).await?;
    let version = |row: VersionRow| Version { detail: detail(&row.entry), row };
    Ok(Versions { versions: rows.into_iter().map(version).collect(), doubt })
}

async fn plan_restore(
    context: &Context,
    snapshot: &str,
    key: &str,
    target: Option<PostedPath>,
) -> Result<RestoreOptions, Failure> {
    let target = target.map(|target| target.parse()).transpose()?;
    let (name, into) = (named(snapshot), target.clone());
    let plan = move |history: &History, path: &TypedPath| {
        let versions = without_logs(vec![history.version(path, &name)?])?;
        Ok(restores_of(&versions, into.as_deref()).pop())
    };
    let (options, _) = look_up(context, snapshot, key, plan).await?;
    if let Some(target) = target {
        let cannot = format!("cannot restore into {}", shown_path(&target));
        let made = context.node.home.env.work(move || std::fs::create_dir_all(target)).await;
        made.map_err(|error| Failure::io(cannot, &error))?;
    }
    options.ok_or_else(|| Failure::usage("there is nothing to restore"))
}
