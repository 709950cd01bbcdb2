//! The invariants, judged from what is really on the holders' disks.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::folder::Folder;
use super::machine::{World, paths};
use crate::format::code::Contact;
use crate::format::fragment::{Fragment, FragmentKey, Key};
use crate::format::record::Record;
use crate::format::{Installation, PackId, keys::Keys};
use crate::holder::{RequestHandler, disk::DiskHolder};
use crate::net::{NetError, Stream, Transport, limit::Limits};
use crate::owner::status::FolderState;
use crate::store::fragment_store::FragmentStore;

/// What one holder would still have after the worst power cut.
#[derive(Default, Clone)]
pub struct Holding {
    pub fragments: BTreeSet<FragmentKey>,
    /// The snapshots that its records name.
    pub named: BTreeSet<String>,
}

/// A snapshot that was once reported restorable.
pub struct Promise {
    pub is_partial: bool,
    /// The state of the folder when it was first reported.
    pub seen_at: usize,
    /// The packs that a restore of it needs.
    pub needs: Vec<PackId>,
}

/// Remembers what the owner has promised and what the test has destroyed, and checks the first
/// against the disks.
#[derive(Default)]
pub struct Judge {
    pub promises: BTreeMap<String, Promise>,
    /// Snapshots that the user has asked to drop.
    pub released: BTreeSet<String>,
    /// What the story itself has destroyed, which no code could have kept.
    pub destroyed: BTreeMap<usize, Holding>,
    /// What each file holds, by its hash. Checking signatures again and again would take most of
    /// the time.
    verified: BTreeMap<[u8; 32], Holding>,
}

/// The rows of a pack that exist on any holder, for each k that it is coded with.
fn rows(holdings: &[Holding], pack: PackId) -> BTreeMap<u8, BTreeSet<u8>> {
    let mut rows: BTreeMap<u8, BTreeSet<u8>> = BTreeMap::new();
    for holding in holdings {
        for key in holding.fragments.range(FragmentKey::all_of(pack)) {
            rows.entry(key.k).or_default().insert(key.row);
        }
    }
    rows
}

fn can_restore(holdings: &[Holding], id: &str, needs: &[PackId]) -> bool {
    holdings.iter().any(|holding| holding.named.contains(id))
        && needs
            .iter()
            .all(|pack| rows(holdings, *pack).iter().any(|(k, rows)| rows.len() >= usize::from(*k)))
}

/// What a stored file contributes: a fragment, the snapshots of a record, or nothing if damaged.
fn verify_file(bytes: Vec<u8>, keys: &Keys) -> Holding {
    let mut holding = Holding::default();
    if let Ok(record) = Record::from_file(&bytes, keys.identity()) {
        let snapshots = record.body(keys).unwrap().snapshots;
        holding.named.extend(snapshots.iter().map(|id| format!("{id:016x}")));
    }
    if let Ok(fragment) = Fragment::from_file(bytes.into(), keys.identity()) {
        holding.fragments.insert(fragment.header.key);
    }
    holding
}

impl Judge {
    /// The owner's valid fragments and records that are durably on a machine's disk.
    pub fn holding(&mut self, world: &World, index: usize) -> Holding {
        let keys = Keys::new(&world.phrase);
        let mut holding = Holding::default();
        let owner_store = paths().home.join("store").join(keys.identity().hex());
        let disk = world.machines[index].disk.lock().worst_case();
        for (path, bytes) in disk
            .lock()
            .files()
            .filter(|(path, _)| path.starts_with(&owner_store) && !world.machines[index].is_dead)
        {
            let is_in = |test: fn(&str) -> bool| {
                path.parent()
                    .and_then(Path::file_name)
                    .is_some_and(|folder| test(folder.to_str().unwrap()))
            };
            if is_in(|folder| folder.len() == 1 || folder == "records")
                && path.extension().is_none()
            {
                let found = self
                    .verified
                    .entry(blake3::hash(&bytes).into())
                    .or_insert_with(|| verify_file(bytes, &keys));
                holding.fragments.extend(&found.fragments);
                holding.named.extend(found.named.clone());
            }
        }
        holding
    }

    fn holdings(&mut self, world: &World) -> Vec<Holding> {
        (0..world.machines.len()).map(|index| self.holding(world, index)).collect()
    }

    /// Runs `harm`, and records as destroyed whatever it takes from the machine.
    pub fn record_damage(
        &mut self,
        world: &mut World,
        index: usize,
        harm: impl FnOnce(&mut World),
    ) {
        let before = self.holding(world, index);
        harm(world);
        let after = self.holding(world, index);
        let destroyed = self.destroyed.entry(index).or_default();
        destroyed.fragments.extend(before.fragments.difference(&after.fragments));
        destroyed.named.extend(before.named.difference(&after.named).cloned());
    }

