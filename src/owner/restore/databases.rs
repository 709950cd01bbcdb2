//! Which files of a snapshot make up one SQLite database. Users think of them as one file.

use std::sync::Arc;

use crate::format::pb;
use crate::format::sqlite::{self, INDEX, JOURNAL};
use crate::format::tree::{Entry, Texture};
use crate::owner::local::catalog::Catalog;

/// Whether `other` is a log of `main`, or its index, as far as the snapshot tells. A diary may well
/// be called `travel-journal`, and lie beside a file called `travel`.
pub fn belongs_to(main: &Entry, other: &Entry) -> bool {
    let Some(suffix) = other.name.strip_prefix(&main.name[..]) else { return false };
    let may_be_database = main.texture() != Texture::Ordinary || suffix != JOURNAL;
    let is_named_so = sqlite::LOGS.contains(&suffix) || suffix == INDEX;
    main.is_file() && other.is_file() && is_named_so && may_be_database
}

fn entry_at(catalog: &Arc<Catalog>, snapshot: &pb::Snapshot, path: &[u8]) -> Option<Entry> {
    catalog.lookup(snapshot.root_entry(), path).ok()?
}

/// The files that belong to `main`, which is at `path`, each with its own path.
pub fn companions(
    catalog: &Arc<Catalog>,
    snapshot: &pb::Snapshot,
    path: &[u8],
    main: &Entry,
) -> Vec<(Vec<u8>, Entry)> {
    let suffixes = sqlite::LOGS.into_iter().chain([INDEX]).filter(|_| main.is_file());
    let paths = suffixes.map(|suffix| [path, suffix].concat());
    let found = paths.filter_map(|path| entry_at(catalog, snapshot, &path).map(|it| (path, it)));
    found.filter(|(_, other)| belongs_to(main, other)).collect()
}

/// The path of the database that `entry`, which is at `path`, belongs to.
pub fn owner_of<'a>(
    catalog: &Arc<Catalog>,
    snapshot: &pb::Snapshot,
    path: &'a [u8],
    entry: &Entry,
) -> Option<&'a [u8]> {
    let main = sqlite::database_of(path).or_else(|| path.strip_suffix(INDEX))?;
    belongs_to(&entry_at(catalog, snapshot, main)?, entry).then_some(main)
}
