//! Repacking: copying the chunks that are still needed into new packs, in the data and in the
//! catalog alike.
//!
//! Invariant: this only adds packs. The old ones stay until `deletion` finds the new ones as safe.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::gathering::packs_to_try;
use super::repack_choice::{self, RepackChoice};
use crate::format::PackId;
use crate::format::pack::Kind;
use crate::owner::backup::scan::Packer;
use crate::owner::error::Result;
use crate::owner::ledger::{NewPack, PackNo, PackSet};
use crate::owner::load::{CatalogLoader, PackLoader};
use crate::owner::local::LocalStore;
use crate::owner::local::catalog::{self, Catalog};
use crate::owner::local::references::ReferenceCounter;
use crate::owner::state::SharedState;
use crate::store::home::Home;

#[derive(Clone)]
pub struct Repacker {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    packs: PackLoader,
    catalogs: CatalogLoader,
}

impl Repacker {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        packs: PackLoader,
        catalogs: CatalogLoader,
    ) -> Self {
        Self { home, state, local, packs, catalogs }
    }

    /// Makes the new packs and hands them to the uploader. Returns true if another repack may
    /// follow this one. None may while a pack cannot be loaded, since it would be chosen again.
    pub(super) async fn start_repack(&self) -> Result<bool> {
        let _job = self.state.locks().job.lock().await;
        if !self.can_start() {
            return Ok(false);
        }
        let Some(counter) = self.catalogs.recount().await? else {
            self.state.edit(|state| state.ledger.set_gathering(PackSet::new()));
            return Ok(false);
        };
        let catalog = counter.catalog.clone();
        let this = self.clone();
        let RepackChoice { packs: chosen, mut live_offsets } =
            self.home.env.work(move || this.choose(&counter)).await;
        let (mut old, gathered) = packs_to_try(&self.state.read(), &chosen);

        // Data goes first, so that it is known whose manifests need not be copied.
        let mut order: Vec<(bool, PackNo)> = self
            .state
            .read()
            .ledger
            .packs_in(&old)
            .map(|(no, pack)| (pack.is_catalog, no))
            .collect();
        order.sort_unstable();
        let mut copier = Copier::new(self, catalog.clone());
        let mut next = old.clone();
        for (is_catalog, no) in order {
            next.remove(no);
            let Ok(bytes) = self.packs.load_pack_before(no, &next).await else {
                old.remove(no);
                continue;
            };
            let live = live_offsets.remove(&no).unwrap_or_default();
            let manifests = self.live_manifests(&catalog, no, &old);
            let copy = move || {
                if is_catalog {
                    copier.copy_catalog_pack(&bytes, &live, &manifests)?;
                } else {
                    copier.copy_data_pack(no, &bytes, &live)?;
                }
                Result::Ok(copier)
            };
            copier = self.home.env.work(copy).await?;
        }
        let made = self.home.env.work(move || copier.finish()).await?;
        let now = self.home.steady.now();
        let has_loaded_all = old == chosen;
        let has_started = self.state.edit(|state| {
            state.ledger.set_gathering(gathered - &old);
            state.ledger.start_replacement(old, &made, now)
        });
        self.state.save().await?;
        Ok(has_started && has_loaded_all)
    }

    /// Until a merge is finished, it is not known which chunks are dead.
    fn can_start(&self) -> bool {
        let state = self.state.read();
        state.ledger.replacement().is_none()
            && !state.records.has_unmerged()
            && !state.ledger.has_adopted_packs()
    }

    fn choose(&self, counter: &ReferenceCounter) -> RepackChoice {
        let live = repack_choice::live_chunks(counter);
        self.state.edit_quietly(|state| {
            let ledger = &mut state.ledger;
            if !ledger.is_expunging() {
                let is_clean = ledger.to_purge() - repack_choice::ready_to_purge(ledger, counter);
                ledger.need_no_purge(&is_clean);
            }
        });
        let state = self.state.read();
        repack_choice::choose(&state.ledger, &state.view(), counter, &live, &self.home.env.sizes)
    }

    /// The manifests in a catalog pack that are still needed, by offset, each with its data pack.
    fn live_manifests(
        &self,
        catalog: &Catalog,
        no: PackNo,
        old: &PackSet,
    ) -> BTreeMap<u32, PackId> {
        let state = self.state.read();
        let stays_here = |data: PackNo| {
            !old.contains(data)
                && state.ledger.pack(data).is_some_and(|pack| pack.manifest_in == Some(no))
        };
        (catalog.packs.iter())
            .filter(|(data, _)| stays_here(**data))
            .filter_map(|(_, listed)| {
                let place = listed.manifest.filter(|place| place.pack == no)?;
                Some((place.offset, listed.id))
            })
            .collect()
    }
}

/// Fills new packs from old ones. Every method blocks on the disk.
struct Copier {
    home: Arc<Home>,
    local: LocalStore,
    catalog: Arc<Catalog>,
    packer: Packer,
    made: Vec<NewPack>,
}

impl Copier {
    fn new(repacker: &Repacker, catalog: Arc<Catalog>) -> Self {
        let home = repacker.home.clone();
        let keys = home.me.keys.clone();
        let packer =
            Packer::new(keys, catalog.clone(), Default::default(), Vec::new(), home.env.sizes.pack);
        Self { home, local: repacker.local.clone(), catalog, packer, made: Vec::new() }
    }

    fn copy_data_pack(&mut self, no: PackNo, bytes: &[u8], live: &BTreeSet<u32>) -> Result<()> {
        for item in self.catalog.manifest(no)?.items()? {
            if live.contains(&item.offset) {
                self.packer.copy_data(item.id, &bytes[item.range()]);
            }
        }
        self.write_sealed()
    }

    fn copy_catalog_pack(
        &mut self,
        bytes: &[u8],
        live: &BTreeSet<u32>,
        manifests: &BTreeMap<u32, PackId>,
    ) -> Result<()> {
        for (kind, item) in catalog::table_of(&self.home.me.keys, &mut bytes.to_vec())? {
            let describes = manifests.get(&item.offset).copied();
            let is_live = if kind == Kind::Manifest {
                describes.is_some()
            } else {
                live.contains(&item.offset)
            };
            if is_live {
                self.packer.copy_meta(kind, item.id, &bytes[item.range()], describes);
            }
        }
        self.write_sealed()
    }

    /// No user's file could make these packs again, so they are written whole.
    fn write_sealed(&mut self) -> Result<()> {
        for sealed in std::mem::take(&mut self.packer.sealed) {
            let new = NewPack::from(&sealed);
            self.local.write_pack(new.id, new.is_catalog(), &sealed.bytes)?;
            self.made.push(new);
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<NewPack>> {
        self.packer.flush();
        self.write_sealed()?;
        Ok(self.made)
    }
}
