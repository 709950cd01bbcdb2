//! Running the real restore on copies of the holders' disks, and comparing what it gives.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::judge::{Credit, Judge};
use super::survey::Place;
use crate::cluster_test::folder::Folder;
use crate::cluster_test::machine::World;
use crate::cluster_test::mounts::{MEDIA, Mounts};
use crate::cluster_test::rescue::restore;
use crate::format::Installation;
use crate::format::code::Contact;
use crate::holder::{RequestHandler, disk::DiskHolder};
use crate::net::{NetError, Stream, Transport};
use crate::owner::download::Start;
use crate::store::fragment_store::FragmentStore;

impl Judge {
    /// Asserts that the phrase would bring a snapshot back exactly, if the owner were lost and
    /// every holder's power were cut this instant. If its promise has ended, then each file that
    /// the holders still have must come back, and the rest must be named.
    pub async fn drill(&mut self, world: &mut World, id: &str) {
        let survey = self.survey(world, Credit::Nothing);
        let contents = self.promises[id].contents.clone();
        let can_be_listed =
            survey.named.contains(id) && contents.catalog.iter().all(|chunk| survey.has(chunk));
        let is_whole = survey.risk(id, &contents).is_some();
        assert!(is_whole || self.promises[id].has_ended, "invariant: snapshot {id} is lost");
        // A restore reads only some of the older records, which may not name what was let go.
        if !can_be_listed || (survey.fell_back && self.promises[id].has_ended) {
            return;
        }
        let (copies, mounts, starts) = self.copy_holders(world);
        let reader = world.reader_with(&self.phrase(world), Some(Arc::new(copies)), mounts);
        let (report, dir) =
            restore(reader, &starts, &contents.snapshot.folder, Some(id.into())).await;
        let report = report.unwrap_or_else(|error| panic!("invariant: {id} is not found: {error}"));
        let files = read_back(&dir.path().join("back"));
        for (path, chunks) in &contents.files {
            assert!(
                files.contains_key(path) || !chunks.iter().all(|chunk| survey.has(chunk)),
                "invariant: {path} of snapshot {id} does not restore: {report:?}"
            );
        }
        let lost = contents.files.len() - files.len();
        assert_eq!(report.failed.count, lost as u64, "invariant: lost files are named: {report:?}");
        let snapshot = &contents.snapshot;
        let may_lack = lost > 0 || snapshot.partial || snapshot.skipped + snapshot.unsettled > 0;
        let began = if may_lack { 0 } else { snapshot.root_entry().mtime_seconds as usize };
        let folder = &world.folders[contents.folder()];
        compare(&files, folder, began..=self.promises[id].seen_at, may_lack);
    }

    /// The holders as the worst power cut would leave them, and a way to start from each.
    fn copy_holders(&mut self, world: &mut World) -> (DiskCopies, Mounts, Vec<Start>) {
        let mut copies = DiskCopies::default();
        let mounts = Mounts::default();
        let mut starts = Vec::new();
        for place in self.holdings(world).into_keys() {
            let disk = world.disk_at(place).lock().worst_case();
            match place {
                Place::Machine(index) => {
                    let env = world.env_of(&disk);
                    let store = FragmentStore::open_or_create(env.clone(), self.store_at(place));
                    let handler = RequestHandler::for_disk(env, store.unwrap(), None);
                    copies
                        .0
                        .insert(world.machines[index].installation, DiskHolder::new(handler, 0));
                    starts.push(Start::Friend(world.contact(index)));
                }
                Place::Drive(drive) => {
                    let mount_point = Path::new(MEDIA).join(format!("copy-{drive}"));
                    mounts.lock().insert(mount_point.clone(), disk);
                    starts.push(Start::Disk(mount_point));
                }
            }
        }
        (copies, mounts, starts)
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

/// Asserts that each file is as it was in one of the folder's `versions`, and, unless `may_lack` is
/// set, that none is missing that was there throughout.
fn compare(
    files: &BTreeMap<String, Vec<u8>>,
    folder: &Folder,
    versions: std::ops::RangeInclusive<usize>,
    may_lack: bool,
) {
    let states: Vec<_> = versions.map(|version| folder.at(version)).collect();
    for (path, bytes) in files {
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
#[derive(Default)]
struct DiskCopies(BTreeMap<Installation, Arc<DiskHolder>>);

#[async_trait::async_trait]
impl Transport for DiskCopies {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        let holder = self.0.get(&to.installation);
        holder.ok_or_else(|| NetError::Unreachable("it is dead".into()))?.open(to).await
    }
}
