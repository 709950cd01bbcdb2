//! The directory in which a holder keeps backups, with one [`OwnerStore`] for each owner.
//!
//! The directory may be on a disk that is not always mounted. A marker file gives each store an
//! id, which tells it apart from an empty mount point and from another store mounted in its place.
//!
//! Invariant: a store that is missing gives errors, and never looks empty. An empty listing would
//! tell owners that their data is lost.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::disk::optional;
use super::env::Env;
use super::home::Home;
use super::owner_store::OwnerStore;
use super::{saved, store_copy};
use crate::format::Identity;
use crate::format::escape::shown_path;

pub(super) const MARKER_FILE: &str = "store.json";

/// The contents of the marker file.
#[derive(Serialize, Deserialize)]
pub(super) struct Marker {
    pub id: Identity,
}

/// What a home remembers about its store, in `state/hosting.json`.
#[derive(Serialize, Deserialize)]
struct KnownStore {
    id: Identity,
    /// The `hosting.path` setting that names the place where the store was last found.
    setting: String,
    /// The store was an ordinary directory in the home. If it goes missing, it has been deleted
    /// and not merely unmounted.
    inside_home: bool,
}

/// Where a store is.
#[derive(Clone)]
struct Place {
    root: PathBuf,
    /// If the store goes missing, an empty one is started without asking the user.
    recreate_if_missing: bool,
}

pub struct FragmentStore {
    env: Arc<Env>,
    place: Mutex<Place>,
    /// The id that the marker file must have.
    pub id: Identity,
    /// A store with data that was in use until the settings named this one.
    pub(super) left_behind: Option<PathBuf>,
    /// Held for the whole of a move.
    pub(super) moving: Mutex<()>,
    /// Shared by all work on the store, and held alone while it changes its place. It is taken
    /// before an owner's lock.
    in_use: RwLock<()>,
    /// Two requests can find the marker missing at once, and would share its temporary file.
    writing_marker: Mutex<()>,
    /// Each owner has a lock of its own, so that one owner's slow request does not block another's.
    owner_stores: Mutex<BTreeMap<Identity, Arc<Mutex<OwnerStore>>>>,
    /// What each owner used when its lock was last released. A request that holds one owner's lock
    /// must not wait for another's, so it adds these up instead.
    last_used: Mutex<BTreeMap<Identity, u64>>,
}

impl FragmentStore {
    /// The store with this id that should be at `root`, whether or not it is there just now.
    pub fn expected(env: Arc<Env>, root: PathBuf, id: Identity) -> Self {
        Self {
            env,
            place: Mutex::new(Place { root, recreate_if_missing: false }),
            id,
            left_behind: None,
            moving: Mutex::default(),
            in_use: RwLock::default(),
            writing_marker: Mutex::default(),
            owner_stores: Mutex::default(),
            last_used: Mutex::default(),
        }
    }

    pub fn root(&self) -> PathBuf {
        self.place.lock().root.clone()
    }

    /// Whether the store with this id can be seen at `root`.
    pub(super) fn is_at(env: &Env, root: &Path, id: Identity) -> bool {
        Self::id_at(env, root).ok().flatten() == Some(id)
    }

    /// The id of the store at `root`, or `None` if there is no store.
    pub fn id_at(env: &Env, root: &Path) -> io::Result<Option<Identity>> {
        let marker = saved::load::<Marker>(&*env.disk, &root.join(MARKER_FILE))?;
        Ok(marker.map(|marker| marker.id))
    }

    /// Opens the store at `root`, and creates it first if there is none.
    pub fn open_or_create(env: Arc<Env>, root: PathBuf) -> io::Result<Self> {
        if let Some(id) = Self::id_at(&env, &root)? {
            return Ok(Self::expected(env, root, id));
        }
        let id = Identity(env.random());
        let store = Self::expected(env, root, id);
        store.write_marker()?;
        Ok(store)
    }

    /// Opens the store that this node keeps for its friends. It is created on the first run, and
    /// after that the same store is expected, whatever `hosting.path` says.
    pub fn of_home(home: &Home) -> io::Result<Self> {
        let env = &home.env;
        let setting = home.settings().hosting_path.clone();
        let root = home.store_path_for(&setting);
        let known = load_known_store(env, &known_store_path(home), &root)?;
        let store = match known {
            Some(known) if known.setting != setting => Self::after_change(home, &known, &setting)?,
            // Its disk may not be mounted, so nothing is created or overwritten.
            Some(known) if !Self::is_at(env, &root, known.id) => Self::as_known(home, &known),
            Some(known) if known.inside_home == is_inside_home(home, &root) => {
                Self::as_known(home, &known)
            }
            _ => Self::start_using(home, &setting)?,
        };
        home.set_store_in_use(store.root());
        Ok(store)
    }

