//! Listing, comparing and searching the entries of snapshots, for `ls`, `diff` and `find`.
//!
//! These functions read only the catalog, and block on the disk.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::databases::owner_of;
use crate::format::escape::shown;
use crate::format::tree::{self, Entry, EntryKind};
use crate::format::{SnapshotId, pb};
use crate::owner::error::{Error, Result};
use crate::owner::filter::Globs;
use crate::owner::local::catalog::{Catalog, Entries};
use crate::words;

/// A longer answer is refused, because it is held in memory and nobody could use it whole.
const MAX_ROWS: usize = 2_000_000;

/// One entry of an answer. Its strings are ready to print, and its field names appear in JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EntryRow {
    pub path: String,
    /// The exact bytes of the path, without escapes.
    #[serde(skip)]
    pub raw_path: Vec<u8>,
    #[serde(rename = "type")]
    pub kind: String,
    pub size: u64,
    pub mode: u32,
    pub mtime: String,
    /// Where a symbolic link points.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub target: Option<String>,
    /// From `diff`: "added", "removed", "modified" or "metadata".
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub change: Option<String>,
    /// From `find`: the snapshot that has this version.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub snapshot: Option<String>,
    /// From `find`: the folder that the snapshot is of.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub folder: Option<String>,
}

impl EntryRow {
    pub fn new(path: &[u8], entry: &Entry) -> Self {
        Self {
            path: shown(path),
            raw_path: path.to_vec(),
            kind: entry.kind().as_str_name().to_lowercase(),
            size: entry.size,
            mode: entry.mode,
            mtime: words::timestamp(entry.mtime_seconds),
            target: (entry.kind() == EntryKind::Symlink).then(|| shown(&entry.link_target)),
            change: None,
            snapshot: None,
            folder: None,
        }
    }

    pub fn found_in(self, id: SnapshotId, snapshot: &pb::Snapshot) -> Self {
        Self { snapshot: Some(id.to_string()), folder: Some(shown(&snapshot.folder)), ..self }
    }
}

/// Adds a row to an answer, and fails if that makes it too long.
fn push_row(rows: &mut Vec<EntryRow>, row: EntryRow) -> Result<()> {
    rows.push(row);
    if rows.len() > MAX_ROWS {
        let message = format!("that is over {MAX_ROWS} entries; ask about a smaller part");
        return Err(Error::Usage(message));
    }
    Ok(())
}

/// Lists the contents of the directory at `path` in a snapshot, or just the entry there if it is
/// not a directory. The path is as the user typed it: in the folder, or in full.
pub fn list(
    catalog: &Arc<Catalog>,
    id: SnapshotId,
    path: &[u8],
    recursive: bool,
) -> Result<Vec<EntryRow>> {
    let snapshot = catalog.snapshot(id)?;
    let root = snapshot.root_entry();
    let is_absolute = path.starts_with(b"/");
    let mut path = tree::names(path).collect::<Vec<_>>().join(&b'/');
    if is_absolute
        && catalog.lookup(root.clone(), &path)?.is_none()
        && let Some(inside) = tree::below(&tree::tidy(&snapshot.path), &path)
    {
        path = inside.to_vec();
    }
    let Some(top) = catalog.lookup(root, &path)? else {
        return Err(Error::NotFound { kind: "path", name: shown(&path), list: "ls" });
    };
    if !top.is_dir() {
        return Ok(vec![EntryRow::new(&path, &top)]);
    }
    let mut rows = Vec::new();
    let mut walk = catalog.walk(&top);
    while let Some((below, entry)) = walk.next() {
        push_row(&mut rows, EntryRow::new(&tree::join(&path, &below), &entry?))?;
        if !recursive {
            walk.prune();
        }
    }
    Ok(rows)
}

