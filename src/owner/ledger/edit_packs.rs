//! Ledger operations on packs: adding them, choosing their coding, and starting a repack.

use super::Ledger;
use super::changes::Changes;
use super::pack::{LocalFile, Pack, PackNo, PackSet, Replacement};
use crate::format::PackId;

/// A pack that has just been made on this machine.
pub struct NewPack {
    pub id: PackId,
    pub length: u32,
    pub contents: PackContents,
}

pub enum PackContents {
    Data {
        volatile: bool,
    },
    /// With the data packs whose manifests it holds.
    Catalog {
        manifests: Vec<PackId>,
    },
}

impl NewPack {
    pub fn is_catalog(&self) -> bool {
        matches!(self.contents, PackContents::Catalog { .. })
    }
}

impl Ledger {
    /// The pack with this id, added if it is new.
    pub(super) fn pack_entry(
        &mut self,
        id: PackId,
        length: u32,
        is_catalog: bool,
    ) -> (PackNo, &mut Pack) {
        let no = *self.numbers.entry(id).or_insert_with(|| {
            self.last_pack_no += 1;
            self.last_pack_no
        });
        let new = || Pack { id, length, is_catalog, ..Pack::default() };
        (no, self.packs.get_or_insert(no, new))
    }

    pub(super) fn edit_pack(&mut self, no: PackNo, change: impl FnOnce(&mut Pack)) {
        if let Some(pack) = self.packs.get_mut(no) {
            change(pack);
        }
    }

    /// The numbers of the data packs whose manifests a new pack holds.
    fn described_by(&self, new: &NewPack) -> Vec<PackNo> {
        match &new.contents {
            PackContents::Catalog { manifests } => {
                manifests.iter().filter_map(|id| self.number(*id)).collect()
            }
            PackContents::Data { .. } => Vec::new(),
        }
    }

    /// A scan can make a known pack again. Published snapshots must then go on using the manifest
    /// that holders have, since the new one may never reach them.
    fn has_published_manifest(&self, data: PackNo) -> bool {
        let Some(home) = self.pack(data).and_then(|pack| pack.manifest_in) else { return false };
        self.pack(home).is_some_and(Pack::has_been_sent)
            && self.replacement.as_ref().is_none_or(|repack| !repack.old.contains(home))
            && self.published().any(|snapshot| snapshot.packs.contains(home))
    }

    /// Adds a pack that a scan of `folder` has made. Its recipe, or the pack itself if it is of the
    /// catalog, must already be on our disk.
    pub fn add_scanned_pack(&mut self, folder: &str, new: &NewPack) -> PackNo {
        let is_new = self.number(new.id).is_none();
        let (no, pack) = self.pack_entry(new.id, new.length, new.is_catalog());
        match new.contents {
            PackContents::Data { volatile } => {
                pack.has_recipe = true;
                pack.volatile = volatile;
            }
            PackContents::Catalog { .. } => pack.is_local = true,
        }
        for data in self.described_by(new) {
            if !self.has_published_manifest(data) {
                self.edit_pack(data, |pack| pack.manifest_in = Some(no));
            }
        }
        if is_new {
            self.never_named.insert(no);
        }
        // A repack was about to retire this very pack, which is now wanted again.
        self.replacement.take_if(|replacement| replacement.old.contains(no));
        self.folder_mut(folder).unfinished_packs.insert(no);
        self.changes |= Changes::SAVE;
        no
    }

    /// Has the data packs among `packs` count as listed nowhere if the catalog pack that lists them
    /// is lost, and their recipes can list them again. Otherwise no snapshot that uses them could
    /// ever be completed.
    pub fn forget_lost_manifests(&mut self, packs: &PackSet, is_lost: impl Fn(&Pack) -> bool) {
        let with_recipe = self.packs_among(packs, |pack| pack.has_recipe);
        let lost = self.packs_among(&self.manifest_packs(&with_recipe), is_lost);
        if lost.is_empty() {
            return;
        }
        for no in with_recipe {
            self.edit_pack(no, |pack| _ = pack.manifest_in.take_if(|home| lost.contains(*home)));
        }
        self.changes |= Changes::SAVE;
    }

    /// Call this when a record has been signed, which also has the ledger saved.
    pub fn record_signed(&mut self) {
        self.never_named -= self.published_packs();
        if let Some(repack) = &self.replacement {
            self.never_named -= &repack.new;
        }
    }

    /// Lets a pack go out as whole copies, unless it is on its way already.
    pub fn mark_fresh(&mut self, no: PackNo) {
        self.edit_pack(no, |pack| pack.fresh |= pack.codings.is_empty() && !pack.adopted);
    }

    /// The pack is now like any other. With `k`, it is recoded to that.
    pub fn end_freshness(&mut self, no: PackNo, k: Option<u8>) {
        self.edit_pack(no, |pack| {
            pack.fresh = false;
            if let Some(k) = k {
                pack.set_target(k);
            }
        });
        self.changes |= Changes::ALL;
    }

    /// Adds a data pack whose recipe reached the disk before a crash, while the ledger did not.
    pub fn add_interrupted_pack(&mut self, folder: &str, id: PackId, length: u32) {
        let (no, _) = self.pack_entry(id, length, false);
        self.folder_mut(folder).unfinished_packs.insert(no);
        // Holders may have listed rows of it while it was unknown, so they are listed again.
        self.expect_garbage_everywhere();
    }

