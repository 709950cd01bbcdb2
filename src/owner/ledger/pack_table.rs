//! The ledger's packs by number.
//!
//! Nearly every decision looks at all packs, and few of them change between two decisions. So they
//! are kept in blocks, and each block remembers which of its packs are alike until it is changed.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::alike::{Alike, Sums, are_alike};
use super::pack::{Pack, PackNo, PackSet};
use super::summarised::Summarised;

/// How many pack numbers a block spans.
const BLOCK: PackNo = 256;
/// A pack is compared with so many of its block's latest sets, and otherwise starts its own.
const SETS_TRIED: usize = 8;

type Block = Summarised<BTreeMap<PackNo, Pack>, Vec<Sums>>;

#[derive(Default)]
pub struct PackTable {
    /// By pack number divided by `BLOCK`. None is empty.
    blocks: BTreeMap<PackNo, Block>,
}

fn find_sets(packs: &BTreeMap<PackNo, Pack>) -> Vec<Sums> {
    let mut sets: Vec<(&Pack, Sums)> = Vec::new();
    for (no, pack) in packs {
        let mut latest = sets.iter_mut().rev().take(SETS_TRIED);
        if let Some((_, sums)) = latest.find(|(first, _)| are_alike(first, pack)) {
            sums.add(*no, pack);
        } else {
            let mut sums = Sums::default();
            sums.add(*no, pack);
            sets.push((pack, sums));
        }
    }
    sets.into_iter().map(|(_, sums)| sums).collect()
}

fn sets_of(block: &Block) -> impl Iterator<Item = Alike<'_>> {
    block.summary(find_sets).iter().filter_map(|sums| {
        Some(Alike { first: block.get(&sums.numbers.min()?)?, sums: Cow::Borrowed(sums) })
    })
}

impl PackTable {
    pub fn get(&self, no: PackNo) -> Option<&Pack> {
        self.blocks.get(&(no / BLOCK))?.get(&no)
    }

    pub fn get_mut(&mut self, no: PackNo) -> Option<&mut Pack> {
        self.blocks.get_mut(&(no / BLOCK))?.get_mut(&no)
    }

    pub fn get_or_insert(&mut self, no: PackNo, new: impl FnOnce() -> Pack) -> &mut Pack {
        self.blocks.entry(no / BLOCK).or_default().entry(no).or_insert_with(new)
    }

    pub fn remove(&mut self, no: PackNo) -> Option<Pack> {
        let block = self.blocks.get_mut(&(no / BLOCK))?;
        let pack = block.remove(&no);
        if block.is_empty() {
            self.blocks.remove(&(no / BLOCK));
        }
        pack
    }

    pub fn count(&self) -> usize {
        self.blocks.values().map(|block| block.len()).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PackNo, &Pack)> {
        self.blocks.values().flat_map(|block| block.iter()).map(|(no, pack)| (*no, pack))
    }

    /// Every block has to be summed up again after this.
    pub fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = (PackNo, &mut Pack)> {
        self.blocks.values_mut().flat_map(|block| block.iter_mut()).map(|(no, pack)| (*no, pack))
    }

    /// The packs of `set` that are here, in order.
    pub fn iter_in<'a>(&'a self, set: &PackSet) -> impl Iterator<Item = (PackNo, &'a Pack)> {
        set.iter().filter_map(|no| Some((no, self.get(no)?)))
    }

    /// Every pack is in just one of these.
    pub fn alike(&self) -> impl Iterator<Item = Alike<'_>> {
        self.blocks.values().flat_map(sets_of)
    }

    /// The same for the packs of `set`.
    pub fn alike_in<'a>(&'a self, set: &PackSet) -> impl Iterator<Item = Alike<'a>> {
        self.blocks_in(set).flat_map(sets_of).filter_map(move |alike| {
            let numbers = &alike.sums.numbers;
            if numbers.is_subset(set) {
                return Some(alike);
            }
            Alike::of(self.iter_in(&(numbers & set)))
        })
    }

    fn blocks_in<'a>(&'a self, set: &PackSet) -> impl Iterator<Item = &'a Block> {
        let block_after = move |block: &PackNo| {
            let start = (block + 1).checked_mul(BLOCK)?;
            Some(set.range(start..).next()? / BLOCK)
        };
        let numbers = std::iter::successors(set.min().map(|no| no / BLOCK), block_after);
        numbers.filter_map(|block| self.blocks.get(&block))
    }
}

impl FromIterator<(PackNo, Pack)> for PackTable {
    fn from_iter<I: IntoIterator<Item = (PackNo, Pack)>>(packs: I) -> Self {
        let mut table = Self::default();
        for (no, pack) in packs {
            table.get_or_insert(no, || pack);
        }
        table
    }
}

impl Clone for PackTable {
    fn clone(&self) -> Self {
        self.iter().map(|(no, pack)| (no, pack.clone())).collect()
    }
}

/// It is stored as one map, with no sign of the blocks.
impl Serialize for PackTable {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut map = to.serialize_map(Some(self.count()))?;
        for (no, pack) in self.iter() {
            map.serialize_entry(&no, pack)?;
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for PackTable {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(BTreeMap::<PackNo, Pack>::deserialize(from)?.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::super::alike::{Holdings, add_holdings};
    use super::super::pack::{Row, RowState};
    use super::*;

    fn change(table: &mut PackTable, rng: &mut ChaCha8Rng) {
        let no = [0, 65_000, PackNo::MAX - 700][rng.random_range(0..3)] + rng.random_range(0..=700);
        let slot = rng.random_range(0..2);
        match rng.random_range(0..300) {
            0 => table.iter_mut().for_each(|(_, pack)| pack.drop_holder(slot)),
            1..30 => drop(table.remove(no)),
            30..50 => table.get_mut(no).into_iter().for_each(|pack| pack.add_copy(slot)),
            50..70 => table.get_mut(no).into_iter().for_each(|pack| pack.has_recipe ^= true),
            _ => {
                let length = rng.random_range(1..1000);
                let pack = table.get_or_insert(no, || Pack { length, ..Pack::default() });
                let k = if rng.random_ratio(1, 10) { 2 } else { 3 };
                pack.coding_mut(k).set(Row { slot, row: 0, state: RowState::Held });
            }
        }
    }

    #[test]
    fn sums_over_sets_equal_sums_over_packs_after_every_kind_of_change() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let mut table = PackTable::default();
        for round in 0..200 {
            (0..20).for_each(|_| change(&mut table, &mut rng));
            let all = table.iter().map(|(no, _)| no).chain([3000]);
            let share = [0.01, 0.5, 0.999, 1.0][round % 4];
            let set: PackSet = all.filter(|_| rng.random_bool(share)).collect();

            let mut expected = Holdings::new();
            for (slot, bytes) in table.iter_in(&set).flat_map(|(_, pack)| pack.holdings()) {
                *expected.entry(slot).or_default() += bytes;
            }
            assert_eq!(add_holdings(Holdings::new(), table.alike_in(&set)), expected);
            let mut seen = Vec::new();
            for Alike { first, sums } in table.alike_in(&set) {
                let packs = || table.iter_in(&sums.numbers);
                assert!(packs().skip(1).all(|(_, pack)| are_alike(first, pack)));
                assert_eq!(Alike::of(packs()).unwrap().sums, sums);
                seen.extend(&sums.numbers);
            }
            seen.sort_unstable();
            assert!(seen.into_iter().eq(table.iter_in(&set).map(|(no, _)| no)));
        }
    }
}
