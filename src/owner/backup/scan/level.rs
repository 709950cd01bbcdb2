//! A directory that the scanner is inside, with what it has gathered for it.

use super::directory::OpenDirectory;
use super::known::Subtree;
use super::packer::UsedPacks;
use crate::format::tree::Entry;

pub struct Level {
    pub path: Vec<u8>,
    pub directory: OpenDirectory,
    pub tree: Subtree,
}

impl Level {
    pub fn new(path: Vec<u8>, entry: Entry) -> Self {
        Self { path, directory: OpenDirectory::new(entry), tree: Subtree::default() }
    }
}

/// What some work has left in the packer and the tally. The walk runs ahead of the open
/// directories, so its traces wait with its events.
pub struct Trace {
    pub packs: UsedPacks,
    pub has_problem: bool,
}
