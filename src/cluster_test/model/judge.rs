//! The promises that the owner has made, and whether the holders' disks keep them.
//!
//! The disks are judged as the worst power cut would leave them. What the story itself has
//! destroyed is *written off*: the judge keeps a copy. A snapshot that would restore with those
//! copies was lost by the story. One that would not was lost by the product.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use parking_lot::Mutex;

use super::library::{Contents, Holding, Library};
use super::survey::{Place, Survey, heads};
use crate::cluster_test::disk::DiskState;
use crate::cluster_test::machine::{World, paths};
use crate::format::{Identity, PackId, keys::Keys, phrase::Phrase};
use crate::owner::download::DISK_FOLDER;
use crate::owner::status::FolderState;

/// A snapshot that was once reported restorable.
pub struct Promise {
    pub contents: Rc<Contents>,
    /// The state of its folder when it was first reported.
    pub seen_at: usize,
    /// The user has forgotten it, a retention rule may have dropped it, or the story destroyed it.
    pub has_ended: bool,
    /// A copy of the home has run without knowing of it, or of any history but its own.
    pub(super) was_unseen: bool,
}

/// What a machine's status may count on, beyond what is really there.
#[derive(Clone, Copy)]
pub enum Credit<'a> {
    Nothing,
    /// What has been written off, except at these places, of which it has had time to learn.
    LossesExceptAt(&'a BTreeSet<Place>),
    /// Another copy of the home may have moved data, so only its promises are taken down.
    Anything,
}

/// Judges one identity's backup. By default that is the world's owner.
#[derive(Default)]
pub struct Judge {
    phrase: Option<Phrase>,
    library: Option<Library>,
    pub promises: BTreeMap<String, Promise>,
    written_off: BTreeMap<Place, Holding>,
    /// Holders that are free to drop whatever they have, now or later.
    pub unbound: BTreeSet<Place>,
    /// The stores that are not at the usual path, by machine.
    pub stores: BTreeMap<usize, PathBuf>,
    /// The folders whose last snapshot was left behind unseen, which no retention rule may drop.
    pub(super) left_behind: BTreeSet<usize>,
    /// The snapshots that were listed or named at the last look.
    pub(super) existing: BTreeSet<String>,
    /// How many promises have ended by the limit that [`Self::fell_to_a_copy`] describes.
    pub fallen_to_copies: usize,
}

impl Judge {
    pub fn of(phrase: &Phrase) -> Self {
        Self { phrase: Some(phrase.clone()), ..Self::default() }
    }

    pub(super) fn phrase(&self, world: &World) -> Phrase {
        self.phrase.as_ref().unwrap_or(&world.phrase).clone()
    }

    pub(super) fn library(&mut self, world: &World) -> &mut Library {
        let phrase = self.phrase.as_ref().unwrap_or(&world.phrase);
        self.library.get_or_insert_with(|| Library::new(Keys::new(phrase)))
    }

    pub fn store_at(&self, place: Place) -> PathBuf {
        match place {
            Place::Machine(index) if self.stores.contains_key(&index) => {
                self.stores[&index].clone()
            }
            Place::Machine(_) => paths().home.join("store"),
            Place::Drive(_) => Path::new("/").join(DISK_FOLDER),
        }
    }

    /// The owner's valid fragments and records that are durably on a machine's disk.
    pub fn holding(&mut self, world: &World, index: usize) -> Holding {
        self.holding_at(world, Place::Machine(index))
    }

    fn holding_at(&mut self, world: &World, place: Place) -> Holding {
        let store = self.store_at(place);
        let library = self.library(world);
        let root = store.join(library.keys.identity().hex());
        let mut holding = Holding::default();
        world.disk_at(place).lock().visit_durable(&root, |path, hash, bytes| {
            let (folder, name) = path.rsplit_once('/').unwrap();
            let folder = folder.rsplit('/').next().unwrap();
            if (folder.len() == 1 || folder == "records") && !name.contains('.') {
                library.read_into(&mut holding, hash, bytes);
            }
        });
        holding
    }

