//! The folders that are backed up.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::format::{escape, pb, tree};
use crate::sys;

pub const MAX_FOLDERS: usize = 256;
pub const WEIGHTS: std::ops::RangeInclusive<f64> = 1e-6..=1e6;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Folder {
    pub name: String,
    #[serde(with = "super::saved::path")]
    pub path: PathBuf,
    pub exclude: Vec<String>,
    pub one_file_system: bool,
    pub keep_caches: bool,
    /// What its loss would mean beside another folder's, when room is scarce. `None` is 1.
    pub weight: Option<f64>,
    /// Came back through `recover` and has not been restored: a backup now could record its loss.
    pub held: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Folders {
    pub folders: Vec<Folder>,
}

/// A folder's name becomes a directory in a restore, and is shown as it is.
pub fn is_valid_name(name: &str) -> bool {
    tree::is_plain_name(name.as_bytes())
        && name.len() <= 255
        && !name.chars().any(escape::is_steering)
}

impl Folders {
    pub fn named(&self, name: &str) -> Option<&Folder> {
        self.folders.iter().find(|folder| folder.name == name)
    }

    pub fn named_mut(&mut self, name: &str) -> Option<&mut Folder> {
        self.folders.iter_mut().find(|folder| folder.name == name)
    }

    /// The weightiest first, as those that are backed up first find most room.
    pub fn by_weight(&self) -> Vec<Folder> {
        let mut folders = self.folders.clone();
        folders.sort_by(|a, b| b.weight().total_cmp(&a.weight()));
        folders
    }

    /// Takes on a folder from a recovery record, unless one has its name.
    pub fn adopt(&mut self, entry: &pb::FolderEntry) {
        if self.named(&entry.name).is_none()
            && is_valid_name(&entry.name)
            && self.folders.len() < MAX_FOLDERS
        {
            self.folders.push(Folder {
                name: entry.name.clone(),
                path: sys::path_from(&entry.path),
                exclude: entry.exclude.clone(),
                one_file_system: entry.one_file_system,
                keep_caches: entry.keep_caches,
                weight: entry.weight.filter(|weight| WEIGHTS.contains(weight)),
                held: true,
            });
        }
    }
}

impl Folder {
    pub fn weight(&self) -> f64 {
        self.weight.unwrap_or(1.0)
    }

    pub fn to_pb(&self) -> pb::FolderEntry {
        pb::FolderEntry {
            name: self.name.clone(),
            path: sys::path_bytes(&self.path),
            exclude: self.exclude.clone(),
            one_file_system: self.one_file_system,
            keep_caches: self.keep_caches,
            weight: self.weight,
        }
    }
}
