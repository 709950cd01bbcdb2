//! Decoding a pack, and keeping on disk the fragments that are too few for that.

use std::io;
use std::path::{Path, PathBuf};

use crate::format::fragment::{self, Fragment, FragmentKey};
use crate::format::{Identity, pack};
use crate::store::disk::Disk;

#[derive(Default)]
pub struct Stored {
    pub is_done: bool,
    /// The coding whose rows were each sound, and together wrong.
    pub mismatch: Option<u8>,
    pub liars: Vec<usize>,
    pub spooled: Vec<(FragmentKey, u64)>,
    pub unspooled: Vec<FragmentKey>,
}

pub struct Spool {
    pub dir: PathBuf,
    pub owner: Identity,
}

impl Spool {
    fn path(&self, key: FragmentKey) -> PathBuf {
        self.dir.join(key.to_string())
    }

    /// Whether more is free than the spool has taken.
    pub fn is_roomy(&self, disk: &dyn Disk) -> bool {
        let taken: u64 =
            disk.list(&self.dir).unwrap_or_default().iter().map(|(_, length)| length).sum();
        disk.free_space(self.dir.parent().unwrap_or(Path::new(".")))
            .is_ok_and(|free| free > taken + (256 << 20))
    }

    /// Not synced: a file that a crash has damaged fails its check, and is fetched again.
    pub fn keep(
        &self,
        disk: &dyn Disk,
        got: Vec<(usize, Fragment)>,
        mut stored: Stored,
    ) -> io::Result<Stored> {
        disk.ensure_dir(&self.dir)?;
        for (from, Fragment { header, row }) in got {
            let Ok(Fragment { header, row }) = Fragment::new(header, row) else {
                stored.liars.push(from);
                continue;
            };
            let mut file = disk.open_append(&self.path(header.key), false)?;
            file.append(&header.prefix()).and_then(|()| file.append(&row))?;
            stored.spooled.push((header.key, row.len() as u64));
        }
        Ok(stored)
    }

    pub fn decode(
        &self,
        disk: &dyn Disk,
        k: u8,
        got: Vec<(usize, Fragment)>,
        spooled: Vec<FragmentKey>,
        sink: impl FnOnce(Vec<u8>) -> io::Result<()>,
    ) -> io::Result<Stored> {
        let mut rows: Vec<Fragment> = got
            .iter()
            .map(|(_, fragment)| fragment.clone())
            .filter(|fragment| fragment.header.key.k == k)
            .collect();
        let mut stored = Stored::default();
        for key in spooled.iter().filter(|key| key.k == k) {
            let bytes = disk.read(&self.path(*key), pack::MAX_LENGTH + fragment::MAX_PREFIX).ok();
            match bytes
                .and_then(|bytes| Fragment::from_file(bytes.into(), self.owner).ok())
                .filter(|fragment| fragment.header.key == *key)
            {
                Some(fragment) => rows.push(fragment),
                None => stored.unspooled.push(*key),
            }
        }
        let pack = fragment::rebuild(&rows);
        drop(rows);
        if let Some(pack) = pack {
            drop(got);
            sink(pack)?;
            stored = Stored { is_done: true, unspooled: spooled, ..Stored::default() };
        } else {
            stored = self.keep(disk, got, stored)?;
            stored.mismatch =
                Some(k).filter(|_| stored.liars.is_empty() && stored.unspooled.is_empty());
        }
        stored.unspooled.iter().try_for_each(|key| disk.discard(&self.path(*key)))?;
        Ok(stored)
    }
}
