//! The owner's own files: the ledger, the catalog, recipes and the cache.

pub mod catalog;
pub mod recipe;
pub mod references;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use prost::Message;

use super::Owner;
use super::ledger::{Ledger, Pack};
use crate::format::PackId;
use crate::store::disk::{is_full, optional};
use crate::store::{home::Home, saved};
use recipe::Recipe;

/// Set aside so that the ledger can still be written, and space freed, on a full disk.
const LEAST_BALLAST: usize = 256 << 10;

pub fn catalog_dir(home: &Home) -> PathBuf {
    home.paths.state().join("catalog")
}

fn recipes_dir(home: &Home) -> PathBuf {
    home.paths.state().join("recipes")
}

pub fn recipe_path(home: &Home, id: PackId) -> PathBuf {
    recipes_dir(home).join(id.hex())
}

/// Fragments that a repair has fetched and cannot decode yet.
pub fn spool_dir(home: &Home) -> PathBuf {
    home.paths.cache().join("spool")
}

fn cache_dir(home: &Home) -> PathBuf {
    home.paths.cache().join("packs")
}

pub fn pack_path(home: &Home, id: PackId, is_catalog: bool) -> PathBuf {
    if is_catalog { catalog_dir(home) } else { cache_dir(home) }.join(id.hex())
}

pub fn write_pack(home: &Home, id: PackId, is_catalog: bool, bytes: &[u8]) -> io::Result<()> {
    let path = pack_path(home, id, is_catalog);
    home.env.disk.ensure_dir(path.parent().unwrap_or(&path))?;
    home.env.disk.write_durably(&path, &[bytes])
}

pub fn write_recipe(home: &Home, id: PackId, recipe: &Recipe) -> io::Result<()> {
    home.env.disk.ensure_dir(&recipes_dir(home))?;
    home.env.disk.write_durably(&recipe_path(home, id), &[&saved::encode_binary(recipe)?])
}

pub fn read_recipe(home: &Home, id: PackId) -> Option<Recipe> {
    saved::load_binary(&*home.env.disk, &recipe_path(home, id)).ok().flatten()
}

fn ids_in(home: &Home, dir: PathBuf) -> io::Result<BTreeSet<PackId>> {
    Ok(optional(home.env.disk.list(&dir))?
        .unwrap_or_default()
        .iter()
        .filter_map(|(name, _)| PackId::from_hex(name))
        .collect())
}

/// Loads the ledger and squares it with the files beside it, which a crash may have left ahead.
pub fn open_ledger(home: &Home) -> io::Result<Ledger> {
    let stored =
        match saved::load_binary::<Ledger>(&*home.env.disk, &home.paths.state().join("ledger")) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::warn!("{error}; it will be rebuilt from what friends hold");
                None
            }
            other => other?,
        };
    let mut ledger = stored.map_or_else(|| Ledger::new(home.env.random_u64()), Ledger::loaded);
    if std::mem::replace(&mut ledger.generation, home.me.generation) != home.me.generation {
        // `recover` has made this the live machine again, and others may have written meanwhile.
        (ledger.superseded, ledger.record_hash) = (false, 0);
        ledger.peers.values_mut().for_each(|peer| peer.listed = false);
    }
    let (recipes, catalog, cache) = (
        ids_in(home, recipes_dir(home))?,
        ids_in(home, catalog_dir(home))?,
        ids_in(home, cache_dir(home))?,
    );
    // A recipe is synced before its pack is sent, so this finds every pack of an interrupted scan.
    for id in &recipes {
        if ledger.number(*id).is_none()
            && let Some(recipe) = read_recipe(home, *id)
            && let Ok(manifest) = recipe.manifest()
        {
            let (no, _) = ledger.entry(*id, manifest.pack_length, false);
            ledger.notes(&recipe.folder).loose.insert(no);
            // Holders may have rows of it that were listed while it was unknown.
            ledger.peers.values_mut().for_each(|peer| peer.untidy = true);
        }
    }
    for pack in ledger.packs.values_mut() {
        pack.has_recipe = recipes.contains(&pack.id);
        pack.is_local = if pack.is_catalog { &catalog } else { &cache }.contains(&pack.id);
    }
    Ok(ledger)
}

