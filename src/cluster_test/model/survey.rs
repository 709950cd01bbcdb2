//! What someone with the phrase could get from a set of holders, by the steps in `docs/format.md`.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::library::{Contents, Holding, Library};
use crate::cluster_test::machine::World;
use crate::format::history;
use crate::format::record::Record;
use crate::format::{ChunkId, PackId, SnapshotId};

/// The chance that a holder is lost before a restore begins: two weeks of a two-year life.
const DEATH: f64 = 0.018_99;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Machine(usize),
    Drive(usize),
}

#[derive(Default)]
pub struct Survey {
    /// The snapshots that the records name.
    pub named: BTreeSet<String>,
    /// The newest records' catalog is incomplete, so all older records were followed too.
    pub fell_back: bool,
    /// The catalog packs that the records name.
    pub catalog: BTreeSet<PackId>,
    /// The chunks of each data pack that the catalog lists.
    pub manifests: BTreeMap<PackId, Vec<ChunkId>>,
    /// Each chunk that can be had, with the chance of losing the safest pack that has it.
    risks: HashMap<ChunkId, f64>,
}

/// The newest records among the holdings.
pub fn heads<'a>(
    library: &Library,
    holdings: impl Iterator<Item = &'a Holding>,
) -> [Vec<Record>; 2] {
    let keys: BTreeSet<_> = holdings.flat_map(|holding| &holding.records).collect();
    history::heads(keys.into_iter().map(|key| library.records[key].0.clone()).collect()).into()
}

/// The chance that fewer than `k` of `n` holders are left.
fn chance_fewer_left(k: usize, n: usize) -> f64 {
    let mut ways = 1.0;
    let mut sum = 0.0;
    for left in 0..k.min(n + 1) {
        sum += ways * (1.0 - DEATH).powi(left as i32) * DEATH.powi((n - left) as i32);
        ways *= (n - left) as f64 / (left + 1) as f64;
    }
    sum
}

/// The chance of losing each pack that can be rebuilt.
fn pack_risks(world: &World, holdings: &BTreeMap<Place, Holding>) -> HashMap<PackId, f64> {
    let mut rows: BTreeMap<(PackId, u8), BTreeSet<u8>> = BTreeMap::new();
    let mut on_drives: HashMap<PackId, f64> = HashMap::new();
    for (place, holding) in holdings {
        for key in &holding.fragments {
            if let Place::Drive(drive) = place {
                let death = if world.drives[*drive].off_site { DEATH } else { 1.0 };
                *on_drives.entry(key.pack).or_insert(1.0) *= death;
            } else {
                rows.entry((key.pack, key.k)).or_default().insert(key.row);
            }
        }
    }
    let mut risks = on_drives.clone();
    for ((pack, k), rows) in rows.iter().filter(|((_, k), rows)| rows.len() >= usize::from(*k)) {
        let risk = chance_fewer_left(usize::from(*k), rows.len());
        let risk = risk * on_drives.get(pack).unwrap_or(&1.0);
        risks.entry(*pack).and_modify(|best| *best = risk.min(*best)).or_insert(risk);
    }
    risks
}

impl Survey {
    pub fn of(world: &World, library: &mut Library, holdings: &BTreeMap<Place, Holding>) -> Self {
        let packs = pack_risks(world, holdings);
        let [heads, older] = heads(library, holdings.values());
        let mut survey = Self::default();
        survey.follow(library, &heads);
        survey.fell_back = !survey.catalog.iter().all(|pack| packs.contains_key(pack));
        if survey.fell_back {
            survey.follow(library, &older);
        }
        for id in survey.catalog.clone() {
            let Some(&catalog_risk) = packs.get(&id) else { continue };
            let catalog_pack = library.catalog_pack(id);
            survey.add(&catalog_pack.chunks, catalog_risk);
            for (pack, chunks) in &catalog_pack.manifests {
                if let Some(risk) = packs.get(pack) {
                    survey.add(chunks, risk.max(catalog_risk));
                    survey.manifests.insert(*pack, chunks.clone());
                }
            }
        }
        survey
    }

    fn follow(&mut self, library: &Library, records: &[Record]) {
        for record in records {
            let body = &library.records[&record.key].1;
            self.named.extend(body.snapshots.iter().map(|id| SnapshotId(*id).to_string()));
            self.catalog.extend(PackId::each(&body.catalog));
        }
    }

    fn add(&mut self, chunks: &[ChunkId], risk: f64) {
        for chunk in chunks {
            self.risks.entry(*chunk).and_modify(|best| *best = risk.min(*best)).or_insert(risk);
        }
    }

    pub fn has(&self, chunk: &ChunkId) -> bool {
        self.risks.contains_key(chunk)
    }

    /// The chance of losing the snapshot's weakest chunk, or `None` if it cannot be restored now.
    pub fn risk(&self, id: &str, contents: &Contents) -> Option<f64> {
        self.named.get(id)?;
        contents
            .chunks()
            .try_fold(0.0, |worst: f64, chunk| Some(worst.max(*self.risks.get(chunk)?)))
    }
}
