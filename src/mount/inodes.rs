//! The tree of the mount: its directories, and an inode number for each entry.
//!
//! An inode number is a hash of where the entry is, so it stays the same however often the kernel
//! forgets the entry and looks it up again. Only entries that the kernel knows of are kept.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use crate::format::tree::{Entry, EntryKind};
use crate::format::{SnapshotId, pb};
use crate::owner::Result;
use crate::owner::local::catalog::Catalog;
use crate::store::folders::is_valid_name;
use crate::words;

/// The inode number that FUSE gives the root.
const ROOT: u64 = 1;
/// How many directory listings are cached.
const CACHED_LISTINGS: usize = 32;

/// The entries of a directory, sorted by name.
pub type Listing = Arc<Vec<Arc<Entry>>>;

/// An entry that the kernel has looked up and has not yet forgotten.
struct Inode {
    entry: Arc<Entry>,
    /// The top directory of the entry's snapshot. Hard links share an inode only within that.
    snapshot_root: u64,
    /// The kernel's count of references. The inode is dropped when it reaches zero.
    lookups: u64,
}

pub struct Inodes {
    catalog: Arc<Catalog>,
    known: HashMap<u64, Inode>,
    /// The listings of the root and of each folder's directory, which are in no snapshot.
    synthetic: HashMap<u64, Listing>,
    /// Listings from the catalog, most recently used first.
    cached: VecDeque<(u64, Listing)>,
}

/// The inode number for `name` within the inode `parent`.
fn inode_number(parent: u64, name: &[u8]) -> u64 {
    let hash = blake3::hash(&[&parent.to_le_bytes(), name].concat());
    u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]).max(ROOT + 1)
}

/// For each folder, the top entries of its snapshots by the names that they have in the mount.
fn name_snapshots(
    snapshots: &[(SnapshotId, pb::Snapshot)],
) -> BTreeMap<&str, BTreeMap<String, Entry>> {
    let has_complete_snapshot =
        |folder: &str| snapshots.iter().any(|(_, other)| other.folder == folder && !other.partial);
    let mut folders: BTreeMap<&str, BTreeMap<String, Entry>> = BTreeMap::new();
    for (id, snapshot) in snapshots {
        if !is_valid_name(&snapshot.folder) {
            continue;
        }
        let names = folders.entry(&snapshot.folder).or_default();
        let mut name = words::timestamp(snapshot.time);
        if snapshot.partial {
            name += "-partial";
        }
        if names.contains_key(&name) {
            name = format!("{name}-{id}");
        }
        names.insert(name, snapshot.root_entry());
        if !snapshot.partial || !has_complete_snapshot(&snapshot.folder) {
            names.insert("latest".into(), snapshot.root_entry());
        }
    }
    folders
}

fn with_name(name: &str, entry: &Entry) -> Arc<Entry> {
    Arc::new(Entry { name: name.into(), ..entry.clone() })
}

impl Inodes {
    /// `snapshots` must come oldest first.
    pub fn new(catalog: Arc<Catalog>, snapshots: &[(SnapshotId, pb::Snapshot)]) -> Self {
        let folders = name_snapshots(snapshots);
        let directory = Entry {
            kind: EntryKind::Directory.into(),
            mode: 0o500,
            mtime_seconds: snapshots.last().map_or(0, |(_, snapshot)| snapshot.time),
            ..Entry::default()
        };
        let root_listing = folders.keys().map(|name| with_name(name, &directory)).collect();
        let mut synthetic = HashMap::from([(ROOT, Arc::new(root_listing))]);
        for (folder, names) in &folders {
            let listing = names.iter().map(|(name, entry)| with_name(name, entry)).collect();
            synthetic.insert(inode_number(ROOT, folder.as_bytes()), Arc::new(listing));
        }
        let root = Inode { entry: Arc::new(directory), snapshot_root: ROOT, lookups: u64::MAX };
        Self { catalog, known: HashMap::from([(ROOT, root)]), synthetic, cached: VecDeque::new() }
    }

    pub fn entry(&self, number: u64) -> Option<Arc<Entry>> {
        self.known.get(&number).map(|inode| inode.entry.clone())
    }

    /// Lists a directory. Anything that is not a known directory has an empty listing.
    pub fn list(&mut self, dir: u64) -> Result<Listing> {
        if let Some(listing) = self.synthetic.get(&dir) {
            return Ok(listing.clone());
        }
        let position = self.cached.iter().position(|(other, _)| *other == dir);
        let listing = match position.and_then(|position| self.cached.remove(position)) {
            Some((_, listing)) => listing,
            None => self.read_listing(dir)?,
        };
        self.cached.truncate(CACHED_LISTINGS - 1);
        self.cached.push_front((dir, listing.clone()));
        Ok(listing)
    }

    fn read_listing(&self, dir: u64) -> Result<Listing> {
        let Some(entry) = self.entry(dir).filter(|entry| entry.is_dir()) else {
            return Ok(Listing::default());
        };
        let children = self.catalog.entries(&entry).map(|child| child.map(Arc::new));
        Ok(Arc::new(children.collect::<Result<_>>()?))
    }

    /// The inode number of an entry in the directory `dir`.
    pub fn number_of(&self, dir: u64, entry: &Entry) -> u64 {
        let is_hard_link = entry.hard_link != 0 && entry.is_file();
        let Some(parent) = self.known.get(&dir).filter(|_| is_hard_link) else {
            return inode_number(dir, &entry.name);
        };
        // The slash keeps this apart from every real name. The size and chunks are included so
        // that a file which changed between the backups of its two names stays two files.
        let identity =
            [b"/", &entry.hard_link.to_le_bytes()[..], &entry.size.to_le_bytes(), &entry.chunks];
        inode_number(parent.snapshot_root, &identity.concat())
    }

    /// Finds a name in a directory, and counts one more reference to its inode.
    pub fn look_up(&mut self, dir: u64, name: &[u8]) -> Result<Option<(u64, Arc<Entry>)>> {
        let listing = self.list(dir)?;
        let Ok(position) = listing.binary_search_by(|entry| entry.name[..].cmp(name)) else {
            return Ok(None);
        };
        let entry = listing[position].clone();
        let number = self.number_of(dir, &entry);
        let snapshot_root = match self.known.get(&dir) {
            Some(parent) if !self.synthetic.contains_key(&dir) => parent.snapshot_root,
            _ => number,
        };
        let new = Inode { entry: entry.clone(), snapshot_root, lookups: 0 };
        self.known.entry(number).or_insert(new).lookups += 1;
        Ok(Some((number, entry)))
    }

    /// Takes away references to an inode, and drops it if they were the last.
    pub fn forget(&mut self, number: u64, lookups: u64) {
        let Some(inode) = self.known.get_mut(&number) else { return };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups == 0 {
            self.known.remove(&number);
        }
    }
}