impl Owner {
    /// Makes the ledger, as it is now, durable.
    pub(super) async fn save(self: &Arc<Self>) -> io::Result<()> {
        self.work(|owner| {
            let result = owner.write_ledger();
            let problem = result.as_ref().err().map(io::Error::to_string);
            let mut state = owner.state.lock();
            state.unsaved |= result.is_err();
            if state.local_problem != problem {
                problem.iter().for_each(|problem| tracing::warn!("{problem}"));
                state.local_problem = problem;
                owner.changed.notify_waiters();
            }
            result
        })
        .await
    }

    fn write_ledger(&self) -> io::Result<()> {
        let _in_order = self.saving.lock();
        let bytes = {
            let mut state = self.state.lock();
            if !std::mem::take(&mut state.unsaved) {
                return Ok(());
            }
            state.ledger.foreign =
                state.foreign.values().map(|record| record.signed.encode_to_vec().into()).collect();
            saved::encode_binary(&state.ledger)?
        };
        let (disk, dir) = (&self.home.env.disk, self.home.paths.state());
        let (ballast, wanted) = (dir.join("ballast"), LEAST_BALLAST.max(2 * bytes.len()));
        let write = || disk.write_durably(&dir.join("ledger"), &[&bytes]);
        let written = match write() {
            Err(error) if is_full(&error) && disk.remove(&ballast).is_ok() => write(),
            other => other,
        };
        // Before the lock is released, or the next caller would take this write for done.
        self.state.lock().unsaved |= written.is_err();
        if disk.length(&ballast).unwrap_or(0) < wanted as u64
            && disk.free_space(&dir).is_ok_and(|free| free > 8 * wanted as u64)
        {
            let _ = disk
                .open_append(&ballast, false)
                .and_then(|mut file| file.append(&vec![0xff; wanted + wanted / 2]));
        }
        written
    }

    /// Saves everything. For a clean stop: nothing depends on its being called.
    pub async fn close(self: &Arc<Self>) {
        self.state.lock().unsaved |= self.is_daemon;
        let _ = self.save().await;
        self.save_statistics().await;
    }

    async fn save_statistics(self: &Arc<Self>) {
        self.work(|owner| {
            let _ = owner.home.steady.save();
            let stats = owner.state.lock().stats.clone();
            owner.stats_db.save(&stats);
        })
        .await;
    }

    /// Placements can be learnt again from listings, so they are saved at leisure: the less often
    /// the larger the ledger.
    pub(super) async fn keep_saved(self: Arc<Self>) {
        for round in 1u64.. {
            let pause = self.home.settings().probe_interval.min(Duration::from_secs(20));
            tokio::time::sleep(pause).await;
            {
                let mut state = self.state.lock();
                let every = 1 + state.ledger.packs.len() as u64 / 5000;
                // Who was last seen when changes all the time, and is never urgent.
                state.unsaved |= round % (30 * every) == 0;
                if round % every != 0 {
                    continue;
                }
            }
            let _ = self.save().await;
            if round % 3 == 0 {
                self.save_statistics().await;
            }
        }
    }

    /// Removes the files that the saved ledger no longer calls for. Hold `job`.
    pub(super) async fn sweep_local(self: &Arc<Self>) -> io::Result<()> {
        self.save().await?;
        self.work(|owner| {
            let (home, disk) = (&owner.home, &owner.home.env.disk);
            type IsWanted = fn(&Pack) -> bool;
            let kinds: [(PathBuf, IsWanted); 3] = [
                (catalog_dir(home), |_| true),
                (recipes_dir(home), |pack| pack.has_recipe),
                (cache_dir(home), |pack| pack.is_local),
            ];
            for (dir, is_wanted) in kinds {
                for (name, _) in optional(disk.list(&dir))?.unwrap_or_default() {
                    let state = owner.state.lock();
                    let no = name
                        .get(..64)
                        .and_then(PackId::from_hex)
                        .and_then(|id| state.ledger.number(id));
                    let in_use = no.is_some_and(|no| {
                        state.uploads.is_handling(no)
                            || state.ledger.packs.get(&no).is_some_and(is_wanted)
                    });
                    // Under the lock, so that the file cannot be wanted again between the look and the removal.
                    if !in_use {
                        disk.discard(&dir.join(name))?;
                    }
                }
            }
            Ok(())
        })
        .await
    }
}