    fn as_known(home: &Home, known: &KnownStore) -> Self {
        let root = home.store_path_for(&known.setting);
        let recreate_if_missing = known.inside_home && is_inside_home(home, &root);
        let store = Self::expected(home.env.clone(), root, known.id);
        store.place.lock().recreate_if_missing = recreate_if_missing;
        store
    }

    /// Opens or creates the store at the place that `setting` names, and expects it from now on.
    fn start_using(home: &Home, setting: &str) -> io::Result<Self> {
        let store = Self::open_or_create(home.env.clone(), home.store_path_for(setting))?;
        Self::remember(home, store.id, setting)?;
        store.place.lock().recreate_if_missing = is_inside_home(home, &store.root());
        Ok(store)
    }

    /// Chooses the store once the user has changed `hosting.path`. The new place is used only if
    /// it has a store with data, or if no data would be left behind.
    fn after_change(home: &Home, known: &KnownStore, setting: &str) -> io::Result<Self> {
        let env = &home.env;
        let old_root = home.store_path_for(&known.setting);
        let new_root = home.store_path_for(setting);
        let bytes_at = |root| store_copy::stored_bytes(&*env.disk, root);
        let new_id = Self::id_at(env, &new_root).ok().flatten();
        let new_bytes = if new_id.is_some() { bytes_at(&new_root)? } else { 0 };
        if !Self::is_at(env, &old_root, known.id) {
            let friends = home.friends.get();
            let hosts = friends.friends.iter().any(|friend| friend.kind().stores_data_here());
            if new_id == Some(known.id) || new_bytes > 0 || !hosts {
                return Self::start_using(home, setting);
            }
            // Either disk may not be mounted, so the store is missing until the user says more.
            return Ok(Self::expected(env.clone(), new_root, known.id));
        }
        let old_bytes = bytes_at(&old_root)?;
        // A copy that the user has made by hand may be unfinished or out of date.
        let is_whole_copy = new_id == Some(known.id) && new_bytes >= old_bytes;
        if old_bytes == 0 || is_whole_copy {
            return Self::start_using(home, setting);
        }
        if new_id != Some(known.id) && new_bytes > 0 {
            return Ok(Self { left_behind: Some(old_root), ..Self::start_using(home, setting)? });
        }
        tracing::warn!(
            "`[hosting] path` has changed, but friends' data is still in the store at {}, which \
             stays in use; `p2pbackup hosting move` moves it",
            shown_path(&old_root)
        );
        Ok(Self::expected(env.clone(), old_root, known.id))
    }

    /// Has the home expect the store with this id at the place that `setting` names.
    pub(super) fn remember(home: &Home, id: Identity, setting: &str) -> io::Result<()> {
        let inside_home = is_inside_home(home, &home.store_path_for(setting));
        let known = KnownStore { id, setting: setting.into(), inside_home };
        saved::save(&*home.env.disk, &known_store_path(home), &known)
    }

    /// Runs `job` while no other work is done on the store. If it sets a new root, that is used
    /// from then on, even if the job goes on to fail.
    pub(super) fn relocate<T>(
        &self,
        job: impl FnOnce(&mut Option<PathBuf>) -> io::Result<T>,
    ) -> io::Result<T> {
        let _alone = self.in_use.write();
        let mut new_root = None;
        let result = job(&mut new_root);
        if let Some(root) = new_root {
            *self.place.lock() = Place { root, recreate_if_missing: false };
            self.owner_stores.lock().clear();
        }
        result
    }

    fn write_marker(&self) -> io::Result<()> {
        let _one_at_a_time = self.writing_marker.lock();
        let root = self.root();
        self.env.disk.ensure_dir(&root)?;
        saved::save(&*self.env.disk, &root.join(MARKER_FILE), &Marker { id: self.id })
    }

    /// Starts an empty store in place of one that is missing. Returns false if it was not missing.
    pub fn reset(&self) -> io::Result<bool> {
        let is_missing = optional(self.check())?.is_none();
        if is_missing {
            self.write_marker()?;
        }
        Ok(is_missing)
    }

    /// Fails with `NotFound` unless the store is there. Rewrites a damaged marker, and recreates a
    /// store that was deleted from inside the home.
    pub fn check(&self) -> io::Result<()> {
        let _in_use = self.in_use.read();
        self.check_marker()
    }

