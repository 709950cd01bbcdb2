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
    pub needs: Vec<PackId>,
}

#[derive(Default)]
pub struct Judge {
    pub promises: BTreeMap<String, Promise>,
    /// Snapshots that the user has asked to drop.
    pub released: BTreeSet<String>,
    /// What the story itself has destroyed, which no code could have kept.
    pub destroyed: BTreeMap<usize, Holding>,
    /// Checking signatures again and again would take most of the time.
    sound: BTreeMap<[u8; 32], Holding>,
}

/// The rows that each coding of a pack has, and on how many holders.
fn rows(holdings: &[Holding], pack: PackId) -> BTreeMap<u8, BTreeSet<u8>> {
    let mut rows: BTreeMap<u8, BTreeSet<u8>> = BTreeMap::new();
    holdings
        .iter()
        .flat_map(|holding| holding.fragments.range(FragmentKey::all_of(pack)))
        .for_each(|key| _ = rows.entry(key.k).or_default().insert(key.row));
    rows
}

fn can_restore(holdings: &[Holding], id: &str, needs: &[PackId]) -> bool {
    holdings.iter().any(|holding| holding.named.contains(id))
        && needs
            .iter()
            .all(|pack| rows(holdings, *pack).iter().any(|(k, rows)| rows.len() >= usize::from(*k)))
}

impl Judge {
    pub fn holding(&mut self, world: &World, index: usize) -> Holding {
        let (keys, mut holding) = (Keys::new(&world.phrase), Holding::default());
        let (shelf, platter) = (
            paths().home.join("store").join(keys.identity().hex()),
            world.machines[index].platter.lock().worst_case(),
        );
        for (path, bytes) in platter
            .lock()
            .files()
            .filter(|(path, _)| path.starts_with(&shelf) && !world.machines[index].is_dead)
        {
            let is_in = |test: fn(&str) -> bool| {
                path.parent()
                    .and_then(Path::file_name)
                    .is_some_and(|folder| test(folder.to_str().unwrap()))
            };
            if is_in(|folder| folder.len() == 1 || folder == "records")
                && path.extension().is_none()
            {
                let found = self.sound.entry(blake3::hash(&bytes).into()).or_insert_with(|| {
                    let record = Record::from_file(&bytes, keys.identity())
                        .ok()
                        .map(|record| record.body(&keys).unwrap().snapshots);
                    let fragment = Fragment::from_file(bytes.into(), keys.identity())
                        .ok()
                        .map(|fragment| fragment.header.key);
                    Holding {
                        fragments: fragment.into_iter().collect(),
                        named: record
                            .into_iter()
                            .flatten()
                            .map(|id| format!("{id:016x}"))
                            .collect(),
                    }
                });
                holding.fragments.extend(&found.fragments);
                holding.named.extend(found.named.clone());
            }
        }
        holding
    }

    fn holdings(&mut self, world: &World) -> Vec<Holding> {
        (0..world.machines.len()).map(|index| self.holding(world, index)).collect()
    }

    /// Notes as destroyed whatever `harm` takes from a machine.
    pub fn excuse(&mut self, world: &mut World, index: usize, harm: impl FnOnce(&mut World)) {
        let before = self.holding(world, index);
        harm(world);
        let (after, destroyed) =
            (self.holding(world, index), self.destroyed.entry(index).or_default());
        destroyed.fragments.extend(before.fragments.difference(&after.fragments));
        destroyed.named.extend(before.named.difference(&after.named).cloned());
    }

