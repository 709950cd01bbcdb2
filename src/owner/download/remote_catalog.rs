//! Downloading the catalog that a backup's recovery records list, and opening it without a ledger.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use super::patience::Patience;
use super::remote::Remote;
use crate::format::PackId;
use crate::format::history;
use crate::format::record::Record;
use crate::owner::error::Result;
use crate::owner::ledger::PackNo;
use crate::owner::local::catalog::{Catalog, read_pack};

/// As much of the catalog as could be downloaded.
pub struct Found {
    /// The records whose catalog it is.
    pub records: Vec<Record>,
    /// The catalog packs that are now in the directory, oldest first.
    pub packs: Vec<PackId>,
    /// The catalog packs that holders which are offline may have.
    pub awaited: Vec<PackId>,
    /// The catalog of the latest records is incomplete, so older records were used as well.
    pub fell_back: bool,
}

/// The catalog packs of some records, by how their download went.
struct Fetched {
    /// Oldest first.
    packs: Vec<PackId>,
    awaited: Vec<PackId>,
    is_complete: bool,
}

impl Remote {
    /// Downloads into `dir` the catalog of the latest records that pass `is_wanted`. It starts
    /// again whenever a holder comes online with a new record.
    pub async fn catalog(
        &mut self,
        dir: &Path,
        patience: Patience,
        is_wanted: impl Fn(&Record) -> bool,
    ) -> Result<Found> {
        self.progress.begin("Fetching the list of files", 0);
        loop {
            self.fetch_records().await;
            // Filtering comes first, because a record that the caller has may seem to include one
            // from another copy of the same home.
            let wanted = self.records.values().filter(|record| is_wanted(record));
            let (mut records, older) = history::heads(wanted.cloned().collect());
            if self.with_deleted {
                records.extend(older.iter().cloned());
            }
            self.fetcher.stops_for_records = true;
            let fetched = self.fetch_catalog_packs(&records, dir, patience).await;
            self.fetcher.stops_for_records = false;
            let Fetched { packs, awaited, is_complete } = fetched?;
            if self.fetcher.has_new_records {
                continue;
            }
            // With `with_deleted`, the older records were included from the start.
            if is_complete || self.with_deleted {
                return Ok(Found { records, packs, awaited, fell_back: false });
            }
            records.extend(older);
            let Fetched { packs, awaited, .. } =
                self.fetch_catalog_packs(&records, dir, patience).await?;
            return Ok(Found { records, packs, awaited, fell_back: true });
        }
    }

    /// Downloads the catalog packs of `records` that `dir` lacks.
    async fn fetch_catalog_packs(
        &mut self,
        records: &[Record],
        dir: &Path,
        patience: Patience,
    ) -> Result<Fetched> {
        let mut packs = Vec::new();
        let mut seen = BTreeSet::new();
        for record in records.iter().rev() {
            let body = record.body(&self.reader.keys)?;
            packs.extend(PackId::each(&body.catalog).filter(|id| seen.insert(*id)));
        }
        let wanted = self.missing_or_damaged(dir, packs.clone()).await;
        let disk = self.reader.env.disk.clone();
        let dir = dir.to_owned();
        let ids = wanted.clone();
        let write_pack = move |index: usize, bytes: Vec<u8>| {
            disk.ensure_dir(&dir)?;
            disk.write_durably(&dir.join(ids[index].hex()), &[&bytes])
        };
        let outcome = self.fetcher.fetch(&wanted, patience, write_pack).await?;
        let still_missing: BTreeSet<PackId> =
            outcome.lost.iter().chain(&outcome.unreached).map(|index| wanted[*index]).collect();
        packs.retain(|id| !still_missing.contains(id));
        let awaited = outcome.unreached.iter().map(|index| wanted[*index]).collect();
        Ok(Fetched { packs, awaited, is_complete: still_missing.is_empty() })
    }

    /// Returns those of `packs` that have no sound file in `dir`.
    async fn missing_or_damaged(&self, dir: &Path, mut packs: Vec<PackId>) -> Vec<PackId> {
        let env = self.reader.env.clone();
        let dir = dir.to_owned();
        let check = move || {
            packs.retain(|id| read_pack(&env, &dir.join(id.hex()), *id).is_err());
            packs
        };
        self.reader.env.work(check).await
    }

    /// Opens catalog packs in `dir`. With no ledger to number them, the packs are numbered in the
    /// order in which they are met. `awaits_holders` is true if offline holders may have more.
    pub async fn open_catalog(
        &self,
        dir: &Path,
        packs: Vec<PackId>,
        awaits_holders: bool,
    ) -> Result<Arc<Catalog>> {
        let mut catalog = Catalog::new(self.reader.env.clone(), self.reader.keys.clone());
        catalog.awaits_holders = awaits_holders;
        let dir = dir.to_owned();
        let read = move || {
            let mut numbers: BTreeMap<PackId, PackNo> = BTreeMap::new();
            let mut number = |id: PackId| {
                let next = numbers.len() as PackNo;
                *numbers.entry(id).or_insert(next)
            };
            for id in packs {
                catalog.add_pack(number(id), id, dir.join(id.hex()), |id, _| Some(number(id)))?;
            }
            Ok(catalog.finish())
        };
        self.reader.env.work(read).await
    }
}
