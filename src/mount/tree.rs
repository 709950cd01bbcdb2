//! The mounted tree: a number for each entry that the kernel has in mind.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use crate::format::tree::{Entry, EntryKind};
use crate::format::{SnapshotId, pb};
use crate::owner::Result;
use crate::owner::catalog::Catalog;
use crate::words;

pub const ROOT: u64 = 1;
/// Listings that are kept, most recently used first.
const LISTINGS: usize = 32;

/// By name.
pub type Listing = Arc<Vec<Arc<Entry>>>;

struct Known {
    entry: Arc<Entry>,
    /// The snapshot's own directory, within which hard links are one file.
    top: u64,
    lookups: u64,
}

pub struct Tree {
    catalog: Arc<Catalog>,
    known: HashMap<u64, Known>,
    /// The root and each folder's directory, which no catalog has.
    made_up: HashMap<u64, Listing>,
    listings: VecDeque<(u64, Listing)>,
}

/// The same however often an entry is forgotten and found again.
fn number(within: u64, name: &[u8]) -> u64 {
    let hash = blake3::hash(&[&within.to_le_bytes(), name].concat());
    u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]).max(ROOT + 1)
}

impl Tree {
    /// `snapshots` come oldest first.
    pub fn new(catalog: Arc<Catalog>, snapshots: &[(SnapshotId, pb::Snapshot)]) -> Self {
        let mut folders: BTreeMap<&str, BTreeMap<String, Entry>> = BTreeMap::new();
        let is_whole = |folder: &str| {
            snapshots.iter().any(|(_, other)| other.folder == folder && !other.partial)
        };
        for (id, snapshot) in
            snapshots.iter().filter(|(_, s)| crate::store::folders::is_valid_name(&s.folder))
        {
            let (names, mut name) =
                (folders.entry(&snapshot.folder).or_default(), words::timestamp(snapshot.time));
            name += if snapshot.partial { "-partial" } else { "" };
            if names.contains_key(&name) {
                name = format!("{name}-{id}");
            }
            names.insert(name, snapshot.root_entry());
            if !snapshot.partial || !is_whole(&snapshot.folder) {
                names.insert("latest".into(), snapshot.root_entry());
            }
        }
        let mtime_seconds = snapshots.last().map_or(0, |(_, snapshot)| snapshot.time);
        let dir = Entry {
            kind: EntryKind::Directory.into(),
            mode: 0o500,
            mtime_seconds,
            ..Entry::default()
        };
        let named =
            |name: &str, entry: &Entry| Arc::new(Entry { name: name.into(), ..entry.clone() });
        let mut made_up = HashMap::from([(
            ROOT,
            Arc::new(folders.keys().map(|name| named(name, &dir)).collect()),
        )]);
        for (folder, names) in &folders {
            let listing = names.iter().map(|(name, entry)| named(name, entry)).collect();
            made_up.insert(number(ROOT, folder.as_bytes()), Arc::new(listing));
        }
        let known =
            HashMap::from([(ROOT, Known { entry: Arc::new(dir), top: ROOT, lookups: u64::MAX })]);
        Self { catalog, known, made_up, listings: VecDeque::new() }
    }

    pub fn entry(&self, number: u64) -> Option<Arc<Entry>> {
        self.known.get(&number).map(|known| known.entry.clone())
    }

    pub fn list(&mut self, dir: u64) -> Result<Listing> {
        if let Some(listing) = self.made_up.get(&dir) {
            return Ok(listing.clone());
        }
        let kept = self
            .listings
            .iter()
            .position(|(other, _)| *other == dir)
            .and_then(|at| self.listings.remove(at));
        let listing = match (kept, self.entry(dir).filter(|entry| entry.is_dir())) {
            (Some((_, listing)), _) => listing,
            (None, Some(entry)) => Arc::new(
                self.catalog.entries(&entry).map(|e| e.map(Arc::new)).collect::<Result<_>>()?,
            ),
            (None, None) => Listing::default(),
        };
        self.listings.truncate(LISTINGS - 1);
        self.listings.push_front((dir, listing.clone()));
        Ok(listing)
    }

    pub fn number_of(&self, dir: u64, entry: &Entry) -> u64 {
        match self.known.get(&dir).filter(|_| entry.hard_link != 0 && entry.is_file()) {
            // No name has a slash. A file that changed between its names stays two files.
            Some(known) => number(
                known.top,
                &[
                    b"/",
                    &entry.hard_link.to_le_bytes()[..],
                    &entry.size.to_le_bytes(),
                    &entry.chunks,
                ]
                .concat(),
            ),
            None => number(dir, &entry.name),
        }
    }

    pub fn look_up(&mut self, dir: u64, name: &[u8]) -> Result<Option<(u64, Arc<Entry>)>> {
        let listing = self.list(dir)?;
        let Ok(place) = listing.binary_search_by(|entry| entry.name[..].cmp(name)) else {
            return Ok(None);
        };
        let (entry, number) = (listing[place].clone(), self.number_of(dir, &listing[place]));
        let top = self
            .known
            .get(&dir)
            .filter(|_| !self.made_up.contains_key(&dir))
            .map_or(number, |known| known.top);
        self.known
            .entry(number)
            .or_insert(Known { entry: entry.clone(), top, lookups: 0 })
            .lookups += 1;
        Ok(Some((number, entry)))
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        let Some(known) = self.known.get_mut(&number) else { return };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            self.known.remove(&number);
        }
    }
}
