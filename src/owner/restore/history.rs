//! Finding a path, as its user knows it, in the snapshots. Everything here blocks on the disk.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::browser::SnapshotName;
use super::choose::resolve;
use super::compare::contents_hash;
use super::databases::{companions, owner_of};
use super::entries::{self, EntryRow};
use crate::format::escape::shown;
use crate::format::spelling::below_loosely;
use crate::format::sqlite::INDEX;
use crate::format::tree::{self, Entry};
use crate::format::{SnapshotId, pb};
use crate::owner::error::{Error, Result};
use crate::owner::local::catalog::Catalog;
use crate::store::folders::Folder;
use crate::sys::{self, LocalFiles, Sources};
use crate::words;

/// A path from the command line, with what only that command knows about it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TypedPath {
    pub typed: Vec<u8>,
    /// The path in full: as it is written, and then with the links on the way to it followed.
    pub absolute: Vec<Vec<u8>>,
    /// It cannot be meant from the top of a folder, as it is absolute or there is such a file here.
    pub is_definite: bool,
}

impl TypedPath {
    /// The path inside the folder with this name, as `find` prints it.
    pub fn in_folder(folder: &str, path: &[u8]) -> Self {
        Self { typed: tree::join(folder.as_bytes(), path), ..Self::default() }
    }
}

/// A path in one folder's snapshots.
#[derive(Debug, Clone, PartialEq)]
pub struct Location {
    pub folder: String,
    /// Set if only one of several folders with that name is meant.
    series: Option<u64>,
    /// Where the folder is on this computer, or was.
    pub base: PathBuf,
    /// The folder has moved on from there.
    is_former: bool,
    pub path: Vec<u8>,
}

impl Location {
    pub fn is_in(&self, snapshot: &pb::Snapshot) -> bool {
        snapshot.folder == self.folder && self.series.is_none_or(|it| it == snapshot.series)
    }

    pub fn shown(&self) -> String {
        shown(tree::tidy(&tree::join(self.folder.as_bytes(), &self.path)))
    }
}

/// What one snapshot has at a location.
pub struct Version {
    pub location: Location,
    pub snapshot: SnapshotId,
    pub time: i64,
    pub entry: Entry,
    /// It is a database, and some of its transactions may be only in a log.
    pub has_log: bool,
    /// It is a log, or the index of one, of the database at this path.
    pub database: Option<Vec<u8>>,
}

/// One row of `versions`. Its `snapshot` is the newest that has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct VersionRow {
    #[serde(flatten)]
    pub entry: EntryRow,
    /// When the first and the last snapshot with it were made.
    pub first_seen: String,
    pub time: String,
    /// The folder's newest snapshot has this version.
    pub current: bool,
}

/// One way to understand a typed path: what it would be in the folder with this top.
type Reading<'a> = &'a dyn Fn(&Location) -> Option<Location>;

pub struct History {
    catalog: Arc<Catalog>,
    /// Newest first.
    snapshots: Vec<(SnapshotId, pb::Snapshot)>,
    folders: Vec<Folder>,
}

impl History {
    /// `folders` are those of this computer, and `only` is the name of the one that is meant.
    pub fn new(
        catalog: Arc<Catalog>,
        ids: &[SnapshotId],
        folders: &[Folder],
        only: Option<&str>,
    ) -> Result<Self> {
        let read = |id: &SnapshotId| Some((*id, catalog.snapshot(*id).ok()?));
        let mut snapshots: Vec<_> = ids.iter().filter_map(read).collect();
        snapshots.retain(|(_, snapshot)| only.is_none_or(|name| name == snapshot.folder));
        snapshots.sort_by_key(|(id, snapshot)| Reverse((snapshot.order(), *id)));
        snapshots.dedup_by_key(|(id, _)| *id);
        match only {
            _ if !snapshots.is_empty() => {
                Ok(Self { catalog, snapshots, folders: folders.to_vec() })
            }
            Some(name) => Err(Error::no_folder(name)),
            None => Err(Error::NoSnapshots(" or look into; run `p2pbackup backup`")),
        }
    }

    /// The top of each folder: where it is now, and then wherever it has been.
    fn tops(&self) -> Vec<Location> {
        let top = |folder: &String, series, base| Location {
            folder: folder.clone(),
            series,
            base,
            is_former: false,
            path: Vec::new(),
        };
        let now = self.folders.iter().map(|folder| top(&folder.name, None, folder.path.clone()));
        let mut tops: Vec<Location> = now.collect();
        for (_, snapshot) in &self.snapshots {
            let then = top(&snapshot.folder, Some(snapshot.series), sys::path_from(&snapshot.path));
            if !tops.iter().any(|known| known.is_in(snapshot) && known.base == then.base) {
                let is_former = tops.iter().any(|known| known.is_in(snapshot));
                tops.push(Location { is_former, ..then });
            }
        }
        tops
    }