    /// The holders that a restore would reach: those that the newest records name.
    pub(super) fn holdings(&mut self, world: &World) -> BTreeMap<Place, Holding> {
        let mut holdings: BTreeMap<Place, Holding> =
            world.places().map(|place| (place, self.holding_at(world, place))).collect();
        for (place, holding) in holdings.iter().filter(|(place, _)| self.unbound.contains(place)) {
            self.written_off.entry(*place).or_default().extend(holding);
        }
        let library = self.library(world);
        let [heads, _] = heads(library, holdings.values());
        let friends = heads.iter().flat_map(|head| &library.records[&head.key].1.friends);
        let named: BTreeSet<&[u8]> = friends.map(|friend| &friend.identity[..]).collect();
        holdings.retain(|place, _| {
            world.identity_at(*place).is_some_and(|identity| named.contains(&identity.0[..]))
        });
        holdings
    }

    /// Keeps a copy of a holder's files that pass `is_doomed`, before the story destroys them.
    pub fn write_off(&mut self, world: &World, place: Place, is_doomed: impl Fn(&Path) -> bool) {
        let store = self.store_at(place);
        let mut doomed = Holding::default();
        let library = self.library(world);
        for (path, bytes) in world.disk_at(place).lock().files() {
            if path.starts_with(&store) && is_doomed(path) {
                library.read_into(&mut doomed, blake3::hash(&bytes), &bytes);
            }
        }
        self.written_off.entry(place).or_default().extend(&doomed);
    }

    pub fn survey(&mut self, world: &World, credit: Credit) -> Survey {
        let mut holdings = self.holdings(world);
        for (place, holding) in &self.written_off {
            let is_credited = match credit {
                Credit::Nothing => false,
                Credit::LossesExceptAt(known) => !known.contains(place),
                Credit::Anything => true,
            };
            if is_credited {
                holdings.entry(*place).or_default().extend(holding);
            }
        }
        Survey::of(world, self.library(world), &holdings)
    }

    /// Whether one drive has all of a snapshot, and a record that names it.
    pub fn is_whole_on(&mut self, world: &World, drive: usize, id: &str) -> bool {
        let place = Place::Drive(drive);
        let holdings = BTreeMap::from([(place, self.holding_at(world, place))]);
        let survey = Survey::of(world, self.library(world), &holdings);
        self.risk(world, &survey, id).is_some()
    }

    /// See [`Survey::risk`].
    pub fn risk(&mut self, world: &World, survey: &Survey, id: &str) -> Option<f64> {
        survey.risk(id, &*self.library(world).contents(id)?)
    }

    /// The packs with friends that none of `kept` needs anything of.
    pub fn needless_packs(&mut self, world: &World, kept: &[String]) -> BTreeSet<PackId> {
        let survey = self.survey(world, Credit::Nothing);
        let contents: Vec<_> =
            kept.iter().filter_map(|id| self.library(world).contents(id)).collect();
        let needed: BTreeSet<_> = contents.iter().flat_map(|contents| contents.chunks()).collect();
        let is_needed = |pack: &PackId| match survey.manifests.get(pack) {
            Some(chunks) => chunks.iter().any(|chunk| needed.contains(chunk)),
            None => survey.catalog.contains(pack),
        };
        let mut holdings = self.holdings(world);
        holdings
            .retain(|place, _| matches!(place, Place::Machine(_)) && !self.unbound.contains(place));
        let packs = holdings.values().flat_map(|holding| &holding.fragments).map(|key| key.pack);
        packs.filter(|pack| !is_needed(pack)).collect()
    }

    /// Checks the status of the world's owner, with or without credit for the story's losses.
    pub fn check_status(&mut self, world: &World, strictly: bool) {
        let nowhere = BTreeSet::new();
        let credit = if strictly { Credit::Nothing } else { Credit::LossesExceptAt(&nowhere) };
        self.check_status_of(world, world.owner, credit);
    }