    /// Asserts that what status reports is durably on the holders' disks. What the test has
    /// destroyed counts as present, unless `strictly` is set.
    pub fn check_status(&mut self, world: &World, strictly: bool) {
        let mut credited = self.holdings(world);
        credited.extend(self.destroyed.values().filter(|_| !strictly).cloned());
        let owner = world.node(world.owner).map(|node| node.owner.clone());
        let current =
            owner.as_ref().map(|owner| owner.reporter.packs_by_snapshot()).unwrap_or_default();
        for row in owner.iter().flat_map(|owner| owner.reporter.snapshots(false)) {
            let needs = current[&row.id].clone();
            assert!(
                can_restore(&credited, &row.id, &needs),
                "invariant: snapshot {} is called restorable and is not",
                row.id
            );
            self.promises
                .entry(row.id)
                .or_insert(Promise {
                    is_partial: row.partial,
                    seen_at: world.folder.version(),
                    needs: Vec::new(),
                })
                .needs = needs;
        }
        for folder in owner
            .iter()
            .flat_map(|owner| owner.reporter.status().folders)
            .filter(|folder| folder.state == FolderState::Safe)
        {
            let id = folder.snapshot.unwrap();
            let limit = world.node(world.owner).unwrap().home.settings().thresholds;
            let death = crate::policy::health::death_within(limit.restore_delay, limit.lifetime);
            for pack in &current[&id] {
                let is_safe = |(k, rows): (&u8, &BTreeSet<u8>)| {
                    crate::policy::health::chance_fewer_survive(*k, vec![death; rows.len()])
                        <= folder.loss_probability.unwrap() * 1.000_001
                };
                assert!(
                    rows(&credited, *pack).iter().any(is_safe),
                    "invariant: snapshot {id} is less safe than status says, at pack {pack}"
                );
            }
        }
    }

    /// The snapshots that must still be there.
    pub fn promised(&self) -> impl Iterator<Item = (&String, &Promise)> {
        self.promises
            .iter()
            .filter(|(id, promise)| !promise.is_partial && !self.released.contains(*id))
    }

    /// Whether the story has destroyed so much of a snapshot that no code could restore it.
    pub fn is_destroyed(&mut self, world: &World, id: &str) -> bool {
        let real = self.holdings(world);
        let needs = &self.promises[id].needs;
        let harmed = |pack: &PackId| {
            self.destroyed
                .values()
                .any(|holding| holding.fragments.range(FragmentKey::all_of(*pack)).next().is_some())
        };
        let is_named = |holding: &Holding| holding.named.contains(id);
        let is_short = |pack: &&PackId| {
            !rows(&real, **pack).iter().any(|(k, rows)| rows.len() >= usize::from(*k))
        };
        needs.iter().filter(is_short).any(harmed)
            || (!real.iter().any(is_named) && self.destroyed.values().any(is_named))
    }

    /// Asserts that the phrase would bring the snapshot back exactly, if the owner were lost and
    /// every holder's power were cut this instant.
    pub async fn drill(&mut self, world: &mut World, id: &str) {
        let is_excused = self.is_destroyed(world, id);
        let mut disks = BTreeMap::new();
        for index in (0..world.machines.len())
            .filter(|index| !world.machines[*index].is_dead)
            .collect::<Vec<_>>()
        {
            let disk = world.machines[index].disk.lock().worst_case();
            let store =
                FragmentStore::open_or_create(world.env_of(&disk), paths().home.join("store"))
                    .unwrap();
            disks.insert(
                world.machines[index].installation,
                DiskHolder::new(
                    RequestHandler::new(world.env_of(&disk), store, Limits::unlimited(), None),
                    0,
                ),
            );
        }
        let from: Vec<usize> = (0..world.machines.len())
            .filter(|index| self.holding(world, *index).named.contains(id))
            .take(1)
            .collect();
        if from.is_empty() {
            assert!(is_excused, "invariant: no record names snapshot {id} any more");
            return;
        }
        let reader = world.reader(Some(Arc::new(DiskCopies(disks))));
        let (report, dir) = world.restore(reader, &from, Some(id.into())).await;
        let is_whole = report.as_ref().is_ok_and(|report| report.failed.count == 0);
        assert!(is_whole || is_excused, "invariant: snapshot {id} does not restore: {report:?}");
        if let Ok(report) = report {
            let may_lack = !is_whole || self.promises[id].is_partial || !report.warnings.is_empty();
            compare(&dir.path().join("back"), &world.folder, self.promises[id].seen_at, may_lack);
        }
    }
}

/// Reads every restored file below `root`, leaving out the restore's own working files.
pub fn read_back(root: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    let mut todo = vec![root.to_owned()];
    while let Some(path) = todo.pop() {
        if path.file_name().unwrap().to_str().unwrap().starts_with(".p2pbackup-restore") {
            continue;
        }
        if let Ok(entries) = path.read_dir() {
            todo.extend(entries.map(|entry| entry.unwrap().path()));
        } else {
            let name = path.strip_prefix(root).unwrap().to_str().unwrap();
            files.insert(name.into(), std::fs::read(&path).unwrap());
        }
    }
    files
}

/// Asserts that each file is as it was at some moment of the scan, and, unless `may_lack` is set,
/// that none is missing that was there throughout.
fn compare(root: &Path, folder: &Folder, seen_at: usize, may_lack: bool) {
    let files = read_back(root);
    let began = root.metadata().unwrap().mtime() as usize;
    let states: Vec<_> =
        (if may_lack { 0 } else { began }..=seen_at).map(|version| folder.at(version)).collect();
    for (path, bytes) in &files {
        assert!(
            states.iter().any(|tree| tree.get(path).is_some_and(|(then, _)| **then == *bytes)),
            "invariant: {path} came back with bytes that it never had then"
        );
    }
    let stayed = |path: &&String| !may_lack && states.iter().all(|tree| tree.contains_key(*path));
    assert_eq!(
        states[0].keys().filter(stayed).find(|path| !files.contains_key(*path)),
        None,
        "invariant: a file is missing"
    );
}

/// Copies of the holders' disks, served as they are.
struct DiskCopies(BTreeMap<Installation, Arc<DiskHolder>>);

#[async_trait::async_trait]
impl Transport for DiskCopies {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        self.0
            .get(&to.installation)
            .ok_or_else(|| NetError::Unreachable("it is dead".into()))?
            .open(to)
            .await
    }
}

pub fn fragment_key(path: &Path) -> Option<FragmentKey> {
    FragmentKey::from_name(path.file_name()?.to_str()?)
}
