//! Copying what is still needed out of packs that are mostly dead or very small, in the data and in
//! the catalog alike. The old packs stay until the new ones are as safe.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::backup::scan::{Contents, Packer};
use super::catalog::{self, Index};
use super::ledger::{Pack, PackNo, PackSet, Replacement};
use super::local::references::ReferenceCounter;
use super::{Owner, Result, State, local};
use crate::format::PackId;
use crate::format::pack::Kind;
use crate::policy::DAY;

/// A pack with less than this share alive is repacked.
const LEAST_ALIVE: f64 = 0.6;
/// Small packs are merged once there are this many of a kind.
const SMALL_PACKS: usize = 12;
/// A replacement that holders have not taken after this long is called off.
const PATIENCE: f64 = 7.0 * DAY;

/// For each pack, the lengths of its live chunks by offset.
type Alive = BTreeMap<PackNo, BTreeMap<u32, u32>>;

/// Packs made so far, with the data packs whose manifests each holds.
type Made = Vec<(PackId, u32, Option<Vec<PackId>>)>;

impl Owner {
    pub(super) fn is_small(&self, pack: &Pack) -> bool {
        (pack.length as usize) < self.home.env.sizes.pack / 16
    }

    /// Starts a replacement. False if none is called for, or one is under way.
    pub(super) async fn repack(self: &Arc<Self>) -> Result<bool> {
        let _job = self.job.lock().await;
        let is_ready = |state: &State| {
            state.ledger.replacement.is_none()
                && state.foreign.is_empty()
                && !state.ledger.packs.values().any(|pack| pack.adopted)
        };
        if !is_ready(&self.state.lock()) {
            return Ok(false);
        }
        let Some(counter) = self.recount().await? else { return Ok(false) };
        let catalog = counter.catalog.clone();
        let (alive, mut old) = self.work(move |owner| owner.choose_repack(&counter)).await;
        let keys = self.home.me.keys.clone();
        let mut packer = Packer::new(
            keys,
            catalog.clone(),
            Default::default(),
            Vec::new(),
            self.home.env.sizes.pack,
        );
        let mut made = Made::new();
        // Data first, so that it is known whose manifests need not be copied.
        let mut order: Vec<(bool, PackNo)> = self
            .state
            .lock()
            .ledger
            .packs_in(&old)
            .map(|(no, pack)| (pack.is_catalog, no))
            .collect();
        order.sort_unstable();
        for (is_catalog, no) in order {
            let Ok(bytes) = self.supply(no).await else {
                old.remove(no);
                continue;
            };
            let (catalog, live) = (catalog.clone(), alive.get(&no).cloned().unwrap_or_default());
            let manifests: BTreeMap<u32, PackId> = {
                let ledger = &self.state.lock().ledger;
                let here = catalog.packs.iter().filter(|(data, _)| {
                    !old.contains(**data)
                        && ledger.packs.get(data).is_some_and(|pack| pack.manifest_in == Some(no))
                });
                here.filter_map(|(_, listed)| {
                    Some((listed.manifest.filter(|place| place.pack == no)?.offset, listed.id))
                })
                .collect()
            };
            let copy = move |owner: &Self| {
                if is_catalog {
                    for (kind, item) in catalog::table_of(&owner.home.me.keys, &mut bytes.to_vec())?
                    {
                        let describes = manifests.get(&item.offset).copied();
                        if if kind == Kind::Manifest {
                            describes.is_some()
                        } else {
                            live.contains_key(&item.offset)
                        } {
                            packer.copy_meta(kind, item.id, &bytes[item.range()], describes);
                        }
                    }
                } else {
                    let items = catalog.manifest(no)?.items()?;
                    items
                        .iter()
                        .filter(|item| live.contains_key(&item.offset))
                        .for_each(|item| packer.copy_data(item.id, &bytes[item.range()]));
                }
                owner.keep_made(&mut packer, &mut made).map(|()| (packer, made))
            };
            (packer, made) = self.work(copy).await?;
        }
        let made = self
            .work(move |owner| {
                (packer.flush(), owner.keep_made(&mut packer, &mut made)).1.map(|()| made)
            })
            .await?;
        let started = self.edit(|state| self.begin_replacement(state, old, made));
        self.save().await?;
        Ok(started)
    }

