//! Reading and writing the owner's own files. Every function here blocks on the disk.
//!
//! Invariants:
//! - Every write is durable when it returns.
//! - A pack's recipe, or a catalog pack itself, is written before the ledger mentions the pack. So
//!   after a crash the files may be ahead of the ledger, but never behind it.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::catalog;
use super::recipe::Recipe;
use crate::format::PackId;
use crate::owner::ledger::file::LedgerFile;
use crate::owner::ledger::rules::deletion::{Deletions, Target};
use crate::owner::ledger::{Ledger, LocalFile, Records};
use crate::store::disk::{Disk, is_full, optional};
use crate::store::home::Home;
use crate::store::saved;

/// The ballast file has at least this length. Removing it lets the ledger be written, and so space
/// be freed, on a full disk.
const MIN_BALLAST: usize = 256 << 10;

#[derive(Clone)]
pub struct LocalStore {
    home: Arc<Home>,
}

impl LocalStore {
    pub fn new(home: Arc<Home>) -> Self {
        Self { home }
    }

    fn disk(&self) -> &dyn Disk {
        &*self.home.env.disk
    }

    pub fn dir(&self, kind: LocalFile) -> PathBuf {
        match kind {
            LocalFile::Catalog => self.home.paths.state().join("catalog"),
            LocalFile::Recipe => self.home.paths.state().join("recipes"),
            LocalFile::Cache => self.home.paths.cache().join("packs"),
        }
    }

    pub fn path(&self, kind: LocalFile, id: PackId) -> PathBuf {
        self.dir(kind).join(id.hex())
    }

    /// Where a repair or a merge keeps the fragments that it cannot decode yet.
    pub fn spool_dir(&self) -> PathBuf {
        self.home.paths.cache().join("spool")
    }

    pub fn clear_spool(&self) -> io::Result<()> {
        optional(self.disk().remove_tree(&self.spool_dir()))?;
        Ok(())
    }

    fn write(&self, kind: LocalFile, id: PackId, bytes: &[u8]) -> io::Result<()> {
        self.disk().ensure_dir(&self.dir(kind))?;
        self.disk().write_durably(&self.path(kind, id), &[bytes])
    }

    pub fn write_pack(&self, id: PackId, is_catalog: bool, bytes: &[u8]) -> io::Result<()> {
        self.write(LocalFile::for_bytes(is_catalog), id, bytes)
    }

    /// Fails if the bytes are not those of the pack.
    pub fn read_pack(&self, id: PackId, is_catalog: bool) -> io::Result<Vec<u8>> {
        catalog::read_pack(&self.home.env, &self.path(LocalFile::for_bytes(is_catalog), id), id)
    }

    pub fn catalog_pack_length(&self, id: PackId) -> io::Result<u64> {
        self.disk().length(&self.path(LocalFile::Catalog, id))
    }

    /// Links those of `packs` that we have into `dir`, where a prune cannot take them from a
    /// reader. Returns their ids.
    pub fn export_catalog(&self, mut packs: Vec<PackId>, dir: &Path) -> io::Result<Vec<PackId>> {
        packs.retain(|id| self.path(LocalFile::Catalog, *id).exists());
        for id in &packs {
            let from = self.path(LocalFile::Catalog, *id);
            let to = dir.join(id.hex());
            if std::fs::hard_link(&from, &to).is_err() {
                std::fs::copy(&from, &to)?;
            }
        }
        Ok(packs)
    }

    pub fn write_recipe(&self, id: PackId, recipe: &Recipe) -> io::Result<()> {
        self.write(LocalFile::Recipe, id, &saved::encode_binary(recipe)?)
    }

    pub fn read_recipe(&self, id: PackId) -> Option<Recipe> {
        saved::load_binary(self.disk(), &self.path(LocalFile::Recipe, id)).ok().flatten()
    }

    /// The names of all files of one kind, temporary ones included.
    pub fn list(&self, kind: LocalFile) -> io::Result<Vec<String>> {
        let files = optional(self.disk().list(&self.dir(kind)))?.unwrap_or_default();
        Ok(files.into_iter().map(|(name, _)| name).collect())
    }

    fn ids(&self, kind: LocalFile) -> io::Result<BTreeSet<PackId>> {
        Ok(self.list(kind)?.iter().filter_map(|name| PackId::from_hex(name)).collect())
    }

    pub fn remove_files(&self, deletions: &Deletions) -> io::Result<()> {
        for target in deletions.targets() {
            if let Target::File(kind, name) = target {
                self.disk().discard(&self.dir(*kind).join(name))?;
            }
        }
        Ok(())
    }

    fn ledger_path(&self) -> PathBuf {
        self.home.paths.state().join("ledger")
    }

    /// Loads the ledger, and reconciles it with the files beside it. A damaged one is replaced by
    /// an empty one, which a merge then fills from the holders.
    pub fn open_ledger(&self) -> io::Result<(Ledger, Records)> {
        let file = match saved::load_binary::<LedgerFile>(self.disk(), &self.ledger_path()) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::warn!("{error}; it will be rebuilt from what friends hold");
                None
            }
            other => other?,
        };
        let (mut ledger, mut records) = match file {
            Some(file) => file.open(self.home.me.keys.identity()),
            None => (Ledger::default(), Records::new(self.home.env.random_u64())),
        };
        if records.enter_generation(self.home.me.generation) {
            ledger.require_new_listings();
        }
        let recipes = self.ids(LocalFile::Recipe)?;
        let catalog = self.ids(LocalFile::Catalog)?;
        let cache = self.ids(LocalFile::Cache)?;
        // A recipe is synced before its pack is sent, so this finds every pack of an interrupted
        // scan.
        for id in &recipes {
            if ledger.number(*id).is_none()
                && let Some(recipe) = self.read_recipe(*id)
                && let Ok(manifest) = recipe.manifest()
            {
                ledger.add_interrupted_pack(&recipe.folder, *id, manifest.pack_length);
            }
        }
        ledger.set_local_files(|kind, id| match kind {
            LocalFile::Recipe => recipes.contains(&id),
            LocalFile::Catalog => catalog.contains(&id),
            LocalFile::Cache => cache.contains(&id),
        });
        Ok((ledger, records))
    }

    pub fn write_ledger(&self, bytes: &[u8]) -> io::Result<()> {
        let ballast = self.home.paths.state().join("ballast");
        let write = || self.disk().write_durably(&self.ledger_path(), &[bytes]);
        let written = match write() {
            Err(error) if is_full(&error) && self.disk().remove(&ballast).is_ok() => write(),
            other => other,
        };
        self.grow_ballast(&ballast, MIN_BALLAST.max(2 * bytes.len()));
        written
    }

    /// Does nothing if the disk is nearly full already. A failure only leaves less in reserve.
    fn grow_ballast(&self, path: &Path, wanted: usize) {
        let disk = self.disk();
        let is_short = disk.length(path).unwrap_or(0) < wanted as u64;
        let has_room =
            || disk.free_space(&self.home.paths.state()).is_ok_and(|free| free > 8 * wanted as u64);
        if is_short && has_room() {
            let filler = vec![0xff; wanted + wanted / 2];
            let _ = disk.open_append(path, false).and_then(|mut file| file.append(&filler));
        }
    }
}