    /// Sets what every pack has on our disk. This is found out anew at each start, so neither this
    /// nor the next two operations ask for a save.
    pub fn set_local_files(&mut self, exists: impl Fn(LocalFile, PackId) -> bool) {
        for (_, pack) in self.packs.iter_mut() {
            // The file of a recipe that has failed may still be there. Trusting it would have a
            // machine that restarts for each friend's turn never begin the relay.
            let has_failed = pack.is_relayed() && pack.manifest_in.is_some();
            pack.has_recipe = exists(LocalFile::Recipe, pack.id) && !has_failed;
            pack.is_local = exists(LocalFile::for_bytes(pack.is_catalog), pack.id);
        }
    }

    pub fn set_local(&mut self, no: PackNo, is_local: bool) {
        self.edit_pack(no, |pack| pack.is_local = is_local);
    }

    pub fn set_has_recipe(&mut self, no: PackNo, has_recipe: bool) {
        self.edit_pack(no, |pack| pack.has_recipe = has_recipe);
    }

    /// A holder was to get the pack, and its bytes were not at hand.
    pub fn mark_volatile(&mut self, no: PackNo) {
        if self.pack(no).is_some_and(|pack| !pack.volatile && !pack.is_catalog) {
            self.edit_pack(no, |pack| pack.volatile = true);
            self.changes |= Changes::SAVE;
        }
    }

    /// Adds a catalog pack of another history, which a merge has downloaded.
    pub fn adopt_catalog_pack(&mut self, id: PackId, length: u32) {
        let is_new = self.number(id).is_none();
        let (_, pack) = self.pack_entry(id, length, true);
        pack.is_local = true;
        pack.adopted |= is_new;
    }

    /// Notes that a catalog pack has the manifest of a data pack, which is adopted if it is new.
    pub fn manifest_found(&mut self, id: PackId, length: u32, catalog_pack: PackNo) -> PackNo {
        let is_new = self.number(id).is_none();
        let (no, pack) = self.pack_entry(id, length, false);
        pack.adopted |= is_new;
        let home = *pack.manifest_in.get_or_insert(catalog_pack);
        // Two histories can make the same pack. Ours may list it only on our own disk so far.
        let is_unsent = self.pack(home).is_some_and(|home| !home.adopted && !home.has_been_sent());
        if is_unsent && self.pack(catalog_pack).is_some_and(|other| other.adopted) {
            self.edit_pack(no, |pack| pack.manifest_in = Some(catalog_pack));
        }
        no
    }

    /// Once every holder has been listed, adopted packs are like any other. Each takes the coding
    /// that `best_k` names as its target.
    pub fn finish_adoption(&mut self, best_k: impl Fn(&Pack) -> u8) {
        for (_, pack) in self.packs.iter_mut().filter(|(_, pack)| pack.adopted) {
            let best = best_k(pack);
            pack.codings.sort_by_key(|coding| coding.k == best);
            pack.adopted = false;
        }
        self.changes |= Changes::ALL;
    }

    /// Gives each of `packs` the target that `new_k` names, in place of one that has no rows yet.
    /// This is a step of planning, and is done again after a restart, so it asks for nothing.
    pub fn retarget(
        &mut self,
        packs: &PackSet,
        mut new_k: impl FnMut(PackNo, &Pack) -> Option<u8>,
    ) {
        for no in packs {
            self.edit_pack(no, |pack| {
                if let Some(k) = new_k(no, pack) {
                    pack.drop_empty_target();
                    pack.set_target(k);
                }
            });
        }
    }

    /// Makes a coding with this k the target. The present one stays until the new one is as safe.
    pub fn start_recoding(&mut self, no: PackNo, k: u8) {
        self.edit_pack(no, |pack| pack.set_target(k));
        self.changes |= Changes::ALL;
    }

    /// Has every record from `first_record` on name the new packs of the repack too.
    pub fn publish_replacement(&mut self, first_record: u64) {
        if let Some(replacement) = &mut self.replacement {
            replacement.first_record = Some(first_record);
            self.changes |= Changes::ALL;
        }
    }

    /// Starts replacing `old` with `made`, which must be on our disk. Returns false if there is
    /// nothing to gain.
    pub fn start_replacement(&mut self, old: PackSet, made: &[NewPack], now: f64) -> bool {
        // Copying the only pack can give the very same pack.
        let is_old = |new: &NewPack| self.number(new.id).is_some_and(|no| old.contains(no));
        if old.is_empty() || made.iter().any(is_old) {
            return false;
        }
        let mut replacement = Replacement { old, started: now, ..Replacement::default() };
        for new in made {
            let (no, pack) = self.pack_entry(new.id, new.length, new.is_catalog());
            pack.is_local = true;
            replacement.new.insert(no);
            for data in self.described_by(new) {
                if replacement.new.contains(data) {
                    self.edit_pack(data, |pack| pack.manifest_in = Some(no));
                } else {
                    replacement.manifests.push((data, no));
                }
            }
        }
        self.replacement = Some(replacement);
        self.changes |= Changes::ALL;
        true
    }
}
