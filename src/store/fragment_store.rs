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

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::disk::optional;
use super::env::Env;
use super::home::Home;
use super::owner_store::OwnerStore;
use super::saved;
use crate::format::Identity;
use crate::format::escape::shown_path;

const MARKER_FILE: &str = "store.json";
/// The bytes of disk space that are left free for the machine's own user.
const RESERVED_SPACE: u64 = 16 << 20;

/// The contents of the marker file.
#[derive(Serialize, Deserialize)]
struct Marker {
    id: Identity,
}

/// What a home remembers about its store, in `state/hosting.json`.
#[derive(Serialize, Deserialize)]
struct KnownStore {
    id: Identity,
    /// The `hosting.path` setting at the time. If the user changes it, another store is meant.
    setting: String,
    /// The store was an ordinary directory in the home. If it goes missing, it has been deleted
    /// and not merely unmounted.
    inside_home: bool,
}

pub struct FragmentStore {
    env: Arc<Env>,
    pub root: PathBuf,
    /// The id that the marker file must have.
    pub id: Identity,
    /// If the store goes missing, an empty one is started without asking the user.
    recreate_if_missing: bool,
    /// Each owner has a lock of its own, so that one owner's slow request does not block another's.
    owner_stores: Mutex<BTreeMap<Identity, Arc<Mutex<OwnerStore>>>>,
}

impl FragmentStore {
    /// The store with this id that should be at `root`, whether or not it is there just now.
    pub fn expected(env: Arc<Env>, root: PathBuf, id: Identity) -> Self {
        Self { env, root, id, recreate_if_missing: false, owner_stores: Mutex::default() }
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

    /// Opens the store that this node keeps for its friends. It is created only the first time that
    /// a `hosting.path` is used. After that, the same store is expected there.
    pub fn of_home(home: &Home) -> io::Result<Self> {
        let env = &home.env;
        let root = home.store_path();
        let known_path = home.paths.state().join("hosting.json");
        let setting = home.settings().hosting_path.clone();
        let known = load_known_store(env, &known_path, &root)?;
        let is_at_root = |id| Self::id_at(env, &root).ok().flatten() == Some(id);
        let expected = match known.filter(|known| known.setting == setting) {
            // Its disk may not be mounted, so nothing is created or overwritten.
            Some(known) if !is_at_root(known.id) => known,
            known => {
                let found = KnownStore {
                    id: Self::open_or_create(env.clone(), root.clone())?.id,
                    setting,
                    inside_home: is_inside_home(home, &root),
                };
                if known.is_none_or(|known| known.inside_home != found.inside_home) {
                    saved::save(&*env.disk, &known_path, &found)?;
                }
                found
            }
        };
        let recreate_if_missing = expected.inside_home && is_inside_home(home, &root);
        Ok(Self { recreate_if_missing, ..Self::expected(env.clone(), root, expected.id) })
    }

    fn write_marker(&self) -> io::Result<()> {
        self.env.disk.ensure_dir(&self.root)?;
        saved::save(&*self.env.disk, &self.root.join(MARKER_FILE), &Marker { id: self.id })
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
        let found = match Self::id_at(&self.env, &self.root) {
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
        let root = shown_path(&self.root);
        if found.is_none() && self.recreate_if_missing {
            tracing::warn!("the store at {root} was deleted; friends will send their data again");
            return self.write_marker();
        }
        let message = format!(
            "the store at {root} is missing; mount its disk, or if that is gone for good, \
             run `p2pbackup hosting reset`"
        );
        Err(io::Error::new(ErrorKind::NotFound, message))
    }

    /// The bytes of free disk space that fragments may take.
    pub fn free_space(&self) -> io::Result<u64> {
        Ok(self.env.disk.free_space(&self.root)?.saturating_sub(RESERVED_SPACE))
    }

    /// Checks that the store is there, and runs `job` with the owner's store loaded and locked.
    /// Blocks on the disk.
    pub fn with_owner<T, E: From<io::Error>>(
        &self,
        owner: Identity,
        job: impl FnOnce(&mut OwnerStore) -> Result<T, E>,
    ) -> Result<T, E> {
        self.check()?;
        let shared = self.owner_store(owner);
        let mut owner_store = shared.lock();
        owner_store.ensure_loaded()?;
        job(&mut owner_store)
    }

    fn owner_store(&self, owner: Identity) -> Arc<Mutex<OwnerStore>> {
        let new = || {
            let owner_store = OwnerStore::new(self.env.clone(), self.owner_dir(owner), owner);
            Arc::new(Mutex::new(owner_store))
        };
        self.owner_stores.lock().entry(owner).or_insert_with(new).clone()
    }

    fn owner_dir(&self, owner: Identity) -> PathBuf {
        self.root.join(owner.hex())
    }

    /// Erases all that an owner keeps here, without the deletion delay.
    pub fn erase_owner(&self, owner: Identity) -> io::Result<()> {
        self.with_owner(owner, |owner_store| {
            owner_store.invalidate();
            optional(self.env.disk.remove_tree(&self.owner_dir(owner)))?;
            Ok(())
        })
    }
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