    /// Where some snapshot has this path. There are several places if one folder is in another.
    pub fn locate(&self, typed: &TypedPath) -> Result<Vec<Location>> {
        self.locate_exactly(typed).or_else(|error| {
            let may_differ = sys::IGNORES_SPELLING && matches!(error, Error::NoSuchPath(..));
            let stored = may_differ.then(|| self.as_stored(typed)).flatten().ok_or(error)?;
            self.locate_exactly(&stored)
        })
    }

    /// The typed path in the case and Unicode form in which the newest snapshot with it has it.
    fn as_stored(&self, typed: &TypedPath) -> Option<TypedPath> {
        let relative = tree::tidy(&typed.typed);
        self.tops().into_iter().find_map(|top| {
            let base = tree::tidy(&sys::path_bytes(&top.base));
            let inside = typed.absolute.iter().filter_map(|path| below_loosely(&base, path));
            let after_name = below_loosely(top.folder.as_bytes(), &relative);
            let path =
                inside.chain(after_name.filter(|_| !typed.is_definite)).find_map(|path| {
                    let mut snapshots = self.snapshots.iter().filter(|(_, it)| top.is_in(it));
                    snapshots.find_map(|(_, it)| self.catalog.spelling_of(it.root_entry(), &path))
                })?;
            let absolute = vec![tree::tidy(&tree::join(&base, &path))];
            Some(TypedPath { typed: typed.typed.clone(), absolute, is_definite: true })
        })
    }

    fn locate_exactly(&self, typed: &TypedPath) -> Result<Vec<Location>> {
        let tops = self.tops();
        let inside = |top: &Location, base: &[u8]| {
            let path = typed.absolute.iter().find_map(|path| tree::below(base, path))?;
            Some(Location { path: path.to_vec(), ..top.clone() })
        };
        let as_written = |top: &Location| inside(top, &tree::tidy(&sys::path_bytes(&top.base)));
        let files = LocalFiles::default();
        let through_links = |top: &Location| inside(top, files.folder(&top.base).ok()?.real_path());
        let relative = tree::tidy(&typed.typed);
        let after_name = |top: &Location| {
            let path = tree::below(top.folder.as_bytes(), &relative)?;
            Some(Location { path: path.to_vec(), ..top.clone() }).filter(|_| !typed.is_definite)
        };
        // From inside a folder, a path is meant from there, and not from the top of any.
        let is_outside = !typed.is_definite && tops.iter().all(|top| as_written(top).is_none());
        let from_top =
            |top: &Location| is_outside.then(|| Location { path: relative.clone(), ..top.clone() });
        let readings: [Reading; 4] = [&as_written, &through_links, &after_name, &from_top];
        for (number, reading) in readings.into_iter().enumerate() {
            let is_stored = |location: &Location| self.stored(location).next().is_some();
            let mut found: Vec<Location> =
                tops.iter().filter_map(reading).filter(is_stored).collect();
            // A path means the folder that is there now, and not one that has moved away.
            if found.iter().any(|location| !location.is_former) {
                found.retain(|location| !location.is_former);
            }
            let folders: BTreeSet<String> = found.iter().map(Location::shown).collect();
            if number + 1 == readings.len() && folders.len() > 1 {
                let places = words::list(&Vec::from_iter(folders));
                return Err(Error::Usage(format!("there are {places}; give one of those paths")));
            }
            if !found.is_empty() {
                return Ok(found);
            }
        }
        Err(Error::NoSuchPath(shown(&typed.typed), String::new()))
    }

