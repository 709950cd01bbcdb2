//! Looking inside snapshots: `ls`, `diff` and `find`.

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::{Error, Owner, Result, restore};
use crate::format::SnapshotId;
use crate::format::escape::shown;
use crate::format::tree::{self, Entry, EntryKind};
use crate::owner::filter::Globs;
use crate::words;

/// More rows than this are no answer that a person or a script can use whole.
pub const MAX_ROWS: usize = 2_000_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EntryRow {
    pub path: String,
    #[serde(skip)]
    pub raw_path: Vec<u8>,
    #[serde(rename = "type")]
    pub kind: String,
    pub size: u64,
    pub mode: u32,
    pub mtime: String,
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub target: Option<String>,
    /// In a diff: added, removed, modified or metadata.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub change: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub snapshot: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", default)]
    pub folder: Option<String>,
}

impl EntryRow {
    pub fn new(path: &[u8], entry: &Entry) -> Self {
        let kind = entry.kind().as_str_name().to_lowercase();
        let target = (entry.kind() == EntryKind::Symlink).then(|| shown(&entry.link_target));
        Self {
            path: shown(path),
            raw_path: path.to_vec(),
            kind,
            size: entry.size,
            mode: entry.mode,
            mtime: words::timestamp(entry.mtime_seconds),
            target,
            change: None,
            snapshot: None,
            folder: None,
        }
    }
}

fn push(rows: &mut Vec<EntryRow>, row: EntryRow) -> Result<()> {
    rows.push(row);
    if rows.len() > MAX_ROWS {
        Err(Error::Usage(format!("that is over {MAX_ROWS} entries; ask about a smaller part")))
    } else {
        Ok(())
    }
}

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
        let names: Vec<&[u8]> =
            path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
        let path = names.join(&b'/');
        let list = move |_: &Self| {
            let top = catalog
                .lookup(catalog.snapshot(id)?.root_entry(), &path)?
                .ok_or_else(|| Error::NotFound { kind: "path", name: shown(&path), list: "ls" })?;
            if !top.is_dir() {
                return Ok(vec![EntryRow::new(&path, &top)]);
            }
            let (mut walk, mut rows) = (catalog.walk(&top), Vec::new());
            while let Some((inner, entry)) = walk.next() {
                push(&mut rows, EntryRow::new(&tree::join(&path, &inner), &entry?))?;
                if !recursive {
                    walk.prune();
                }
            }
            Ok(rows)
        };
        self.work(list).await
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
        self.work(move |_| {
            compare(
                &catalog,
                catalog.snapshot(old)?.root_entry(),
                catalog.snapshot(new)?.root_entry(),
            )
        })
        .await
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
        // A plain word is looked for anywhere in a name.
        let is_plain = !pattern.iter().any(|byte| b"*?[{/".contains(byte));
        let globs = Globs::new(
            &[
                if is_plain { [b"*", &pattern[..], b"*"].concat() } else { pattern.clone() },
                pattern,
            ],
            true,
        )?;
        let catalog = self.catalog().await?;
        let search = move |_: &Self| {
            let (mut rows, mut seen) = (Vec::new(), std::collections::HashSet::new());
            for id in ids {
                let snapshot = catalog.snapshot(id)?;
                let mut is_new = |kind: u8, path: &[u8], contents: &[u8]| {
                    seen.insert(blake3::hash(
                        &[&[kind], snapshot.folder.as_bytes(), path, contents].join(&0),
                    ))
                };
                let mut walk = catalog.walk(&snapshot.root_entry());
                while let Some((path, entry)) = walk.next() {
                    let entry = entry?;
                    if globs.matches(&path)
                        && is_new(0, &path, if entry.is_dir() { &[] } else { &entry.chunks })
                    {
                        push(
                            &mut rows,
                            EntryRow {
                                snapshot: Some(id.to_string()),
                                folder: Some(shown(&snapshot.folder)),
                                ..EntryRow::new(&path, &entry)
                            },
                        )?;
                    }
                    if entry.is_dir() && !is_new(1, &path, &entry.chunks) {
                        walk.prune();
                    }
                }
            }
            Ok(rows)
        };
        self.work(search).await
    }
}

fn compare(catalog: &Arc<Catalog>, old: Entry, new: Entry) -> Result<Vec<EntryRow>> {
    let (mut rows, mut directories) = (Vec::new(), vec![(Vec::new(), old, new)]);
    while let Some((directory, old, new)) = directories.pop() {
        let (mut olds, mut news) = (catalog.entries(&old), catalog.entries(&new));
        let (mut old, mut new) = (olds.next().transpose()?, news.next().transpose()?);
        while old.is_some() || new.is_some() {
            let order = old.as_ref().zip(new.as_ref()).map_or(
                if old.is_some() { Ordering::Less } else { Ordering::Greater },
                |(a, b)| a.name.cmp(&b.name),
            );
            let before = if order.is_le() {
                std::mem::replace(&mut old, olds.next().transpose()?)
            } else {
                None
            };
            let after = if order.is_ge() {
                std::mem::replace(&mut new, news.next().transpose()?)
            } else {
                None
            };
            let (entry, change) = match (&before, &after) {
                (Some(a), Some(b)) if !(a.same_contents(b) || (a.is_dir() && b.is_dir())) => {
                    (b, Some("modified"))
                }
                // A directory's time changes with its entries, which are listed themselves.
                (Some(a), Some(b)) if a.is_dir() => (
                    b,
                    Some("metadata").filter(|_| {
                        !Entry {
                            mtime_seconds: b.mtime_seconds,
                            mtime_nanos: b.mtime_nanos,
                            ..a.clone()
                        }
                        .same_metadata(b)
                    }),
                ),
                (Some(a), Some(b)) => (b, Some("metadata").filter(|_| !a.same_metadata(b))),
                (Some(a), None) => (a, Some("removed")),
                (None, Some(b)) => (b, Some("added")),
                (None, None) => break,
            };
            let path = tree::join(&directory, &entry.name);
            if let Some(change) = change {
                push(
                    &mut rows,
                    EntryRow { change: Some(change.into()), ..EntryRow::new(&path, entry) },
                )?;
            }
            let [before, after] =
                [before, after].map(|entry| entry.filter(Entry::is_dir).unwrap_or_default());
            if before.chunks != after.chunks {
                directories.push((path, before, after));
            }
        }
    }
    rows.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(rows)
}
