//! Noticing a folder that holds little but links to data elsewhere.

use crate::format::escape::shown;
use crate::format::tree::{self, Entry, EntryKind};
use crate::store::folders::Folder;
use crate::sys;
use crate::words::{count, quoted};

/// A folder holds little else if it has at most so many files for each link that leads out of it.
const FILES_PER_LINK: u64 = 4;
/// So does one with such a link at its top, and fewer bytes than this.
const LITTLE_DATA: u64 = 1_000_000;

#[derive(Debug, Clone, Default)]
pub struct LinkCount {
    /// The folder's path as the user gave it, and with no links in it.
    roots: [Vec<u8>; 2],
    outward: u64,
    /// The one of those that is nearest to the top.
    example: Option<Vec<u8>>,
    files: u64,
    bytes: u64,
}

impl LinkCount {
    pub fn new(folder_path: &[u8], real_path: &[u8]) -> Self {
        Self { roots: [tree::tidy(folder_path), real_path.to_vec()], ..Self::default() }
    }

    pub fn add(&mut self, path: &[u8], entry: &Entry) {
        if entry.is_file() {
            self.files += 1;
            self.bytes += entry.size;
        } else if entry.kind() == EntryKind::Symlink && self.leads_out(path, &entry.link_target) {
            self.outward += 1;
            let depth = |path: &[u8]| tree::names(path).count();
            if self.example.as_ref().is_none_or(|example| depth(path) < depth(example)) {
                self.example = Some(path.to_vec());
            }
        }
    }

    fn leads_out(&self, path: &[u8], target: &[u8]) -> bool {
        let link = tree::join(&self.roots[1], path);
        let from = if sys::as_path(target).has_root() { b"" } else { tree::split(&link).0 };
        let target = tree::tidy(&tree::join(from, target));
        self.roots.iter().all(|root| tree::below(root, &target).is_none())
    }

    /// There is none once the user has said whether to follow links.
    pub fn warning(&self, folder: &Folder) -> Option<String> {
        let example = self.example.as_ref().filter(|_| folder.follow_links.is_none())?;
        let is_little = self.files <= FILES_PER_LINK * self.outward
            || (!example.contains(&b'/') && self.bytes < LITTLE_DATA);
        let edit = format!("run `p2pbackup folder edit {} --follow-links", quoted(&folder.name));
        let advice = if sys::CAN_FOLLOW_LINKS {
            format!("{edit}`, or give `--follow-links=false` if the links alone will do")
        } else {
            format!("add them as folders, or {edit}=false` if the links alone will do")
        };
        is_little.then(|| {
            format!(
                "the folder holds little but {} to data elsewhere, such as {}, and the targets of \
                 links are not backed up; to back them up, {advice}",
                count(self.outward, "link"),
                shown(example),
            )
        })
    }
}
