//! The new and changed files that a scan has met, for a dry run to show.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use serde::{Deserialize, Serialize};

use crate::format::escape::shown;
use crate::format::tree;

/// So many of the largest files and folders are named.
const LARGEST: usize = 10;
/// Folders are added up to this depth.
const MAX_DEPTH: usize = 2;
/// Beyond so many, files are only counted, and further folders are not added up.
const MAX_LISTED: usize = 100_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SizedPath {
    pub path: String,
    pub size: u64,
}

fn sized(path: &[u8], size: u64) -> SizedPath {
    SizedPath { path: shown(path), size }
}

#[derive(Debug, Clone, Default)]
pub struct Changes {
    pub files: u64,
    pub bytes: u64,
    pub listed: Vec<SizedPath>,
    largest: BinaryHeap<Reverse<(u64, Vec<u8>)>>,
    folders: BTreeMap<Vec<u8>, u64>,
}

impl Changes {
    pub(super) fn add(&mut self, path: &[u8], size: u64) {
        self.files += 1;
        self.bytes += size;
        if self.listed.len() < MAX_LISTED {
            self.listed.push(sized(path, size));
        }
        self.largest.push(Reverse((size, path.to_vec())));
        if self.largest.len() > LARGEST {
            self.largest.pop();
        }
        let mut folder = Vec::new();
        for name in tree::names(tree::split(path).0).take(MAX_DEPTH) {
            folder = tree::join(&folder, name);
            if self.folders.len() < MAX_LISTED || self.folders.contains_key(&folder) {
                *self.folders.entry(folder.clone()).or_default() += size;
            }
        }
    }

    pub fn largest_files(&self) -> Vec<SizedPath> {
        let sorted = self.largest.clone().into_sorted_vec();
        sorted.iter().map(|Reverse((size, path))| sized(path, *size)).collect()
    }

    pub fn largest_folders(&self) -> Vec<SizedPath> {
        let mut folders: Vec<_> = self.folders.iter().collect();
        folders.sort_by_key(|(_, size)| Reverse(**size));
        folders.into_iter().take(LARGEST).map(|(path, size)| sized(path, *size)).collect()
    }
}