    /// What each snapshot has at a location, newest first. Those that lack it are passed over.
    fn stored<'a>(
        &'a self,
        location: &'a Location,
    ) -> impl Iterator<Item = (SnapshotId, &'a pb::Snapshot, Result<Entry>)> {
        let of_folder = self.snapshots.iter().filter(|(_, snapshot)| location.is_in(snapshot));
        of_folder.filter_map(|(id, snapshot)| {
            let entry = self.catalog.lookup(snapshot.root_entry(), &location.path).transpose()?;
            Some((*id, snapshot, entry))
        })
    }

    /// The newest version of a path, also if it has been deleted since. `name` can limit that to
    /// one snapshot, or to those until some time.
    pub fn version(&self, typed: &TypedPath, name: &SnapshotName) -> Result<Version> {
        let named = match name.typed.as_deref().filter(|_| name.at.is_none()) {
            None | Some("latest") => None,
            Some(typed) => {
                let found = resolve(self.snapshots.iter().map(|(id, _)| *id), typed);
                Some(found.map_err(|error| self.catalog.explain(error))?)
            }
        };
        let locations = self.locate(typed)?;
        let newest = locations.iter().filter_map(|location| {
            let mut allowed = self.stored(location).filter(|(id, snapshot, _)| {
                named.is_none_or(|it| it == *id) && name.at.is_none_or(|at| snapshot.time <= at)
            });
            let first = allowed.next()?;
            // A checkpoint has only part of a directory.
            let is_part = first.1.partial && first.2.as_ref().is_ok_and(Entry::is_dir);
            let whole = is_part.then(|| allowed.find(|(_, snapshot, _)| !snapshot.partial));
            Some((location, whole.flatten().unwrap_or(first)))
        });
        let Some((location, (id, snapshot, entry))) =
            newest.min_by_key(|(_, (_, snapshot, _))| Reverse(snapshot.order()))
        else {
            let first =
                locations.iter().filter_map(|it| self.stored(it).last()).map(|it| it.1.time);
            let first = words::timestamp(first.min().unwrap_or_default());
            let hint = format!(" at that time; it was first backed up at {first}");
            return Err(Error::NoSuchPath(shown(&typed.typed), hint));
        };
        let entry = entry?;
        Ok(Version {
            location: location.clone(),
            snapshot: id,
            time: snapshot.time,
            has_log: !self.logs(snapshot, location, &entry).is_empty(),
            database: owner_of(&self.catalog, snapshot, &location.path, &entry).map(Vec::from),
            entry,
        })
    }

    /// The logs of a database that have something in them.
    fn logs(&self, snapshot: &pb::Snapshot, location: &Location, main: &Entry) -> Vec<Entry> {
        let all = companions(&self.catalog, snapshot, &location.path, main).into_iter();
        all.map(|(_, log)| log).filter(|log| log.size > 0 && !log.name.ends_with(INDEX)).collect()
    }

    /// How many files older snapshots have in a directory that this version of it lacks.
    pub fn deleted_from(&self, version: &Version) -> usize {
        let Version { location, snapshot, entry, .. } = version;
        if !entry.is_dir() {
            return 0;
        }
        let ids = self.stored(location).map(|(id, ..)| id);
        let older: Vec<SnapshotId> = ids.skip_while(|id| id != snapshot).skip(1).collect();
        let rows = entries::name_globs(b"*".to_vec()).and_then(|all| {
            entries::deleted(&self.catalog, *snapshot, &older, &location.path, &all)
        });
        rows.unwrap_or_default().iter().filter(|row| row.kind != "directory").count()
    }

    /// Each version of a path with contents of its own, newest first.
    pub fn versions(&self, typed: &TypedPath) -> Result<Vec<VersionRow>> {
        let locations = self.locate(typed)?;
        let mut all = Vec::new();
        for location in &locations {
            let readable =
                self.stored(location).filter_map(|(id, it, entry)| Some((id, it, entry.ok()?)));
            all.extend(readable.map(|(id, snapshot, entry)| (location, id, snapshot, entry)));
        }
        all.sort_by_key(|(_, _, snapshot, _)| Reverse(snapshot.order()));
        let mut rows: Vec<(Vec<blake3::Hash>, VersionRow)> = Vec::new();
        for (location, id, snapshot, entry) in all {
            let logs = self.logs(snapshot, location, &entry);
            let contents: Vec<_> = [&entry].into_iter().chain(&logs).map(contents_hash).collect();
            let time = words::timestamp(snapshot.time);
            if let Some((_, row)) = rows.iter_mut().rfind(|(known, _)| *known == contents) {
                row.first_seen = time;
                continue;
            }
            let is_later = |other: &pb::Snapshot| {
                location.is_in(other) && !other.partial && other.order() > snapshot.order()
            };
            let current = !self.snapshots.iter().any(|(_, other)| is_later(other));
            let entry = EntryRow::new(&location.path, &entry).found_in(id, snapshot);
            rows.push((contents, VersionRow { entry, first_seen: time.clone(), time, current }));
        }
        Ok(rows.into_iter().map(|(_, row)| row).collect())
    }
}