/// Lists the entries that differ between two snapshots, sorted by path.
pub fn diff(catalog: &Arc<Catalog>, old: SnapshotId, new: SnapshotId) -> Result<Vec<EntryRow>> {
    let mut rows = Vec::new();
    let top = ChangedDirectory {
        path: Vec::new(),
        old: catalog.snapshot(old)?.root_entry(),
        new: catalog.snapshot(new)?.root_entry(),
    };
    let visit = |path: &[u8], old: Option<&Entry>, new: Option<&Entry>| {
        let (entry, change) = match (old, new) {
            (Some(old), Some(new)) => (new, change_between(old, new)),
            (Some(old), None) => (old, Some("removed")),
            (None, Some(new)) => (new, Some("added")),
            (None, None) => return Ok(()),
        };
        let Some(change) = change else { return Ok(()) };
        push_row(&mut rows, EntryRow { change: Some(change.into()), ..EntryRow::new(path, entry) })
    };
    compare(catalog, top, |_| true, visit)?;
    rows.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(rows)
}

/// Visits each name, with its old and its new entry, in every directory whose contents differ and
/// that `enters` accepts.
fn compare(
    catalog: &Arc<Catalog>,
    top: ChangedDirectory,
    mut enters: impl FnMut(&ChangedDirectory) -> bool,
    mut visit: impl FnMut(&[u8], Option<&Entry>, Option<&Entry>) -> Result<()>,
) -> Result<()> {
    let mut directories = vec![top];
    while let Some(directory) = directories.pop() {
        if !enters(&directory) {
            continue;
        }
        let mut olds = Lookahead::new(catalog.entries(&directory.old))?;
        let mut news = Lookahead::new(catalog.entries(&directory.new))?;
        loop {
            let (old, new) = take_next_name(&mut olds, &mut news)?;
            let Some(entry) = old.as_ref().or(new.as_ref()) else { break };
            let path = tree::join(&directory.path, &entry.name);
            visit(&path, old.as_ref(), new.as_ref())?;
            // A side that has no directory with this name is compared as an empty one.
            let old = old.filter(Entry::is_dir).unwrap_or_default();
            let new = new.filter(Entry::is_dir).unwrap_or_default();
            if old.chunks != new.chunks {
                directories.push(ChangedDirectory { path, old, new });
            }
        }
    }
    Ok(())
}

/// Two versions of a directory whose contents differ.
struct ChangedDirectory {
    path: Vec<u8>,
    old: Entry,
    new: Entry,
}

/// The entries of a directory, with the next one already read.
struct Lookahead {
    next: Option<Entry>,
    rest: Entries,
}

impl Lookahead {
    fn new(mut rest: Entries) -> Result<Self> {
        let next = rest.next().transpose()?;
        Ok(Self { next, rest })
    }

    fn take(&mut self) -> Result<Option<Entry>> {
        let following = self.rest.next().transpose()?;
        Ok(std::mem::replace(&mut self.next, following))
    }
}

/// Takes the old and the new entry for the lowest name that is left on either side.
fn take_next_name(
    olds: &mut Lookahead,
    news: &mut Lookahead,
) -> Result<(Option<Entry>, Option<Entry>)> {
    let order = match (&olds.next, &news.next) {
        (Some(old), Some(new)) => old.name.cmp(&new.name),
        (Some(_), None) => Ordering::Less,
        (None, Some(_)) => Ordering::Greater,
        (None, None) => return Ok((None, None)),
    };
    let old = if order.is_le() { olds.take()? } else { None };
    let new = if order.is_ge() { news.take()? } else { None };
    Ok((old, new))
}

/// Says how two entries with the same name differ, if they do.
fn change_between(old: &Entry, new: &Entry) -> Option<&'static str> {
    let both_directories = old.is_dir() && new.is_dir();
    if !both_directories && !old.same_contents(new) {
        return Some("modified");
    }
    let same_metadata = if old.is_dir() {
        // A directory's time changes with its entries, which get rows of their own.
        let with_new_time =
            Entry { mtime_seconds: new.mtime_seconds, mtime_nanos: new.mtime_nanos, ..old.clone() };
        with_new_time.same_metadata(new)
    } else {
        old.same_metadata(new)
    };
    (!same_metadata).then_some("metadata")
}

