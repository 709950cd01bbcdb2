//! A view of a folder in which each link that leads out of it is what it leads to.
//!
//! A link stays a link if it leads to nothing, into the kernel's own files, or to something that
//! the way to the link already includes or is included in. That rules out circles.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Mount, MountKind, Source, SourceFile, Sources, Stat, Unfollowed};
use crate::format::tree::{self, Entry, EntryKind};

/// As many links as Linux follows in one path.
const MAX_HOPS: usize = 40;
const MAX_REMEMBERED: usize = 4096;

/// Where a path of the view really is. All paths here start at `/`, without that slash.
#[derive(Clone)]
struct Located {
    real: Vec<u8>,
    /// The folder itself, and the target of each link on the way here.
    trees: Arc<Vec<Vec<u8>>>,
    unfollowed: Option<Unfollowed>,
}

pub struct Following {
    /// The whole file system.
    outside: Arc<dyn Source>,
    root: Located,
    directories: Mutex<HashMap<Vec<u8>, Located>>,
}

impl Following {
    pub fn new(sources: &dyn Sources, folder: &dyn Source) -> io::Result<Self> {
        let real = folder.real_path().to_vec();
        Ok(Self {
            outside: sources.folder(Path::new("/"))?,
            root: Located { trees: Arc::new(vec![real.clone()]), real, unfollowed: None },
            directories: Mutex::default(),
        })
    }

    fn locate(&self, path: &[u8]) -> io::Result<Located> {
        if path.is_empty() {
            return Ok(self.root.clone());
        }
        let (directory, name) = tree::split(path);
        self.step(&self.locate_directory(directory)?, name)
    }

    fn locate_directory(&self, path: &[u8]) -> io::Result<Located> {
        if let Some(known) = self.directories.lock().get(path) {
            return Ok(known.clone());
        }
        let located =
            tree::names(path).try_fold(self.root.clone(), |at, name| self.step(&at, name))?;
        let mut directories = self.directories.lock();
        if directories.len() >= MAX_REMEMBERED {
            directories.clear();
        }
        directories.insert(path.to_vec(), located.clone());
        Ok(located)
    }

    fn step(&self, directory: &Located, name: &[u8]) -> io::Result<Located> {
        let itself = Located { real: tree::join(&directory.real, name), ..directory.clone() };
        // A mount is no link, and may be one that is not to be touched.
        if self.outside.mount_at(&itself.real).is_some() || self.link_at(&itself.real)?.is_none() {
            return Ok(itself);
        }
        let target = match self.resolve(&directory.real, name) {
            Ok(Some(target)) => target,
            Ok(None) => return Ok(itself),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(Located { unfollowed: Some(Unfollowed::Dangling), ..itself });
            }
            Err(error) => return Err(error),
        };
        if directory.trees.iter().any(|included| tree::below(included, &target).is_some()) {
            return Ok(itself);
        }
        if directory.trees.iter().any(|included| tree::below(&target, included).is_some()) {
            return Ok(Located { unfollowed: Some(Unfollowed::Above), ..itself });
        }
        let trees = directory.trees.iter().chain([&target]).cloned().collect();
        Ok(Located { real: target, trees: Arc::new(trees), unfollowed: None })
    }

    /// Where a path is mounted. A link that leads into another disk counts as that disk's mount.
    fn mount_point(&self, path: &[u8]) -> Option<Vec<u8>> {
        let Located { real, trees, .. } = self.locate(path).ok()?;
        let is_link = !path.is_empty() && trees.last() == Some(&real);
        let is_apart = |above: &&[u8]| is_link && tree::below(above, &self.root.real).is_none();
        let above = tree::ancestors(&real).skip(1).take_while(is_apart);
        let mut candidates = [&real[..]].into_iter().chain(above);
        candidates.find(|point| self.outside.mount_at(point).is_some()).map(Vec::from)
    }

    /// Where the link at a real path leads, if it is one.
    fn link_at(&self, real: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut entry = self.outside.stat(real)?.entry;
        if entry.kind() != EntryKind::Symlink {
            return Ok(None);
        }
        self.outside.describe(real, &mut entry)?;
        Ok(Some(entry.link_target))
    }

    /// Follows every link, one name at a time, so that each share on the way is guarded. Returns
    /// `None` for a circle of links, and for a way through a file system that is not storage.
    fn resolve(&self, directory: &[u8], name: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut real = directory.to_vec();
        let mut ahead = vec![name.to_vec()];
        let mut hops = 0;
        while let Some(name) = ahead.pop() {
            let next = tree::tidy(&tree::join(&real, &name));
            let mount = self.outside.mount_at(&next);
            if hops > MAX_HOPS || mount.is_some_and(|mount| mount.kind != MountKind::Storage) {
                return Ok(None);
            }
            let Some(target) = self.link_at(&next)? else {
                real = next;
                continue;
            };
            hops += 1;
            if target.starts_with(b"/") {
                real.clear();
            }
            ahead.extend(tree::names(&target).rev().map(<[u8]>::to_vec));
        }
        Ok(Some(real))
    }
}

impl Source for Following {
    fn real_path(&self) -> &[u8] {
        &self.root.real
    }

    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let Located { real, unfollowed, .. } = self.locate(path)?;
        Ok(Stat { unfollowed, ..self.outside.stat(&real)? })
    }

    fn stat_beside(&self, path: &[u8], suffix: &[u8]) -> io::Result<Stat> {
        self.outside.stat_beside(&self.locate(path)?.real, suffix)
    }

    fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.outside.list(&self.locate(path)?.real)
    }

    fn describe(&self, path: &[u8], entry: &mut Entry) -> io::Result<()> {
        self.outside.describe(&self.locate(path)?.real, entry)
    }

    fn open(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>> {
        self.outside.open(&self.locate(path)?.real)
    }

    fn mount_at(&self, path: &[u8]) -> Option<Mount> {
        self.outside.mount_at(&self.mount_point(path)?)
    }

    fn is_mounted(&self, path: &[u8]) -> bool {
        self.mount_point(path).is_some_and(|point| self.outside.is_mounted(&point))
    }

    fn shares(&self) -> Vec<Vec<u8>> {
        let inside = |share: Vec<u8>| Some(tree::below(&self.root.real, &share)?.to_vec());
        self.outside.shares().into_iter().filter_map(inside).collect()
    }

    fn knock(&self, share: &[u8]) {
        self.outside.knock(&tree::join(&self.root.real, share));
    }
}
