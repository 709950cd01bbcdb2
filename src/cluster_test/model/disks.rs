//! Reading the holders' disks for the judge, as the worst power cut would leave them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::judge::{Credit, Judge};
use super::library::Holding;
use super::survey::{Place, Survey, heads};
use crate::cluster_test::disk::DiskState;
use crate::cluster_test::machine::{World, paths};
use crate::format::{Identity, PackId};
use crate::owner::download::DISK_FOLDER;

impl Judge {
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
        self.holdings_named_by(world, &BTreeMap::new())
    }

    /// The same, and those that the newest records would name if `credited` were still there.
    fn holdings_named_by(
        &mut self,
        world: &World,
        credited: &BTreeMap<Place, Holding>,
    ) -> BTreeMap<Place, Holding> {
        let mut holdings: BTreeMap<Place, Holding> =
            world.places().map(|place| (place, self.holding_at(world, place))).collect();
        for (place, holding) in holdings.iter().filter(|(place, _)| self.unbound.contains(place)) {
            self.written_off.entry(*place).or_default().extend(holding);
        }
        let library = self.library(world);
        let [real, _] = heads(library, holdings.values());
        let [with_credit, _] = heads(library, holdings.values().chain(credited.values()));
        let friends =
            real.iter().chain(&with_credit).flat_map(|head| &library.records[&head.key].1.friends);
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
        let is_credited = |place: &Place| match credit {
            Credit::Nothing => false,
            Credit::LossesExceptAt(known) => !known.contains(place),
            Credit::Anything => true,
        };
        let mut credited = self.written_off.clone();
        credited.retain(|place, _| is_credited(place));
        let mut holdings = self.holdings_named_by(world, &credited);
        // Reading the disks has written off what is new at the unbound holders.
        for (place, holding) in self.written_off.iter().filter(|(place, _)| is_credited(place)) {
            holdings.entry(*place).or_default().extend(holding);
        }
        Survey::of(world, self.library(world), &holdings)
    }

    /// What the holders other than these would restore.
    pub fn survey_without(&mut self, world: &World, places: &BTreeSet<Place>) -> Survey {
        let mut holdings = self.holdings(world);
        holdings.retain(|place, _| !places.contains(place));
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

    /// The packs with `friends` that none of `kept` needs anything of.
    pub fn needless_packs(
        &mut self,
        world: &World,
        friends: &[Place],
        kept: &[String],
    ) -> BTreeSet<PackId> {
        let survey = self.survey(world, Credit::Nothing);
        let contents: Vec<_> =
            kept.iter().filter_map(|id| self.library(world).contents(id)).collect();
        let needed: BTreeSet<_> = contents.iter().flat_map(|contents| contents.chunks()).collect();
        let is_needed = |pack: &PackId| match survey.manifests.get(pack) {
            Some(chunks) => chunks.iter().any(|chunk| needed.contains(chunk)),
            None => survey.catalog.contains(pack),
        };
        let mut holdings = self.holdings(world);
        holdings.retain(|place, _| friends.contains(place) && !self.unbound.contains(place));
        let packs = holdings.values().flat_map(|holding| &holding.fragments).map(|key| key.pack);
        packs.filter(|pack| !is_needed(pack)).collect()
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
