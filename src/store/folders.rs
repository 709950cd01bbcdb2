//! The list of folders that are backed up, as it is kept in `folders.json`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::format::{escape, pb, tree};
use crate::sys::{self, Following, Source, Sources};

pub const MAX_FOLDERS: usize = 256;
/// The values that a folder's weight may take.
pub const WEIGHTS: std::ops::RangeInclusive<f64> = 1e-6..=1e6;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Folder {
    pub name: String,
    #[serde(with = "super::saved::path")]
    pub path: PathBuf,
    /// Patterns for paths to leave out.
    pub exclude: Vec<String>,
    /// The scan does not cross into other file systems.
    pub one_file_system: bool,
    /// Directories that are tagged as caches are backed up too.
    pub keep_caches: bool,
    /// How much this folder matters compared with others, when space is scarce. `None` means 1.
    pub weight: Option<f64>,
    /// Backups are on hold, because the folder came back through `recover`, or was missing, and has
    /// not been restored in full. A snapshot made now could record its files as gone.
    pub held: bool,
    /// Links that lead out of the folder are backed up as what they lead to. `None` if the user has
    /// not said, which counts as no.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follow_links: Option<bool>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Folders {
    pub folders: Vec<Folder>,
}

/// Whether a folder may have this name. It becomes a directory name in a restore, and is shown
/// without escaping.
pub fn is_valid_name(name: &str) -> bool {
    tree::is_plain_name(name.as_bytes())
        && name.len() <= 255
        && !name.chars().any(escape::is_unsafe_to_print)
}

impl Folders {
    pub fn named(&self, name: &str) -> Option<&Folder> {
        self.folders.iter().find(|folder| folder.name == name)
    }

    pub fn named_mut(&mut self, name: &str) -> Option<&mut Folder> {
        self.folders.iter_mut().find(|folder| folder.name == name)
    }

    /// The folders in order of falling weight. Those that are backed up first find the most space.
    pub fn by_weight(&self) -> Vec<Folder> {
        let mut folders = self.folders.clone();
        folders.sort_by(|a, b| b.weight().total_cmp(&a.weight()));
        folders
    }

    /// Adds a folder from a recovery record, with its backups on hold. Does nothing if the name is
    /// taken or invalid, or if the list is full.
    pub fn adopt(&mut self, entry: &pb::FolderEntry) {
        let is_name_usable = self.named(&entry.name).is_none() && is_valid_name(&entry.name);
        if !is_name_usable || self.folders.len() >= MAX_FOLDERS {
            return;
        }
        self.folders.push(Folder {
            name: entry.name.clone(),
            path: sys::path_from(&entry.path),
            exclude: entry.exclude.clone(),
            one_file_system: entry.one_file_system,
            keep_caches: entry.keep_caches,
            weight: entry.weight.filter(|weight| WEIGHTS.contains(weight)),
            held: true,
            follow_links: entry.follow_links,
        });
    }
}

impl Folder {
    pub fn weight(&self) -> f64 {
        self.weight.unwrap_or(1.0)
    }

    /// Opens it for reading, as a backup sees it. Blocks on the disk.
    pub fn open(&self, sources: &dyn Sources) -> io::Result<Arc<dyn Source>> {
        let source = sources.folder(&self.path)?;
        if self.follow_links != Some(true) || !sys::CAN_FOLLOW_LINKS {
            return Ok(source);
        }
        Ok(Arc::new(Following::new(sources, &*source)?))
    }

    /// The series with which its snapshots start. It comes from the path, so that two copies of a
    /// home that add the same folder agree on it.
    pub fn new_series(&self) -> u64 {
        u64::from_be_bytes(blake3::hash(&sys::path_bytes(&self.path)).as_bytes().as_chunks().0[0])
    }

    /// The folder's entry in a recovery record.
    pub fn to_pb(&self, series: Option<u64>) -> pb::FolderEntry {
        pb::FolderEntry {
            name: self.name.clone(),
            path: sys::path_bytes(&self.path),
            exclude: self.exclude.clone(),
            one_file_system: self.one_file_system,
            keep_caches: self.keep_caches,
            weight: self.weight,
            series,
            follow_links: self.follow_links,
        }
    }
}