    /// Asserts that what a machine reports is on the holders' disks, and takes down its promises.
    pub fn check_status_of(&mut self, world: &World, index: usize, credit: Credit) {
        let Some(node) = world.node(index) else { return };
        let survey = self.survey(world, credit);
        let may_be_stale = matches!(credit, Credit::Anything);
        for row in node.owner.reporter.snapshots(false) {
            // The snapshot list does not go by who has lapsed, so it is held to the promise alone.
            let is_news = !self.promises.contains_key(&row.id);
            let is_there = self.risk(world, &survey, &row.id).is_some();
            let is_checked = matches!(credit, Credit::Nothing) || (is_news && !may_be_stale);
            assert!(
                is_there || !is_checked,
                "invariant: m{index} calls snapshot {} restorable, and it is not",
                row.id
            );
            if is_news && is_there {
                let contents = self.library(world).contents(&row.id).unwrap();
                let seen_at = world.folders[contents.folder()].version();
                let promise =
                    Promise { contents, seen_at, has_ended: row.partial, was_unseen: false };
                self.promises.insert(row.id, promise);
            }
        }
        let folders = node.owner.reporter.status().folders;
        for folder in folders.iter().filter(|folder| folder.state == FolderState::Safe) {
            let id = folder.snapshot.as_ref().unwrap();
            let real = self.risk(world, &survey, id).unwrap_or(1.0);
            assert!(
                may_be_stale || real <= folder.loss_probability.unwrap(),
                "invariant: snapshot {id} has a risk of {real}, which m{index} understates: {folder:?}"
            );
        }
    }

    /// The snapshots that must still be there.
    pub fn promised(&self) -> impl Iterator<Item = (&String, &Promise)> {
        self.promises.iter().filter(|(_, promise)| !promise.has_ended)
    }

    pub fn release(&mut self, id: &str) {
        if let Some(promise) = self.promises.get_mut(id) {
            promise.has_ended = true;
        }
    }

    /// Asserts that every promised snapshot could be restored, unless the story has destroyed it.
    pub fn check_promises(&mut self, world: &World) {
        let real = self.survey(world, Credit::Nothing);
        let is_broken =
            |(id, promise): &(&String, &Promise)| real.risk(id, &promise.contents).is_none();
        let broken: Vec<String> =
            self.promised().filter(is_broken).map(|(id, _)| id.clone()).collect();
        if broken.is_empty() {
            return;
        }
        let credited = self.survey(world, Credit::Anything);
        for id in &broken {
            let promise = &self.promises[id];
            if credited.risk(id, &promise.contents).is_none() {
                let missing =
                    promise.contents.chunks().filter(|chunk| !credited.has(chunk)).count();
                assert!(
                    self.fell_to_a_copy(promise, &credited) && credited.named.contains(id),
                    "invariant: snapshot {id} is lost; it is named: {}, and lacks {missing} chunks",
                    credited.named.contains(id)
                );
                self.fallen_to_copies += 1;
            }
            tracing::info!("=== snapshot {id} has been destroyed");
        }
        for id in &broken {
            self.release(id);
        }
    }

    /// The one loss that is allowed. A copy of the home that has no sign of another copy deletes
    /// what its user lets go, and the other copy's snapshot may have shared that.
    fn fell_to_a_copy(&self, promise: &Promise, survey: &Survey) -> bool {
        let ended = self.promises.values().filter(|other| other.has_ended);
        let let_go: BTreeSet<_> = ended.flat_map(|other| other.contents.chunks()).collect();
        let mut missing = promise.contents.chunks().filter(|chunk| !survey.has(chunk));
        promise.was_unseen && missing.all(|chunk| let_go.contains(chunk))
    }
}

impl Holding {
    fn extend(&mut self, other: &Self) {
        self.fragments.extend(&other.fragments);
        self.records.extend(&other.records);
    }
}

impl World {
    /// The machines and drives that still exist.
    fn places(&self) -> impl Iterator<Item = Place> {
        let machines = (0..self.machines.len()).filter(|index| !self.machines[*index].is_dead);
        let drives = (0..self.drives.len()).filter(|drive| !self.drives[*drive].is_lost);
        machines.map(Place::Machine).chain(drives.map(Place::Drive))
    }

    pub fn disk_at(&self, place: Place) -> &Arc<Mutex<DiskState>> {
        match place {
            Place::Machine(index) => &self.machines[index].disk,
            Place::Drive(drive) => &self.drives[drive].disk,
        }
    }

    /// The identity by which records name a holder. A drive has none before its first use.
    pub fn identity_at(&self, place: Place) -> Option<Identity> {
        match place {
            Place::Machine(index) => Some(self.machines[index].identity),
            Place::Drive(drive) => self.drives[drive].identity,
        }
    }
}