    fn choose_repack(&self, counter: &ReferenceCounter) -> (Alive, PackSet) {
        let (catalog, mut bytes) = (&counter.catalog, BTreeMap::<PackNo, u64>::new());
        let places = |index: &'_ Index, live: &'_ roaring::RoaringBitmap| {
            live.iter().filter_map(|position| index.at(position as usize)).collect::<Vec<_>>()
        };
        let live =
            [places(&catalog.meta, &counter.live_meta), places(&catalog.data, &counter.live_data)];
        let state = self.state.lock();
        let (view, ledger) = (self.view(&state), &state.ledger);
        let published = ledger.published_needs();
        let manifests = catalog
            .packs
            .iter()
            .filter(|(no, _)| published.contains(**no))
            .filter_map(|(_, listed)| listed.manifest);
        live.iter()
            .flatten()
            .copied()
            .chain(manifests)
            .for_each(|place| *bytes.entry(place.pack).or_default() += u64::from(place.length));

        let loose = ledger.loose();
        let settled = &published - loose - view.out_of_reach(ledger);
        let alive_bytes = |no: PackNo| bytes.get(&no).copied().unwrap_or(0);
        let small = |is_catalog: bool| {
            ledger
                .packs_in(&settled)
                .filter(|(_, pack)| pack.is_catalog == is_catalog && self.is_small(pack))
                .count()
        };
        let merges = [small(false) >= SMALL_PACKS, small(true) >= SMALL_PACKS];
        // A catalog pack's own table and head are not counted as alive, and do not go away.
        let overhead =
            |pack: &Pack| if pack.is_catalog { 1024 + u64::from(pack.length) / 4 } else { 0 };
        let is_wasteful = |no, pack: &Pack| {
            ((alive_bytes(no) + overhead(pack)) as f64) < LEAST_ALIVE * f64::from(pack.length)
        };
        let mut chosen: Vec<_> = ledger
            .packs_in(&settled)
            .filter(|(no, pack)| {
                is_wasteful(*no, pack)
                    || (self.is_small(pack) && merges[usize::from(pack.is_catalog)])
            })
            .collect();
        chosen.sort_by_key(|(no, pack)| alive_bytes(*no) * 1000 / u64::from(pack.length.max(1)));

        // The new packs wait in the cache, and need room on holders beside the old.
        let holdings = ledger.holdings();
        let room = ledger
            .peers
            .iter()
            .filter(|(slot, _)| holdings.contains_key(slot) && view.is_present(**slot))
            .map(|(_, peer)| peer.room)
            .max()
            .unwrap_or(0);
        let mut budget = view
            .settings
            .cache_size
            .max(self.home.env.sizes.pack as u64)
            .min(room / 2 * u64::from(view.k(ledger)));
        let fits = |(no, _): &(PackNo, &Pack)| {
            budget.checked_sub(alive_bytes(*no) + 1024).map(|left| budget = left).is_some()
        };
        let old: PackSet = chosen.into_iter().filter(fits).map(|(no, _)| no).collect();
        let mut alive = Alive::new();
        live.iter().flatten().filter(|place| old.contains(place.pack)).for_each(|place| {
            _ = alive.entry(place.pack).or_default().insert(place.offset, place.length)
        });
        (alive, old)
    }

    /// No file could make these again, so they are written whole.
    fn keep_made(&self, packer: &mut Packer, made: &mut Made) -> Result<()> {
        for sealed in std::mem::take(&mut packer.sealed) {
            let manifests = if let Contents::Catalog(manifests) = sealed.contents {
                Some(manifests)
            } else {
                None
            };
            local::write_pack(&self.home, sealed.id, manifests.is_some(), &sealed.bytes)?;
            made.push((sealed.id, sealed.bytes.len() as u32, manifests));
        }
        Ok(())
    }

    fn begin_replacement(&self, state: &mut State, old: PackSet, made: Made) -> bool {
        let ledger = &mut state.ledger;
        // Copying a lone pack can give the very same pack.
        if old.is_empty()
            || made.iter().any(|(id, ..)| ledger.number(*id).is_some_and(|no| old.contains(no)))
        {
            return false;
        }
        let mut replacement =
            Replacement { old, started: self.home.steady.now(), ..Replacement::default() };
        for (id, length, manifests) in made {
            let (no, pack) = ledger.entry(id, length, manifests.is_some());
            pack.is_local = true;
            replacement.new.insert(no);
            for data in manifests
                .into_iter()
                .flatten()
                .filter_map(|id| ledger.number(id))
                .collect::<Vec<_>>()
            {
                match replacement.new.contains(data) {
                    true => {
                        _ = ledger.packs.entry(data).and_modify(|pack| pack.manifest_in = Some(no))
                    }
                    false => replacement.manifests.push((data, no)),
                }
            }
        }
        ledger.replacement = Some(replacement);
        state.touch();
        true
    }

    /// Puts the new packs in the place of the old, if they are as safe. Hold `job`.
    pub(super) fn finish_replacement(&self, state: &mut State) -> bool {
        let (view, ledger) = (self.view(state), &mut state.ledger);
        let Some(Replacement { old, new, manifests, started }) = ledger.replacement.clone() else {
            return false;
        };
        let (before, at_k) = (
            ledger.published_needs(),
            ledger.packs_in(&new).all(|(_, pack)| view.spread(pack).is_restorable()),
        );
        let limit =
            |packs: &PackSet| view.world.thresholds.max_loss.max(view.total_loss(ledger, packs));
        // On its own too, or a backup that is at risk elsewhere would hide a step down here.
        if !at_k
            || view.total_loss(ledger, &new) > limit(&old)
            || view.total_loss(ledger, &((&before - &old) | &new)) > limit(&before)
        {
            if (view.now - started).abs() > PATIENCE {
                ledger.replacement = None;
                state.touch();
            }
            return false;
        }
        for snap in ledger.snapshots.iter_mut().filter(|snap| !snap.needs.is_disjoint(&old)) {
            snap.needs = (&snap.needs - &old) | &new;
        }
        manifests.into_iter().for_each(|(data, to)| {
            _ = ledger.packs.entry(data).and_modify(|pack| pack.manifest_in = Some(to))
        });
        ledger.replacement = None;
        state.touch();
        true
    }
}
