//! The in-memory index from a chunk's id to its places in packs.

use crate::format::ChunkId;
use crate::format::pack::Item;
use crate::owner::ledger::PackNo;

/// How many places are in a bucket on average.
const PLACES_PER_BUCKET: usize = 4;

/// The first half of a chunk id, used to keep the index small. Ids are keyed hashes, so nobody
/// without the key can construct a collision.
pub type Short = [u32; 4];

pub fn short(id: ChunkId) -> Short {
    let (words, _) = id.0.as_chunks();
    std::array::from_fn(|i| u32::from_be_bytes(words[i]))
}

/// Where the sealed bytes of a chunk are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub pack: PackNo,
    pub offset: u32,
    pub length: u32,
}

impl Place {
    pub(super) fn of(pack: PackNo, item: &Item) -> Self {
        Self { pack, offset: item.offset, length: item.length }
    }
}

/// The places of chunks, sorted by chunk and then by pack. One chunk may be in several packs.
#[derive(Default)]
pub struct Index {
    places: Vec<(Short, Place)>,
    /// Where each bucket ends. Ids are evenly spread, so the start of one names its bucket. Among
    /// millions, a search would spend its time on missing the processor's cache.
    bucket_ends: Vec<u32>,
}

impl Index {
    /// Adds the chunks of one pack. The index cannot be searched until `finish` has been called.
    pub(super) fn add(&mut self, pack: PackNo, items: &[Item]) {
        self.places.extend(items.iter().map(|item| (short(item.id), Place::of(pack, item))));
    }

    pub(super) fn finish(&mut self) {
        self.places.sort_unstable();
        self.places.shrink_to_fit();
        self.bucket_ends = vec![0; self.places.len().div_ceil(PLACES_PER_BUCKET)];
        for (id, _) in &self.places {
            let bucket = self.bucket_of(*id);
            self.bucket_ends[bucket] += 1;
        }
        let mut end = 0;
        for count in &mut self.bucket_ends {
            end += *count;
            *count = end;
        }
    }

    fn bucket_of(&self, id: Short) -> usize {
        ((u64::from(id[0]) * self.bucket_ends.len() as u64) >> 32) as usize
    }

    /// Every place of a chunk, newest pack first, each with its position in the index.
    pub fn places(&self, id: Short) -> impl Iterator<Item = (usize, Place)> + '_ {
        let bucket = self.bucket_of(id);
        let end_of = |bucket: usize| self.bucket_ends.get(bucket).map_or(0, |end| *end as usize);
        let start = bucket.checked_sub(1).map_or(0, end_of);
        let found = (start..end_of(bucket)).rev().filter(move |i| self.places[*i].0 == id);
        found.map(|i| (i, self.places[i].1))
    }

    /// The place of a chunk in the newest pack that `usable` accepts.
    pub fn find(&self, id: ChunkId, usable: impl Fn(PackNo) -> bool) -> Option<Place> {
        self.places(short(id)).map(|(_, place)| place).find(|place| usable(place.pack))
    }

    /// Every place with its position.
    pub fn all(&self) -> impl Iterator<Item = (u32, Place)> + '_ {
        (0..).zip(self.places.iter().map(|(_, place)| *place))
    }

    /// The place at a position that `places` returned.
    pub fn at(&self, position: usize) -> Option<Place> {
        self.places.get(position).map(|(_, place)| *place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::seeded_bytes;

    #[test]
    fn every_place_is_found_with_the_newest_pack_first() {
        let id = |seed| ChunkId(seeded_bytes(seed, 32).try_into().unwrap());
        for count in [0, 1, 5, 3000] {
            let ends = [ChunkId([0; 32]), ChunkId([0xff; 32])];
            let ids: Vec<ChunkId> = ends.into_iter().chain((0..).map(id)).take(count).collect();
            let items: Vec<Item> =
                ids.iter().map(|&id| Item { id, offset: 0, length: 1 }).collect();
            let mut index = Index::default();
            index.add(9, &items);
            index.add(2, &items);
            index.finish();
            for id in ids {
                let packs: Vec<_> = index.places(short(id)).map(|(_, place)| place.pack).collect();
                assert_eq!(packs, [9, 2]);
            }
            assert_eq!(index.find(id(u64::MAX), |_| true), None);
        }
    }
}