/// Compiles the pattern that the user gave to `find`. Case is ignored, and a plain word without
/// wildcards matches anywhere in a name.
pub fn name_globs(pattern: Vec<u8>) -> Result<Globs> {
    let is_word = !pattern.iter().any(|byte| b"*?/".contains(byte));
    let literal = str::from_utf8(&pattern).ok().filter(|_| is_word).map(globset::escape);
    let widened = literal.map(|word| format!("*{word}*").into_bytes());
    Ok(Globs::new(&widened.into_iter().chain([pattern]).collect::<Vec<_>>(), true)?)
}

/// A pattern may also give the path in full, as it was on the computer.
fn is_found(globs: &Globs, snapshot: &pb::Snapshot, path: &[u8]) -> bool {
    globs.matches(path)
        || (globs.is_absolute && globs.matches(&tree::tidy(&tree::join(&snapshot.path, path))))
}

/// Lists each path in the directory `top` that matches and that `newest` lacks, with the first of
/// `older` that has it. The logs of databases come and go all the time, and are left out.
pub fn deleted(
    catalog: &Arc<Catalog>,
    newest: SnapshotId,
    older: &[SnapshotId],
    top: &[u8],
    globs: &Globs,
) -> Result<Vec<EntryRow>> {
    let top_of = |snapshot: &pb::Snapshot| {
        let entry = catalog.lookup(snapshot.root_entry(), top)?;
        Result::Ok(entry.filter(Entry::is_dir).unwrap_or_default())
    };
    let now = top_of(&catalog.snapshot(newest)?)?;
    let mut rows = Vec::new();
    let mut listed = HashSet::new();
    let mut compared = HashSet::new();
    for id in older {
        let snapshot = catalog.snapshot(*id)?;
        let top =
            ChangedDirectory { path: top.to_vec(), old: top_of(&snapshot)?, new: now.clone() };
        let is_new = |it: &ChangedDirectory| {
            compared.insert(blake3::hash(&[&it.path[..], &it.old.chunks].join(&0)))
        };
        compare(catalog, top, is_new, |path, old, new| {
            // A file whose name a directory has taken is gone too.
            let gone = old.filter(|old| new.is_none_or(|new| new.is_dir() && !old.is_dir()));
            let gone = gone.filter(|old| owner_of(catalog, &snapshot, path, old).is_none());
            match gone.filter(|_| is_found(globs, &snapshot, path) && listed.insert(path.to_vec()))
            {
                Some(old) => push_row(&mut rows, EntryRow::new(path, old).found_in(*id, &snapshot)),
                None => Ok(()),
            }
        })?;
    }
    rows.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(rows)
}

/// Lists every version of every path that matches. Each version is listed once, with the first of
/// `ids` that has it, so the caller passes the snapshots newest first.
pub fn find(catalog: &Arc<Catalog>, ids: &[SnapshotId], globs: &Globs) -> Result<Vec<EntryRow>> {
    let mut rows = Vec::new();
    let mut listed = HashSet::new();
    let mut searched_directories = HashSet::new();
    for id in ids {
        let snapshot = catalog.snapshot(*id)?;
        let version = |path: &[u8], contents: &[u8]| {
            blake3::hash(&[snapshot.folder.as_bytes(), path, contents].join(&0))
        };
        let mut walk = catalog.walk(&snapshot.root_entry());
        while let Some((path, entry)) = walk.next() {
            let entry = entry?;
            // A directory is listed only once, however its contents change.
            let contents: &[u8] = if entry.is_dir() { &[] } else { &entry.chunks };
            if is_found(globs, &snapshot, &path) && listed.insert(version(&path, contents)) {
                push_row(&mut rows, EntryRow::new(&path, &entry).found_in(*id, &snapshot))?;
            }
            if entry.is_dir() && !searched_directories.insert(version(&path, &entry.chunks)) {
                walk.prune();
            }
        }
    }
    Ok(rows)
}
