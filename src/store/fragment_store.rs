//! A folder of other people's fragments: one shelf for each owner.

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

const MARKER: &str = "store.json";
/// Left free for the machine's own user.
const KEEP_FREE: u64 = 16 << 20;

/// Tells a store from an empty mount point, and from another store mounted in its place.
#[derive(Serialize, Deserialize)]
struct Marker {
    id: Identity,
}

/// What a home remembers of its store.
#[derive(Serialize, Deserialize)]
struct Remembered {
    id: Identity,
    /// The setting that it was made under. A user who changes that means another place.
    setting: String,
    /// It was a plain folder of the home, so if it is missing no disk can bring it back.
    inside_home: bool,
}

pub struct FragmentStore {
    env: Arc<Env>,
    pub root: PathBuf,
    pub id: Identity,
    remake_if_missing: bool,
    shelves: Mutex<BTreeMap<Identity, Arc<Mutex<OwnerStore>>>>,
}

impl FragmentStore {
    /// A store that should be at `root`, whether or not it is there just now.
    pub fn expected(env: Arc<Env>, root: PathBuf, id: Identity) -> Self {
        Self { env, root, id, remake_if_missing: false, shelves: Mutex::default() }
    }

    pub fn id_at(env: &Env, root: &Path) -> io::Result<Option<Identity>> {
        Ok(saved::load::<Marker>(&*env.disk, &root.join(MARKER))?.map(|marker| marker.id))
    }

    /// The store at `root`, made now if there is none.
    pub fn create(env: Arc<Env>, root: PathBuf) -> io::Result<Self> {
        let found = Self::id_at(&env, &root)?;
        let store =
            Self::expected(env.clone(), root, found.unwrap_or_else(|| Identity(env.random())));
        found.map_or_else(|| store.mark(), |_| Ok(()))?;
        Ok(store)
    }

    /// The node's own store. Only the first call for a place starts an empty one.
    pub fn of_home(home: &Home) -> io::Result<Self> {
        let (env, root, memory) =
            (home.env.clone(), home.store_path(), home.paths.state().join("hosting.json"));
        let device = |path: &Path| env.disk.file_id(path).map(|(device, _)| device);
        let inside_home = || {
            root.strip_prefix(&home.paths.home)
                .is_ok_and(|rest| rest.components().count() == 1 && rest.file_name().is_some())
                && !root.is_symlink()
                && device(&root).is_none_or(|d| Some(d) == device(&home.paths.home))
        };
        let setting = home.settings().hosting_path.clone();
        let known = match saved::load::<Remembered>(&*env.disk, &memory) {
            // Without a store there, it could be a disk that is not mounted.
            Err(error)
                if error.kind() == ErrorKind::InvalidData
                    && Self::id_at(&env, &root)?.is_some() =>
            {
                None
            }
            known => known?,
        };
        let remembered = match known.filter(|known| known.setting == setting) {
            Some(remembered) if Self::id_at(&env, &root).ok().flatten() != Some(remembered.id) => {
                remembered
            }
            known => {
                let found = Remembered {
                    id: Self::create(env.clone(), root.clone())?.id,
                    setting,
                    inside_home: inside_home(),
                };
                if known.is_none_or(|known| known.inside_home != found.inside_home) {
                    saved::save(&*env.disk, &memory, &found)?;
                }
                found
            }
        };
        let remake_if_missing = remembered.inside_home && inside_home();
        Ok(Self { remake_if_missing, ..Self::expected(env.clone(), root, remembered.id) })
    }

    fn mark(&self) -> io::Result<()> {
        self.env.disk.ensure_dir(&self.root)?;
        saved::save(&*self.env.disk, &self.root.join(MARKER), &Marker { id: self.id })
    }

    /// Starts an empty store in place of one that is missing. False if it is not missing.
    pub fn reset(&self) -> io::Result<bool> {
        optional(self.check())?.map_or_else(|| self.mark().map(|()| true), |()| Ok(false))
    }

    /// Fails unless the store is there. An empty answer would tell owners that their data is lost.
    pub fn check(&self) -> io::Result<()> {
        let found = match Self::id_at(&self.env, &self.root) {
            Err(error) if error.kind() == ErrorKind::InvalidData => return self.mark(),
            found => found?,
        };
        if found == Some(self.id) {
            return Ok(());
        }
        self.shelves.lock().values().for_each(|shelf| shelf.lock().invalidate());
        if found.is_none() && self.remake_if_missing {
            tracing::warn!(
                "the store at {} was deleted; friends will send their data again",
                shown_path(&self.root)
            );
            return self.mark();
        }
        Err(io::Error::new(
            ErrorKind::NotFound,
            format!(
                "the store at {} is missing; mount its disk, or if that is gone for good, run `p2pbackup hosting reset`",
                shown_path(&self.root)
            ),
        ))
    }

    pub fn free_space(&self) -> io::Result<u64> {
        Ok(self.env.disk.free_space(&self.root)?.saturating_sub(KEEP_FREE))
    }

    /// Runs `job` with an owner's shelf to itself. Blocks on the disk.
    pub fn with<T, E: From<io::Error>>(
        &self,
        owner: Identity,
        job: impl FnOnce(&mut OwnerStore) -> Result<T, E>,
    ) -> Result<T, E> {
        self.check()?;
        let new = || {
            Arc::new(Mutex::new(OwnerStore::new(
                self.env.clone(),
                self.root.join(owner.hex()),
                owner,
            )))
        };
        let shelf = self.shelves.lock().entry(owner).or_insert_with(new).clone();
        let mut shelf = shelf.lock();
        shelf.load()?;
        job(&mut shelf)
    }

    /// Deletes all that an owner keeps here.
    pub fn clear(&self, owner: Identity) -> io::Result<()> {
        self.with(owner, |shelf| {
            shelf.invalidate();
            optional(self.env.disk.remove_tree(&self.root.join(owner.hex()))).map(drop)
        })
    }
}