    /// Status never overstates: what it reports is on the holders' disks, durably, unless the
    /// story has destroyed it behind the owner's back. With `strictly`, even then.
    pub fn check_status(&mut self, world: &World, strictly: bool) {
        let mut believable = self.holdings(world);
        believable.extend(self.destroyed.values().filter(|_| !strictly).cloned());
        let owner = world.node(world.owner).map(|node| node.owner.clone());
        let current =
            owner.as_ref().map(|owner| owner.reporter.packs_by_snapshot()).unwrap_or_default();
        for row in owner.iter().flat_map(|owner| owner.reporter.snapshots(false)) {
            let needs = current[&row.id].clone();
            assert!(
                can_restore(&believable, &row.id, &needs),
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
            let (id, limit) = (
                folder.snapshot.unwrap(),
                world.node(world.owner).unwrap().home.settings().thresholds,
            );
            let death = crate::policy::health::death_within(limit.restore_delay, limit.lifetime);
            for pack in &current[&id] {
                let is_safe = |(k, rows): (&u8, &BTreeSet<u8>)| {
                    crate::policy::health::chance_fewer_survive(*k, vec![death; rows.len()])
                        <= folder.loss_probability.unwrap() * 1.000_001
                };
                assert!(
                    rows(&believable, *pack).iter().any(is_safe),
                    "invariant: snapshot {id} is less safe than status says, at pack {pack}"
                );
            }
        }
    }

    /// The snapshots that must still be there.
    pub fn binding(&self) -> impl Iterator<Item = (&String, &Promise)> {
        self.promises
            .iter()
            .filter(|(id, promise)| !promise.is_partial && !self.released.contains(*id))
    }

    /// Whether the story has destroyed so much of a snapshot that no code could restore it.
    pub fn is_beyond_saving(&mut self, world: &World, id: &str) -> bool {
        let (real, needs) = (self.holdings(world), &self.promises[id].needs);
        let harmed = |pack: &PackId| {
            self.destroyed
                .values()
                .any(|holding| holding.fragments.range(FragmentKey::all_of(*pack)).next().is_some())
        };
        let is_named = |holdings: &mut dyn Iterator<Item = &Holding>| {
            holdings.filter(|holding| holding.named.contains(id)).count() > 0
        };
        let is_short = |pack: &&PackId| {
            !rows(&real, **pack).iter().any(|(k, rows)| rows.len() >= usize::from(*k))
        };
        needs.iter().filter(is_short).any(harmed)
            || (!is_named(&mut real.iter()) && is_named(&mut self.destroyed.values()))
    }

    /// If the owner were lost and every holder's power cut this instant, the phrase would bring
    /// the snapshot back exactly.
    pub async fn drill(&mut self, world: &mut World, id: &str) {
        let is_excused = self.is_beyond_saving(world, id);
        let mut disks = BTreeMap::new();
        for index in (0..world.machines.len())
            .filter(|index| !world.machines[*index].is_dead)
            .collect::<Vec<_>>()
        {
            let platter = world.machines[index].platter.lock().worst_case();
            let store =
                FragmentStore::open_or_create(world.env_of(&platter), paths().home.join("store"))
                    .unwrap();
            disks.insert(
                world.machines[index].installation,
                DiskHolder::new(
                    RequestHandler::new(world.env_of(&platter), store, Limits::unlimited(), None),
                    0,
                ),
            );
        }
        let from: Vec<usize> = (0..world.machines.len())
            .filter(|index| self.holding(world, *index).named.contains(id))
            .take(1)
            .collect();
        if from.is_empty() {
            return assert!(is_excused, "invariant: no record names snapshot {id} any more");
        }
        let reader = world.reader(Some(Arc::new(Frozen(disks))));
        let (report, dir) = world.restore(reader, &from, Some(id.into())).await;
        let is_whole = report.as_ref().is_ok_and(|report| report.failed.count == 0);
        assert!(is_whole || is_excused, "invariant: snapshot {id} does not restore: {report:?}");
        if let Ok(report) = report {
            let may_lack = !is_whole || self.promises[id].is_partial || !report.warnings.is_empty();
            compare(&dir.path().join("back"), &world.folder, self.promises[id].seen_at, may_lack);
        }
    }
}

pub fn read_back(root: &Path) -> BTreeMap<String, Vec<u8>> {
    let (mut files, mut todo) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = todo.pop() {
        match path.read_dir() {
            _ if path.file_name().unwrap().to_str().unwrap().starts_with(".p2pbackup-restore") => {}
            Ok(entries) => todo.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => drop(files.insert(
                path.strip_prefix(root).unwrap().to_str().unwrap().into(),
                std::fs::read(&path).unwrap(),
            )),
        }
    }
    files
}

/// Each file is as it was at some moment of the scan, and none is missing that was there
/// throughout.
fn compare(root: &Path, folder: &Folder, seen_at: usize, may_lack: bool) {
    let (files, began) = (read_back(root), root.metadata().unwrap().mtime() as usize);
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
struct Frozen(BTreeMap<Installation, Arc<DiskHolder>>);

#[async_trait::async_trait]
impl Transport for Frozen {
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