    fn check_marker(&self) -> io::Result<()> {
        let place = self.place.lock().clone();
        let found = match Self::id_at(&self.env, &place.root) {
            Err(error) if error.kind() == ErrorKind::InvalidData => return self.write_marker(),
            found => found?,
        };
        if found == Some(self.id) {
            return Ok(());
        }
        // The files may be different by the time that the store is back.
        for owner_store in self.owner_stores.lock().values() {
            owner_store.lock().invalidate();
        }
        self.last_used.lock().clear();
        let root = shown_path(&place.root);
        if found.is_none() && place.recreate_if_missing {
            tracing::warn!("the store at {root} was deleted; friends will send their data again");
            return self.write_marker();
        }
        let message = format!(
            "the store at {root} is missing; mount its disk, or if that is gone for good, \
             run `p2pbackup hosting reset`"
        );
        Err(io::Error::new(ErrorKind::NotFound, message))
    }

    /// Reads the stores of those owners that [`Self::used_by_others`] does not count yet. Blocks
    /// on the disk, and must not be called under an owner's lock.
    pub fn count_in(&self, owners: impl Iterator<Item = Identity>) {
        for owner in owners {
            let is_counted = self.last_used.lock().contains_key(&owner);
            if !is_counted {
                // One unreadable store must not stop the other owners' requests.
                let _ = self.with_owner(owner, |_| io::Result::Ok(()));
            }
        }
    }

    /// The bytes that all owners use, leaving out `owner` if there is one.
    pub fn used_by_others(&self, owner: Option<Identity>) -> u64 {
        let last_used = self.last_used.lock();
        last_used.iter().filter(|(other, _)| Some(**other) != owner).map(|(_, used)| used).sum()
    }

    /// Checks that the store is there, and runs `job` with the owner's store loaded and locked.
    /// Blocks on the disk.
    pub fn with_owner<T, E: From<io::Error>>(
        &self,
        owner: Identity,
        job: impl FnOnce(&mut OwnerStore) -> Result<T, E>,
    ) -> Result<T, E> {
        let _in_use = self.in_use.read();
        self.check_marker()?;
        let shared = self.owner_store(owner);
        let mut owner_store = shared.lock();
        owner_store.ensure_loaded()?;
        let result = job(&mut owner_store);
        self.last_used.lock().insert(owner, owner_store.used_bytes());
        result
    }

    fn owner_store(&self, owner: Identity) -> Arc<Mutex<OwnerStore>> {
        let new = || {
            let owner_store = OwnerStore::new(self.env.clone(), self.owner_dir(owner), owner);
            Arc::new(Mutex::new(owner_store))
        };
        self.owner_stores.lock().entry(owner).or_insert_with(new).clone()
    }

    fn owner_dir(&self, owner: Identity) -> PathBuf {
        self.root().join(owner.hex())
    }

    /// Erases all that an owner keeps here, without the deletion delay.
    pub fn erase_owner(&self, owner: Identity) -> io::Result<()> {
        let erased = self.with_owner(owner, |owner_store| {
            owner_store.invalidate();
            optional(self.env.disk.remove_tree(&self.owner_dir(owner)))
        });
        self.last_used.lock().remove(&owner);
        erased.map(drop)
    }
}

fn known_store_path(home: &Home) -> PathBuf {
    home.paths.state().join("hosting.json")
}

/// The place where the home last found its store, if it remembers one.
pub(super) fn last_known_root(home: &Home) -> Option<PathBuf> {
    let known: KnownStore = saved::load(&*home.env.disk, &known_store_path(home)).ok()??;
    Some(home.store_path_for(&known.setting))
}

/// Reads what the home remembers. A damaged file is ignored only if there is a store at `root`.
/// Otherwise `root` could be the mount point of an absent disk, where no store must be created.
fn load_known_store(env: &Env, path: &Path, root: &Path) -> io::Result<Option<KnownStore>> {
    let loaded = saved::load(&*env.disk, path);
    let is_damaged = loaded.as_ref().is_err_and(|error| error.kind() == ErrorKind::InvalidData);
    if is_damaged && FragmentStore::id_at(env, root)?.is_some() {
        return Ok(None);
    }
    loaded
}

/// Whether `root` is directly inside the home, and is neither a symbolic link nor a mount point.
fn is_inside_home(home: &Home, root: &Path) -> bool {
    let home_dir = &home.paths.home;
    let is_child = root
        .strip_prefix(home_dir)
        .is_ok_and(|rest| rest.components().count() == 1 && rest.file_name().is_some());
    if !is_child || root.is_symlink() {
        return false;
    }
    let device_of = |path: &Path| home.env.disk.file_id(path).map(|(device, _)| device);
    device_of(root).is_none_or(|device| Some(device) == device_of(home_dir))
}
