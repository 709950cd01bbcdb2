//! Turning versions of single paths into restores, for `restore PATH` and the dashboard alike.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::history::Version;
use super::options::{RestoreOptions, Selection};
use crate::format::escape::shown;
use crate::format::spelling::folded;
use crate::format::tree;
use crate::owner::error::{Error, Result};
use crate::sys::{self, LocalFiles, Sources};

/// A database's logs come with it, out of its snapshot, and never on their own.
pub fn without_logs(all: Vec<Version>) -> Result<Vec<Version>> {
    let (logs, versions): (Vec<_>, Vec<_>) = all.into_iter().partition(|it| it.database.is_some());
    for Version { location, database, .. } in logs {
        let main = database.unwrap_or_default();
        if versions.iter().all(|it| it.location.path != main) {
            return Err(Error::Usage(format!(
                "{} is part of a database, and could corrupt it; restore {}, which brings its logs",
                location.shown(),
                shown(tree::split(&main).1)
            )));
        }
    }
    Ok(versions)
}

/// One restore for each snapshot and directory that the versions go from and to.
pub fn restores_of(versions: &[Version], target: Option<&Path>) -> Vec<RestoreOptions> {
    let name_of = |version: &Version| folded(tree::split(&version.location.path).1);
    let mut restores: Vec<RestoreOptions> = Vec::new();
    let mut taken: HashMap<Vec<u8>, Vec<u8>> = HashMap::new();
    for version in versions {
        let Version { location, snapshot, .. } = version;
        let has_namesake = versions
            .iter()
            .any(|other| other.location != *location && name_of(other) == name_of(version));
        let (target, base) = match target {
            None => nearest_directory(&location.base, &location.path),
            Some(dir) if location.path.is_empty() || has_namesake => {
                (sys::below(dir, location.folder.as_bytes()), &[][..])
            }
            Some(dir) => (dir.to_owned(), tree::split(&location.path).0),
        };
        let path = tree::below(base, &location.path).unwrap_or_default().to_vec();
        let place = tree::join(&sys::path_bytes(&target), &path);
        let first = taken.entry(folded(&place)).or_insert(place.clone());
        let twins = if *first == place { Vec::new() } else { vec![path.clone()] };
        let snapshot = Some(snapshot.to_string());
        let alike = restores.iter_mut().filter(|it| it.target == target && it.snapshot == snapshot);
        match alike.filter_map(|it| it.selection.as_mut()).find(|it| it.base == base) {
            Some(selection) => selection.paths.push(path),
            None => restores.push(RestoreOptions {
                target,
                folder: Some(location.folder.clone()),
                snapshot,
                selection: Some(Selection { base: base.to_vec(), paths: vec![path], twins }),
                ..RestoreOptions::default()
            }),
        }
    }
    restores
}

/// The innermost directory above `path` that is still there, or else the folder itself. Restoring
/// from there touches nothing further up, and stays on the right disk.
fn nearest_directory<'a>(folder: &Path, path: &'a [u8]) -> (PathBuf, &'a [u8]) {
    let source = LocalFiles::default().folder(folder);
    // Where case is ignored, `docs` would pass for its twin `Docs`, so the name has to be listed.
    let is_listed = |path: &[u8]| {
        let (directory, name) = tree::split(path);
        let names = source.as_ref().ok().and_then(|source| source.list(directory).ok());
        names.is_none_or(|names| names.iter().any(|it| it == name))
    };
    let directories = |path| tree::ancestors(path).filter(|above: &&[u8]| !above.is_empty());
    let is_there =
        |above: &&'a [u8]| sys::below(folder, above).is_dir() && directories(above).all(is_listed);
    match directories(tree::split(path).0).find(is_there) {
        Some(above) => (sys::below(folder, above), above),
        None => (folder.to_owned(), &[]),
    }
}
